"""Iterated tabu search for max-sum diversification with a linear utility."""

from typing import NamedTuple

import numpy as np

from gist_select._progress import Deadline
from gist_select._typing import Array, compiled
from gist_select.solvers.max_sum._problem import MaxSum

_WORK_PER_CALL = 5 * 10**7  # Rows that a compiled stretch looks at.


def default_iterations(rows: int, k: int) -> int:
    """Grows with the number of possible swaps, up to a fixed amount of work."""
    return min(max(2000, 160 * rows * k), 2 * 10**9 // rows)


@compiled
def _best_swap(
    distances: Array,
    nearest: Array,
    spread: float,
    gains: Array,
    hidden: Array,
    picks: Array,
    free_at: Array,
    step: int,
    entrants: Array,
) -> tuple[float, int, int]:
    """The change of value, the place that leaves (-1 if none may) and the row that enters."""
    lowest, highest, leaving, count = np.inf, -np.inf, -1, 0
    for place in range(len(picks)):
        if free_at[place] <= step and gains[picks[place]] < lowest:
            lowest, leaving = gains[picks[place]], place
    # Distances differ by at most `spread`, so only rows with nearly the best gains can be in the best swap.
    for row in range(len(gains)):
        gain = gains[row] + hidden[row]
        if gain >= highest - spread and gain > -np.inf:
            highest, entrants[count] = max(highest, gain), row
            count += 1
    if leaving < 0 or count == 0:
        return 0.0, -1, -1
    # The weakest pick's best swap sets a bar that few other pairs can clear.
    change, entering, rivals = -np.inf, -1, 0
    for index in range(count):
        row = entrants[index]
        if gains[row] - lowest - distances[picks[leaving], row] > change:
            change, entering = gains[row] - lowest - distances[picks[leaving], row], row
    for index in range(count):
        row = entrants[rivals] = entrants[index]
        rivals += gains[row] - lowest - nearest[row] > change
    for place in range(len(picks)):
        pick = picks[place]
        if free_at[place] <= step and highest - gains[pick] - nearest[pick] > change:
            for index in range(rivals):
                row = entrants[index]
                if gains[row] - gains[pick] - distances[pick, row] > change:
                    change, leaving, entering = gains[row] - gains[pick] - distances[pick, row], place, row
    return change, leaving, entering


class _Walk(NamedTuple):
    """All that a walk needs to go on, so that Ctrl-C can be heard between its compiled stretches."""

    picks: Array
    best: Array
    values: Array  # Of `picks` and of `best`.
    gains: Array
    hidden: Array  # -inf for picks, and for rows that may not enter.
    free_at: Array
    resting: Array
    resting_until: Array


@compiled
def _begin(distances: Array, weights: Array, picks: Array) -> _Walk:
    gains, hidden, value = weights.copy(), np.zeros(len(weights)), 0.0
    for pick in picks:
        value += gains[pick]
        gains += distances[pick]
        hidden[pick] = -np.inf
    rest = min(24, (len(weights) - len(picks) + 1) // 2)
    free_at, resting, resting_until = np.zeros(len(picks), np.int64), np.full(rest, -1), np.zeros(rest, np.int64)
    return _Walk(picks, picks.copy(), np.full(2, value), gains, hidden, free_at, resting, resting_until)


@compiled
def _go_on(
    distances: Array, nearest: Array, spread: float, walk: _Walk, first: int, last: int, rng: np.random.Generator
) -> None:
    """At each step from `first` to `last`, make the best swap among rows that have not moved lately."""
    picks, best, values, gains, hidden, free_at, resting, resting_until = walk
    rows, stay, rest, value, best_value = len(gains), min(12, (len(picks) + 1) // 2), len(resting), values[0], values[1]
    entrants = np.empty(rows, np.int64)
    for step in range(first, last):
        for slot in range(rest):
            if resting[slot] >= 0 and resting_until[slot] <= step:
                hidden[resting[slot]], resting[slot] = 0.0, -1
        change, leaving, entering = _best_swap(
            distances, nearest, spread, gains, hidden, picks, free_at, step, entrants
        )
        if leaving < 0:
            continue
        left, added, removed = picks[leaving], distances[entering], distances[picks[leaving]]
        for row in range(rows):
            gains[row] += added[row] - removed[row]
        picks[leaving], hidden[entering], value = entering, -np.inf, value + change
        draw, empty = rng.random(), resting.argmin()
        free_at[leaving] = step + 1 + int(stay * (0.2 + 0.8 * (draw * 64 % 1)))
        resting[empty], resting_until[empty] = left, step + 1 + int(rest * (0.2 + 0.8 * draw))
        if value > best_value:
            best[:], best_value = picks, value
    values[0], values[1] = value, best_value


def tabu(
    problem: MaxSum, start: Array, iterations: int, deadline: Deadline, rng: np.random.Generator
) -> tuple[Array, int]:
    """Short walks, each from a shaken copy of a good earlier set."""
    rows = np.flatnonzero(problem.budget.open_rows())
    weights = problem.linear_weights("tabu")[rows]
    distances = problem.space.full_matrix("tabu")[np.ix_(rows, rows)]
    distances *= problem.lam
    nearest = distances.min(1, where=~np.eye(len(rows), dtype=bool), initial=distances.max())
    spread = float(distances.max() - nearest.min())
    k, done, stale, stretch = len(start), 0, 0, _WORK_PER_CALL // len(rows) + 1
    best = anchor = np.searchsorted(rows, start)
    picks, best_value, anchor_value = best.copy(), -np.inf, -np.inf
    with problem.monitor.task("Tabu search", iterations) as advance:
        while done < iterations and k < len(rows) and not deadline.passed:
            steps = min(iterations - done, max(200, 10 * len(rows)))
            walk = _begin(distances, weights, picks)
            for first in range(0, steps, stretch):
                advance(done + first)
                _go_on(distances, nearest, spread, walk, first, min(steps, first + stretch), rng)
            found, value = walk.best, walk.values[1]
            done, stale = done + steps, stale + 1
            if value > anchor_value + 1e-12 * abs(value):
                anchor, anchor_value, stale = found, value, 0
            if value > best_value:
                best, best_value = found, value
            shaken = min(len(rows) - k, k if stale > 10 else int(rng.integers(k // 5, k // 2 + 1)) + 1, k)
            if stale > 10:
                anchor_value = -np.inf
            picks = rng.permutation(anchor)
            picks[:shaken] = rng.choice(np.setdiff1d(np.arange(len(rows)), anchor), shaken, replace=False)
    return rows[np.sort(best)], done
