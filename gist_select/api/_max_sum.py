"""`max_sum`: utility plus the summed distances between picks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._checks import NO_ROWS
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import InputError
from gist_select._progress import Deadline, Monitor
from gist_select._result import OPTIMAL, Guarantee, SearchDetails, Selection
from gist_select._typing import Array
from gist_select.api._inputs import Points, as_utility, bound_utility
from gist_select.api._runtime import Runtime
from gist_select.constraints._budget import Budget, Quota
from gist_select.constraints._matroids import Matroid
from gist_select.selectors._farthest_first import farthest_first
from gist_select.selectors._max_sum_greedy import linear_greedy, submodular_greedy, summed_distance
from gist_select.solvers._densest import Scheme
from gist_select.solvers.max_sum import _exact as _max_sum_exact
from gist_select.solvers.max_sum import _tabu as _max_sum_tabu
from gist_select.solvers.max_sum._problem import MaxSum, best_pair, edge_greedy, local_search
from gist_select.solvers.max_sum._scheme import ball_scheme
from gist_select.spaces._workspace import restarted_smaller
from gist_select.utilities._modular import Linear


@dataclass(frozen=True)
class _Effort:
    iterations: int | None
    deadline: Deadline
    rng: np.random.Generator
    monitor: Monitor
    eps: float
    scheme: Scheme


_Outcome = tuple[Array, Guarantee, SearchDetails]


@restarted_smaller
@exact_math()
def max_sum(
    points: Any,
    utility: Any,
    k: int | float,
    *,
    lam: float = 1.0,
    metric: str = "euclidean",
    algorithm: str = "greedy",
    constraint: Matroid | Callable[[list[int]], bool] | None = None,
    labels: Any = None,
    quota: Quota = None,
    preselected: Any = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    eps: float = 0.5,
    parts: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    device: Device = None,
    memory: Memory = None,
    progress: bool = False,
) -> Selection:
    """Maximise `utility(S) + lam * (sum of distances over unordered pairs in S)` with exactly `k` rows.

    Choose it for short lists that should span the data. It favours the rim and tolerates duplicates.

    Args:
        points: (rows, features) embeddings, a neighbour graph, or a matrix with `metric="precomputed"`.
        utility: non-negative weights, a `Utility`, a function of a list of rows, or None.
        k: a count, or a share of the rows.
        lam: the weight of the distance term.
        metric: "euclidean", "cosine" or "precomputed".
        algorithm: "greedy" (Borodin et al.), "greedy_pair" (from the best pair), "edge_greedy" (Gollapudi and Sharma),
            "local_search" (the one with a guarantee under a constraint), "tabu" (the best values), "exact" (small
            instances), "mmr" (maximal marginal relevance) or "qptas" (the schemes of Abboud et al.).
        constraint: a `Matroid`, or its independence test as a function of a list of rows.
        labels: one class a row, for `quota`.
        quota: how the classes share `k`: "proportional", "balanced", "equal", or a mapping from each to its count or
            share.
        preselected: rows that you have already. They count for distances and gains, but not toward `k`.
        iterations: the budget of a search: swaps, nodes of "exact", or subsets of "qptas".
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        eps: for "qptas", the share of the optimum that it may lose.
        parts: for "qptas", the number of random parts, as in `densest_subgraph`.
        tolerance: for "qptas", how far a part's subset may differ from the guessed sample.
        seed: the same input and seed give the same result.
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        memory: the working memory, such as "8GB". By default 4GB on the host, and most of what is free on a GPU.
        progress: show progress bars.
    """
    pool = Points(points, "points", metric, Runtime.checked(points, device, memory, progress=progress))
    budget = Budget.checked(pool.size, k, preselected, labels, quota)
    lam, function = _checks.number(lam, "lam"), as_utility(utility, pool.size)
    solve = _ALGORITHMS[_checks.choice(algorithm, "algorithm", _ALGORITHMS)]
    matroid = _as_matroid(constraint, pool.size, budget)
    effort = _Effort(
        None if iterations is None else _checks.integer(iterations, "iterations", 1),
        _checks.deadline(time_limit),
        _checks.generator(seed),
        pool.runtime.monitor,
        _checks.number(eps, "eps", 0, 1, strict=True),
        Scheme.checked(parts, tolerance),
    )
    if algorithm == "exact":
        _max_sum_exact.require_reach(
            pool.size - len(budget.preselected), budget.k, _max_sum_exact.MOST_SUBSETS_LOG10, "'tabu'"
        )
    with effort.monitor.task("Reading"):
        space = pool.space()
    space.watch(effort.monitor)
    problem = MaxSum(space, bound_utility(function, space, budget), lam, budget, matroid, effort.monitor)
    picks, guarantee, details = solve(problem, effort)
    worth, spread = problem.utility.value(picks), summed_distance(space, picks, budget.preselected)
    exact = space.route == "exact"
    return Selection(
        picks,
        worth + lam * spread,
        worth,
        spread,
        exact,
        *guarantee,
        "max_sum",
        space.route,
        details,
        pool_size=pool.size,
    )


def _as_matroid(constraint: Any, rows: int, budget: Budget) -> Matroid | None:
    if constraint is None:
        return None
    if budget.has_quota:
        raise InputError("give constraint or quota, not both: two matroids together are not a matroid")
    if not isinstance(constraint, Matroid) and not callable(constraint):
        raise InputError(f"constraint must be a Matroid or a function of a list of rows, not {constraint!r}")
    matroid = constraint if isinstance(constraint, Matroid) else Matroid(rows, constraint)
    _checks.same_length(matroid.size, "constraint", rows)
    if not matroid.independent(budget.preselected):
        raise InputError("the preselected rows alone break the constraint")
    return matroid


def greedy_picks(problem: MaxSum, start: Array, monitor: Monitor) -> Array:
    """The rule that has the guarantee counts only half of the utility's gain."""
    space, utility, lam, budget = problem.space, problem.utility, problem.lam, problem.budget
    if isinstance(utility, Linear) and problem.matroid is None:
        return linear_greedy(space, utility.weights / 2, lam, budget, start, monitor)
    return submodular_greedy(space, utility, 0.5, lam, budget, start, monitor, problem.matroid)


def _if_well_behaved(problem: MaxSum, ratio: float, source: str) -> Guarantee:
    if not (problem.utility.monotone and problem.utility.submodular):
        return Guarantee(None, "the utility is not known to be monotone and submodular")
    return problem.space.metric_guarantee(ratio, source)


def greedy_guarantee(problem: MaxSum) -> Guarantee:
    if problem.matroid or problem.budget.has_quota:
        return Guarantee(None, "greedy has no guarantee under a matroid or quota; algorithm='local_search' has")
    if len(problem.budget.preselected):
        return Guarantee(None, "greedy's analysis does not cover preselected rows; that of 'local_search' does")
    return _if_well_behaved(problem, 0.5, "greedy max-sum diversification")


def _greedy(problem: MaxSum, effort: _Effort) -> _Outcome:
    return greedy_picks(problem, NO_ROWS, effort.monitor), greedy_guarantee(problem), SearchDetails("greedy")


def _greedy_pair(problem: MaxSum, effort: _Effort) -> _Outcome:
    picks = greedy_picks(problem, best_pair(problem), effort.monitor)
    return picks, greedy_guarantee(problem), SearchDetails("greedy_pair")


def _edge_greedy(problem: MaxSum, effort: _Effort) -> _Outcome:
    return edge_greedy(problem), _if_well_behaved(problem, 0.5, "edge greedy"), SearchDetails("edge_greedy")


def _local_search(problem: MaxSum, effort: _Effort) -> _Outcome:
    start = _greedy_pair(problem, effort)[0]
    picks, swaps, settled = local_search(problem, start, effort.iterations or 100 + 20 * len(start), effort.deadline)
    guarantee = (
        _if_well_behaved(problem, 0.5, "a local optimum from the best pair") if settled else greedy_guarantee(problem)
    )
    return picks, guarantee, SearchDetails("local_search", iterations=swaps)


def _tabu(problem: MaxSum, effort: _Effort) -> _Outcome:
    problem.linear_weights("tabu")
    start, guarantee, _ = _greedy(problem, effort)
    iterations = effort.iterations or _max_sum_tabu.default_iterations(problem.space.size, len(start))
    picks, done = _max_sum_tabu.tabu(problem, start, iterations, effort.deadline, effort.rng)
    bound = _max_sum_exact.branch_and_bound(problem, picks, 1, effort.deadline)[1]
    return picks, guarantee, SearchDetails("tabu", bound <= problem.value(picks), bound, done)


def _exact(problem: MaxSum, effort: _Effort) -> _Outcome:
    start, guarantee, _ = _local_search(problem, effort)
    nodes = effort.iterations or _max_sum_exact.DEFAULT_NODES
    picks, bound, visited = _max_sum_exact.branch_and_bound(problem, start, nodes, effort.deadline)
    optimal = bound <= problem.value(picks) + 1e-9 * abs(bound) < np.inf
    proved = optimal and problem.space.route == "exact"
    return picks, OPTIMAL if proved else guarantee, SearchDetails("exact", optimal, bound, visited)


def _mmr(problem: MaxSum, effort: _Effort) -> _Outcome:
    if not isinstance(problem.utility, Linear) or problem.matroid:
        raise InputError("algorithm='mmr' needs a linear utility and no constraint")
    picks = farthest_first(
        problem.space, problem.budget, effort.monitor, bonus=problem.utility.weights, weight=problem.lam
    )[0]
    return picks, Guarantee(None, "maximal marginal relevance is a heuristic"), SearchDetails("mmr")


def _qptas(problem: MaxSum, effort: _Effort) -> _Outcome:
    if problem.matroid or problem.budget.has_quota or len(problem.budget.preselected):
        raise InputError("algorithm='qptas' takes no constraint, quota or preselected rows: use 'local_search'")
    picks, by_the_proof, work = ball_scheme(
        problem, effort.eps, effort.scheme, effort.iterations, effort.deadline, effort.rng
    )
    guarantee = Guarantee(None, "the scheme ran with cheaper constants than its proof needs, or ran out of budget")
    if picks is None:
        picks, guarantee, _ = _greedy(problem, effort)
    elif by_the_proof:
        dispersion = isinstance(problem.utility, Linear) and not problem.utility.weights.any()
        ratio = 1 - effort.eps if dispersion else max(0.0, 1 - 1 / np.e - effort.eps)
        guarantee = _if_well_behaved(problem, ratio, "the ball scheme, with every subgraph step solved exactly")
    return picks, guarantee, SearchDetails("qptas", iterations=work)


_ALGORITHMS = {
    "greedy": _greedy,
    "greedy_pair": _greedy_pair,
    "edge_greedy": _edge_greedy,
    "local_search": _local_search,
    "tabu": _tabu,
    "exact": _exact,
    "mmr": _mmr,
    "qptas": _qptas,
}
