"""Densest k-subgraph, plain and with a submodular utility."""

from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import exact_math
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._result import OPTIMAL, Guarantee, SearchDetails, Selection
from gist_select.api._inputs import Points, as_utility
from gist_select.api._runtime import Runtime
from gist_select.solvers._densest import DEFAULT_SUBSETS, Scheme, Subgraph, densest
from gist_select.spaces._workspace import restarted_smaller


def densest_subgraph(
    weights: Any,
    k: int | float,
    *,
    preselected: Any = None,
    parts: int | None = None,
    tolerance: float | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Selection:
    """Pick `k` nodes with the largest mean edge weight between them, by the scheme of Abboud et al.

    Args:
        weights: a symmetric matrix of edge weights in [0, 1], with zeros on its diagonal.
        k: a count, or a share of the nodes.
        preselected: nodes that are in the subgraph besides the `k`.
        parts: the number of random parts. By default the proof's constants apply, which means trying every subset, if
            `iterations` allows that; else the fewest parts whose subsets can be listed.
        tolerance: how far a part's subset may differ from the guessed sample. Default 0.25.
        iterations: the number of subsets to look at. Default 2,000,000.
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        seed: the same input and seed give the same result.
        progress: show progress bars.
    """
    return submodular_densest_subgraph(
        weights,
        None,
        k,
        preselected=preselected,
        parts=parts,
        tolerance=tolerance,
        iterations=iterations,
        time_limit=time_limit,
        seed=seed,
        progress=progress,
    )


@restarted_smaller
@exact_math()
def submodular_densest_subgraph(
    weights: Any,
    utility: Any,
    k: int | float,
    *,
    preselected: Any = None,
    parts: int | None = None,
    tolerance: float | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Selection:
    """Pick `k` nodes that maximise `utility + mean edge weight`.

    Args:
        weights: a symmetric matrix of edge weights in [0, 1], with zeros on its diagonal.
        utility: non-negative weights, a `Utility`, a function of a list of rows, or None.
        k: a count, or a share of the nodes.
        preselected: nodes that are in the subgraph besides the `k`.
        parts: the number of random parts, as for `densest_subgraph`.
        tolerance: how far a part's subset may differ from the guessed sample.
        iterations: the number of subsets to look at. Default 2,000,000.
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        seed: the same input and seed give the same result.
        progress: show progress bars.
    """
    pool = Points(weights, "weights", "precomputed", Runtime.checked(device="cpu"))
    required = _checks.row_numbers(preselected, "preselected", pool.size)
    count = _checks.budget(k, pool.size, pool.size - len(required))
    scheme, deadline, rng = (Scheme.checked(parts, tolerance), _checks.deadline(time_limit), _checks.generator(seed))
    budget = DEFAULT_SUBSETS if iterations is None else _checks.integer(iterations, "iterations", 1)
    space = pool.space()
    if space.unit > 1:
        raise InputError(f"weights must lie in [0, 1], but the largest is {space.unit:g}: divide by it")
    function = as_utility(utility, pool.size)._bound(space)
    graph = Subgraph(
        space.full_matrix("densest_subgraph"),
        count + len(required),
        required,
        None if utility is None else function.value,
    )
    nodes, exact, work = densest(graph, scheme, budget, deadline, rng, Monitor(progress))
    worth, density = function.value(nodes), graph.density(nodes)
    guarantee = OPTIMAL if exact else Guarantee(None, "the scheme ran with cheaper constants than its proof needs")
    details = SearchDetails("qptas", exact, worth + density if exact else None, work)
    return Selection(
        np.setdiff1d(nodes, required),
        worth + density,
        worth,
        density,
        True,
        *guarantee,
        "densest_subgraph",
        details=details,
        pool_size=pool.size,
    )
