"""Searches among embeddings: when a projection pays, and which search then answers a question."""

from collections.abc import Iterator

import numpy as np
import torch

from gist_select._device import require_memory, to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._search import PairSearch, group_size
from gist_select.spaces._shortcuts import ProjectionFilter, same_cells
from gist_select.spaces._sketch import WIDTHS, Projection, Sketch
from gist_select.spaces._source import spans
from gist_select.spaces._space import BYTES_PER_ROW, WORKING_MEMORY, Pairs
from gist_select.spaces._workspace import retried_smaller

SKETCH_DIMENSIONS = 96  # With fewer, a projection saves too little.
SKETCH_WORK = 2e10  # Multiplications that a job must have ahead to repay fitting one.
FILTER_PAIRS = 2**18  # Smaller searches compare in full at once.
FILTER_WORK = 2**21  # Multiplications for each row, below which the filter's many small steps cost more.


class PairIndex:
    """Until `prepare` finds that a `sketch` pays, every search compares all pairs in full."""

    def __init__(self, rows: FramedRows) -> None:
        self.rows, self.workspace = rows, rows.workspace
        self.sketch: Sketch | None = None
        self.filter_radius = np.inf

    def prepare(self, picks: int) -> None:
        size, dimensions, memory = self.rows.size, self.rows.dimensions, self.workspace.memory
        if self.sketch or dimensions < SKETCH_DIMENSIONS or size * picks * dimensions < SKETCH_WORK:
            return
        fixed = size * (BYTES_PER_ROW + 4 * len(WIDTHS)) + WORKING_MEMORY + 40_000 * dimensions
        useful = [width for width in WIDTHS if width <= max(WIDTHS[0], dimensions // 4)]
        job = f"the exact scan of {size:,} x {dimensions:,} embeddings"
        require_memory(fixed + 4 * size * min(128, useful[-1]), memory, job)
        widths = tuple(width for width in useful if width <= 128 or fixed + 4 * size * width <= 0.65 * memory)
        self.adopt(Projection.fit(self.rows.vectors, size, widths))

    def adopt(self, projection: Projection) -> None:
        self.sketch = Sketch(projection, self.rows)
        self.filter_radius = float(self.rows.frame.distance(projection.squared_radii[-1]))

    def _sketch_for(self, rows: Array, targets: Array) -> Sketch | None:
        """The sketch, if a search of this size repays its use."""
        large = len(rows) * len(targets) >= FILTER_PAIRS and len(targets) * self.rows.dimensions >= FILTER_WORK
        return self.sketch if large else None

    def _all_pairs(self, rows: Array, targets: Array) -> Iterator[tuple[Array, Array]]:
        row_places, target_places = np.arange(len(rows)), np.arange(len(targets))
        height = min(self.rows.per_fetch, int(self.workspace.tile**0.5))
        return ((row_places[span], target_places) for span in self.workspace.steps("Comparing", len(rows), height))

    def close_pairs(self, asking: "PairIndex", rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        """`Space.close_pairs`. The `rows` are those of `asking`, which shares this frame and projection."""
        search, sketch = PairSearch(asking.rows, rows, self.rows, targets, radii), self._sketch_for(rows, targets)
        if sketch is None or asking.sketch is None or radii.min() > self.filter_radius:
            return search.among(self._all_pairs(rows, targets))
        shortcut = ProjectionFilter(asking.sketch, sketch, targets, search.squared_radii)
        return search.among(shortcut.survivors(rows, group_size(self.rows)))

    def likely_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        sketch = self._sketch_for(rows, targets)
        if sketch is None:
            return iter(())
        search = PairSearch(self.rows, rows, self.rows, targets, radii)
        return search.among(same_cells(sketch, rows, targets, group_size(self.rows)))

    @retried_smaller
    def nearest_bound(self, rows: Array, targets: Array) -> Array:
        """`Space.nearest_bound`. With a sketch and many targets, a row meets only those of its own cells."""
        sketch, device = self._sketch_for(rows, targets), self.workspace.device
        work = same_cells(sketch, rows, targets, group_size(self.rows)) if sketch else self._all_pairs(rows, targets)
        squared = torch.empty(len(rows), dtype=torch.float32, device=device)
        for row_places, target_places in work:
            vectors, norms = self.rows.upper_operands(rows[row_places])
            best = torch.full_like(norms, -torch.inf)
            for span in spans(len(target_places), min(self.rows.per_fetch, self.workspace.tile // len(vectors))):
                others, other_norms = self.rows.upper_operands(targets[target_places[span]])
                best = torch.maximum(best, _kernels.closeness(others, other_norms / 2, vectors).amax(0))
            squared[to_device(row_places, device)] = norms - 2 * best
        return self.rows.frame.distance(to_host(squared))

    def possibly_nearest(self, rows: Array, targets: Array) -> Array:
        """(2, pairs) positions of the pairs that rounding leaves as a row's possible nearest."""
        vectors, norms = self.rows.operands(rows)
        # A nearest target cannot be much longer than the row plus its distance, nor can its slack.
        factor = 8 * _kernels.rounding_factor(self.rows.dimensions)
        best = torch.full_like(norms, -torch.inf)
        hits = []
        step = min(self.rows.per_fetch, self.workspace.tile // len(rows))
        for span in self.workspace.steps("Comparing", len(targets), step):
            others = _kernels.padded(*self.rows.lower_operands(targets[span]), _kernels.FOLD)
            tile = _kernels.closeness(*others, vectors)
            best = torch.maximum(best, tile.amax(0))
            limits = best - factor * (norms + best.abs()) - 1e-35
            target, row, value = _kernels.entries_above(tile, limits)
            hits.append((row, target + span.start, value))
        row, target, value = (torch.cat(column) for column in zip(*hits, strict=True))
        return to_host(torch.stack([row, target])[:, value > limits[row]])
