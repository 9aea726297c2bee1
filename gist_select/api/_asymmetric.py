"""`asymmetric_max_min`: max-min diversity where the way there and the way back differ."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import Memory, require_memory, resolve_memory
from gist_select._errors import InputError
from gist_select._progress import Deadline, Monitor
from gist_select._result import OPTIMAL, AsymmetricDetails, Guarantee, Selection
from gist_select._typing import Array
from gist_select.api._max_min import MOST_SUBSETS_LOG10
from gist_select.solvers._reach import require_reach
from gist_select.solvers.asymmetric import _digraph
from gist_select.solvers.asymmetric._ball_antichain import DEFAULT_WORK, BallAntichain
from gist_select.solvers.max_min import _search
from gist_select.spaces._matrix import TOLERANCE, obeys_triangle, require_square
from gist_select.spaces._source import RowReader

ALGORITHMS = ("auto", "exact", "greedy", "antichain", "bac", "bcr", "bcf", "random")
RANDOM_TRIES = 10


def asymmetric_max_min(
    distances: Any,
    k: int | float,
    *,
    algorithm: str = "auto",
    closure: bool = False,
    iterations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    memory: Memory = None,
    progress: bool = False,
) -> Selection:
    """Pick `k` nodes so that the shortest distance between two of them, in either direction, is large.

    Args:
        distances: a square matrix, whose diagonal is ignored; or a digraph (`Digraph`, a SciPy sparse matrix or a
            NetworkX graph), which is closed by shortest paths within its largest strongly connected component. For a
            digraph with integer ids, `indices` holds those ids; else positions in its node list. `details.nodes` always
            holds the ids.
        k: a count, or a share of the nodes.
        algorithm: "auto" proves the optimum where its budget allows, and falls back on BCF. "exact" does the same but
            refuses hopeless sizes. The others are those of Kumpulainen et al.: "greedy", "antichain", "bac", "bcr",
            "bcf" and "random".
        closure: treat a matrix as a digraph too. Infinite entries are then missing arcs.
        iterations: the budget of the search, in word operations or matrix entries.
        time_limit: seconds after which a search returns its best so far, at the cost of repeatability.
        seed: the same input and seed give the same result.
        memory: the working memory, such as "8GB". Default 4GB.
        progress: show progress bars.
    """
    _checks.choice(algorithm, "algorithm", ALGORITHMS)
    iterations = None if iterations is None else _checks.integer(iterations, "iterations", 1)
    deadline, rng, monitor = _checks.deadline(time_limit), _checks.generator(seed), Monitor(progress)
    matrix, places, ids, closed = _instance(distances, closure, resolve_memory(memory), monitor)
    if closed and isinstance(k, int) and len(matrix) < k <= len(ids):
        raise InputError(
            f"k={k}, but the largest strongly connected component has {len(matrix)} nodes:"
            " the other pairs are unreachable in at least one direction"
        )
    count = _checks.budget(k, len(matrix))
    if algorithm == "exact":
        require_reach(len(matrix), count, MOST_SUBSETS_LOG10, "'auto'")
    shorter = np.minimum(matrix, matrix.T)
    picks, optimal, work, guarantee = _solved(algorithm, matrix, shorter, count, iterations, deadline, rng, monitor)
    value = _search.diversity(shorter, picks)
    bound = value if optimal else _search.upper_bound(shorter, count)
    if bound <= value:
        guarantee = OPTIMAL
    elif guarantee.ratio and not closed and not obeys_triangle(matrix, np.arange(len(matrix)), 1e-9 * matrix.max()):
        guarantee = Guarantee(None, "the matrix breaks the triangle inequality; closure=True would repair it")
    nodes = tuple(ids[place] for place in places[picks])
    numbered = all(isinstance(node, int | np.integer) and abs(int(node)) < 2**63 for node in ids)
    details = AsymmetricDetails(algorithm, bound <= value, bound, work, nodes, len(matrix))
    indices = np.array(nodes, np.int64) if numbered else places[picks]
    rows = len(ids) if not numbered or set(ids) == set(range(len(ids))) else None
    return Selection(
        indices, value, 0.0, value, True, *guarantee, "asymmetric_max_min", details=details, pool_size=rows
    )


def _instance(
    distances: Any, closure: bool, memory: int, monitor: Monitor
) -> tuple[Array, Array, Sequence[Hashable], bool]:
    """The matrix, its nodes' positions among the ids, the ids, and whether it holds shortest paths."""
    graph = _digraph.as_digraph(distances)
    if graph is None:
        source = RowReader(distances, "distances")
        require_square(source)
        require_memory((64 if closure else 32) * source.rows**2, memory, f"a matrix of {source.rows:,} nodes")
        matrix = _checks.numeric(distances, "distances").astype(np.float64)
        np.fill_diagonal(matrix, 0)
        rounding = TOLERANCE * matrix.max(where=np.isfinite(matrix), initial=0)
        rounding = min(rounding, 0.5)  # Beside a huge stand-in for a missing arc, -1 is still no rounding.
        _checks.refuse(~(matrix >= -rounding), matrix, "distances", "hold no negative entry or NaN")
        matrix.clip(0, out=matrix)
        if not closure:
            _checks.refuse(np.isinf(matrix), matrix, "distances", "have no unreachable pair (closure=True drops them)")
            return matrix, np.arange(len(matrix)), range(len(matrix)), False
        tails, heads = np.nonzero(np.isfinite(matrix))
        graph = _digraph.Digraph(range(len(matrix)), tails, heads, matrix[tails, heads])
    places, matrix = _digraph.closure(graph, memory, monitor)
    return matrix, places, graph.nodes, True


def _solved(
    algorithm: str,
    matrix: Array,
    shorter: Array,
    k: int,
    iterations: int | None,
    deadline: Deadline,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Array, bool, int, Guarantee]:
    """The picks, whether they are proved optimal, the work, and the guarantee that a metric would give."""
    picks, work = _search.farthest_first(shorter, k), 0
    if k == 1 or algorithm == "greedy":
        return picks, k == 1, 0, _greedy_guarantee(matrix)
    if algorithm == "random":
        tries = [rng.choice(len(matrix), k, replace=False) for _ in range(RANDOM_TRIES)]
        best = max(tries, key=lambda picks: _search.diversity(shorter, picks))
        return best, False, 0, Guarantee(None, "the best of ten random sets")
    searching = algorithm in ("auto", "exact")
    if searching:
        picks, optimal, work = _search.prove(shorter, picks, iterations or _search.CLIQUE_WORK, deadline, rng, monitor)
        if optimal or deadline.passed:
            return picks, optimal, work, _greedy_guarantee(matrix)
    budget = iterations or DEFAULT_WORK
    with monitor.task("Balls and antichains", budget if algorithm in ("bac", "bcr") else None) as advance:
        solver = BallAntichain(matrix, shorter, k, budget, deadline, advance)
        guarantee = Guarantee(1 / (6 * k), "the ball-and-antichain method")
        if algorithm == "antichain":
            solver.naive()
            guarantee = Guarantee(1 / (len(matrix) - k + 1), "the maximum antichain method")
        elif algorithm in ("bac", "bcr"):
            solver.bac(refine=algorithm == "bcr")
        else:
            solver.bcf()
    if not searching or solver.value > _search.diversity(shorter, picks):
        picks = solver.best
    return (
        picks,
        False,
        work + solver.work,
        guarantee if solver.complete else Guarantee(None, "time_limit cut the method short"),
    )


def _greedy_guarantee(matrix: Array) -> Guarantee:
    if ((matrix == 0) & (matrix.T > 0)).any():
        return Guarantee(None, "greedy has no guarantee where a distance is 0 in one direction only")
    skew = float(np.divide(matrix, matrix.T, out=np.ones_like(matrix), where=matrix > 0).max())
    return Guarantee(1 / (1 + skew), f"greedy, where the two directions differ by a factor of up to {skew:.3g}")
