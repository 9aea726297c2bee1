"""List the pairs that their projections cannot rule out. Misses nothing."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._planes import PlaneFilter
from gist_select.spaces._sketch import Sketch, pair_cost
from gist_select.spaces._source import spans

GROUP = 128  # Similar rows that share their planes, or their list of nearby targets.
GATHER_COST = 2.0  # Of a product with gathered targets, beside one in a whole tile.


def crowded(row_sketch: Sketch, rows: Array, sketch: Sketch, targets: Array, squared_radii: Array) -> Array:
    """A mask of the targets that the filter would leave with so many rows that comparing all is quicker.

    Within the projection's own radius that is rare. Beyond it a sample of the rows decides for each
    target, since an outlier is far from everything even at a large radius.
    """
    mask = squared_radii > sketch.projection.squared_radii[-1]
    if mask.any():
        device, dimensions = sketch.workspace.device, sketch.pool.dimensions
        probes, doubtful = rows[:: -(-len(rows) // GROUP)], targets[mask]
        row_sketch.cover(probes)
        sketch.cover(doubtful)
        queries, index = row_sketch.queries(to_device(probes, device), -1), to_device(doubtful, device)
        limits = sketch.halves[index, -1] - to_device(squared_radii[mask] / 2, device, torch.float32)
        counts = [
            (queries @ sketch.targets(index[span], -1).T > limits[span]).sum(0)
            for span in spans(len(index), sketch.workspace.tile // queries.shape[1])
        ]
        shares = to_host(torch.cat(counts)) / len(probes)
        mask[mask] = queries.shape[1] + shares * pair_cost(dimensions) > dimensions
    return mask


class ProjectionFilter:
    """For the targets of one search. Each has a `stage`: the place of the width that suits its radius."""

    def __init__(self, row_sketch: Sketch, sketch: Sketch, targets: Array, squared_radii: Array) -> None:
        self.row_sketch, self.sketch, self.workspace = row_sketch, sketch, sketch.workspace
        widths, device = sketch.projection.widths, sketch.workspace.device
        stages = np.searchsorted(sketch.projection.squared_radii[:-1], squared_radii)
        # Targets of one cell meet the same rows, which then stay in the cache.
        self.order, self.top = np.lexsort((sketch.cover(targets), stages)), int(stages.max())
        self.edges = np.searchsorted(stages[self.order], np.arange(len(widths) + 1))
        self.targets = to_device(targets[self.order], device)
        self.half_squares = to_device(squared_radii[self.order] / 2, device, torch.float32)
        scale = max(row_sketch.pool.largest_norm, sketch.pool.largest_norm)
        self.planes = PlaneFilter(sketch, targets[self.order], self.half_squares, self.top, scale)
        # What passes the planes is gathered for each group, and all of it is compared at the top stage.
        self.worthwhile = np.take(widths, stages).mean() / widths[self.top] / GATHER_COST

    def survivors(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Chunks of pairs, as places in `rows` and in the targets. The rows of a chunk fill a few tiles at most."""
        order, tile = np.argsort(self.row_sketch.cover(rows), kind="stable"), self.workspace.tile
        groups_at_once = max(1, min(16 * tile // len(self.targets), 4 * self.sketch.pool.per_fetch // GROUP))
        for span in self.workspace.steps("Comparing", len(order), groups_at_once * GROUP):
            slab = order[span]
            # Repeats of the last row fill the last group.
            filled = to_device(rows[np.pad(slab, (0, -len(slab) % GROUP), "edge")], self.workspace.device)
            for batch in _kernels.batched(self._hits(filled), tile // 4):
                row, target = to_host(torch.stack(batch))
                real = row < len(slab)
                yield slab[row[real]], self.order[target[real]]

    def _hits(self, rows: Tensor) -> Iterator[tuple[Tensor, ...]]:
        flags = torch.empty((len(rows) // GROUP, len(self.targets)), dtype=torch.bool, device=rows.device)
        if self.planes.flag(self.row_sketch, rows, flags, self.worthwhile):
            lists = torch.nonzero(flags)[:, 1].split(to_host(flags.sum(1)).tolist())
            for span, places in zip(spans(len(rows), GROUP), lists, strict=True):
                yield from self._at_stage(self.top, rows, span, places)
            return
        for stage in np.flatnonzero(np.diff(self.edges)).tolist():
            places = torch.arange(self.edges[stage], self.edges[stage + 1], device=rows.device)
            yield from self._at_stage(stage, rows, slice(0, len(rows)), places)

    def _at_stage(self, stage: int, rows: Tensor, span: slice, places: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The pairs of a span of the rows and these places of the targets that one width leaves."""
        queries, tile = self.row_sketch.queries(rows[span], stage), self.workspace.tile
        # Tall tiles with round sides are the quickest on a CPU.
        height = min(len(queries), max(1, int((2 * tile) ** 0.5) // GROUP) * GROUP)
        width = max(1, min(len(places), tile // 2 // max(height, 512)))
        scratch = queries.new_empty(height * width)
        for across in spans(len(places), width):
            mine = places[across]
            targets = self.targets.index_select(0, mine)
            points, limits = self.sketch.targets(targets, stage), self.sketch.halves[targets, stage]
            limits -= self.half_squares.index_select(0, mine)
            for down in spans(len(queries), height):
                row, column, _ = _kernels.entries_above(_kernels.product(queries[down], points, scratch), limits)
                yield row + (span.start + down.start), mine.index_select(0, column)
