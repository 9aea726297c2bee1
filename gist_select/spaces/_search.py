"""Compare embeddings in full, by the tile or pair by pair, and list the close pairs."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.kernels._kernel import Kernel
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._source import spans
from gist_select.spaces._space import Pairs

STEP_WORK = 2**37  # Multiplications between two signs of progress.


def tile_rows(pool: FramedRows, rows: Array, targets: Array) -> Iterator[slice]:
    """The rows, cut to the height of a float32 tile."""
    tile = pool.workspace.tile
    height = min(pool.per_fetch, max(int(tile**0.5), tile // 4 // max(1, len(targets))))
    return pool.workspace.steps("Comparing", len(rows), height)


class PairSearch:
    """One search. Rows and targets may come from two pools that share a frame.

    Work is given, and pairs are returned, as places in `rows` and in `targets`.
    """

    def __init__(self, row_pool: FramedRows, rows: Array, pool: FramedRows, targets: Array, radii: Array) -> None:
        self.row_pool, self.rows, self.pool, self.targets = row_pool, rows, pool, targets
        self.workspace = pool.workspace
        self.squared_radii = pool.frame.squared(radii)
        self.kernel = pool.kernel or row_pool.kernel

    @cached_property
    def half_squares(self) -> Tensor:
        return to_device(self.squared_radii / 2, self.workspace.device, torch.float32)

    def everywhere(self) -> Iterator[Pairs]:
        return self.between([(np.arange(len(self.rows)), np.arange(len(self.targets)))])

    def between(self, work: Iterable[tuple[Array, Array]]) -> Iterator[Pairs]:
        """The close pairs between each list of rows and its list of targets."""
        if self.kernel is None:
            return self._in_float32(work)
        return (pairs for rows, targets in work for pairs in self._in_8_bits(self.kernel, rows, targets))

    def _in_8_bits(self, kernel: Kernel, rows: Array, targets: Array) -> Iterator[Pairs]:
        workspace, held = self.workspace, self.row_pool.resident is not None
        height = len(rows) if held else 8 * self.row_pool.per_fetch
        for down in workspace.steps("Comparing", len(rows) if len(targets) else 0, height):
            mine = rows[down]
            left = self.row_pool.rounded(kernel, self.rows[mine])
            width = 2 * self.pool.per_fetch if self.pool.resident is None else len(targets)
            width = min(width, max(1024, STEP_WORK * workspace.pace // (len(mine) * self.pool.dimensions)))
            for across in workspace.steps("Comparing", len(targets), width):
                others = targets[across]
                right, radii = self.pool.rounded(kernel, self.targets[others]), np.sqrt(self.squared_radii[others])
                for row, target, products, crowded in kernel.survivors(left, right, radii, workspace.pairs_at_once):
                    if len(row):
                        yield self._close(mine[row], others[target], products)
                    if crowded:
                        yield from self._in_float32((mine[some], others[met]) for some, met in crowded)

    def _in_float32(self, work: Iterable[tuple[Array, Array]]) -> Iterator[Pairs]:
        tiles = ((rows[span], targets) for rows, targets in work for span in tile_rows(self.pool, rows, targets))
        hits = (found for rows, targets in tiles for found in self._compare(rows, targets))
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
            yield self._close(row, target, to_host(products))

    def _close(self, row: Array, target: Array, products: Array) -> Pairs:
        low = self.row_pool.lower_norms[self.rows[row]] + self.pool.lower_norms[self.targets[target]] - 2 * products
        close = np.flatnonzero(low < self.squared_radii[target])
        return self._pairs(row[close], target[close], low[close])

    def _products(
        self, rows: Array, targets: Array, row_order: Array, target_order: Array
    ) -> tuple[Array, Array, Tensor]:
        """The pairs in a new order, and `x.y` of each. Each row is fetched once, and each target."""
        rows, row_numbers = _renumbered(rows, row_order)
        vectors = self.row_pool.vectors(self.rows[rows])
        resident = self.pool.resident
        if resident is not None and resident.numel() <= self.workspace.largest_operand:  # Read where they lie.
            pattern = sparse.csr_array((1 + targets, (row_numbers, self.targets[targets])))
            if pattern.nnz == len(targets):  # Unless one is listed twice.
                listed = _kernels.listed_products(vectors, resident, *self._on_device(pattern))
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
