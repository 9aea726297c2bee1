"""`avoid` and `target`: which rows they leave to the method."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.api._candidates import Candidates
from gist_select.api._inputs import Points
from gist_select.api._spending import NEARLY
from gist_select.constraints._costs import CostLimit
from gist_select.selectors._copies import copies_of_fixed
from gist_select.selectors._copy_threshold import likely_copies
from gist_select.selectors._targeted import Demand, serving_rows
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import RowReader

# Candidates for each pick. The first rows train best, so the default looks beyond them only for scores or dynamics.
CHOICE, AUTO_CHOICE = 2.0, 1.25


def _space_with(pool: Points, other: RowReader) -> EmbeddingSpace:
    with pool.runtime.monitor.task("Reading"):
        space = pool.space_with(other, other.name)
    space.watch(pool.runtime.monitor)
    return space


def near_copies(pool: Points, avoid: RowReader, within: float | None) -> tuple[Array, float]:
    """The rows that copy one of `avoid`, and the distance below which they count as copies."""
    space = _space_with(pool, avoid)
    within = likely_copies(space, pool.size) if within is None else within
    order = np.roll(np.arange(space.size), avoid.rows)
    return copies_of_fixed(space, order, avoid.rows, within) - avoid.rows, within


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
    candidates: Candidates, open_rows: Array, target: RowReader, limit: CostLimit | None, method: str
) -> Candidates:
    """Of a mask of rows, those that serve the target: a few more than the budget needs."""
    budget, pool = candidates.budget, candidates.points
    amounts, wanted = (
        (np.ones(pool.size), budget.caps) if limit is None else (limit.costs, limit.totals or [limit.total])
    )
    groups = budget.classes if limit is None or limit.groups is None else limit.groups
    informed = candidates.scores is not None or candidates.clues.run is not None
    choice = CHOICE if method != "auto" else AUTO_CHOICE if informed else 1.0
    classes = None if budget.has_quota else candidates.clues.classes
    demand = Demand(groups, amounts, choice * np.array(wanted))
    rows, targets = serving_rows(_space_with(pool, target), open_rows, budget.preselected, classes, demand)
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
    space = _space_with(pool.points, target)
    rows = rows[np.argsort(space.nearest(rows, np.arange(len(open_rows), space.size)), kind="stable")]
    picks = np.concatenate([picks, rows[limit.fitting(picks, rows)]])
    return pool.only(np.isin(pool.rows, np.concatenate([near.rows, picks]))), picks
