"""Euclidean and cosine distances between embeddings."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_host
from gist_select._result import Guarantee
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._diameter import estimated_diameter, exact_diameter
from gist_select.spaces._frame import Frame
from gist_select.spaces._index import PairIndex
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._source import RowReader, growing, joined, spans
from gist_select.spaces._space import Diameter, Pairs, Space
from gist_select.spaces._workspace import retried_smaller

EXACT_DIAMETER_ROWS = 10_000
FIRST_TARGETS = 64


class EmbeddingSpace(Space):
    """Measures distances. `rows` holds the embeddings, and `index` searches them for close pairs.

    Float32 products filter; whatever they leave in doubt is recomputed in float64.
    """

    def __init__(
        self, source: RowReader, cosine: bool, device: torch.device, memory: int, frame: Frame | None = None
    ) -> None:
        super().__init__(source.rows, device, memory)
        self.rows = rows = FramedRows(source, cosine, self.workspace, frame)
        self.index = PairIndex(rows)
        self.source, self.dimensions, self.frame, self.unit = source, rows.dimensions, rows.frame, rows.frame.unit
        self.norms, self.largest_norm = rows.norms, rows.largest_norm
        self.vectors, self.upper_operands = rows.vectors, rows.upper_operands
        self._diameters: dict[bool, Diameter] = {}

    @property
    def rows_per_fetch(self) -> int:
        return self.rows.per_fetch

    def _squared_gaps(self, rows: Array, others: Array) -> Tensor:
        if len(rows) == 0:
            return torch.empty(0, dtype=torch.float64, device=self.device)
        left, right = self.rows.located(np.stack([rows, others]))
        pairs = ((left[span], right[span]) for span in spans(len(rows), self.rows_per_fetch // 8))
        return joined((self.frame.squared_gap(*map(self.rows.raw, pair)) for pair in pairs), len(rows))

    @retried_smaller
    def paired(self, rows: Array, others: Array) -> Array:
        return self.frame.distance(to_host(self._squared_gaps(rows, others)))

    def block(self, rows: Array, targets: Array) -> Tensor:
        left, right = self.rows.placed(rows, torch.float64), self.rows.placed(targets, torch.float64)
        left_norms = left.square().sum(1)
        squared = _kernels.squared_distances(left, left_norms, right, right.square().sum(1))
        # The product form loses digits where a distance is small beside the norms.
        doubtful = torch.nonzero(squared < 1e-3 * left_norms[:, None])
        if len(doubtful):
            row, column = to_host(doubtful).T
            squared[doubtful[:, 0], doubtful[:, 1]] = self._squared_gaps(rows[row], targets[column])
        return self.frame.finish(squared.clamp_min_(0)).mul_(self.unit)

    def tiles(self, picks: Array, *, upper: bool) -> Iterator[tuple[slice, Tensor]]:
        operands = self.rows.upper_operands if upper else self.rows.operands
        (vectors, norms), squares = operands(picks), _kernels.upper_squares if upper else _kernels.squared_distances
        for span in self.workspace.steps("Measuring", self.size, self.rows.per_tile(len(picks))):
            squared = squares(vectors, norms, *operands(span))
            yield span, self.frame.finish(squared if upper else squared.clamp_min_(0))

    @retried_smaller
    def sums(self, rows: Array, targets: Array) -> Array:
        if not self.frame.cosine:
            return super().sums(rows, targets)
        total, norms = self._moments(targets)
        result = total.new_empty(len(rows))
        for span in self.workspace.steps("Measuring", len(rows), self.rows_per_fetch):
            vectors = self.rows.placed(rows[span], torch.float64)
            result[span] = norms - 2 * (vectors @ total) + len(targets) * vectors.square_().sum(1)
        return self.frame.distance(to_host(result))

    def _moments(self, rows: Array) -> tuple[Tensor, Tensor]:
        """The sums of the vectors and of their squared norms. From these, cosine distances add up in closed form."""
        total = torch.zeros(self.dimensions, dtype=torch.float64, device=self.device)
        norms = total.new_zeros(())
        for span in self.workspace.steps("Measuring", len(rows), self.rows_per_fetch):
            vectors = self.rows.placed(rows[span], torch.float64)
            total, norms = total + vectors.sum(0), norms + vectors.square_().sum()
        return total, norms

    def sums_bound(self, picks: Array) -> Array:
        if not self.frame.cosine:
            return super().sums_bound(picks)
        total = self._moments(picks)[0].float()
        steps = self.workspace.steps("Measuring", self.size, self.rows.per_tile(1))
        products = to_host(joined((self.vectors(span) @ total for span in steps), self.size))
        upper = self.norms + self.rows.slack
        return self.frame.distance(len(picks) * upper + upper[picks].sum() - 2 * products)

    def sums_wobble(self, picks: Array) -> Array | None:
        if not self.frame.cosine:
            return None
        vectors = to_host(self.rows.placed(picks, torch.float64))
        norms = np.square(vectors).sum(1)
        detours = np.linalg.norm(np.cumsum(vectors - vectors.mean(0), 0), axis=1)
        longest = np.sqrt((self.norms + self.rows.slack).max())
        return (np.cumsum(norms - norms.mean()) + 2 * longest * detours) * self.unit

    @retried_smaller
    def nearest(self, rows: Array, targets: Array) -> Array:
        if len(targets) > 8 * FIRST_TARGETS and self.rows.kernel:
            mixed = np.random.default_rng(0).permutation(targets)
            best = self.nearest(rows, mixed[:FIRST_TARGETS])
            for span in growing(len(mixed) - FIRST_TARGETS, 4 * FIRST_TARGETS):
                best = self.nearest_within(rows, mixed[FIRST_TARGETS:][span], best)
            return best
        best, step = np.full(len(rows), np.inf), min(self.rows_per_fetch, int(self.tile**0.5))
        for span in self.workspace.steps("Measuring", len(rows) if len(targets) else 0, step):
            row, target = self.index.possibly_nearest(rows[span], targets)
            np.minimum.at(best, row + span.start, self.paired(rows[span][row], targets[target]))
        return best

    def nearest_bound(self, rows: Array, targets: Array) -> Array:
        return self.index.nearest_bound(rows, targets)

    def prepare(self, picks: int, radius: float = np.inf) -> None:
        self.index.prepare(picks, radius)
        self.filter_radius = self.index.filter_radius

    @property
    def bounds_are_cheap(self) -> bool:  # type: ignore[override]
        return self.index.sketch is not None or self.rows.kernel is None

    def close_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        return self.index.close_pairs(self.index, rows, targets, radii)

    def likely_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        return self.index.likely_pairs(rows, targets, radii)

    def diameter(self, mode: str = "auto") -> Diameter:
        exact = mode == "exact" or (mode == "auto" and self.size <= EXACT_DIAMETER_ROWS)
        if exact not in self._diameters:
            self._diameters[exact] = (exact_diameter if exact else estimated_diameter)(self, self.rows)
        return self._diameters[exact]

    def metric_guarantee(self, ratio: float, source: str) -> Guarantee:
        if self.frame.cosine:
            return Guarantee(None, "1 - cosine is not a metric; Euclidean distance on unit vectors is")
        return Guarantee(ratio, source)

    def fingerprint(self) -> str:
        return f"{'cosine' if self.frame.cosine else 'euclidean'}-{self.source.fingerprint()}"
