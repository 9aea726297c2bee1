"""Build a neighbour graph: an index proposes, true distances decide, a sample measures the recall."""

from typing import Protocol

import numpy as np
import torch

from gist_select._device import require_memory, to_host
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.neighbors._graph import NeighborGraph
from gist_select.neighbors._indexes import (
    SPARE,
    ApproximateIndex,
    Proposals,
    faiss_exact,
    faiss_gpus,
    faiss_may_clash,
    prefers_faiss,
    searched_exact,
)
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._kernels import rounding_factor
from gist_select.spaces._sketch import sample_rows
from gist_select.spaces._source import spans
from gist_select.spaces._workspace import retried_smaller

BACKENDS = ("auto", "exact", "approximate", "torch", "faiss")
WANTED_RECALL = 0.95
RECALL_ROWS = 320
EXACT_WORK = 1e12  # rows^2 x dimensions up to which `auto` is exact on a CPU; 200 times that for each GPU.
ROWS_AT_ONCE = 2**17
EXACT_STEPS, LEAST_EXACT_ROWS = 100, 4096  # Each step of an exact search reads all rows, which fewer would not repay.


class Proposer(Protocol):
    def exact(self, rows: Array, count: int, use_faiss: bool) -> Proposals: ...

    def approximate(self, rows: Array, count: int, probes: int) -> Proposals: ...


class LocalProposer:
    """Proposes rows of `space` for rows of `queries`."""

    def __init__(self, space: EmbeddingSpace, basis: torch.Tensor | None = None) -> None:
        self.space, self.queries, self.basis = space, space, basis
        self.workspace = space.workspace
        self.index: ApproximateIndex | None = None

    @retried_smaller
    def exact(self, rows: Array, count: int, use_faiss: bool) -> Proposals:
        return (faiss_exact if use_faiss else searched_exact)(self.queries, rows, self.space, count)

    @retried_smaller
    def approximate(self, rows: Array, count: int, probes: int) -> Proposals:
        if self.index is None:
            basis = ApproximateIndex.fit_basis(self.space) if self.basis is None else self.basis
            self.index = ApproximateIndex(self.space, basis)
        return self.index.search(self.queries, rows, count, probes)


def build_graph(
    space: EmbeddingSpace, degree: int, backend: str, proposer: Proposer, monitor: Monitor, fingerprint: str = ""
) -> NeighborGraph:
    degree = min(degree, space.size - 1)
    at_once = min(space.size, ROWS_AT_ONCE, max(256, space.memory // 400 // (degree + SPARE)))
    require_memory(16 * space.size * degree + 2**24, space.memory, f"a graph of degree {degree} on {space.size:,} rows")
    if backend == "auto":
        speedup = space.rows.kernel.speedup if space.rows.kernel else 1
        affordable = space.size**2 * space.dimensions <= EXACT_WORK * max(speedup, 200 * len(faiss_gpus(space.device)))
        backend = "torch" if not prefers_faiss() else "exact" if affordable else "approximate"
    with monitor.task("Building the index"):
        effort = _sufficient_effort(space, degree, proposer) if backend == "approximate" and degree else None
    if backend == "approximate" and effort is None:
        log.info("No approximate index reaches a recall of %.2f on these rows: building the exact graph", WANTED_RECALL)
        backend = "exact"
    if effort is None and space.device.type == "cpu":  # Slow enough that the bar should move in between.
        at_once = min(at_once, max(LEAST_EXACT_ROWS, space.size // EXACT_STEPS))
    use_faiss = backend == "faiss" or (backend == "exact" and space.rows.kernel is None and not faiss_may_clash())
    indices, distances = np.empty((space.size, degree), np.int64), np.empty((space.size, degree))
    with monitor.task("Neighbours", space.size) as advance:
        for span in spans(space.size if degree else 0, at_once):
            rows = np.arange(span.start, span.stop)
            if effort is None:
                found = _exact_neighbours(space, rows, degree, proposer, use_faiss)
            else:
                found = _approximate_neighbours(space, rows, degree, proposer, *effort[:2])
            indices[span], distances[span] = found
            advance(span.stop)
    metric = "cosine" if space.frame.cosine else "euclidean"
    recall = effort[2] if effort else 1.0
    return NeighborGraph(indices, distances, metric, space.diameter().value, recall, backend, fingerprint)


def _sufficient_effort(space: EmbeddingSpace, degree: int, proposer: Proposer) -> tuple[int, int, float] | None:
    """The first (proposals, probes) whose recall on a sample clears the target by two standard errors."""
    rows = sample_rows(space.size, RECALL_ROWS)
    limits = _exact_neighbours(space, rows, degree, proposer, False)[1][:, -1:] * (1 + 1e-5)

    def recall_at(count: int, probes: int) -> tuple[float, float]:
        hits = (_approximate_neighbours(space, rows, degree, proposer, count, probes)[1] <= limits).mean(1)
        return float(hits.mean()), float(hits.std() / len(rows) ** 0.5)

    count, probes = 2 * degree + SPARE, 4
    recall, error = recall_at(count, probes)
    while recall - 2 * error < WANTED_RECALL:
        if count > 64 * (degree + SPARE) or probes > space.size**0.5:
            return None
        # Lists that miss neighbours need more probes; a projection that misranks them, more proposals.
        options = [(count + count // 3, probes), (count, 2 * probes)]
        (recall, error), (count, probes) = max((recall_at(*option), option) for option in options)
    return count, probes, recall


def _best(rows: Array, proposed: Array, distances: Array, degree: int) -> tuple[Array, Array]:
    """Drop each row itself by its number: among copies it need not come first, or at all."""
    distances = np.where((proposed < 0) | (proposed == rows[:, None]), np.inf, distances)
    order = np.lexsort((proposed, distances), axis=1)[:, :degree]
    return np.take_along_axis(proposed, order, 1), np.take_along_axis(distances, order, 1)


def _exact_neighbours(
    space: EmbeddingSpace, rows: Array, degree: int, proposer: Proposer, use_faiss: bool
) -> tuple[Array, Array]:
    count = min(space.size, degree + 1 + SPARE)
    proposed, squared = proposer.exact(rows, count, use_faiss)
    factor = 8 * rounding_factor(space.dimensions, space.device)
    last = np.sort(squared, 1)[:, degree, None]  # A row is among its own proposals.
    row, column = np.nonzero(
        (squared <= last + 2 * factor * (space.norms[rows, None] + last.clip(0)) + 1e-35) & (proposed != rows[:, None])
    )
    distances = np.full(proposed.shape, np.inf)
    distances[row, column] = space.paired(rows[row], proposed[row, column])
    indices, distances = _best(rows, proposed, distances, degree)
    edge = space.frame.squared(distances[:, -1])
    error = factor * (space.norms[rows] + edge) + 1e-35
    _redo(space, rows, (squared.max(1) - error <= edge) & (count < space.size), indices, distances)
    return indices, distances


def _approximate_neighbours(
    space: EmbeddingSpace, rows: Array, degree: int, proposer: Proposer, count: int, probes: int
) -> tuple[Array, Array]:
    proposed = proposer.approximate(rows, min(count, space.size), probes).rows
    indices, distances = _best(rows, proposed, _subtracted(space, rows, np.maximum(proposed, 0)), degree)
    _redo(space, rows, np.isinf(distances[:, -1]), indices, distances)
    return indices, distances


@retried_smaller
def _subtracted(space: EmbeddingSpace, rows: Array, proposed: Array) -> Array:
    """Distances by float32 subtraction, and by float64 where centring has cost too many digits."""
    lengths = torch.empty(proposed.shape, dtype=torch.float32, device=space.device)
    # Rows with the same lowest proposal share many others, which then come from the cache.
    order = np.argsort(proposed.min(1), kind="stable")
    for span in spans(len(rows), space.rows_per_fetch // 2 // proposed.shape[1]):
        some = order[span]
        others = space.vectors(proposed[some].ravel()).view(len(some), proposed.shape[1], -1)
        lengths[span] = torch.linalg.vector_norm(others.sub_(space.vectors(rows[some])[:, None]), dim=2)
    squared = to_host(lengths)[np.argsort(order)].astype(np.float64) ** 2
    distances = space.frame.distance(squared)
    row, column = np.nonzero((squared < 1e-4 * space.norms[rows, None]) & (proposed != rows[:, None]))
    distances[row, column] = space.paired(rows[row], proposed[row, column])
    return distances


def _redo(space: EmbeddingSpace, rows: Array, doubtful: Array, indices: Array, distances: Array) -> None:
    """Search these rows again in float64, against everything."""
    everyone, degree = np.arange(space.size), indices.shape[1]
    places = np.flatnonzero(doubtful)
    for span in spans(len(places), space.memory // 64 // space.size):
        for place, gaps in zip(places[span], space.matrix(rows[places[span]], everyone), strict=True):
            gaps[rows[place]] = np.inf
            near = np.flatnonzero(gaps <= np.partition(gaps, degree - 1)[degree - 1])
            indices[place] = near[np.argsort(gaps[near], kind="stable")[:degree]]
            distances[place] = gaps[indices[place]]
