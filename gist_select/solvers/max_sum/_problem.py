"""One max-sum instance, and its pair-based heuristics: the best pair, edge greedy and local search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gist_select._device import require_memory
from gist_select._errors import InputError
from gist_select._progress import SILENT, Deadline, Monitor
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.constraints._matroids import Matroid
from gist_select.spaces._source import spans
from gist_select.spaces._space import Space
from gist_select.utilities._modular import Linear
from gist_select.utilities._utility import Utility, checked_gains, with_rows


@dataclass(frozen=True)
class MaxSum:
    """Maximise utility + lam * the distances summed over unordered pairs."""

    space: Space
    utility: Utility
    lam: float
    budget: Budget
    matroid: Matroid | None = None
    monitor: Monitor = SILENT

    @cached_property
    def everyone(self) -> Array:
        return np.arange(self.space.size)

    @cached_property
    def pull(self) -> Array:
        """What each row gains from its distances to the preselected rows."""
        return self.lam * self.space.sums(self.everyone, self.budget.preselected)

    def linear_weights(self, algorithm: str) -> Array:
        if not isinstance(self.utility, Linear) or self.matroid or self.budget.has_quota:
            raise InputError(
                f"algorithm={algorithm!r} needs a linear utility and no constraint or quota: use 'local_search'"
            )
        return self.utility.weights + self.pull

    def allows(self, picks: list[int] | Array) -> bool:
        picks = np.asarray(picks, np.int64)
        if self.budget.has_quota and self.budget.room(picks).min() < 0:
            return False
        return self.matroid is None or self.matroid.independent([*self.budget.preselected, *picks])

    def gains_after(self, picks: Array) -> Array:
        """Every row's gain in utility and pull, without its distances to the picks."""
        utility = self.utility if isinstance(self.utility, Linear) else with_rows(self.utility, picks)
        return checked_gains(utility, self.everyone) + self.pull

    def value(self, picks: Array) -> float:
        return float(
            self.utility.value(picks) + self.pull[picks].sum() + self.lam * self.space.sums(picks, picks).sum() / 2
        )


def best_pair(problem: MaxSum) -> Array:
    """The feasible pair of the highest value, or nothing where a pair is not possible."""
    space, everyone = problem.space, problem.everyone
    open_, alone = problem.budget.open_rows(), problem.gains_after(everyone[:0])
    best, best_value = everyone[:0], -np.inf
    with problem.monitor.task("Best pair", space.size) as advance:
        for span in spans(space.size if problem.budget.k > 1 else 0, space.tile // space.size):
            for row, distances in zip(everyone[span], space.matrix(everyone[span], everyone), strict=True):
                advance(int(row))
                if not open_[row] or not problem.allows([row]):
                    continue
                values = alone[row] + problem.gains_after(everyone[row : row + 1]) + problem.lam * distances
                better = np.flatnonzero((values > best_value) & open_ & (everyone > row))
                for other in better[np.argsort(-values[better], kind="stable")]:
                    if problem.allows([row, other]):
                        best, best_value = np.array([row, other]), values[other]
                        break
    return best


def edge_greedy(problem: MaxSum) -> Array:
    """Gollapudi and Sharma: fold the weights into the distances, then take the longest free edge k/2 times."""
    k, weights = problem.budget.k, problem.linear_weights("edge_greedy")
    distances = problem.space.full_matrix("edge_greedy")
    shares = np.where(problem.budget.open_rows(), weights / max(1, k - 1), -np.inf)
    # Each pick lies on k - 1 pairs, so these lengths add up to the objective.
    partners = np.zeros(len(weights), np.int64)
    lengths = np.full(len(weights), np.inf)
    picks: list[int] = []
    with problem.monitor.task("Picking", k) as advance:
        while len(picks) + 2 <= k:
            advance(len(picks))
            row = int(lengths.argmax())
            if lengths[row] < np.inf and shares[row] + shares[partners[row]] > -np.inf:
                picks += [row, int(partners[row])]
                shares[picks[-2:]] = lengths[picks[-2:]] = -np.inf
            else:
                edges = shares[row] + shares + problem.lam * distances[row]
                edges[row] = -np.inf
                partners[row], lengths[row] = edges.argmax(), edges.max()
    if len(picks) < k:
        gains = weights + problem.lam * distances[picks].sum(0)
        picks.append(int(np.where(shares > -np.inf, gains, -np.inf).argmax()))
    return np.array(picks)


def local_search(problem: MaxSum, picks: Array, swaps: int, deadline: Deadline) -> tuple[Array, int, bool]:
    """Make the best feasible swap until none helps. Returns the picks, the swaps, and whether none is left."""
    space, everyone, picks = problem.space, problem.everyone, picks.copy()
    require_memory(32 * len(picks) * space.size, space.memory, "local search")
    distances = problem.lam * space.matrix(picks, everyone)
    with problem.monitor.task("Swaps", swaps) as advance:
        for swap in range(swaps):
            advance(swap)
            if deadline.passed:
                return picks, swap, False
            gains = distances.sum(0) - distances
            for place in range(len(picks)):
                gains[place] += problem.gains_after(np.delete(picks, place))
            kept = gains[np.arange(len(picks)), picks]
            gains -= kept[:, None]
            gains[:, picks] = gains[:, problem.budget.preselected] = 0
            if problem.budget.has_quota:
                gains[problem.budget.classes[picks, None] != problem.budget.classes] = 0
            better = np.flatnonzero(gains > 1e-10 * np.abs(kept).sum())
            for move in better[np.argsort(-gains.flat[better], kind="stable")]:
                place, row = divmod(int(move), space.size)
                if problem.allows([*np.delete(picks, place), row]):
                    picks[place] = row
                    distances[place] = problem.lam * space.matrix(everyone[row : row + 1], everyone)[0]
                    break
            else:
                return picks, swap, True
    return picks, swaps, False
