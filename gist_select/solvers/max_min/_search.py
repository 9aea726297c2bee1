"""Max-min diversity on a symmetric matrix, which need not be a metric: greedy, tabu and exact.

Given `classes`, which numbers them from 0 without gaps, a search keeps as many picks of each class as its start has.
"""

import numpy as np

from gist_select._progress import SILENT, Deadline, Monitor
from gist_select._typing import Array, compiled
from gist_select.solvers.max_min._clique import find_clique

CLIQUE_WORK = 5 * 10**9  # Word operations; some ten seconds.


def diversity(distances: Array, picks: Array) -> float:
    """The smallest distance between two picks, in either direction. A single pick counts the largest of all."""
    if len(picks) < 2:
        return float(distances.max())
    return float(distances[np.ix_(picks, picks)][~np.eye(len(picks), dtype=bool)].min())


def farthest_first(distances: Array, k: int) -> Array:
    """From an end of the longest pair."""
    picks = [int(distances.max(1).argmax())]
    nearest = np.full(len(distances), np.inf)
    while len(picks) < k:
        nearest = np.minimum(nearest, distances[picks[-1]])
        nearest[picks[-1]] = -np.inf
        picks.append(int(nearest.argmax()))
    return np.array(picks)


def upper_bound(distances: Array, k: int) -> float:
    """Each of k picks has k - 1 others at least the optimum away."""
    if k < 2:
        return float(distances.max())
    reach = np.array([np.partition(row, 1 - k)[1 - k] for row in distances])
    return float(np.partition(reach, -k)[-k])


def default_iterations(rows: int, k: int) -> int:
    return min(max(2000, 20 * rows * k), 4 * 10**8 // rows)


@compiled
def _clear_conflicts(
    distances: Array, classes: Array, picks: Array, level: float, steps: int, rng: np.random.Generator
) -> tuple[bool, int]:
    """Swap picks within their class, in place, until no two are within `level`. Returns success, and the steps."""
    rows, k = len(distances), len(picks)
    conflicts, free_at = np.zeros(rows, np.int32), np.zeros(rows, np.int64)
    for pick in picks:
        conflicts += distances[pick] <= level
        free_at[pick] = steps + 1
    for step in range(steps):
        troubled = np.flatnonzero(conflicts[picks] > 1)  # A pick is within `level` of itself.
        if len(troubled) == 0:
            return True, step
        place = troubled[rng.integers(0, len(troubled))]
        leaving, entering, fewest, ties = distances[picks[place]], -1, k + 1, 0
        label = classes[picks[place]]
        for row in range(rows):
            count = conflicts[row] - (leaving[row] <= level)
            if count <= fewest and free_at[row] <= step and classes[row] == label:
                ties = ties + 1 if count == fewest else 1
                if ties == 1 or rng.random() * ties < 1:
                    entering, fewest = row, count
        if entering < 0:
            continue
        arriving = distances[entering]
        for row in range(rows):
            conflicts[row] += np.int32(arriving[row] <= level) - np.int32(leaving[row] <= level)
        free_at[picks[place]] = step + 2 + rng.integers(0, min(10, rows - k))
        picks[place], free_at[entering] = entering, steps + 1
    return False, steps


def tabu(
    distances: Array,
    start: Array,
    iterations: int,
    deadline: Deadline,
    rng: np.random.Generator,
    monitor: Monitor = SILENT,
    classes: Array | None = None,
) -> tuple[Array, int]:
    """Ask again and again for a set that is strictly more diverse than the best one."""
    best, picks, done = start, start.copy(), 0
    classes = np.zeros(len(distances), np.int64) if classes is None else classes
    with monitor.task("Tabu search", iterations) as advance:
        while done < iterations and 1 < len(start) < len(distances) and not deadline.passed:
            advance(done)
            steps = min(iterations - done, max(100, 10**7 // len(distances)))
            cleared, spent = _clear_conflicts(distances, classes, picks, diversity(distances, best), steps, rng)
            done += spent + 1
            if cleared:
                best = picks.copy()
    return best, done


def prove(
    distances: Array,
    start: Array,
    work: int,
    deadline: Deadline,
    rng: np.random.Generator,
    monitor: Monitor = SILENT,
    classes: Array | None = None,
) -> tuple[Array, bool, int]:
    """Improve `start` until no clique of farther pairs exists. Returns the set, whether it is optimal, and the work."""
    best, spent, k = start, 0, len(start)
    quota = None if classes is None else (classes, np.bincount(classes[start]))
    with monitor.task("Exact search", work) as advance:
        while k > 1:
            best = tabu(
                distances, best, min(5000, default_iterations(len(distances), k)), deadline, rng, SILENT, classes
            )[0]
            clique, final, spent = find_clique(
                distances > diversity(distances, best), k, work, deadline, spent, advance, quota
            )
            if clique is None:
                return best, final, spent
            best = clique
    return best, True, spent
