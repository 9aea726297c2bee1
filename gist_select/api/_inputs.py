"""Turn what the caller passed into a space, a utility and a monitor."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import require_memory, to_host
from gist_select._errors import InputError
from gist_select._frames import check_columns, refuse_text_columns
from gist_select._result import Selection
from gist_select._typing import Array
from gist_select.api._runtime import Runtime
from gist_select.constraints._budget import Budget
from gist_select.neighbors._graph import NeighborGraph
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._frame import Frame
from gist_select.spaces._matrix import MatrixSpace
from gist_select.spaces._source import RowReader, Rows, Shards, joined, spans
from gist_select.spaces._space import Space
from gist_select.utilities._modular import Linear
from gist_select.utilities._utility import SetFunction, Utility, with_rows

METRICS = ("euclidean", "cosine", "precomputed")
DIAMETER_MODES = ("auto", "exact", "estimate")


class _SomeRows:
    """Rows of a source that read as an array of their own."""

    def __init__(self, source: RowReader, rows: Array) -> None:
        self.source, self.rows = source, rows
        self.shape, self.dtype = (len(rows), source.columns), self[:1].dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Rows) -> Array:
        return to_host(self.source.take(self.rows[rows]))


class Points:
    """The caller's points. Their shape is known at once; their values are read only by `space`."""

    def __init__(self, points: Any, name: str, metric: str, runtime: Runtime) -> None:
        self.metric, self.runtime = _checks.choice(metric, "metric", METRICS), runtime
        self.data = as_graph(points) or _source(points, name)
        if isinstance(self.data, RowReader) and hasattr(points, "columns") and metric != "precomputed":
            check_columns(self.data.original, list(points.columns), name)
        self.size = len(self.data) if isinstance(self.data, NeighborGraph) else self.data.rows

    def space(self) -> Space:
        device, memory = self.runtime.device, self.runtime.memory
        if isinstance(self.data, NeighborGraph):
            return self.data._space(device, memory)
        if self.metric == "precomputed":
            return MatrixSpace(self.data, device, memory)
        return self.runtime.engine._space(self.data, self.metric == "cosine", device, memory)

    def gaps(self, rows: Array, others: Array) -> Array | None:
        """Rough squared distances of some pairs, without reading the whole pool. Only embeddings give them."""
        data = self.data
        if isinstance(data, NeighborGraph) or self.metric == "precomputed":
            return None
        parts = spans(len(rows), 2**20 // data.columns)
        gaps = ((data.take(rows[part]).double() - data.take(others[part])).square().sum(1) for part in parts)
        return np.nan_to_num(to_host(joined(gaps, len(rows))), posinf=0)

    def of(self, rows: Array) -> "Points":
        """Some of the rows, as a pool of their own. Embeddings are copied only if they are few."""
        data, memory = self.data, self.runtime.memory
        if isinstance(data, NeighborGraph):
            return Points(subgraph(data, rows), "graph", self.metric, self.runtime)
        if self.metric == "precomputed":
            require_memory(16 * len(rows) ** 2, memory, f"the distances of {len(rows):,} rows")
            return Points(self.space().matrix(rows, rows), data.name, self.metric, self.runtime)
        few = 8 * len(rows) * data.columns <= memory // 8
        return Points(
            data.take(rows) if few else Shards([cast(Array, _SomeRows(data, rows))]),
            data.name,
            self.metric,
            self.runtime,
        )

    def vectors(self, purpose: str) -> RowReader:
        if isinstance(self.data, NeighborGraph) or self.metric == "precomputed":
            raise InputError(f"{purpose} needs embeddings, not a graph or a precomputed matrix")
        return self.data

    def refuse_graph(self, purpose: str) -> None:
        if isinstance(self.data, NeighborGraph):
            raise InputError(f"{purpose} needs embeddings or a distance matrix, not a graph")

    def other(self, points: Any, name: str) -> RowReader | None:
        """The embeddings of another set, checked as these will be."""
        if points is None:
            return None
        own = self.vectors(name)
        if getattr(points, "shape", None) == (own.columns,) and np.ndim(next(iter(points))) == 0:  # A single vector.
            points = to_host(points)[None]
        source = _source(points, name)
        if source.columns != own.columns:
            raise InputError(f"{name} has {source.columns} features a row, but {own.name} has {own.columns}")
        Frame.fit(source, self.metric == "cosine").rescaled(source)  # Names the first bad row.
        return source

    def space_with(self, other: RowReader | None, purpose: str) -> EmbeddingSpace:
        """The space of these embeddings, followed by those of the `other` set."""
        source, runtime = self.vectors(purpose), self.runtime
        if other is not None:
            source = RowReader(Shards([*_parts(source), *_parts(other)]), source.name)
        return runtime.engine._space(source, self.metric == "cosine", runtime.device, runtime.memory)


def _source(points: Any, name: str) -> RowReader:
    try:
        return RowReader(points, name)
    except InputError:
        if hasattr(points, "embeddings") and hasattr(points, "margins"):
            raise InputError(f"{name} is the whole result of embed: pass its .embeddings") from None
        if isinstance(points, Iterable) and getattr(points, "ndim", 1) == 1 and isinstance(next(iter(points), 0), str):
            raise InputError(f"{name} must be embeddings, not text: see embed and read_embeddings") from None
        refuse_text_columns(points, name)
        raise


def _parts(source: RowReader) -> list[Any]:
    data = source.original
    return data.parts if isinstance(data, Shards) else [to_host(data) if isinstance(data, torch.Tensor) else data]


def as_graph(points: Any) -> NeighborGraph | None:
    if isinstance(points, NeighborGraph):
        return points
    if hasattr(points, "indices") and hasattr(points, "distances"):
        return NeighborGraph(points.indices, points.distances)
    return None


def subgraph(graph: NeighborGraph, rows: Array) -> NeighborGraph:
    """An edge that leaves these rows goes to the next one instead, at the distance of rows that share no edge."""
    places, far = np.full(len(graph), -1), max(graph.diameter, float(graph.distances.max(initial=0)))
    places[rows] = np.arange(len(rows))
    degree = graph.degree if len(rows) > 1 else 0
    ends, following = places[graph.indices[rows, :degree]], np.roll(np.arange(len(rows)), -1)[:, None]
    indices, distances = np.where(ends < 0, following, ends), np.where(ends < 0, far, graph.distances[rows, :degree])
    return replace(graph, indices=indices, distances=distances, diameter=far, fingerprint="")


def embedding_space(space: Space, purpose: str) -> EmbeddingSpace:
    if not isinstance(space, EmbeddingSpace):
        raise InputError(f"{purpose} needs embeddings, not a graph or a precomputed matrix")
    return space


def as_utility(utility: Any, rows: int) -> Utility:
    if utility is None:
        return Linear(np.zeros(rows))
    if isinstance(utility, Utility):
        return utility
    if isinstance(utility, type):
        raise InputError(f"utility must be an instance, not the class {utility.__name__}")
    if callable(utility):
        return SetFunction(utility)
    return Linear(_checks.vector(utility, "utility", rows))


def bound_utility(utility: Utility, space: Space, budget: Budget) -> Utility:
    """A private copy for this space, whose gains count from the preselected rows."""
    utility = utility._bound(space)
    return utility if isinstance(utility, Linear) else with_rows(utility, budget.preselected)


def digest(*parts: Any) -> str:
    """Identifies arrays, budgets and plain values."""
    summary = hashlib.sha256()
    for part in parts:
        if isinstance(part, Budget):
            part = digest(*vars(part).values())
        summary.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        summary.update(b"|")
    return summary.hexdigest()


def checked_against(selection: Selection, lam: float, diversity: float) -> Selection:
    """The result of a run on a graph, with the diversity that its picks have in the embeddings."""
    objective = selection.objective + lam * (diversity - selection.diversity)
    return replace(selection, objective=objective, diversity=diversity, diversity_exact=True)


def true_space(points: Points, verify: Any) -> Space | None:
    """The embeddings that a run on a graph is to be verified against."""
    if verify is None:
        return None
    if not isinstance(points.data, NeighborGraph):
        raise InputError("verify is for runs on a neighbour graph; these points give exact distances already")
    embeddings = Points(verify, "verify", points.data.metric, points.runtime)
    _checks.same_length(embeddings.size, "verify", points.size)
    return embeddings.space()
