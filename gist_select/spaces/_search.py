"""Find the close pairs between two lists of embeddings."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._planes import PlaneFilter
from gist_select.spaces._sketch import Sketch
from gist_select.spaces._source import spans
from gist_select.spaces._space import Pairs

if TYPE_CHECKING:
    from gist_select.spaces._embedding import EmbeddingSpace

GROUP = 128  # Similar rows that share one list of targets to compare in full.
NARROW = 256  # With fewer dimensions products are cheap, so groups are twice as large and take half the steps.
GATHER_COST = 2.0  # Of a product with gathered targets, beside one in a whole tile.

Hits = tuple[Tensor, Tensor, Tensor]
Sketches = tuple[Sketch, Sketch]


def _flagged(flags: Tensor) -> list[Array]:
    return [np.flatnonzero(row) for row in to_host(flags)]


class PairSearch:
    """One search. Rows and targets may come from two spaces that share a frame and a projection."""

    def __init__(
        self, row_space: "EmbeddingSpace", rows: Array, space: "EmbeddingSpace", targets: Array, reach: Array
    ) -> None:
        self.row_space, self.rows, self.space, self.targets = row_space, rows, space, targets
        self.device = space.device
        self.group = GROUP * (2 if space.dimensions < NARROW else 1)
        self.squared_reach = space.frame.squared(reach)
        self.half_reach = to_device(self.squared_reach / 2, self.device, torch.float32)

    def every_pair(self) -> Iterator[Pairs]:
        """Compare in full."""
        rows, targets = np.arange(len(self.rows)), np.arange(len(self.targets))
        height = min(self.space.rows_per_fetch, int(self.space.tile**0.5))
        return self._collect((rows[span], targets) for span in spans(len(rows), height))

    def filtered(self) -> Iterator[Pairs]:
        """Compare in full only what the projection cannot rule out. Misses nothing."""
        return self._collect(self._survivors())

    def same_cells(self) -> Iterator[Pairs]:
        """Compare each group of rows with the targets in and beside its cells."""
        order, row_cells, target_cells = self._by_cell()
        target_order = np.argsort(target_cells, kind="stable")
        groups = [order[span] for span in spans(len(order), self.group)]
        edges = [(row_cells[group[0]] - 1, row_cells[group[-1]] + 2) for group in groups]
        ranges = np.searchsorted(target_cells[target_order], edges)
        return self._collect((group, target_order[a:b]) for group, (a, b) in zip(groups, ranges, strict=True))

    def _by_cell(self) -> tuple[Array, Array, Array]:
        row_cells = self.row_space.sketched(self.rows).cells[self.rows]
        target_cells = self.space.sketched(self.targets).cells[self.targets]
        return np.argsort(row_cells, kind="stable"), row_cells, target_cells

    def _survivors(self) -> Iterator[tuple[Array, Array]]:
        """Each group of similar rows, and the targets that the projection leaves within reach of any of them."""
        order = self._by_cell()[0]
        sketches = self.row_space.sketched(self.rows), self.space.sketched(self.targets)
        widths, reaches = sketches[1].projection.widths, sketches[1].projection.squared_reaches
        tiers = np.searchsorted(reaches[:-1], self.squared_reach)
        by_tier = np.argsort(tiers, kind="stable")
        edges = np.searchsorted(tiers[by_tier], np.arange(len(widths) + 1))
        targets, half_reach = (
            to_device(self.targets[by_tier], self.device),
            self.half_reach[to_device(by_tier, self.device)],
        )
        limits = cache(lambda tier: sketches[1].halves[:, tier].index_select(0, targets) - half_reach)
        top, scale = int(tiers.max()), max(self.row_space.largest_norm, self.space.largest_norm)
        planes = PlaneFilter(sketches[1], self.targets[by_tier], half_reach, top, scale)
        # What passes the planes is gathered for each group, and all of it is compared at the top tier.
        worthwhile = np.take(widths, tiers).mean() / widths[top] / GATHER_COST
        groups_at_once = max(1, min(64, 16 * self.space.tile // len(targets)))
        for slab in (order[span] for span in spans(len(order), groups_at_once * self.group)):
            # Repeating the last row fills the last group without changing its maxima.
            rows = to_device(self.rows[np.pad(slab, (0, -len(slab) % self.group), "edge")], self.device)
            flags = torch.empty((len(rows) // self.group, len(targets)), dtype=torch.bool, device=self.device)
            if planes.flag(sketches[0], rows, flags, worthwhile):
                places = self._rechecked(sketches, top, rows, targets, limits(top), _flagged(flags))
            else:
                for tier in np.flatnonzero(np.diff(edges)).tolist():
                    part = slice(edges[tier], edges[tier + 1])
                    self._flag(sketches, tier, rows, targets[part], limits(tier)[part], flags[:, part])
                places = _flagged(flags)
            if edges[-2] > 0 and len(widths) > 1:
                places = self._rechecked(sketches, -1, rows, targets, limits(-1), places)
            yield from (
                (slab[span], by_tier[kept]) for span, kept in zip(spans(len(slab), self.group), places, strict=True)
            )

    def _flag(self, sketches: Sketches, tier: int, rows: Tensor, targets: Tensor, limits: Tensor, out: Tensor) -> None:
        """Set (groups, targets) flags where the projection of one width cannot rule the target out."""
        queries = sketches[0].queries(rows, tier)
        # Tall tiles with round sides are the quickest on a CPU.
        height = min(len(rows), max(1, int((2 * self.space.tile) ** 0.5) // self.group) * self.group)
        width = max(1, min(len(targets), self.space.tile // 2 // max(height, 512)))
        scratch = queries.new_empty(height * width)
        for across in spans(len(targets), width):
            points = sketches[1].targets(targets[across], tier)
            for down in spans(len(queries), height):
                best = _kernels.group_maxima(queries[down], points, self.group, scratch)
                out[down.start // self.group : down.stop // self.group, across] = best > limits[across]

    def _rechecked(
        self, sketches: Sketches, tier: int, rows: Tensor, targets: Tensor, limits: Tensor, places: list[Array]
    ) -> list[Array]:
        """Each group's surviving targets, after a look through the projection of one width."""
        sizes = [len(mine) for mine in places]
        flags = torch.empty((1, sum(sizes)), dtype=torch.bool, device=self.device)
        indexes = to_device(np.concatenate(places), self.device).split(sizes)
        for group, index, out in zip(rows.split(self.group), indexes, flags.split(sizes, 1), strict=True):
            self._flag(sketches, tier, group, targets.index_select(0, index), limits.index_select(0, index), out)
        kept = np.split(to_host(flags)[0], np.cumsum(sizes)[:-1])
        return [mine[keep] for mine, keep in zip(places, kept, strict=True)]

    def _compare(self, rows: Array, targets: Array) -> Iterator[Hits]:
        if len(targets) == 0:
            return
        vectors, halves = _kernels.padded(*self.row_space.lower_operands(self.rows[rows]), _kernels.FOLD)
        row_index = to_device(rows, self.device)
        for span in spans(len(targets), min(self.space.rows_per_fetch, self.space.tile // len(vectors))):
            others, other_halves = self.space.lower_operands(self.targets[targets[span]])
            index = to_device(targets[span], self.device)
            tile = _kernels.closeness(vectors, halves, others)
            row, column, value = _kernels.entries_above(tile, other_halves - self.half_reach[index])
            yield row_index[row], index[column], 2 * (other_halves[column] - value)

    def _collect(self, work: Iterable[tuple[Array, Array]]) -> Iterator[Pairs]:
        """Gather hits on the device, and cross to the host only when there are many, or at the end."""
        pending: list[Hits] = []
        count = 0
        for rows, targets in work:
            for hits in self._compare(rows, targets):
                pending.append(hits)
                count += len(hits[0])
                if count > self.space.tile // 4:
                    yield self._to_host(pending)
                    pending, count = [], 0
        if count:
            yield self._to_host(pending)

    def _to_host(self, hits: list[Hits]) -> Pairs:
        found = to_host(torch.stack([torch.cat(column).double() for column in zip(*hits, strict=True)]))
        row, target, low = found[0].astype(np.int64), found[1].astype(np.int64), found[2]
        slack = self.row_space.slack[self.rows[row]] + self.space.slack[self.targets[target]]
        return Pairs(row, target, self.space.frame.distance(low), self.space.frame.distance(low + 2 * slack))
