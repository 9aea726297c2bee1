"""`avoid` and `target`: which rows they leave to the method."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._duplicates_result import Deduplication
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.api._candidates import Candidates
from gist_select.api._copy_search import CopySearch, joint_space, set_embeddings
from gist_select.api._inputs import Points
from gist_select.api._spending import NEARLY
from gist_select.constraints._costs import CostLimit
from gist_select.selectors._copies import copies_of_fixed
from gist_select.selectors._method import Method
from gist_select.selectors._targeted import Demand, serving_rows
from gist_select.spaces._source import RowReader

# Candidates for each pick. The first rows train best, so the default looks beyond them only for scores or dynamics.
CHOICE, AUTO_CHOICE = 2.0, 1.25


def near_copies(pool: Points, avoid: Any, within: float | None) -> tuple[Array, float]:
    """The rows that are leaks, and a distance below which any row counts as one.

    `avoid` is a test set, a dict of several, or what `deduplicate` found against them.
    """
    if isinstance(avoid, Deduplication):
        if within is not None:
            raise InputError("avoid_within needs embeddings in avoid, and not the result of deduplicate")
        _checks.same_length(len(avoid.keep) + len(avoid.dropped), "avoid", pool.size)
        if not avoid.test_sets and not avoid.leaked.any():
            raise InputError("avoid is a result of deduplicate without a test set: give that against or against_texts")
        return avoid.dropped[avoid.leaked], avoid.threshold
    sets = {"avoid": avoid} if isinstance(avoid, RowReader) else set_embeddings(pool, avoid, "avoid")
    space = joint_space(pool, list(sets.values()), "avoid")
    if within is None:
        runtime, sizes = replace(pool.runtime, checkpoint=None), {name: rows.rows for name, rows in sets.items()}
        return near_copies(pool, CopySearch(runtime, np.arange(pool.size), sizes, space).run(), None)
    fixed = space.size - pool.size
    return copies_of_fixed(space, np.roll(np.arange(space.size), fixed), fixed, within) - fixed, within


@contextmanager
def explained_by(avoided: Array, within: float | None) -> Iterator[None]:
    """Says so if it is for the `avoided` rows that a budget cannot be met."""
    try:
        yield
    except InputError as error:
        if len(avoided) == 0:
            raise
        raise InputError(
            f"{error}, since avoid rules out {len(avoided):,} rows as near-copies (avoid_within={within:.3g})"
        ) from None


def near_target(
    candidates: Candidates, open_rows: Array, target: RowReader, limit: CostLimit | None, method: Method
) -> Candidates:
    """Of a mask of rows, those that serve the target: a few more than the budget needs."""
    budget, pool = candidates.budget, candidates.points
    amounts, wanted = (
        (np.ones(pool.size), budget.caps) if limit is None else (limit.costs, limit.totals or [limit.total])
    )
    groups = budget.classes if limit is None or limit.groups is None else limit.groups
    informed = candidates.scores is not None or candidates.side_info.run is not None
    choice = CHOICE if not method.for_training else AUTO_CHOICE if informed else 1.0
    classes = None if budget.has_quota else candidates.side_info.classes
    demand = Demand(groups, amounts, choice * np.array(wanted))
    rows, targets = serving_rows(
        joint_space(pool, [target], target.name), open_rows, budget.preselected, classes, demand
    )
    chosen, served = np.zeros(pool.size, bool), np.zeros(pool.size, np.int64)
    chosen[rows], served[rows] = True, targets
    if budget.has_quota:
        return candidates.only(chosen)
    narrowed = replace(candidates, served=served).only(chosen)
    return narrowed.asking_for(budget.k, narrowed.budget.preselected)


def topped_up(
    pool: Candidates, open_rows: Array, target: RowReader, limit: CostLimit, near: Candidates, picks: Array
) -> tuple[Candidates, Array]:
    """Spend what the rows `near` the target left over on the nearest others that fit. Returns both, extended."""
    left = limit.total - limit.spent(picks)
    rows = np.setdiff1d(np.flatnonzero(open_rows & (limit.costs <= left)), picks)
    if limit.totals or left < (1 - NEARLY) * limit.total or len(rows) == 0:
        return near, picks
    space = joint_space(pool.points, [target], target.name)
    rows = rows[np.argsort(space.nearest(rows, np.arange(len(open_rows), space.size)), kind="stable")]
    picks = np.concatenate([picks, rows[limit.fitting(picks, rows)]])
    return pool.only(np.isin(pool.rows, np.concatenate([near.rows, picks]))), picks
