"""Iterated tabu search for max-sum diversification with a linear utility."""

import numpy as np

from gist_select._progress import Deadline
from gist_select._typing import Array, compiled
from gist_select.solvers._max_sum_problem import MaxSum


def default_iterations(rows: int, k: int) -> int:
    """Grows with the number of possible swaps, up to a fixed amount of work."""
    return min(max(2000, 160 * rows * k), 2 * 10**9 // rows)


@compiled
def _walk(
    distances: Array, spread: float, weights: Array, picks: Array, steps: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Make the best swap among rows that have not moved lately, `steps` times. Returns the best set passed."""
    rows, k = len(weights), len(picks)
    gains, hidden = (weights.copy(), np.zeros(rows))  # `hidden` is -inf for picks and for rows that may not enter.
    value = 0.0
    for pick in picks:
        value += gains[pick]
        gains += distances[pick]
        hidden[pick] = -np.inf
    best, best_value = picks.copy(), value
    stay, rest = min(12, (k + 1) // 2), min(24, (rows - k + 1) // 2)
    free_at, resting, resting_until = np.zeros(k, np.int64), np.full(rest, -1), np.zeros(rest, np.int64)
    entrants = np.empty(rows, np.int64)
    for step in range(steps):
        for slot in range(rest):
            if resting[slot] >= 0 and resting_until[slot] <= step:
                hidden[resting[slot]], resting[slot] = 0.0, -1
        lowest, highest, count = np.inf, -np.inf, 0
        for place in range(k):
            if free_at[place] <= step:
                lowest = min(lowest, gains[picks[place]])
        # Distances differ by at most `spread`, so only rows with nearly the best gains can be in the best swap.
        for row in range(rows):
            gain = gains[row] + hidden[row]
            if gain >= highest - spread and gain > -np.inf:
                highest, entrants[count] = max(highest, gain), row
                count += 1
        change, leaving, entering = -np.inf, -1, -1
        for place in range(k):
            loss = gains[picks[place]]
            if free_at[place] <= step and loss <= lowest + spread:
                for entrant in entrants[:count]:
                    most = gains[entrant] - loss
                    if most > change and most - distances[picks[place], entrant] > change:
                        change, leaving, entering = most - distances[picks[place], entrant], place, entrant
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
    return best, best_value


def tabu(
    problem: MaxSum, start: Array, iterations: int, deadline: Deadline, rng: np.random.Generator
) -> tuple[Array, int]:
    """Short walks, each from a shaken copy of a good earlier set."""
    rows = np.flatnonzero(problem.budget.open_rows())
    weights = problem.linear_weights("tabu")[rows]
    distances = problem.space.full_matrix("tabu")[np.ix_(rows, rows)]
    distances *= problem.lam
    spread = float(distances.max() - distances.min(where=~np.eye(len(rows), dtype=bool), initial=distances.max()))
    k, done, stale = len(start), 0, 0
    best = anchor = np.searchsorted(rows, start)
    picks, best_value, anchor_value = best.copy(), -np.inf, -np.inf
    while done < iterations and k < len(rows) and not deadline.passed:
        steps = min(iterations - done, max(200, 10 * len(rows)))
        found, value = _walk(distances, spread, weights, picks, steps, rng)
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
