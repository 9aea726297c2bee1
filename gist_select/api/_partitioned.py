"""The partitioned route of `select`: solve parts of the pool one by one, and merge their picks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gist_select import _checks
from gist_select._classes import encode_labels
from gist_select._device import exact_math, require_memory
from gist_select._progress import SILENT, log
from gist_select._result import Guarantee, PartitionDetails
from gist_select._typing import Array
from gist_select.api._inputs import Points, digest, embedding_space
from gist_select.api._runtime import Runtime
from gist_select.constraints._budget import Budget
from gist_select.evidence._evidence import findings
from gist_select.evidence._run import joined
from gist_select.evidence._side_info import SideInfo
from gist_select.selectors._auto import every_class_is_due
from gist_select.selectors._method import Method, Picks, Request
from gist_select.selectors._partition import ROWS_PER_PART, cluster_rows, part_budgets
from gist_select.selectors._weights import agreement
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._workspace import restarted_smaller


def check_partition(partition: Any) -> None:
    if isinstance(partition, str):
        _checks.choice(partition, "partition", ("labels", "clusters", "random"))
    elif partition is not None:
        _checks.integer(partition, "partition", 1)


@restarted_smaller
@exact_math()
def _solve_part(
    device: torch.device,
    vectors: Any,
    metric: str,
    memory: int,
    method: Method,
    scores: Array | None,
    budget: Budget,
    diversity: float,
    eps: float,
    seed: int,
    pool_share: float,
    side_info: SideInfo,
    rows: Array | None,
) -> Array:
    space = Points(vectors, "embeddings", metric, Runtime.checked(vectors, device, memory)).space()
    return method.run(Request(space, scores, budget, diversity, eps, seed, SILENT, pool_share, side_info, rows)).rows


def _parts(space: EmbeddingSpace, partition: str | int, labels: Any, seed: int) -> Array:
    """The number of each row's part."""
    if partition == "labels":
        return encode_labels(labels)[1]
    count = -(-space.size // ROWS_PER_PART)
    if partition == "random":
        return np.random.default_rng(seed).permutation(space.size) % count
    return cluster_rows(space, count if partition == "clusters" else min(int(partition), space.size))


def _fills(picks: Array, plan: list[tuple[Array, Budget]], done: int) -> bool:
    """Whether the picks come from the first `done` parts, in order, and meet each one's budget."""
    if done > len(plan):
        return False
    *pieces, surplus = np.split(picks, np.cumsum([budget.k for _, budget in plan[:done]], dtype=np.int64))
    return len(surplus) == 0 and all(
        np.isin(piece, rows).all() and not budget.room(np.searchsorted(rows, piece)).any()
        for piece, (rows, budget) in zip(pieces, plan, strict=False)
    )


def _with_every_class(picks: Array, side_info: SideInfo, budget: Budget) -> Array:
    """A class that no part had a pick for gives its best row, in place of the last pick of the largest class."""
    classes, picks = side_info.classes, picks.copy()
    if classes is None or not every_class_is_due(classes, budget):
        return picks
    fit = np.zeros(len(classes))
    if side_info.evidence:
        fit[side_info.evidence.rows] = side_info.evidence.fit
    for absent in np.setdiff1d(classes, np.append(classes[np.append(picks, budget.preselected)], -1)):
        rows, largest = np.flatnonzero(classes == absent), np.bincount(classes[picks] + 1).argmax() - 1
        picks[np.flatnonzero(classes[picks] == largest)[-1]] = rows[fit[rows].argmax()]
    return picks


def partitioned(request: Request, pool: Points, method: Method, partition: str | int, labels: Any) -> Picks:
    space = embedding_space(request.space, "partition")
    side_info = request.side_info
    monitor = request.monitor.within("parts" + (digest(*side_info.identity()) if "labels" in method.reads else ""))
    saved = monitor.restore()
    # k-means need not repeat, on a GPU or on another machine, so the checkpoint keeps the parts.
    parts = saved["parts"] if "parts" in saved else _parts(space, partition, labels, request.seed)
    plan = part_budgets(parts, request.budget)
    largest = max(len(rows) for rows, _ in plan)
    size = largest * space.dimensions * space.source.take(slice(0, 1)).element_size()
    require_memory(2 * size, space.memory, f"the largest part ({largest:,} rows)")
    if method.probe:
        side_info = replace(side_info, evidence=method.probe(request))
    picks, done = saved.get("picks", _checks.NO_ROWS), int(saved.get("done", 0))
    if not _fills(picks, plan, done):  # A checkpoint of the first release has no parts.
        log.warning("The checkpoint's picks belong to other clusters than today's: solving every part again")
        picks, done = _checks.NO_ROWS, 0

    def jobs(first: int) -> Iterator[tuple[Any, ...]]:
        for number, (rows, budget) in list(enumerate(plan))[first:]:
            scores, numbers = (None if each is None else each[rows] for each in (request.scores, request.rows))
            settings = (request.diversity, request.eps, request.seed + number, len(rows) / space.size)
            vectors = space.source.take(rows).cpu()
            yield (vectors, pool.metric, space.memory, method, scores, budget, *settings, side_info.of(rows), numbers)

    with monitor.task("Parts", len(plan)) as advance:
        for places in pool.runtime.engine._map(_solve_part, jobs(done), space.device):
            picks, done = np.concatenate([picks, plan[done][0][places]]), done + 1
            advance(done)
            monitor.keep({"picks": picks, "done": done, "parts": parts}.copy)
    by, sizes = partition if isinstance(partition, str) else "clusters", tuple(len(rows) for rows, _ in plan)
    details = PartitionDetails(by, sizes, tuple(budget.k for _, budget in plan))
    if method.judges_labels and side_info.labels:
        picks = _with_every_class(picks, side_info, request.budget)
        evidence = joined(side_info.run, side_info.evidence)[0] if side_info.run else side_info.evidence
        rule = " ".join(filter(None, [agreement(evidence, side_info.run) if evidence else "", side_info.labels.note]))
        details = PartitionDetails(by, sizes, details.budgets, rule, *findings(evidence, side_info.labels))
    reason = "the method's guarantee holds within each part only: picks of different parts were never compared"
    return Picks(picks, Guarantee(None, reason), details=details, route="partitioned")
