"""`gist`: utility plus the smallest distance between picks."""

from dataclasses import replace
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import Device, Memory, exact_math
from gist_select._progress import Monitor
from gist_select._result import Selection
from gist_select.api._inputs import DIAMETER_MODES, Points, as_utility, bound_utility, checked_against, true_space
from gist_select.api._runtime import Runtime
from gist_select.constraints._budget import Budget, Quota
from gist_select.engines._engine import Engine
from gist_select.selectors import _gist
from gist_select.selectors._gist_baselines import BASELINES, baseline
from gist_select.selectors._goal import Goal
from gist_select.selectors._scan import min_distance
from gist_select.spaces._space import Space
from gist_select.spaces._workspace import restarted_smaller


@restarted_smaller
@exact_math()
def gist(
    points: Any,
    utility: Any,
    k: int | float,
    *,
    lam: float = 1.0,
    eps: float = 0.05,
    metric: str = "euclidean",
    exact_k: bool = False,
    algorithm: str = "gist",
    diameter: str = "auto",
    labels: Any = None,
    quota: Quota = None,
    preselected: Any = None,
    verify: Any = None,
    seed: int = 0,
    device: Device = None,
    memory: Memory = None,
    engine: Engine | None = None,
    progress: bool = False,
) -> Selection:
    """Maximise `utility(S) + lam * (smallest distance in S)` over sets of at most `k` rows.

    Choose it when near-duplicates must not be picked together. This is Algorithm 1 of Fahrbach et al.,
    so it may return fewer than `k` rows, even just the two farthest apart.

    Args:
        points: (rows, features) embeddings, a neighbour graph, or a matrix with `metric="precomputed"`.
        utility: non-negative weights, a `Utility`, a function of a list of rows, or None.
        k: a count, or a share of the rows.
        lam: the weight of the distance term.
        eps: the step between thresholds. The guarantee loses `eps`; time grows as it shrinks.
        metric: "euclidean", "cosine" or "precomputed".
        exact_k: let only sets of exactly `k` rows compete.
        algorithm: "gist", or one of the paper's baselines: "simple", "greedy" and "random" (each with its best prefix),
            "lazy_greedy" and "stochastic_greedy" (on the utility alone).
        diameter: "exact", "estimate", or "auto", which is exact up to 10,000 rows.
        labels: one class a row, for `quota`.
        quota: how the classes share `k`: "proportional", "balanced", "equal", or a mapping from each to its count or
            share.
        preselected: rows that you have already. They count for distances and gains, but not toward `k`.
        verify: the embeddings behind a graph, to report the picks' true diversity.
        seed: the same input and seed give the same result.
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        memory: the working memory, such as "8GB". By default 4GB on the host, and most of what is free on a GPU.
        engine: a `RayEngine`, to spread the work.
        progress: show progress bars.
    """
    pool = Points(points, "points", metric, Runtime.checked(points, device, memory, engine, progress))
    budget = Budget.checked(pool.size, k, preselected, labels, quota)
    lam, eps = _checks.number(lam, "lam"), _checks.number(eps, "eps", 0, 1, strict=True)
    _checks.choice(algorithm, "algorithm", ("gist", *BASELINES))
    _checks.choice(diameter, "diameter", DIAMETER_MODES)
    _gist.threshold_steps(eps)
    function, rng, monitor = as_utility(utility, pool.size), _checks.generator(seed), pool.runtime.monitor
    with monitor.task("Reading"):
        space, embeddings = pool.space(), true_space(pool, verify)
    space.watch(monitor)
    function = bound_utility(function, space, budget)
    if algorithm == "gist":
        result = _gist.gist(space, function, budget, lam, eps, exact_k, diameter, monitor)
    else:
        goal = Goal.on(space, space.diameter(diameter), budget, lam, exact_k)
        result = baseline(algorithm, space, function, goal, diameter, eps, rng, monitor)
    return verified_minimum(replace(result, pool_size=pool.size), lam, embeddings, budget, monitor)


def verified_minimum(
    result: Selection, lam: float, embeddings: Space | None, budget: Budget, monitor: Monitor
) -> Selection:
    minimum = np.inf if embeddings is None else min_distance(embeddings, result.indices, budget.preselected, monitor)
    return result if minimum == np.inf else checked_against(result, lam, minimum)
