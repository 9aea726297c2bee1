"""The GIST objective, and the best set that a sweep has seen."""

from dataclasses import dataclass, field

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._result import FrontierPoint
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.spaces._space import Diameter, Space


@dataclass(frozen=True)
class Goal:
    """utility + lam * minimum distance. A set with no pair in it counts the `diameter`."""

    budget: Budget
    lam: float
    exact_k: bool
    diameter: float
    largest_distance: float

    @staticmethod
    def on(space: Space, diameter: Diameter, budget: Budget, lam: float, exact_k: bool) -> "Goal":
        return Goal(budget, lam, exact_k, diameter.value, min(diameter.upper_bound, space.ceiling))

    def diversity(self, minimum: float) -> float:
        return self.diameter if minimum == np.inf else float(minimum)

    def value(self, utility: float, minimum: float) -> float:
        return float(utility + self.lam * self.diversity(minimum))

    def competes(self, size: int) -> bool:
        return size == self.budget.k if self.exact_k else size > 0

    def hopeless(self, utility_bound: Array | float, minimum: Array | float, best: float) -> Array:
        """Whether a set is certain to end below `best`, by more than sums can round."""
        bound = utility_bound + self.lam * np.minimum(minimum, self.largest_distance)
        return np.asarray(bound < best - 1e-9 * abs(best))


@dataclass
class Leader:
    """Keeps the best set and the frontier. As in the paper, the later of two equal sets wins."""

    goal: Goal
    objective: float = -np.inf
    picks: Array = field(default_factory=lambda: NO_ROWS)
    utility: float = 0.0
    minimum: float = np.inf
    threshold: float | None = None
    frontier: dict[float, FrontierPoint] = field(default_factory=dict)
    _rank: float = -np.inf

    def offer(self, picks: Array, utility: float, minimum: float, threshold: float | None) -> None:
        """`threshold=None` is the diameter pair, which loses every tie."""
        objective, rank = self.goal.value(utility, minimum), -1.0 if threshold is None else threshold
        if self.goal.competes(len(picks)) and (objective, rank) > (self.objective, self._rank):
            self.objective, self._rank = objective, rank
            self.picks, self.utility, self.minimum, self.threshold = picks, float(utility), minimum, threshold

    def record(self, threshold: float, size: int, utility: float, minimum: float, pruned: bool) -> None:
        point = FrontierPoint(float(threshold), int(size), float(utility), self.goal.diversity(minimum), bool(pruned))
        self.frontier[point.threshold] = point
