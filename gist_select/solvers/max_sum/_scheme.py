"""The approximation schemes for max-sum dispersion and diversification (Abboud et al., Theorems 3 and 16).

Guess a pick u and the farthest row v that is not picked. Every row beyond v is then a pick, rows far
beyond it hardly affect the rest, and the ball that remains is a densest-subgraph instance.
"""

from dataclasses import dataclass

import numpy as np

from gist_select._errors import BudgetError
from gist_select._progress import Deadline
from gist_select._typing import Array
from gist_select.solvers._densest import DEFAULT_SUBSETS, Scheme, Subgraph, densest
from gist_select.solvers.max_sum._problem import MaxSum
from gist_select.utilities._modular import Linear

MOST_ROWS = 2000
LEAST_SHARE = 20_000  # Of the budget, for one ball: less would be spent on setting it up.


@dataclass(frozen=True)
class Ball:
    """`far` rows are picked and left out of the subgraph; `ring` rows are picked and part of it."""

    far: tuple[int, ...]
    ring: tuple[int, ...]


def balls(distances: Array, k: int, eps: float) -> dict[Ball, float]:
    """The distinct splits over all pairs (u, v) with fewer than k rows beyond v, each with its outer radius."""
    found: dict[Ball, float] = {}
    for row in distances:
        for radius in np.unique(np.sort(row)[-k:])[::-1]:
            outer = 20 * radius / eps
            ball = Ball(tuple(np.flatnonzero(row > outer)), tuple(np.flatnonzero((row > radius) & (row <= outer))))
            found[ball] = min(found.get(ball, np.inf), outer)
    return found


def ball_scheme(
    problem: MaxSum, eps: float, scheme: Scheme, budget: int | None, deadline: Deadline, rng: np.random.Generator
) -> tuple[Array | None, bool, int]:
    """The best set over all balls, whether every ball was solved exactly, and the work spent."""
    if problem.space.size > MOST_ROWS:
        raise BudgetError(f"algorithm='qptas' takes up to {MOST_ROWS:,} rows, not {problem.space.size:,}: use 'tabu'")
    distances, budget = problem.space.full_matrix("qptas"), budget or DEFAULT_SUBSETS
    with problem.monitor.task("Listing balls"):
        splits = balls(distances, problem.budget.k, eps)
    best, best_value, work = None, -np.inf, 0
    by_the_proof = True
    solved: set[tuple[int, ...]] = set()
    with problem.monitor.task("Subsets", budget) as advance:
        for ball in sorted(splits, key=lambda ball: (len(ball.ring), ball.far, ball.ring)):
            advance(work)
            if ball.far in solved:
                continue  # The same subgraph was solved exactly with no row forced on it.
            if work >= budget or deadline.passed:
                return best, False, work
            rows, graph = _subgraph(problem, distances, ball, splits[ball])
            whole = scheme.parts is None and graph.enumeration_cost <= budget - work
            share = budget - work if whole else max(LEAST_SHARE, budget // len(splits))
            nodes, exact, spent = densest(graph, scheme, share, deadline, rng)
            if exact and not ball.ring:
                solved.add(ball.far)
            picks = np.sort(np.concatenate([rows[nodes], np.array(ball.far, np.int64)]))
            by_the_proof, work = by_the_proof and exact, work + spent
            if (value := problem.value(picks)) > best_value:
                best, best_value = picks, value
    return best, by_the_proof, work


def _subgraph(problem: MaxSum, distances: Array, ball: Ball, outer: float) -> tuple[Array, Subgraph]:
    """The ball's rows and its instance, scaled so that weights lie in [0, 1] and the objective keeps its balance."""
    far, utility = np.array(ball.far, np.int64), problem.utility
    rows, k = np.setdiff1d(problem.everyone, far), problem.budget.k - len(far)
    inside = distances[np.ix_(rows, rows)]
    longest = min(2 * outer, inside.max()) or 1.0
    scale = problem.lam * longest * max(1, k * (k - 1)) / 2

    def extra(nodes: Array) -> float:
        return utility.value(np.concatenate([far, rows[nodes]])) / (scale or 1.0)

    plain = isinstance(utility, Linear) and not utility.weights.any()
    weights = inside / longest * (scale > 0)
    return rows, Subgraph(weights, k, np.searchsorted(rows, np.array(ball.ring, np.int64)), None if plain else extra)
