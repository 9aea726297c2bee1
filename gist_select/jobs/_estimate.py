"""The accuracy of a job's picks as a sweep compares it: by one probe, on the same held-out rows for every job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from gist_select._device import exact_math
from gist_select._errors import InputError
from gist_select._labels import read_labels
from gist_select._result import CurvePoint
from gist_select._typing import Array
from gist_select.api._budget_curve import LINEAR, verdict_of
from gist_select.api._inputs import Points, digest
from gist_select.api._runtime import Runtime
from gist_select.api._trial import RANDOM_DRAWS, Split, Trial
from gist_select.constraints._costs import CostLimit
from gist_select.evidence._linear import SCORES, ridge_scores
from gist_select.evidence._vote import vote_hits
from gist_select.jobs._select_call import SelectCall
from gist_select.report._comparison import BLOCKS, sampling_error
from gist_select.spaces._source import RowReader

MOST_ROWS = 25_000  # Over all splits, so that the estimate takes about as long as one selection from that many rows.
MOST_SPLITS = 3
HELD_OUT = 0.2
SPLIT_SEED = 0  # Not the job's, since all jobs must hold out the same rows.
VOTE = "a nearest-neighbour probe"

_scored: dict[str, list[float]] = {}  # By a digest of all that went in. Jobs share the random subsets and the whole.


@dataclass(frozen=True)
class Estimate:
    """Scores in percent, as means over the splits.

    Attributes:
        score: its name, such as "accuracy".
        probe: the model that was scored, in words.
        held_out: the number of rows that judge a split.
        splits: how many splits there were.
        sample: the number of rows in use, if that is not the whole pool.
        whole: the score of all rows that are not held out.
        shares: for each budget, its share of the rows or of their cost.
        picked: for each budget, the score on all held-out rows, and then without each block of them.
        random: the same for random subsets.
        luck: for each budget, the standard deviation of that score from one random subset to another.
    """

    score: str
    probe: str
    held_out: int
    splits: int
    sample: int | None
    whole: float
    shares: list[float]
    picked: list[list[float]]
    random: list[list[float]]
    luck: list[float]

    @property
    def freedom(self) -> int:
        """The degrees of freedom of `luck`."""
        return (RANDOM_DRAWS - 1) * self.splits

    def verdict(self, method: str) -> str:
        """The largest budget in a sentence."""
        place = int(np.argmax(self.shares))
        picked, gains = np.array(self.picked[place]), np.subtract(self.picked[place], self.random[place])
        spread = float(np.hypot(sampling_error(gains), self.luck[place]))
        point = CurvePoint(method, self.shares[place], 0, picked[0], 0.0, gains[0], spread)
        return verdict_of(point, self.shares[place], self.whole, self.sample, self.score, self.probe)


@exact_math()
def estimate(call: SelectCall, shares: Sequence[float], avoided: Array) -> Estimate:
    """Select these shares again from the rows that are neither held out nor avoided, with all of the job's settings."""
    if call.labels is None:
        raise InputError("the pool has no labels")
    if call.target is not None:
        raise InputError("the picks serve data.target, for which held-out rows of the pool cannot stand")
    config = call.config
    runtime = Runtime.checked(call.embeddings, config["device"], config["memory"])
    pool = Points(call.embeddings, "embeddings", config["metric"], runtime)
    labels = read_labels(call.labels, pool.size, config["data"]["label_kind"], pool.gaps)
    trial = Trial(pool, labels, call.preselected, HELD_OUT, MOST_ROWS, SPLIT_SEED, avoided)
    splits = [trial.split() for _ in range(int(np.clip(MOST_ROWS // len(trial.rows), 1, MOST_SPLITS)))]
    scores = _scorer(trial, config["metric"])
    rng, picked, random = np.random.default_rng([config["seed"], 1]), [], []
    for split in splits:
        some = call.among(split.rest, trial.embeddings(split), split.fixed, labels.kind)
        budgets = [_budget(share, split, some.costs) for share in shares]
        orders = [rng.permutation(np.flatnonzero(~split.fixed)) for _ in range(RANDOM_DRAWS)]
        draws = ([_first(order, budget, some.costs) for order in orders] for budget in budgets)
        random.append([[scores(split, rows) for rows in each] for each in draws])
        subsets = some.selections(budgets, some.graph(None), verify=False)
        picked.append([scores(split, subset.indices) for subset in subsets])
    drawn = np.array(random)  # (splits, budgets, draws, scores)
    return Estimate(
        SCORES[labels.kind],
        VOTE if labels.kind == "classes" else LINEAR,
        trial.judges,
        len(splits),
        None if len(trial.rows) + len(avoided) == pool.size else len(trial.rows),
        float(np.mean([scores(split, np.arange(len(split.rest)))[0] for split in splits])),
        list(shares),
        np.mean(picked, 0).tolist(),
        drawn.mean(2).mean(0).tolist(),
        np.sqrt(drawn[..., 0].var(2, ddof=1).mean(0) / len(splits)).tolist(),
    )


def _scorer(trial: Trial, metric: str) -> Callable[[Split, Array], list[float]]:
    """A function that scores a split's picks on all of its held-out rows, and then without each block of them."""
    labels = trial.labels
    blocks = trial.rng.integers(BLOCKS, size=trial.pool.size)  # A row keeps its block, whichever split holds it out.
    content = digest(cast(RowReader, trial.pool.of(trial.rows).data).fingerprint(), metric, *labels.identity(), blocks)

    def scores(split: Split, picks: Array) -> list[float]:
        rows, parts = trial.trained(split, picks), _without_each(blocks[split.test])
        if (key := digest(content, rows, split.test)) in _scored:
            return _scored[key]
        if labels.kind == "classes":
            hits = vote_hits(trial.features, labels.values, rows, split.test)
            _scored[key] = [100 * float(hits[part].mean()) for part in parts]
        else:
            _scored[key] = ridge_scores(trial.features, labels, rows, split.test, parts)
        return _scored[key]

    return scores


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
