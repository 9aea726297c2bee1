"""Searches among embeddings: when a projection pays, and which search then answers a question."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array, compiled
from gist_select.spaces import _kernels
from gist_select.spaces._borders import Borders, Side, cell_meetings
from gist_select.spaces._filter import ProjectionFilter, RoundedFilter, crowded
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._search import PairSearch, tile_rows
from gist_select.spaces._sketch import WIDTHS, Projection, Sketch
from gist_select.spaces._source import spans
from gist_select.spaces._space import BYTES_PER_ROW, WORKING_MEMORY, Pairs
from gist_select.spaces._workspace import retried_smaller

SKETCH_DIMENSIONS = 96  # With fewer, a projection saves too little.
SKETCH_WORK = 2e10  # Multiplications that a job must have ahead to repay fitting one.
KERNEL_PICKS = 40_000  # With a kernel 8 times as fast as float32, fewer picks are sooner compared in full.
PICKS_PER_DIRECTION = 100  # Only budgets this large repay the fitting of more than 384 directions.
FEW_DIMENSIONS, MANY_ROWS = 6, 2**14  # For such a pool, a plain loop beats a product.
GROUP = 128  # Similar rows that share their list of nearby targets.
NARROW = 256  # With fewer dimensions products are cheap, so groups are twice as large and take half the steps.
FILTER_PAIRS = 2**18  # Smaller searches compare in full at once.
FILTER_WORK = 2**21  # Multiplications for each row, below which the filter's many small steps cost more.


def same_cells(sketch: Sketch, rows: Array, targets: Array) -> Iterator[tuple[Array, Array]]:
    """Places of each group of similar rows, and of the targets in and beside its cells. May miss close pairs."""
    row_cells, target_cells = sketch.cells_of(rows), sketch.cells_of(targets)
    order, target_order = np.argsort(row_cells, kind="stable"), np.argsort(target_cells, kind="stable")
    target_cells = target_cells[target_order]
    group = GROUP * (2 if sketch.pool.dimensions < NARROW else 1) * sketch.workspace.breadth**2
    for span in sketch.workspace.steps("Comparing", len(rows), min(group, 4 * sketch.pool.per_fetch)):
        members = order[span]
        first, last = np.searchsorted(target_cells, (row_cells[members[0]] - 1, row_cells[members[-1]] + 2))
        yield members, target_order[first:last]


@compiled
def _least_squares(columns: Array, targets: Array) -> Array:
    """For each row of the (dimensions, rows) `columns`, its float32 squared distance to the nearest target."""
    least = np.full(columns.shape[1], np.inf, np.float32)
    for start in range(0, len(least), 1024):
        best = least[start : start + 1024]
        squares = np.zeros_like(best)
        for target in targets:
            for dimension in range(len(target)):
                values, own = columns[dimension, start : start + 1024], target[dimension]
                for row in range(len(best)):
                    squares[row] += (values[row] - own) ** 2
            for row in range(len(best)):
                best[row], squares[row] = min(best[row], squares[row]), 0
    return least


class PairIndex:
    """Until `prepare` finds that a `sketch` pays, every search compares all pairs in full."""

    def __init__(self, rows: FramedRows) -> None:
        self.rows, self.workspace = rows, rows.workspace
        self.sketch: Sketch | None = None
        self.filter_radius = np.inf

    def prepare(self, picks: int, radius: float = np.inf) -> None:
        size, dimensions, workspace = self.rows.size, self.rows.dimensions, self.workspace
        if self.sketch or dimensions < SKETCH_DIMENSIONS or size * picks * dimensions < SKETCH_WORK * workspace.pace:
            return
        widest = max(32, min(dimensions // 4, 384), min(dimensions // 3, picks // PICKS_PER_DIRECTION))
        fixed = size * BYTES_PER_ROW + WORKING_MEMORY + 40_000 * dimensions
        speedup = self.rows.kernel.speedup if self.rows.kernel else 1.0
        if speedup > 1 and picks * 8 < KERNEL_PICKS * speedup:
            return
        needs = {
            width: fixed + size * (width + 16 if speedup > 1 else 4 * (width + stages))
            for stages, width in enumerate(WIDTHS, 1)
            if width <= widest
        }
        least = needs[min(128, max(needs))]
        workspace.require(least, f"the exact scan of {size:,} x {dimensions:,} embeddings")
        if least > workspace.device_memory - self.rows.uploaded_bytes:
            self.rows.release()
        room = min(0.65 * workspace.device_memory, 0.8 * workspace.device_memory - self.rows.uploaded_bytes)
        widths = tuple(width for width, needed in needs.items() if width <= 128 or needed <= room)
        with self.workspace.monitor.task("Fitting a projection"):
            projection = Projection.fit(self.rows.vectors, size, dimensions, widths, speedup)
            self.adopt(
                projection.narrowed(float(self.rows.frame.squared(np.array(radius)))) if speedup > 1 else projection
            )

    def adopt(self, projection: Projection) -> None:
        self.sketch = Sketch(projection, self.rows)
        self.borders = Borders(self.sketch)
        self.filter_radius = float(self.rows.frame.distance(projection.squared_radii[-1]))

    def _sketch_for(self, rows: Array, targets: Array) -> Sketch | None:
        """The sketch, if a search of this size repays its use."""
        pairs = len(rows) * len(targets) / self.workspace.pace
        large = pairs >= FILTER_PAIRS and len(targets) * self.rows.dimensions >= FILTER_WORK
        return self.sketch if large else None

    def close_pairs(self, asking: "PairIndex", rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        """`Space.close_pairs`. The `rows` are those of `asking`, which shares this frame and projection."""
        search = PairSearch(asking.rows, rows, self.rows, targets, radii)
        sketch = self._sketch_for(rows, targets) or self._sketch_for(targets, rows)
        if sketch is None or asking.sketch is None:
            yield from search.everywhere()
            return

        def sides(places: Array) -> tuple[Side, Side]:
            lengths = np.sqrt(search.squared_radii[places])
            return Side(asking.borders, rows), Side(self.borders, targets[places], lengths)

        mask = crowded(asking.sketch, rows, sketch, targets, search.squared_radii)
        filtered, in_full = np.flatnonzero(~mask), np.flatnonzero(mask)
        if len(filtered):
            shortcut = (RoundedFilter if sketch.kernel else ProjectionFilter)(*sides(filtered))
            for row, target in shortcut.survivors():
                yield from search.among(row, filtered[target], shortcut.row_order, filtered[shortcut.order])
            yield from search.between((some, filtered[met]) for some, met in shortcut.crowded)
        if len(in_full):
            width = self.rows.dimensions / (search.kernel.speedup if search.kernel else 1)
            meetings = cell_meetings(*sides(in_full), width, width)
            places = meetings.places if meetings else [(np.arange(len(rows)), np.arange(len(in_full)))]
            yield from search.between((some, in_full[met]) for some, met in places)

    def likely_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        sketch = self._sketch_for(rows, targets)
        if sketch is None:
            return iter(())
        search = PairSearch(self.rows, rows, self.rows, targets, radii)
        return search.between(same_cells(sketch, rows, targets))

    @retried_smaller
    def nearest_bound(self, rows: Array, targets: Array) -> Array:
        """`Space.nearest_bound`. With a sketch and many targets, a row meets only those of its own cells."""
        sketch, device = self._sketch_for(rows, targets), self.workspace.device
        if device.type == "cpu" and self.rows.dimensions <= FEW_DIMENSIONS and self.rows.size >= MANY_ROWS:
            least = _least_squares(to_host(self.rows.vectors(rows).T.contiguous()), to_host(self.rows.vectors(targets)))
            # The nearest target's squared norm is at most twice the row's plus twice their squared distance.
            factor = _kernels.rounding_factor(self.rows.dimensions, device)
            return self.rows.frame.distance(least + 3 * self.rows.slack[rows] + 3 * factor * least)
        tiles = (
            (np.arange(span.start, span.stop), np.arange(len(targets))) for span in tile_rows(self.rows, rows, targets)
        )
        work = same_cells(sketch, rows, targets) if sketch else tiles
        squared = torch.empty(len(rows), dtype=torch.float32, device=device)
        for row_places, nearby in work:
            target_places = nearby if len(nearby) else np.zeros(1, np.int64)  # Any target gives a finite bound.
            vectors, norms = self.rows.upper_operands(rows[row_places])
            best = torch.full_like(norms, -torch.inf)
            for span in spans(len(target_places), min(self.rows.per_fetch, self.workspace.tile // len(vectors))):
                others, other_norms = self.rows.upper_operands(targets[target_places[span]])
                best = torch.maximum(best, _kernels.closeness(others, other_norms / 2, vectors).amax(0))
            squared[to_device(row_places, device)] = norms - 2 * best
        return self.rows.frame.distance(to_host(squared))

    def possibly_nearest(self, rows: Array, targets: Array) -> tuple[Array, Array]:
        """Positions of the pairs that rounding leaves as a row's possible nearest."""
        vectors, norms = self.rows.operands(rows)
        # A nearest target cannot be much longer than the row plus its distance, nor can its slack.
        factor = 8 * _kernels.rounding_factor(self.rows.dimensions, self.workspace.device)
        best = torch.full_like(norms, -torch.inf)
        step = min(self.rows.per_fetch, self.workspace.tile // len(rows))

        def limits() -> Tensor:
            return best - factor * (norms + best.abs()) - 1e-35

        def hits() -> Iterator[tuple[Tensor, ...]]:
            for span in self.workspace.steps("Comparing", len(targets), step):
                others = _kernels.padded(*self.rows.lower_operands(targets[span]), _kernels.FOLD)
                tile = _kernels.closeness(*others, vectors)
                best.clamp_min_(tile.amax(0))
                target, row, value = _kernels.entries_above(tile, limits())
                yield row, target + span.start, value.double()

        (found,) = _kernels.gathered(hits(), np.inf)
        found[2] = found[2] > limits()[found[0].long()]
        row, target, possible = to_host(found.long())
        return row[possible > 0], target[possible > 0]
