"""The accuracy of a job's picks as a sweep compares it: by one probe, on the same held-out rows for every job."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gist_select._device import exact_math
from gist_select._errors import InputError
from gist_select._labels import read_labels
from gist_select._result import CurvePoint
from gist_select._typing import Array
from gist_select.api._budget_curve import verdict_of
from gist_select.api._inputs import Points, digest
from gist_select.api._runtime import Runtime
from gist_select.api._trial import RANDOM_DRAWS, Split, Trial
from gist_select.constraints._costs import CostLimit
from gist_select.evidence._linear import SCORES
from gist_select.jobs._select_call import SelectCall
from gist_select.report._comparison import BLOCKS, sampling_error

MOST_ROWS = 50_000  # Over all splits, so that the estimate takes about as long as one selection from that many rows.
MOST_SPLITS = 3
HELD_OUT = 0.2
SPLIT_SEED = 0  # Not the job's, since all jobs must hold out the same rows.


@dataclass(frozen=True)
class Estimate:
    """Scores in percent, as means over the splits.

    Attributes:
        score: its name, such as "accuracy".
        held_out: the number of rows that judge a split.
        test_digest: identifies those rows.
        sample: the number of rows in use, if that is not the whole pool.
        whole: the score of all rows that are not held out.
        shares: for each budget, its share of the rows or of their cost.
        picked: for each budget, the score on all held-out rows, and then without each block of them.
        random: the same for random subsets.
    """

    score: str
    held_out: int
    splits: int
    test_digest: str
    sample: int | None
    whole: float
    shares: list[float]
    picked: list[list[float]]
    random: list[list[float]]

    def verdict(self, method: str) -> str:
        """The largest budget in a sentence."""
        place = int(np.argmax(self.shares))
        picked, gains = np.array(self.picked[place]), np.subtract(self.picked[place], self.random[place])
        point = CurvePoint(method, self.shares[place], 0, picked[0], 0.0, gains[0], sampling_error(gains))
        return verdict_of(point, self.shares[place], self.whole, self.sample, self.score)


@exact_math()
def estimate(call: SelectCall, shares: Sequence[float]) -> Estimate:
    """Select these shares again from the rows that are not held out, with all of the job's settings."""
    if call.labels is None:
        raise InputError("the pool has no labels")
    if call.target is not None:
        raise InputError("the picks serve data.target, for which held-out rows of the pool cannot stand")
    config = call.config
    runtime = Runtime.checked(call.embeddings, config["device"], config["memory"])
    pool = Points(call.embeddings, "embeddings", config["metric"], runtime)
    labels = read_labels(call.labels, pool.size, config["data"]["label_kind"], pool.gaps)
    trial = Trial(pool, labels, call.preselected, HELD_OUT, MOST_ROWS, SPLIT_SEED)
    splits = [trial.split() for _ in range(int(np.clip(MOST_ROWS // len(trial.rows), 1, MOST_SPLITS)))]
    blocks = trial.rng.integers(BLOCKS, size=pool.size)  # A row stays in its block, whichever split holds it out.
    rng, picked, random = np.random.default_rng([config["seed"], 1]), [], []
    for split in splits:
        some = call.among(split.rest, trial.embeddings(split), split.fixed, labels.kind)
        parts = _without_each(blocks[split.test])
        budgets = [_budget(share, split, some.costs) for share in shares]
        orders = [rng.permutation(np.flatnonzero(~split.fixed)) for _ in range(RANDOM_DRAWS)]
        draws = ([_first(order, budget, some.costs) for order in orders] for budget in budgets)
        random.append([np.mean([trial.scores(split, rows, parts) for rows in each], 0) for each in draws])
        subsets = some.selections(budgets, some.graph(None), verify=False)
        picked.append([trial.scores(split, subset.indices, parts) for subset in subsets])
    return Estimate(
        SCORES[labels.kind],
        trial.judges,
        len(splits),
        digest(*(split.test for split in splits))[:16],
        None if len(trial.rows) == pool.size else len(trial.rows),
        float(np.mean([trial.score(split, np.arange(len(split.rest))) for split in splits])),
        list(shares),
        np.mean(picked, 0).tolist(),
        np.mean(random, 0).tolist(),
    )


def _without_each(blocks: Array) -> list[Array]:
    """All places, and then all but those of each block, unless that leaves none."""
    places = np.arange(len(blocks))
    return [places, *(places[blocks != block] if (blocks != block).any() else places for block in range(BLOCKS))]


def _budget(share: float, split: Split, costs: Array | None) -> int | float:
    """A count, or a share of the costs, of at least one row and at most all that are open."""
    if costs is None:
        return int(np.clip(round(share * len(split.rest)), 1, np.count_nonzero(~split.fixed)))
    return min(share, float(costs[~split.fixed].sum() / costs.sum()))


def _first(order: Array, budget: int | float, costs: Array | None) -> Array:
    """The earliest rows that the budget pays for."""
    if costs is None:
        return order[: int(budget)]
    return order[CostLimit.checked(len(costs), budget, costs).fitting(order[:0], order)]
