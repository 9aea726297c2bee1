"""What the public functions return."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, cast

import numpy as np

from gist_select._errors import InputError
from gist_select._typing import Array


class Guarantee(NamedTuple):
    """The share of the optimum that a run provably reaches, or None, and why."""

    ratio: float | None
    reason: str


OPTIMAL = Guarantee(1.0, "the search proved this optimal")


@dataclass(frozen=True)
class FrontierPoint:
    """The greedy set of one GIST threshold.

    Attributes:
        threshold: no two picks are nearer than this.
        size: the number of picks.
        utility: their utility.
        min_distance: their smallest distance.
        pruned: whether it stopped early, since it could not win. The figures are then those at which it stopped.
    """

    threshold: float
    size: int
    utility: float
    min_distance: float
    pruned: bool


@dataclass(frozen=True)
class GistDetails:
    """What GIST tried.

    Attributes:
        threshold: the winning one, or None where the diameter pair won.
        frontier: the set of each threshold.
        diameter: the largest distance between two rows.
        diameter_exact: False if that is an estimate.
    """

    threshold: float | None
    frontier: tuple[FrontierPoint, ...]
    diameter: float
    diameter_exact: bool


@dataclass(frozen=True)
class AutoDetails:
    """What `method="auto"` or `"tilted"` did.

    Attributes:
        rule: what was done and why, in words.
        sharpness: the logarithm of the odds of the best score against the worst.
        spacing: the typical distance between neighbours in a random subset of this size.
        threshold: rows nearer than this to an earlier pick were skipped.
        doubtful: the rows whose labels look wrong, the surest first.
        suggested: the likely right label of each of those.
    """

    rule: str
    sharpness: float
    spacing: float
    threshold: float
    doubtful: tuple[int, ...] = field(default=(), repr=False)
    suggested: tuple[Any, ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class SearchDetails:
    """What a search did and proved.

    Attributes:
        algorithm: the algorithm that ran.
        optimal: whether the objective provably is the optimum.
        upper_bound: the best bound on the optimum that is known, if any.
        iterations: the work done, in the unit of the argument `iterations`.
    """

    algorithm: str
    optimal: bool = False
    upper_bound: float | None = None
    iterations: int = 0


@dataclass(frozen=True)
class AsymmetricDetails(SearchDetails):
    """The `SearchDetails` of `asymmetric_max_min`.

    Attributes:
        nodes: the picks under the input's own node ids.
        size: the number of nodes that competed.
    """

    nodes: tuple[Hashable, ...] = ()
    size: int = 0


@dataclass(frozen=True)
class PartitionDetails:
    """How a pool was split by `partition`.

    Attributes:
        by: "labels", "clusters" or "random".
        sizes: the number of rows in each part that had picks to make.
        budgets: the number of picks in each.
        rule: from "auto" with labels: how those were judged, in words.
        doubtful: likewise, the rows whose labels look wrong, the surest first.
        suggested: the likely right label of each of those.
    """

    by: str
    sizes: tuple[int, ...]
    budgets: tuple[int, ...]
    rule: str = ""
    doubtful: tuple[int, ...] = field(default=(), repr=False)
    suggested: tuple[Any, ...] = field(default=(), repr=False, compare=False)


Details = GistDetails | AutoDetails | SearchDetails | PartitionDetails | None


@dataclass(frozen=True)
class CurvePoint:
    """One method at one budget.

    Attributes:
        method: the method's name, or "all" for all the data.
        budget: as it was given.
        k: the number of picks that it came to.
        accuracy: the probe's score on held-out rows, in percent, as a mean over the splits.
        spread: its standard deviation over the splits.
        gain: its lead over a random subset, in points.
        gain_spread: the standard deviation of that.
    """

    method: str
    budget: int | float
    k: int
    accuracy: float
    spread: float
    gain: float
    gain_spread: float


@dataclass(frozen=True)
class BudgetCurve:
    """A probe's accuracy against the budget.

    Attributes:
        points: a point for each method and budget, then those of "random", then one for "all" the data.
        held_out: the number of rows that judged each split.
        verdict: the curve in one sentence.
        score: what the points' `accuracy` is: "accuracy" for classes, "R²" for numbers, "mean average precision" for
            sets.
    """

    points: tuple[CurvePoint, ...]
    held_out: int
    verdict: str
    score: str = "accuracy"

    def point(self, method: str, budget: int | float = 1.0) -> CurvePoint:
        """Look up one point.

        Args:
            method: a method's name, "random" or "all".
            budget: as it was given to `budget_curve`.
        """
        for point in self.points:
            if (point.method, point.budget) == (method, budget):
                return point
        raise InputError(f"the curve has no point for method {method!r} at budget {budget!r}")


class ComparedByValue:
    def __eq__(self: Any, other: object) -> bool:
        if type(self) is not type(other):
            return NotImplemented
        names = [part.name for part in fields(cast(Any, self)) if part.compare]
        pairs = ((getattr(self, name), getattr(other, name)) for name in names)
        return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)


@dataclass(frozen=True, eq=False)
class Selection(ComparedByValue):
    """A chosen subset.

    Attributes:
        indices: int64 row numbers, distinct, in pick order, without preselected rows.
        objective: the value of the problem that was solved.
        utility: its utility term, before weighting.
        diversity: its distance term, before weighting.
        diversity_exact: False if `diversity` is only a graph's, or comes from a sample.
        guarantee: the share of the optimum that this run provably reaches, or None.
        guarantee_reason: where that share comes from, or why there is none.
        method: the algorithm that ran.
        route: "exact", "graph" or "partitioned".
        details: what else the algorithm has to report.
        cost: the picks' total, if `costs` were given.
        avoided: the rows that were left out as near-copies of `avoid`.
        avoid_within: the distance below which any row counted as one. By default farther rows may count too.
        ids: each pick's id, in a run of the command whose pool had ids. `subset` follows them where it can.
        pool_size: the number of rows that `indices` count in. None where they are a digraph's own node ids,
            and in runs stored by version 0.1.0.
    """

    indices: Array
    objective: float
    utility: float
    diversity: float
    diversity_exact: bool
    guarantee: float | None
    guarantee_reason: str
    method: str
    route: str = "exact"
    details: Details = None
    cost: float | None = None
    avoided: tuple[int, ...] = field(default=(), repr=False)
    avoid_within: float | None = None
    ids: tuple[str, ...] | None = field(default=None, repr=False, compare=False)
    pool_size: int | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.indices)


class Confusion(NamedTuple):
    """A pair of labels that is often mixed up.

    Attributes:
        given: the label that the rows have.
        suggested: the label that they seem to deserve.
        rows: how many of the doubtful rows that holds for.
    """

    given: Any
    suggested: Any
    rows: int


@dataclass(frozen=True, eq=False)
class LabelCheck(ComparedByValue):
    """Which labels are probably wrong.

    Attributes:
        doubtful: the rows whose labels are worth a second look, the surest first.
        doubt: for each row, the chance that its label is wrong; 0 where there was nothing to judge.
        suggested: for each row the likely right label, which is its own unless the row is doubtful.
        confused: the most frequent changes among the doubtful rows. Numbers have none.
        kind: what the labels were taken as: "classes", "numbers" or "sets".
        summary: the findings and their limits, in words.
    """

    doubtful: Array
    doubt: Array = field(repr=False)
    suggested: Array = field(repr=False)
    confused: tuple[Confusion, ...]
    kind: str
    summary: str


@dataclass(frozen=True, eq=False)
class Ranking(ComparedByValue):
    """An order of all elements.

    Attributes:
        indices: the elements, best first.
        objective: the discounted cumulative gain.
        cover_times: for each set, the place (from 1) at which its requirement is met.
        upper_bound: the best bound on the optimum that is known.
        lp_bound: that of the linear program, or None where it was not solved.
        optimal: whether the objective provably is the optimum.
        guarantee: the share of the optimum that this run provably reaches, or None.
        guarantee_reason: where that share comes from, or why there is none.
        method: the algorithm that ran.
    """

    indices: Array
    objective: float
    cover_times: Array
    upper_bound: float
    lp_bound: float | None
    optimal: bool
    guarantee: float | None
    guarantee_reason: str
    method: str


@dataclass(frozen=True)
class DiverseSets:
    """Sets of a family that differ much from each other.

    Attributes:
        sets: the chosen sets.
        diversity: their smallest weighted Hamming distance.
        delta: the duality gap that was reached.
        upper_bound: a bound on the optimum.
        rounds: the number of rounds that were run.
        guarantee: if not None, the smallest *expected* distance is at least `guarantee * optimum - delta`.
        guarantee_reason: where that share comes from, or why there is none.
        method: the algorithm that ran.
    """

    sets: tuple[frozenset[Any], ...]
    diversity: float
    delta: float
    upper_bound: float
    rounds: int
    guarantee: float | None
    guarantee_reason: str
    method: str
