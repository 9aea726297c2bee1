"""Which pairs a search compares in full: those of one cell, or those that the projections cannot rule out.

Both give groups of similar rows, each with its own targets, as places in the search's two lists.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._planes import PlaneFilter
from gist_select.spaces._sketch import Sketch
from gist_select.spaces._source import spans

GATHER_COST = 2.0  # Of a product with gathered targets, beside one in a whole tile.


def same_cells(sketch: Sketch, rows: Array, targets: Array, group: int) -> Iterator[tuple[Array, Array]]:
    """Each group of rows with the targets in and beside its cells. May miss close pairs."""
    row_cells, target_cells = sketch.cells_of(rows), sketch.cells_of(targets)
    order, target_order = np.argsort(row_cells, kind="stable"), np.argsort(target_cells, kind="stable")
    target_cells = target_cells[target_order]
    for span in sketch.workspace.steps("Comparing", len(rows), group):
        members = order[span]
        first, last = np.searchsorted(target_cells, (row_cells[members[0]] - 1, row_cells[members[-1]] + 2))
        yield members, target_order[first:last]


def _flagged(flags: Tensor) -> list[Array]:
    return [np.flatnonzero(row) for row in to_host(flags)]


class ProjectionFilter:
    """For the targets of one search. A `stage` is a place in the projection's list of widths.

    Each target starts at the narrowest stage that suits its radius, and if it survives meets the widest.
    """

    def __init__(self, row_sketch: Sketch, sketch: Sketch, targets: Array, squared_radii: Array) -> None:
        self.row_sketch, self.sketch, self.workspace = row_sketch, sketch, sketch.workspace
        widths, device = sketch.projection.widths, sketch.workspace.device
        stages = np.searchsorted(sketch.projection.squared_radii[:-1], squared_radii)
        self.order, self.top = np.argsort(stages, kind="stable"), int(stages.max())
        self.edges = np.searchsorted(stages[self.order], np.arange(len(widths) + 1))
        self.targets = to_device(targets[self.order], device)
        self.half_squares = to_device(squared_radii[self.order] / 2, device, torch.float32)
        scale = max(row_sketch.pool.largest_norm, sketch.pool.largest_norm)
        self.planes = PlaneFilter(sketch, targets[self.order], self.half_squares, self.top, scale)
        # What passes the planes is gathered for each group, and all of it is compared at the top stage.
        self.worthwhile = np.take(widths, stages).mean() / widths[self.top] / GATHER_COST
        self._known_limits: dict[int, Tensor] = {}

    def _limits(self, stage: int) -> Tensor:
        """For each target, the product with a query above which the two may be close."""
        if stage not in self._known_limits:
            self._known_limits[stage] = self.sketch.halves[:, stage].index_select(0, self.targets) - self.half_squares
        return self._known_limits[stage]

    def survivors(self, rows: Array, group: int) -> Iterator[tuple[Array, Array]]:
        """Each group of rows with the targets that may be close to any of them. Misses nothing."""
        order = np.argsort(self.row_sketch.cells_of(rows), kind="stable")
        groups_at_once = max(1, min(64, 16 * self.workspace.tile // len(self.targets)))
        for slab in (order[span] for span in self.workspace.steps("Comparing", len(order), groups_at_once * group)):
            # Repeating the last row fills the last group without changing its maxima.
            filled = to_device(rows[np.pad(slab, (0, -len(slab) % group), "edge")], self.workspace.device)
            places = self._first_look(filled.view(-1, group))
            if self.edges[-2] > 0:
                places = self._second_look(-1, filled.view(-1, group), places)
            for span, kept in zip(spans(len(slab), group), places, strict=True):
                yield slab[span], self.order[kept]

    def _first_look(self, groups: Tensor) -> list[Array]:
        flags = torch.empty((len(groups), len(self.targets)), dtype=torch.bool, device=groups.device)
        if self.planes.flag(self.row_sketch, groups.view(-1), flags, self.worthwhile):
            return self._second_look(self.top, groups, _flagged(flags))
        for stage in np.flatnonzero(np.diff(self.edges)).tolist():
            part = slice(self.edges[stage], self.edges[stage + 1])
            self._flag(stage, groups, self.targets[part], self._limits(stage)[part], flags[:, part])
        return _flagged(flags)

    def _second_look(self, stage: int, groups: Tensor, places: list[Array]) -> list[Array]:
        """Those of each group's own targets that survive one more stage."""
        sizes, limits = [len(mine) for mine in places], self._limits(stage)
        flags = torch.empty((1, sum(sizes)), dtype=torch.bool, device=groups.device)
        indexes = to_device(np.concatenate(places), groups.device).split(sizes)
        for group, index, out in zip(groups.split(1), indexes, flags.split(sizes, 1), strict=True):
            self._flag(stage, group, self.targets.index_select(0, index), limits.index_select(0, index), out)
        kept = np.split(to_host(flags)[0], np.cumsum(sizes)[:-1])
        return [mine[keep] for mine, keep in zip(places, kept, strict=True)]

    def _flag(self, stage: int, groups: Tensor, targets: Tensor, limits: Tensor, out: Tensor) -> None:
        """Set (groups, targets) flags where one stage cannot rule the target out."""
        queries, group, tile = self.row_sketch.queries(groups.view(-1), stage), groups.shape[1], self.workspace.tile
        # Tall tiles with round sides are the quickest on a CPU.
        height = min(len(queries), max(1, int((2 * tile) ** 0.5) // group) * group)
        width = max(1, min(len(targets), tile // 2 // max(height, 512)))
        scratch = queries.new_empty(height * width)
        for across in spans(len(targets), width):
            points = self.sketch.targets(targets[across], stage)
            for down in spans(len(queries), height):
                best = _kernels.group_maxima(queries[down], points, group, scratch)
                out[down.start // group : down.stop // group, across] = best > limits[across]
