"""List the pairs that their projections cannot rule out. Misses nothing."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.kernels._kernel import Block, Operand
from gist_select.spaces import _kernels
from gist_select.spaces._borders import Side, cell_meetings
from gist_select.spaces._sketch import Sketch, pair_cost
from gist_select.spaces._source import joined, spans

PROBES = 128
WIDER_BELOW = (0.25, 0.1)  # Shares of the pairs that meet.
HALF_RANGE = 2.0**13  # The largest squared norm in a float16 product, which then cannot overflow.
HALF_MULTIPLE = 8  # Tensor cores want the sides of a float16 product to be multiples of this.
HALF_UNDERFLOW = 0.5  # What it loses at most, even if all entries below 2^-14 count as 0.


def crowded(row_sketch: Sketch, rows: Array, sketch: Sketch, targets: Array, squared_radii: Array) -> Array:
    """A mask of the targets that the filter would leave with so many rows that comparing all is quicker.

    Within the projection's own radius that is rare. Beyond it a sample of the rows decides for each
    target, since an outlier is far from everything even at a large radius.
    """
    mask = squared_radii > sketch.projection.squared_radii[-1]
    if mask.any():
        device, dimensions = sketch.workspace.device, sketch.pool.dimensions
        probes, doubtful = rows[:: -(-len(rows) // PROBES)], targets[mask]
        row_sketch.cover(probes)
        sketch.cover(doubtful)
        if sketch.kernel:
            sides, passed = (
                (Operand(row_sketch.rounded, probes), Operand(sketch.rounded, doubtful)),
                np.zeros(len(doubtful)),
            )
            for found in sketch.kernel.survivors(*sides, np.sqrt(squared_radii[mask]), sketch.workspace.pairs_at_once):
                passed += np.bincount(found.target, minlength=len(passed))
                for _, met in found.crowded:
                    passed[met] = len(probes)
            listing = passed / len(probes) * pair_cost(dimensions) * sketch.kernel.speedup
            mask[mask] = sketch.basis.shape[1] + listing > dimensions
            return mask
        queries, index = row_sketch.queries(to_device(probes, device), -1), to_device(doubtful, device)
        limits = sketch.halves[index, -1] - to_device(squared_radii[mask] / 2, device, torch.float32)
        counts = (
            (queries @ sketch.targets(index[span], -1).T > limits[span]).sum(0)
            for span in spans(len(index), sketch.workspace.tile // queries.shape[1])
        )
        shares = to_host(joined(counts, len(index))) / len(probes)
        mask[mask] = queries.shape[1] + shares * pair_cost(dimensions) > dimensions
    return mask


def _half_scale(row_sketch: Sketch, sketch: Sketch) -> float | None:
    """The power of two that fits the projections into float16. None where an outlier would drown the others."""
    largest = max(row_sketch.pool.largest_norm, sketch.pool.largest_norm)
    if not 1e-20 < largest < 100 * sketch.pool.typical_norm:
        return None
    return 2.0 ** math.floor(math.log2(HALF_RANGE / largest) / 2)


def _halved(points: Tensor, scale: float, first_scale: float) -> Tensor:
    """In float16. The first column holds no coordinate, so it has a scale of its own. Overwrites `points`."""
    points[:, 0] *= first_scale / scale
    return points.mul_(scale).half()


class ProjectionFilter:
    """For one search. Each target has a `stage`: the place of the width that suits its radius."""

    def __init__(self, rows: Side, targets: Side) -> None:
        assert targets.radii is not None
        self.sides, self.rows, self.targets = (rows, targets), rows.rows, targets.rows
        self.row_sketch, self.sketch, self.workspace = rows.sketch, targets.sketch, targets.sketch.workspace
        self.stages = np.searchsorted(self.sketch.projection.squared_radii[:-1], targets.radii**2)
        # Targets of one cell meet the same rows, which then stay in the cache.
        self.order = np.lexsort((self.sketch.cover(self.targets), self.stages))
        self.row_order = np.argsort(self.row_sketch.cover(self.rows), kind="stable")
        self._rows, self._targets = (to_device(side.rows, self.workspace.device) for side in self.sides)
        self._half_squares = to_device(targets.radii**2 / 2, self.workspace.device, torch.float32)
        self._half_scale = _half_scale(self.row_sketch, self.sketch) if self.workspace.tensor_cores else None
        self._scratch, self.crowded = torch.empty(0), list[Block]()  # It leaves none.

    def survivors(self) -> Iterator[Array]:
        """Chunks of (2, pairs) places in the rows and in the targets."""
        meetings = self._by_cells() or self._by_stages()
        hits = (found for rows, targets in meetings for found in self._compare(rows, targets))
        return _kernels.on_host(hits, self.workspace.pairs_at_once)

    def _by_stages(self) -> Iterator[tuple[Array, Array]]:
        """All rows meet all targets, a few rows at a time."""
        stages = np.split(self.order, np.flatnonzero(np.diff(self.stages[self.order])) + 1)
        for span in self.workspace.steps("Comparing", len(self.rows), 4 * self.sketch.pool.per_fetch):
            for targets in stages:
                yield self.row_order[span], targets

    def _by_cells(self) -> Iterator[tuple[Array, Array]] | None:
        widths = np.array(self.sketch.projection.widths)
        meetings = cell_meetings(*self.sides, widths[self.stages].mean(), widths[self.stages.max()])
        if meetings is None:
            return None
        # The fewer pairs meet, the more directions each can have, which spares comparisons in full.
        self.stages = np.minimum(self.stages + sum(meetings.share < share for share in WIDER_BELOW), len(widths) - 1)
        return meetings.places

    def _compare(self, rows: Array, targets: Array) -> Iterator[tuple[Tensor, ...]]:
        """The pairs of these places that the widest of their stages leaves."""
        stage, entries = int(self.stages[targets].max()), self.workspace.tile // 2
        filling = rows[-1:].repeat(-len(rows) % _kernels.FOLD)
        places = to_device(np.concatenate([rows, filling, targets]), self.workspace.device)
        row_places, target_places = places[: -len(targets)], places[-len(targets) :]
        queries = self.row_sketch.queries(self._rows.index_select(0, row_places), stage)
        if self._half_scale:
            queries, entries = _halved(queries, self._half_scale, self._half_scale**2), 4 * entries
        queries[len(rows) :, 0] = -torch.inf  # The filling is near to nothing.
        # Tall tiles with round sides are the quickest on a CPU.
        height = min(len(queries), max(128, int((4 * entries) ** 0.5), entries // len(targets)) // 128 * 128)
        width = max(1, min(len(targets), entries // max(height, 512)))
        if self._half_scale:
            width += -width % HALF_MULTIPLE
        if len(self._scratch) < height * width:
            self._scratch = queries.new_empty(height * width)
        for across in spans(len(targets), width):
            mine = target_places[across]
            index = self._targets.index_select(0, mine)
            points = self.sketch.targets(index, stage)
            limits = self.sketch.halves[:, stage].index_select(0, index) - self._half_squares.index_select(0, mine)
            if self._half_scale:
                points, limits = _halved(points, self._half_scale, 1), limits * self._half_scale**2 - HALF_UNDERFLOW
                points, limits = _kernels.padded(points, limits, HALF_MULTIPLE)
            points = points.T.contiguous().T  # A CPU multiplies by this layout a little sooner.
            for down in spans(len(queries), height):
                row, column, _ = _kernels.entries_above(_kernels.product(queries[down], points, self._scratch), limits)
                yield row_places[down].index_select(0, row), mine.index_select(0, column)


class RoundedFilter:
    """The same filter by an 8-bit kernel, for which one width serves all radii. It lists what it leaves `crowded`."""

    def __init__(self, rows: Side, targets: Side) -> None:
        self.sides, self.crowded = (rows, targets), list[Block]()
        self.row_order, self.order = (np.argsort(side.sketch.cover(side.rows), kind="stable") for side in self.sides)

    def survivors(self) -> Iterator[Array]:
        (rows, targets), sketch = self.sides, self.sides[1].sketch
        assert sketch.kernel is not None and targets.radii is not None
        width, most = sketch.basis.shape[1] / sketch.kernel.speedup, sketch.workspace.pairs_at_once
        steps = sketch.workspace.steps("Comparing", len(rows.rows), 4 * sketch.pool.per_fetch)
        meetings = cell_meetings(rows, targets, width, width)
        places = meetings.places if meetings else ((self.row_order[span], self.order) for span in steps)
        left, right = (Operand(side.sketch.rounded, side.rows) for side in self.sides)
        waiting, count = [], 0
        for found in sketch.kernel.survivors_within(left, right, targets.radii, most, places):
            self.crowded += found.crowded
            waiting.append(np.stack([found.row, found.target]))
            if (count := count + len(found.row)) > most // 2:
                yield np.hstack(waiting)
                waiting, count = [], 0
        if count:
            yield np.hstack(waiting)
