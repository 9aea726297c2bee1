"""Compare embeddings in full, and list the close pairs."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._source import spans
from gist_select.spaces._space import Pairs

GROUP = 128  # Similar rows that share one list of targets to compare in full.
NARROW = 256  # With fewer dimensions products are cheap, so groups are twice as large and take half the steps.

Hits = tuple[Tensor, Tensor, Tensor]


def group_size(pool: FramedRows) -> int:
    return GROUP * (2 if pool.dimensions < NARROW else 1)


class PairSearch:
    """One search. Rows and targets may come from two pools that share a frame."""

    def __init__(self, row_pool: FramedRows, rows: Array, pool: FramedRows, targets: Array, radii: Array) -> None:
        self.row_pool, self.rows, self.pool, self.targets = row_pool, rows, pool, targets
        self.workspace = pool.workspace
        self.squared_radii = pool.frame.squared(radii)
        self.half_squares = to_device(self.squared_radii / 2, self.workspace.device, torch.float32)

    def among(self, work: Iterable[tuple[Array, Array]]) -> Iterator[Pairs]:
        """The close pairs between each list of places in `rows` and its list of places in `targets`.

        Hits gather on the device, and cross to the host only when there are many, or at the end.
        """
        pending: list[Hits] = []
        count = 0
        for rows, targets in work:
            for hits in self._compare(rows, targets):
                pending.append(hits)
                count += len(hits[0])
                if count > self.workspace.tile // 4:
                    yield self._to_host(pending)
                    pending, count = [], 0
        if count:
            yield self._to_host(pending)

    def _compare(self, rows: Array, targets: Array) -> Iterator[Hits]:
        if len(targets) == 0:
            return
        vectors, halves = _kernels.padded(*self.row_pool.lower_operands(self.rows[rows]), _kernels.FOLD)
        row_index = to_device(rows, self.workspace.device)
        for span in spans(len(targets), min(self.pool.per_fetch, self.workspace.tile // len(vectors))):
            others, other_halves = self.pool.lower_operands(self.targets[targets[span]])
            index = to_device(targets[span], self.workspace.device)
            tile = _kernels.closeness(vectors, halves, others)
            row, column, value = _kernels.entries_above(tile, other_halves - self.half_squares[index])
            yield row_index[row], index[column], 2 * (other_halves[column] - value)

    def _to_host(self, hits: list[Hits]) -> Pairs:
        found = to_host(torch.stack([torch.cat(column).double() for column in zip(*hits, strict=True)]))
        row, target, low = found[0].astype(np.int64), found[1].astype(np.int64), found[2]
        slack = self.row_pool.slack[self.rows[row]] + self.pool.slack[self.targets[target]]
        return Pairs(row, target, self.pool.frame.distance(low), self.pool.frame.distance(low + 2 * slack))
