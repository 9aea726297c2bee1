"""Compare embeddings in full, by the tile or pair by pair, and list the close pairs."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._source import spans
from gist_select.spaces._space import Pairs


class PairSearch:
    """One search. Rows and targets may come from two pools that share a frame.

    Work is given, and pairs are returned, as places in `rows` and in `targets`.
    """

    def __init__(self, row_pool: FramedRows, rows: Array, pool: FramedRows, targets: Array, radii: Array) -> None:
        self.row_pool, self.rows, self.pool, self.targets = row_pool, rows, pool, targets
        self.workspace = pool.workspace
        self.squared_radii = pool.frame.squared(radii)
        self.half_squares = to_device(self.squared_radii / 2, self.workspace.device, torch.float32)

    def between(self, work: Iterable[tuple[Array, Array]]) -> Iterator[Pairs]:
        """The close pairs between each list of rows and its list of targets."""
        hits = (found for rows, targets in work for found in self._compare(rows, targets))
        for row, target, low in _kernels.on_host(hits, self.workspace.pairs_at_once):
            yield self._pairs(row.astype(np.int64), target.astype(np.int64), low)

    def _compare(self, rows: Array, targets: Array) -> Iterator[tuple[Tensor, ...]]:
        if len(targets) == 0:
            return
        vectors, halves = _kernels.padded(*self.row_pool.lower_operands(self.rows[rows]), _kernels.FOLD)
        row_index = to_device(rows, self.workspace.device)
        for span in spans(len(targets), min(self.pool.per_fetch, self.workspace.tile // len(vectors))):
            others, other_halves = self.pool.lower_operands(self.targets[targets[span]])
            index = to_device(targets[span], self.workspace.device)
            tile = _kernels.closeness(vectors, halves, others)
            row, column, value = _kernels.entries_above(tile, other_halves - self.half_squares[index])
            yield row_index[row], index[column], 2 * (other_halves[column] - value).double()

    def among(self, rows: Array, targets: Array, row_order: Array, target_order: Array) -> Iterator[Pairs]:
        """The close ones of these distinct pairs. Neighbours in the two orders share partners, and so the cache."""
        batches = _renumbered(rows, row_order)[1] // (3 * self.row_pool.per_fetch)
        for number in range(batches.max() + 1):
            mine = batches == number
            row, target, products = self._products(rows[mine], targets[mine], row_order, target_order)
            norms = self.row_pool.lower_norms[self.rows[row]] + self.pool.lower_norms[self.targets[target]]
            low = norms - 2 * to_host(products)
            close = low < self.squared_radii[target]
            yield self._pairs(row[close], target[close], low[close])

    def _products(
        self, rows: Array, targets: Array, row_order: Array, target_order: Array
    ) -> tuple[Array, Array, Tensor]:
        """The pairs in a new order, and `x.y` of each. Each row is fetched once, and each target."""
        rows, row_numbers = _renumbered(rows, row_order)
        vectors = self.row_pool.vectors(self.rows[rows])
        if self.pool.resident is not None:  # Targets are read where they lie.
            pattern = sparse.csr_array((1 + targets, (row_numbers, self.targets[targets])))
            if pattern.nnz == len(targets):  # Unless one is listed twice.
                listed = _kernels.listed_products(vectors, self.pool.resident, *self._on_device(pattern))
                return np.repeat(rows, np.diff(pattern.indptr)), pattern.data - 1, listed
        targets, target_numbers = _renumbered(targets, target_order)
        pattern = sparse.csr_array((np.ones(len(row_numbers), bool), (target_numbers, row_numbers)))
        starts, columns = self._on_device(pattern)
        products = vectors.new_empty(len(columns))
        for span in spans(len(targets), self.pool.per_pass):
            first, last = pattern.indptr[[span.start, span.stop]].tolist()
            mine = starts[span.start : span.stop + 1] - first, columns[first:last]
            others = self.pool.vectors(self.targets[targets[span]])
            products[first:last] = _kernels.listed_products(others, vectors, *mine)
        return rows[pattern.indices], np.repeat(targets, np.diff(pattern.indptr)), products

    def _on_device(self, pattern: sparse.csr_array) -> tuple[Tensor, Tensor]:
        return to_device(pattern.indptr, self.workspace.device), to_device(pattern.indices, self.workspace.device)

    def _pairs(self, row: Array, target: Array, low: Array) -> Pairs:
        slack = self.row_pool.slack[self.rows[row]] + self.pool.slack[self.targets[target]]
        return Pairs(row, target, self.pool.frame.distance(low), self.pool.frame.distance(low + 2 * slack))


def _renumbered(places: Array, order: Array) -> tuple[Array, Array]:
    """The distinct places as they come in `order`, and the position of each place among them."""
    counts = np.bincount(places, minlength=order.max() + 1)
    distinct = order[counts[order] > 0]
    counts[distinct] = np.arange(len(distinct))
    return distinct, counts[places]
