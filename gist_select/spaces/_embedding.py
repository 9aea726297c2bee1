"""Euclidean and cosine distances between embeddings, held on the device or streamed from their source."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import require_memory, to_device, to_host
from gist_select._result import Guarantee
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._diameter import estimated_diameter, exact_diameter
from gist_select.spaces._frame import Frame
from gist_select.spaces._search import PairSearch
from gist_select.spaces._sketch import WIDTHS, Projection, Sketch
from gist_select.spaces._source import Rows, Source, spans
from gist_select.spaces._space import BYTES_PER_ROW, WORKING_MEMORY, Diameter, Pairs, Space, retried_smaller

EXACT_DIAMETER_ROWS = 10_000
SKETCH_DIMENSIONS = 96  # With fewer, a projection saves too little.
SKETCH_WORK = 2e10  # Multiplications that a job must have ahead to repay fitting one.
FILTER_PAIRS = 2**18  # Smaller searches compare in full at once.
FILTER_WORK = 2**21  # Multiplications for each row, below which the filter's many small steps cost more.


class EmbeddingSpace(Space):
    """Float32 products filter; whatever they leave in doubt is recomputed in float64."""

    def __init__(
        self, source: Source, cosine: bool, device: torch.device, memory: int, frame: Frame | None = None
    ) -> None:
        super().__init__(source.rows, device, memory)
        self.source, self.dimensions = source, source.columns
        self.sketch: Sketch | None = None
        self._diameters: dict[bool, Diameter] = {}
        self.frame = frame or Frame.fit(source, cosine)
        norms = self._measure()
        if frame is None and not 1e-20 < norms.max() < 1e30:  # Also true for NaN.
            self.frame = self.frame.rescaled(source)
            norms = self._measure()
        self.unit = self.frame.unit
        self.norms, self.largest_norm = norms, float(norms.max())
        self.slack = _kernels.rounding_factor(self.dimensions) * norms + 1e-36
        self._norms, self._lower, self._upper = (
            to_device(values, device, torch.float32) for values in (norms, norms - self.slack, norms + self.slack)
        )

    def _measure(self) -> Array:
        """Squared norms in the frame. Keeps the placed rows on the device if they fit a third of the budget."""
        self.resident: Tensor | None = None
        if 4 * self.size * self.dimensions <= self.memory // 3:
            try:
                self.resident = torch.empty((self.size, self.dimensions), dtype=torch.float32, device=self.device)
            except torch.OutOfMemoryError:
                self.resident = None
        norms = torch.empty(self.size, dtype=torch.float32, device=self.device)
        for piece in self.source.pieces(self.tile // 2):
            vectors = self.placed(piece, torch.float32)
            if self.resident is not None:
                self.resident[piece] = vectors
            norms[piece] = vectors.square_().sum(1)
        return to_host(norms).astype(np.float64)

    @property
    def rows_per_fetch(self) -> int:
        return max(1, self.tile // self.dimensions)

    def placed(self, rows: Rows, dtype: torch.dtype) -> Tensor:
        return self.frame.place(self.source.take(rows).to(self.device), dtype)

    def vectors(self, rows: Rows) -> Tensor:
        """Float32 rows in the frame; possibly a view."""
        if self.resident is None:
            return self.placed(rows, torch.float32)
        return self._of(self.resident, rows)

    def _of(self, values: Tensor, rows: Rows) -> Tensor:
        return values[rows] if isinstance(rows, slice) else values.index_select(0, to_device(rows, self.device))

    def lower_operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and half norms whose product form is never above the true squared distance."""
        return self.vectors(rows), self._of(self._lower, rows) / 2

    def upper_operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and squared norms whose product form is never below it."""
        return self.vectors(rows), self._of(self._upper, rows)

    @retried_smaller
    def upper_squares(self, rows: Array) -> Array:
        """Float32 upper bounds on the squared distances between these rows, in the frame."""
        operands = self.upper_operands(rows)
        return to_host(_kernels.squared_distances(*operands, *operands))

    def _squared_gaps(self, rows: Array, others: Array) -> Tensor:
        take = self.source.take
        gaps = [
            self.frame.squared_gap(take(rows[span]).to(self.device), take(others[span]).to(self.device))
            for span in spans(len(rows), self.rows_per_fetch // 8)
        ]
        return torch.cat(gaps) if gaps else torch.empty(0, dtype=torch.float64, device=self.device)

    @retried_smaller
    def paired(self, rows: Array, others: Array) -> Array:
        return self.frame.distance(to_host(self._squared_gaps(rows, others)))

    def block(self, rows: Array, targets: Array) -> Tensor:
        left, right = self.placed(rows, torch.float64), self.placed(targets, torch.float64)
        left_norms = left.square().sum(1)
        squared = _kernels.squared_distances(left, left_norms, right, right.square().sum(1))
        # The product form loses digits where a distance is small beside the norms.
        row, column = to_host(torch.nonzero(squared < 1e-3 * left_norms[:, None])).T
        squared[to_device(row, self.device), to_device(column, self.device)] = self._squared_gaps(
            rows[row], targets[column]
        )
        return self.frame.finish(squared.clamp_min_(0)).mul_(self.unit)

    @retried_smaller
    def sums(self, rows: Array, targets: Array) -> Array:
        if not self.frame.cosine:
            return super().sums(rows, targets)
        total, norms = self._moments(targets)
        result = total.new_empty(len(rows))
        for span in spans(len(rows), self.rows_per_fetch):
            vectors = self.placed(rows[span], torch.float64)
            result[span] = norms - 2 * (vectors @ total) + len(targets) * vectors.square_().sum(1)
        return self.frame.distance(to_host(result))

    def _moments(self, rows: Array) -> tuple[Tensor, Tensor]:
        """The sums of the vectors and of their squared norms. From these, cosine distances add up in closed form."""
        total = torch.zeros(self.dimensions, dtype=torch.float64, device=self.device)
        norms = total.new_zeros(())
        for span in spans(len(rows), self.rows_per_fetch):
            vectors = self.placed(rows[span], torch.float64)
            total, norms = total + vectors.sum(0), norms + vectors.square_().sum()
        return total, norms

    def sums_bound(self, picks: Array) -> Array:
        if not self.frame.cosine:
            return super().sums_bound(picks)
        total = self._moments(picks)[0].float()
        products = to_host(torch.cat([self.vectors(span) @ total for span in spans(self.size, self._width(1))]))
        upper = self.norms + self.slack
        return self.frame.distance(len(picks) * upper + upper[picks].sum() - 2 * products)

    def sums_wobble(self, picks: Array) -> Array | None:
        if not self.frame.cosine:
            return None
        vectors = to_host(self.placed(picks, torch.float64))
        norms = np.square(vectors).sum(1)
        detours = np.linalg.norm(np.cumsum(vectors - vectors.mean(0), 0), axis=1)
        return (np.cumsum(norms - norms.mean()) + 2 * np.sqrt((self.norms + self.slack).max()) * detours) * self.unit

    @retried_smaller
    def nearest(self, rows: Array, targets: Array) -> Array:
        best = np.full(len(rows), np.inf)
        for across in spans(len(rows) if len(targets) else 0, min(self.rows_per_fetch, int(self.tile**0.5))):
            row, target = self._nearest_candidates(rows[across], targets)
            np.minimum.at(best, row + across.start, self.paired(rows[across][row], targets[target]))
        return best

    def _nearest_candidates(self, rows: Array, targets: Array) -> Array:
        """(2, pairs) positions of the pairs that rounding leaves as a row's possible nearest."""
        vectors = self.vectors(rows)
        # A nearest target cannot be much longer than the row plus its distance, nor can its slack.
        factor = 8 * _kernels.rounding_factor(self.dimensions)
        norms = self._of(self._norms, rows)
        best = torch.full_like(norms, -torch.inf)
        hits = []
        for span in spans(len(targets), min(self.rows_per_fetch, self.tile // len(rows))):
            tile = _kernels.closeness(*_kernels.padded(*self.lower_operands(targets[span]), _kernels.FOLD), vectors)
            best = torch.maximum(best, tile.amax(0))
            limits = best - factor * (norms + best.abs()) - 1e-35
            target, row, value = _kernels.entries_above(tile, limits)
            hits.append((row, target + span.start, value))
        row, target, value = (torch.cat(column) for column in zip(*hits, strict=True))
        return to_host(torch.stack([row, target])[:, value > limits[row]])

    @retried_smaller
    def nearest_bound(self, picks: Array) -> Array:
        best = torch.full_like(self._upper, -torch.inf)
        for down in spans(len(picks), min(self.rows_per_fetch, int(self.tile**0.5))):
            vectors, norms = self.upper_operands(picks[down])
            for span in spans(self.size, self._width(len(vectors))):
                tile = _kernels.closeness(vectors, norms / 2, self.vectors(span))
                best[span] = torch.maximum(best[span], tile.amax(0))
        return self.frame.distance(to_host(self._upper - 2 * best))

    def _width(self, height: int) -> int:
        width = self.tile // height
        return width if self.resident is not None else min(width, self.rows_per_fetch)

    def tiles(self, picks: Array, *, upper: bool) -> Iterator[tuple[slice, Tensor]]:
        norms = self._upper if upper else self._norms
        vectors, own = self.vectors(picks), self._of(norms, picks)
        for span in spans(self.size, self._width(len(picks))):
            squared = _kernels.squared_distances(vectors, own, self.vectors(span), norms[span])
            yield span, self.frame.finish(squared if upper else squared.clamp_min_(0))

    def prepare(self, picks: int) -> None:
        if self.sketch or self.dimensions < SKETCH_DIMENSIONS or self.size * picks * self.dimensions < SKETCH_WORK:
            return
        fixed = self.size * (BYTES_PER_ROW + 4 * len(WIDTHS)) + WORKING_MEMORY + 40_000 * self.dimensions
        useful = [width for width in WIDTHS if width <= max(WIDTHS[0], self.dimensions // 4)]
        job = f"the exact scan of {self.size:,} x {self.dimensions:,} embeddings"
        require_memory(fixed + 4 * self.size * min(128, useful[-1]), self.memory, job)
        widths = tuple(width for width in useful if width <= 128 or fixed + 4 * self.size * width <= 0.65 * self.memory)
        self.adopt(Projection.fit(self.vectors, self.size, widths))

    def adopt(self, projection: Projection) -> None:
        self.sketch = Sketch(projection, self.size, self.device)
        self.filter_reach = float(self.frame.distance(projection.squared_reaches[-1]))

    def sketched(self, rows: Array) -> Sketch:
        assert self.sketch is not None
        self.sketch.cover(rows, self.vectors)
        return self.sketch

    def _repays_filter(self, rows: Array, targets: Array) -> bool:
        large = len(rows) * len(targets) >= FILTER_PAIRS and len(targets) * self.dimensions >= FILTER_WORK
        return large and self.sketch is not None

    def close_pairs(self, rows: Array, targets: Array, reach: Array) -> Iterator[Pairs]:
        return self.search(self, rows, targets, reach)

    def search(self, row_space: "EmbeddingSpace", rows: Array, targets: Array, reach: Array) -> Iterator[Pairs]:
        """`close_pairs` for rows of another space in the same frame."""
        search = PairSearch(row_space, rows, self, targets, reach)
        if not self._repays_filter(rows, targets) or reach.min() > self.filter_reach:
            return search.every_pair()
        return search.filtered()

    def likely_pairs(self, rows: Array, targets: Array, reach: Array) -> Iterator[Pairs]:
        if not self._repays_filter(rows, targets):
            return iter(())
        return PairSearch(self, rows, self, targets, reach).same_cells()

    def diameter(self, mode: str = "auto") -> Diameter:
        exact = mode == "exact" or (mode == "auto" and self.size <= EXACT_DIAMETER_ROWS)
        if exact not in self._diameters:
            self._diameters[exact] = exact_diameter(self) if exact else estimated_diameter(self)
        return self._diameters[exact]

    def metric_guarantee(self, ratio: float, source: str) -> Guarantee:
        if self.frame.cosine:
            return Guarantee(None, "1 - cosine is not a metric; Euclidean distance on unit vectors is")
        return Guarantee(ratio, source)

    def fingerprint(self) -> str:
        return f"{'cosine' if self.frame.cosine else 'euclidean'}-{self.source.fingerprint()}"
