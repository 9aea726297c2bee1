"""`max_min`: the smallest distance between picks, alone."""

from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import InputError
from gist_select._progress import Deadline, Monitor
from gist_select._result import OPTIMAL, Guarantee, SearchDetails, Selection
from gist_select._typing import Array
from gist_select.api._gist import verified_minimum
from gist_select.api._inputs import Points, true_space
from gist_select.api._runtime import Runtime
from gist_select.constraints._budget import Budget, Quota
from gist_select.selectors._farthest_first import farthest_first
from gist_select.selectors._scan import min_distance
from gist_select.solvers._reach import require_reach
from gist_select.solvers.max_min import _search
from gist_select.spaces._space import Space
from gist_select.spaces._workspace import restarted_smaller

MOST_SUBSETS_LOG10 = 60


@restarted_smaller
@exact_math()
def max_min(
    points: Any,
    k: int | float,
    *,
    metric: str = "euclidean",
    start: int | None = None,
    algorithm: str = "greedy",
    labels: Any = None,
    quota: Quota = None,
    preselected: Any = None,
    verify: Any = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    device: Device = None,
    memory: Memory = None,
    progress: bool = False,
) -> Selection:
    """Pick exactly `k` rows whose smallest distance is large. Choose it to cover a space without scores.

    Args:
        points: (rows, features) embeddings, a neighbour graph, or a matrix with `metric="precomputed"`.
        k: a count, or a share of the rows.
        metric: "euclidean", "cosine" or "precomputed".
        start: the first pick of the greedy pass. Default row 0, or the row farthest from `preselected`.
        algorithm: "greedy" (farthest-first, also known as k-center), "tabu" (a local search from there) or "exact"
            (small instances). The last two store all distances. All keep to `quota`.
        labels: one class a row, for `quota`.
        quota: how the classes share `k`: "proportional", "balanced", "equal", or a mapping from each to its count or
            share.
        preselected: rows that you have already. They count for distances, but not toward `k`.
        verify: the embeddings behind a graph, to report the picks' true diversity.
        iterations: the search budget of "tabu" (swaps) or "exact" (word operations).
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        seed: the same input and seed give the same result.
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        memory: the working memory, such as "8GB". By default 4GB on the host, and most of what is free on a GPU.
        progress: show progress bars.
    """
    pool = Points(points, "points", metric, Runtime.checked(points, device, memory, progress=progress))
    budget = Budget.checked(pool.size, k, preselected, labels, quota)
    _checks.choice(algorithm, "algorithm", ("greedy", "tabu", "exact"))
    if start is not None and not budget.open_rows()[_checks.integer(start, "start", 0, pool.size - 1)]:
        raise InputError(f"start={start} is preselected, or in a class whose quota is 0")
    if algorithm == "exact":
        candidates = np.bincount(budget.classes[budget.open_rows()], minlength=len(budget.caps))
        require_reach(candidates, budget.caps, MOST_SUBSETS_LOG10, "'tabu'")
    iterations = None if iterations is None else _checks.integer(iterations, "iterations", 1)
    deadline, rng, monitor = _checks.deadline(time_limit), _checks.generator(seed), pool.runtime.monitor
    with monitor.task("Preparing"):
        space, embeddings = pool.space(), true_space(pool, verify)
        matrix = None if algorithm == "greedy" else space.full_matrix(f"algorithm={algorithm!r}")
    picks, minimum = farthest_first(space, budget, monitor, start=start)
    guarantee, details = farthest_first_guarantee(space, budget, start), SearchDetails(algorithm)
    if matrix is not None and minimum < np.inf:
        picks, details = _searched(algorithm, matrix, budget, picks, iterations, deadline, rng, monitor)
        minimum = min_distance(space, picks, budget.preselected, monitor)
        guarantee = OPTIMAL if details.optimal and space.route == "exact" else guarantee
    exact = space.route == "exact" and (minimum < np.inf or space.diameter().exact)
    minimum = space.diameter().value if minimum == np.inf else minimum
    result = Selection(
        picks, minimum, 0.0, minimum, exact, *guarantee, "max_min", space.route, details, pool_size=pool.size
    )
    return verified_minimum(result, 1.0, embeddings, budget, monitor)


def farthest_first_guarantee(space: Space, budget: Budget, start: int | None = None) -> Guarantee:
    if budget.has_quota:
        return Guarantee(None, "farthest-first has no guarantee under class quotas")
    if start is not None and len(budget.preselected):
        return Guarantee(None, "the given start may lie next to a preselected row")
    return space.metric_guarantee(0.5, "farthest-first, for the minimum distance")


def _searched(
    algorithm: str,
    matrix: Array,
    budget: Budget,
    picks: Array,
    iterations: int | None,
    deadline: Deadline,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Array, SearchDetails]:
    rows = np.flatnonzero(budget.open_rows())
    # A pair is worth no more than either row's distance to the preselected rows.
    floors = matrix[np.ix_(rows, budget.preselected)].min(1, initial=np.inf)
    if budget.k == 1:
        return rows[[floors.argmax()]], SearchDetails(algorithm, True, float(floors.max()))
    matrix = matrix[np.ix_(rows, rows)]
    np.minimum(np.minimum(matrix, floors, out=matrix), floors[:, None], out=matrix)
    places, optimal = np.searchsorted(rows, picks), False
    classes = np.unique(budget.classes[rows], return_inverse=True)[1]
    if algorithm == "tabu":
        iterations = iterations or _search.default_iterations(len(rows), budget.k)
        places, done = _search.tabu(matrix, places, iterations, deadline, rng, monitor, classes)
    else:
        places, optimal, done = _search.prove(
            matrix, places, iterations or _search.CLIQUE_WORK, deadline, rng, monitor, classes
        )
    value = _search.diversity(matrix, places)
    bound = value if optimal else _search.upper_bound(matrix, budget.k)
    for label, count in enumerate(np.bincount(classes[places])):
        if 1 < count < budget.k:  # The picks of one class alone can be no further apart than this.
            bound = min(bound, _search.upper_bound(matrix[np.ix_(classes == label, classes == label)], int(count)))
    return rows[places], SearchDetails(algorithm, bound <= value, bound, done)
