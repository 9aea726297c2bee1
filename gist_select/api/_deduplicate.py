"""`deduplicate`: keep one row of each group of near-copies."""

from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, Memory, exact_math
from gist_select._duplicates_result import Deduplication, RowPair, ThresholdCount
from gist_select._frames import in_order_of
from gist_select._typing import Array
from gist_select.api._inputs import Points, digest
from gist_select.api._runtime import Runtime
from gist_select.engines._engine import Engine
from gist_select.selectors._copies import CopyScan
from gist_select.selectors._copy_threshold import Scales, chosen_level, kept_counts, surely_copies
from gist_select.spaces._workspace import restarted_smaller

EXAMPLES = 10
EXAMINED = 256  # Kept rows among which the examples beyond the threshold are found.


@restarted_smaller
@exact_math()
def deduplicate(
    embeddings: Any,
    threshold: float | None = None,
    *,
    against: Any = None,
    scores: Any = None,
    metric: str = "euclidean",
    curve: bool = False,
    device: Device = None,
    memory: Memory = None,
    engine: Engine | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
) -> Deduplication:
    """Keep one row of each group of near-copies, and say whose copy each other row is.

    Rows are taken in turn, and each is kept unless a row kept before it is nearer than the threshold. The
    search is exact: no two kept rows are nearer than that.

    Args:
        embeddings: (rows, features).
        threshold: a distance; 0 drops exact copies only. By default it is chosen from the data.
        against: embeddings of another set, such as the test set. Copies of its rows are dropped too.
        scores: one number a row. The best of each group is kept, and not the first.
        metric: "euclidean", or "cosine" for 1 - cosine, where a similarity of 0.9 is a threshold of 0.1.
        curve: also count the rows that other thresholds would drop, and find pairs just beyond this one. That
            takes longer, and is always done to choose a threshold.

    `device`, `memory`, `engine`, `checkpoint`, `checkpoint_every` and `progress` are those of `select`.
    """
    runtime = Runtime.checked(embeddings, device, memory, engine, progress, checkpoint, checkpoint_every)
    pool = Points(embeddings, "embeddings", _checks.choice(metric, "metric", ("euclidean", "cosine")), runtime)
    if threshold is not None:
        threshold = _checks.number(threshold, "threshold", 0, 2 if metric == "cosine" else np.inf)
    order = np.arange(pool.size)
    if scores is not None:
        scores = _checks.vector(in_order_of(embeddings, scores, "scores"), "scores", pool.size, signed=True)
        order = np.argsort(-scores, kind="stable")
    with runtime.monitor.task("Reading"):
        space = pool.space_with(pool.other(against, "against"), "deduplicate")
    space.watch(runtime.monitor)
    order, fixed = np.concatenate([np.arange(pool.size, space.size), order]), space.size - pool.size
    scales, in_gap, thresholds = None, False, np.unique([0.0, threshold or 0.0])
    if threshold is None or curve:
        with runtime.monitor.task("Sampling"):
            scales = Scales.of(space, pool.size)
            lowest, in_gap = surely_copies(space, scales)
        thresholds = np.union1d(thresholds, scales.ladder(lowest, 2 * thresholds[-1]))
    with runtime.monitoring(lambda: digest("copies", space.fingerprint(), order, fixed, thresholds)) as monitor:
        scan = CopyScan(space, order, fixed, thresholds, monitor)
        kept = kept_counts(scan)
        if scales is not None and threshold is None:
            level, reason = chosen_level(scales, thresholds, kept, in_gap)
        else:
            level = int(np.searchsorted(thresholds, threshold or 0.0))
            reason = f"The threshold {threshold:g} was given."
        return _result(scan, level, reason, None if scales is None else pool.size - kept)


def _result(scan: CopyScan, level: int, reason: str, counts: Array | None) -> Deduplication:
    size = len(scan.order) - scan.fixed

    def as_rows(places: Array, others: Array, distances: Array) -> list[Array]:
        rows, leaked = scan.order[places], others < scan.fixed
        return [column[np.argsort(rows)] for column in (rows, scan.order[others] - size * leaked, distances, leaked)]

    def examples(columns: list[Array], sign: int) -> tuple[RowPair, ...]:
        first = np.argsort(sign * columns[2], kind="stable")[:EXAMPLES]
        return tuple(map(RowPair, *(column[first].tolist() for column in columns)))

    dropped, originals, distances, leaked = copies = as_rows(*scan.originals(level))
    return Deduplication(
        np.sort(scan.order[scan.kept(level)]),
        dropped,
        originals,
        distances,
        leaked,
        float(scan.thresholds[level]),
        reason,
        () if counts is None else tuple(map(ThresholdCount, scan.thresholds.tolist(), counts.tolist())),
        examples(copies, -1),
        () if counts is None else examples(as_rows(*scan.near_misses(level, EXAMINED)), 1),
    )
