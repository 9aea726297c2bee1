"""`select`: the front door for training subsets."""

from dataclasses import replace
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, Memory, exact_math
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._progress import log
from gist_select._result import Selection
from gist_select._typing import Array
from gist_select.api._inputs import Points, as_graph, digest
from gist_select.api._methods import LABEL_READERS, METHODS, Picks, Request
from gist_select.api._partitioned import check_partition, partitioned
from gist_select.api._runtime import Runtime
from gist_select.api._scores import predictions
from gist_select.constraints._budget import Budget, Quota, encode_labels
from gist_select.engines._engine import Engine
from gist_select.evidence._labels import known_classes
from gist_select.neighbors._graph import NeighborGraph
from gist_select.selectors._auto import Clues
from gist_select.selectors._gist import threshold_steps
from gist_select.selectors._max_sum_greedy import summed_distance
from gist_select.selectors._scan import min_distance
from gist_select.spaces._space import Space

MEASURING_WORK = 2**39  # pairs x dimensions, up to which the picks' diversity is measured in full.
SAMPLED_PICKS = 2048
HOURS_OF_WORK = 2e14  # rows x picks x dimensions that take two cores about an hour.


@exact_math()
def select(
    embeddings: Any,
    k: int | float,
    *,
    scores: Any = None,
    logits: Any = None,
    method: str = "auto",
    diversity: float = 0.5,
    metric: str = "euclidean",
    labels: Any = None,
    quota: Quota = None,
    preselected: Any = None,
    seed: int = 0,
    device: Device = None,
    eps: float = 0.05,
    graph: NeighborGraph | None = None,
    partition: str | int | None = None,
    verify: bool | None = None,
    memory: Memory = None,
    engine: Engine | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
) -> Selection:
    """Pick exactly `k` rows that are valuable and far apart.

    The objective is `(1 - diversity) * mean(scores scaled to [0, 1]) + diversity * distance / diameter`,
    where the distance is the mean over pairs for "max_sum", and the smallest for every other method.

    Args:
        embeddings: (rows, features), a neighbour graph, or a matrix with `metric="precomputed"`.
        k: a count, or a share of the rows.
        scores: one number a row, higher for rows more worth having, such as `margin(logits)`.
        logits: a classifier's (rows, classes) logits or probabilities. Their margins are the scores,
            unless `scores` are given, and "auto" also reads the predicted classes.
        method: "auto", "gist", "max_sum", "max_min", "mmr", "facility_location", "sparse_facility_location",
            "submod", "gist_submod", "tilted", "herding", "ccs", "top_k" or "random".
            A method that needs no scores ignores them.
        labels: one class a row; None or NaN where it is unknown. "auto", "herding" and "ccs" use them
            without a quota.
        quota: with `labels`: "proportional", "balanced", "equal", or a mapping from label to count.
        preselected: rows that you have already. They count for distances, but not toward `k`.
        eps: the step between GIST's thresholds.
        graph: select on this neighbour graph of the embeddings, as the GIST paper does.
        partition: solve parts separately: "labels", "clusters", a number of clusters, or "random",
            which suits "max_sum".
        verify: where the method did not learn the picks' true diversity, measure it in full (True)
            or not (False). By default it is measured if that takes seconds.
        memory: the working memory on the host and on the device, such as "8GB". Default 4GB.
        engine: a `RayEngine`, to spread the work.
        checkpoint: a file to save progress to every `checkpoint_every` seconds, and to resume from.
    """
    runtime = Runtime.checked(embeddings, device, memory, engine, progress, checkpoint, checkpoint_every)
    pool = Points(embeddings, "embeddings", metric, runtime)
    scores, logits, labels = in_row_order(embeddings, scores, logits, labels)
    budget = Budget.checked(pool.size, k, preselected, labels, quota)
    _checks.choice(method, "method", METHODS)
    clues = checked_clues(labels if method in LABEL_READERS else None, logits, pool.size)
    scores = clues.margins if scores is None else scores
    scaled = None if scores is None else _scaled(_checks.vector(scores, "scores", pool.size, signed=True))
    diversity, eps = (_checks.number(diversity, "diversity", 0, 1), _checks.number(eps, "eps", 0, 1, strict=True))
    threshold_steps(eps)
    check_partition(partition, labels)
    seed, graph = _checks.integer(seed, "seed"), _checked_graph(graph, pool, partition)
    with runtime.monitor.task("Reading"):
        whole = pool.space()
        space = whole if graph is None else graph._space(runtime.device, runtime.memory)
    if method == "max_sum" and not partition and _work(space, space.size * budget.k) > HOURS_OF_WORK:
        log.warning("Exact max_sum on this pool takes hours on a CPU; partition='random' takes minutes")

    def job() -> str:
        parts = np.asarray(labels).astype(str) if partition == "labels" else partition
        return digest(space.fingerprint(), scaled, budget, method, diversity, eps, seed, parts)

    with runtime.monitoring(job) as monitor:
        space.watch(monitor)
        whole.watch(monitor)
        request = Request(space, scaled, budget, diversity, eps, seed, monitor, clues=clues)
        picks = partitioned(request, pool, method, partition, labels) if partition else METHODS[method](request)
        distance, exact = _distance_term(request, picks, whole, method == "max_sum", verify)
    mean = 0.0 if scaled is None else float(scaled[picks.rows].mean())
    objective = (1 - diversity) * mean + diversity * distance / (whole.diameter().value or 1.0)
    route = picks.route or space.route
    return Selection(picks.rows, objective, mean, distance, exact, *picks.guarantee, method, route, picks.details)


def in_row_order(embeddings: Any, scores: Any, logits: Any, labels: Any) -> list[Any]:
    named = {"scores": scores, "logits": logits, "labels": labels}
    return [in_order_of(embeddings, values, name) for name, values in named.items()]


def checked_clues(labels: Any, logits: Any, rows: int) -> Clues:
    classes = None if labels is None else known_classes(*encode_labels(labels, rows, partial=True))
    if logits is None:
        return Clues(classes)
    if isinstance(logits, Clues):  # From callers of our own, which have read the logits already.
        return replace(logits, classes=classes)
    margins, predicted = predictions(logits, "logits")
    _checks.same_length(len(margins), "logits", rows)
    return Clues(classes, margins, predicted)


def _scaled(scores: Array) -> Array:
    scores = scores / 2 - scores.min() / 2  # Halved, so that no difference overflows.
    return scores / (scores.max() or 1.0)


def _checked_graph(graph: Any, pool: Points, partition: Any) -> NeighborGraph | None:
    if graph is None:
        return None
    checked = as_graph(graph)
    if checked is None:
        raise InputError(f"graph must come from knn_graph, not be a {type(graph).__name__}")
    if partition:
        raise InputError("give graph or partition, not both")
    _checks.same_length(len(checked), "graph", pool.size)
    if pool.metric not in (checked.metric, "precomputed") and checked.backend != "given":
        raise InputError(f"graph was built with metric={checked.metric!r}, but metric is {pool.metric!r}")
    return checked


def _work(space: Space, pairs: int) -> int:
    return pairs * getattr(space, "dimensions", 0)


def _distance_term(request: Request, picks: Picks, whole: Space, mean: bool, verify: bool | None) -> tuple[float, bool]:
    """The picks' mean or smallest distance, and whether that is the true figure."""
    rows, preselected = picks.rows, request.budget.preselected
    if request.pairs == 0:
        return (0.0, True) if mean else (whole.diameter().value, whole.diameter().exact)
    if picks.minimum is not None and request.space is whole:
        return picks.minimum, whole.route == "exact"
    in_full = _work(whole, request.pairs) <= MEASURING_WORK if verify is None else verify
    space = whole if in_full else request.space
    if not in_full and space.route == "exact":
        return _sampled(space, rows, preselected, mean), False
    if mean:
        return summed_distance(space, rows, preselected) / request.pairs, space.route == "exact"
    return min_distance(space, rows, preselected, request.monitor), space.route == "exact"


def _sampled(space: Space, rows: Array, preselected: Array, mean: bool) -> float:
    """From some picks to all the others: an estimate of the mean, or an upper bound on the minimum."""
    rng = np.random.default_rng(0)
    some, rest = np.split(rng.permutation(rows), [min(SAMPLED_PICKS // 8, (len(rows) + 1) // 2)])
    others = np.sort(np.concatenate([rest, preselected]))
    if mean:
        return float(space.matrix(some, rng.permutation(others)[:SAMPLED_PICKS]).mean())
    return float(space.nearest(some, others).min())
