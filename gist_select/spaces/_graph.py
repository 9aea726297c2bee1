"""Distances known only along the edges of a neighbour graph."""

import hashlib
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse

from gist_select._device import require_memory, to_device
from gist_select._result import Guarantee
from gist_select._typing import Array, compiled
from gist_select.spaces._space import BYTES_PER_ROW, Diameter, Pairs, Space


@compiled
def _edges_between(starts: Array, ends: Array, rows: Array, places: Array) -> tuple[Array, Array]:
    """The position in `rows` and the number of each edge that ends at a row with a place."""
    most = 0
    for row in rows:
        most += starts[row + 1] - starts[row]
    positions, edges = np.empty(most, np.int64), np.empty(most, np.int64)
    count = 0
    for position, row in enumerate(rows):
        for edge in range(starts[row], starts[row + 1]):
            if places[ends[edge]] >= 0:
                positions[count], edges[count] = position, edge
                count += 1
    return positions[:count], edges[:count]


class GraphSpace(Space):
    """Edges count in both directions. Rows without an edge between them are `far` apart."""

    route = "graph"

    def __init__(
        self, indices: Array, distances: Array, far: float, cosine: bool, device: torch.device, memory: int
    ) -> None:
        size = len(indices)
        super().__init__(size, device, memory)
        require_memory(size * BYTES_PER_ROW + 100 * indices.size, memory, f"a graph of {indices.size:,} edges")
        self.cosine = cosine
        self.ceiling = max(far, float(distances.max(initial=0)))
        self.unit = self.ceiling or 1.0
        tails, heads = np.repeat(np.arange(size), indices.shape[1]), indices.ravel().astype(np.int64)
        keys = np.concatenate([tails * size + heads, heads * size + tails])
        order = np.argsort(keys, kind="stable")
        first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self._keys = keys[order[first]]
        self.lengths = np.minimum.reduceat(np.tile(distances.ravel(), 2)[order], first).astype(np.float64)
        self.ends = self._keys % size
        self.starts = np.searchsorted(self._keys, np.arange(size + 1) * size)
        self._places = np.full(size, -1)

    def similarities(self, scale: float) -> sparse.csr_array:
        """`1 - distance / scale` on the edges, at least 0."""
        values = np.maximum(1 - self.lengths / scale, 0)
        return sparse.csr_array((values, self.ends, self.starts), shape=(self.size, self.size))

    def _edges(self, rows: Array, targets: Array) -> Pairs:
        """The edges between two lists of distinct rows, and the pairs of a row with itself."""
        self._places[targets] = np.arange(len(targets))
        row, edge = _edges_between(self.starts, self.ends, rows, self._places)
        same = np.flatnonzero(self._places[rows] >= 0)
        target = self._places[np.concatenate([self.ends[edge], rows[same]])]
        self._places[targets] = -1
        lengths = np.concatenate([self.lengths[edge], np.zeros(len(same))])
        return Pairs(np.concatenate([row, same]), target, lengths, lengths.copy())

    def paired(self, rows: Array, others: Array) -> Array:
        result = np.where(rows == others, 0.0, self.ceiling)
        if len(self._keys):
            keys = rows * self.size + others
            edge = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            result = np.where(self._keys[edge] == keys, self.lengths[edge], result)
        return result

    def block(self, rows: Array, targets: Array) -> torch.Tensor:
        return to_device(self.matrix(rows, targets), self.device)

    def matrix(self, rows: Array, targets: Array) -> Array:
        result = np.full((len(rows), len(targets)), self.ceiling)
        edges = self._edges(rows, targets)
        result[edges.row, edges.target] = edges.low
        return result

    def nearest(self, rows: Array, targets: Array) -> Array:
        best = np.full(len(rows), self.ceiling if len(targets) else np.inf)
        edges = self._edges(targets, rows) if len(targets) < len(rows) else None
        if edges is None:
            edges = self._edges(rows, targets)
            np.minimum.at(best, edges.row, edges.low)
        else:
            np.minimum.at(best, edges.target, edges.low)
        return best

    def sums(self, rows: Array, targets: Array) -> Array:
        edges = self._edges(rows, targets)
        return self.ceiling * len(targets) - np.bincount(edges.row, self.ceiling - edges.low, len(rows))

    def close_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        edges = self._edges(rows, targets)
        yield edges.where(edges.low < radii[edges.target])

    def diameter(self, mode: str = "auto") -> Diameter:
        loneliest = int(np.diff(self.starts).argmin())
        distances = self.matrix(np.array([loneliest]), np.arange(self.size))[0]
        distances[loneliest] = -1
        low, high = sorted((loneliest, int(distances.argmax())))
        return Diameter(self.ceiling, (low, high), np.inf)

    def metric_guarantee(self, ratio: float, source: str) -> Guarantee:
        return Guarantee(None, "a neighbour graph hides the close pairs that are not its edges")

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self._keys.tobytes() + self.lengths.tobytes())
        return f"graph-{self.size}-{self.ceiling!r}-{digest.hexdigest()}"
