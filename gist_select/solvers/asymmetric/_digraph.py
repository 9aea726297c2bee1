"""Weighted digraphs, and their shortest-path distances."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gist_select import _checks
from gist_select._device import require_memory
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.spaces._source import spans

ARCS_PER_CALL = 10**7  # SciPy hears no Ctrl-C, so one call of it gets only so many arcs to relax.


@dataclass(frozen=True, eq=False)
class Digraph:
    """A directed graph. Of parallel arcs the shortest counts.

    Attributes:
        nodes: the nodes' ids.
        tails: where each arc starts, as a position in `nodes`.
        heads: where each ends.
        weights: each arc's length.
    """

    nodes: Sequence[Hashable]
    tails: Array
    heads: Array
    weights: Array

    @staticmethod
    def from_edges(edges: Iterable[Sequence[Any]]) -> "Digraph":
        """Build one from a list of arcs.

        Args:
            edges: (tail, head) or (tail, head, weight), with any hashable ids. The default weight is 1.
        """
        numbers: dict[Hashable, int] = {}
        ends, weights = [], []
        for row, edge in enumerate(edges):
            if not hasattr(edge, "__len__") or len(edge) not in (2, 3):
                raise InputError(f"edges must hold (tail, head) or (tail, head, weight), but row {row} holds {edge!r}")
            ends.append([numbers.setdefault(node, len(numbers)) for node in edge[:2]])
            weights.append(edge[2] if len(edge) == 3 else 1.0)
        if not ends:
            raise InputError("edges is empty: the graph needs at least one")
        tails, heads = np.array(ends).T
        return Digraph(list(numbers), tails, heads, _checks.vector(weights, "edge weights"))


def as_digraph(data: Any) -> Digraph | None:
    """A Digraph, a SciPy sparse matrix whose stored entries are arcs, or a NetworkX graph."""
    if sparse.issparse(data):
        arcs = sparse.coo_array(data)
        if arcs.shape[0] != arcs.shape[1]:
            raise InputError(f"distances must be square, not of shape {arcs.shape}")
        return Digraph(range(arcs.shape[0]), arcs.row, arcs.col, arcs.data)
    if hasattr(data, "is_directed"):
        return Digraph.from_edges(data.to_directed().edges(data="weight", default=1.0))
    return data if isinstance(data, Digraph) else None


def source_batches(arcs: sparse.csr_array) -> list[Array]:
    """All nodes, in batches whose shortest paths take a moment each."""
    nodes = np.arange(arcs.shape[0])
    return [nodes[span] for span in spans(len(nodes), max(8, ARCS_PER_CALL // (arcs.nnz + 10 * len(nodes))))]


def closure(graph: Digraph, memory: int, monitor: Monitor) -> tuple[Array, Array]:
    """The nodes of the largest strongly connected component, and the shortest paths between them."""
    size, weights = len(graph.nodes), _checks.vector(graph.weights, "edge weights")
    keys = np.asarray(graph.tails, np.int64) * size + graph.heads
    order = np.lexsort((weights, keys))
    kept = order[np.diff(keys[order], prepend=-1) > 0]
    # Built entry by entry, because SciPy's dense conversions would drop the arcs of weight 0.
    starts = np.searchsorted(keys[kept], np.arange(size + 1) * size)
    arcs = sparse.csr_array(
        (weights[kept], (keys[kept] % size).astype(np.int32), starts.astype(np.int32)), (size, size)
    )
    components = csgraph.connected_components(arcs, connection="strong")[1]
    sizes = np.bincount(components)
    nodes = np.flatnonzero(components == components[sizes[components].argmax()])
    require_memory(24 * len(nodes) ** 2, memory, f"the shortest paths of {len(nodes):,} nodes")
    arcs, distances = arcs[nodes][:, nodes], np.empty((len(nodes), len(nodes)))
    with monitor.task("Shortest paths", len(nodes)) as advance:
        for sources in source_batches(arcs):
            distances[sources] = csgraph.dijkstra(arcs, indices=sources)
            advance(int(sources[-1]) + 1)
    return nodes, distances
