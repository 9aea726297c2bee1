"""Short projections of the rows: their distances are lower bounds, and they sort rows into cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.kernels._choice import kernel_for
from gist_select.kernels._kernel import ERROR, Rounded
from gist_select.spaces import _kernels
from gist_select.spaces._rows import FramedRows
from gist_select.spaces._source import joined, spans

SLACK = 1e-3  # Share of a row's squared norm; far above the rounding of projection and product.
PROJECTION_ERROR = 5e-4  # The same as a share of its length.
# For a product in float16, which rounds by at most 2^-11: the operands cost that share of both squared norms, the
# half norm among them half of it, and the result all of it at most. That is 2.5 in all, and a half norm has half.
HALF_SLACK = 6 * 2.0**-11
ROWS_PER_CELL = 192
MOST_CELLS = 2048
CELL_WIDTH = 128
WIDTHS = (16, 24, 32, 48, 64, 96, 128, 160, 192, 256, 384, 512, 640)

Fetch = Callable[[Array], Tensor]


def pair_cost(dimensions: int) -> int:
    """What listing one pair and comparing it alone costs, in multiplications of a large product."""
    return 8000 + 8 * dimensions


def sample_rows(size: int, count: int) -> Array:
    return np.sort(np.random.default_rng(0).choice(size, min(size, count), replace=False))


def principal_basis(sample: Tensor, width: int) -> Tensor:
    """(dimensions, width) orthonormal columns that span most of the sample's variance."""
    sample = sample - sample.mean(0)
    start = np.random.default_rng(0).standard_normal((sample.shape[1], min(sample.shape[1], width + 16 + width // 4)))
    basis = to_device(start, sample.device, sample.dtype)
    for _ in range(3):
        basis = torch.linalg.qr(sample.T @ (sample @ basis)).Q
    projected = (sample @ basis).double()
    leading = torch.linalg.eigh(projected.T @ projected).eigenvectors.flip(1)[:, :width]
    return torch.linalg.qr(basis.double() @ leading).Q.to(sample.dtype).contiguous()


def nearest_centre(points: Tensor, centres: Tensor) -> Tensor:
    offsets = -0.5 * centres.square().sum(1)
    parts = points.split(max(1, 2**20 // len(centres)))
    return joined((torch.addmm(offsets, part, centres.T).max(1).indices for part in parts), len(points))


def cluster_centres(points: Tensor, count: int, rounds: int = 4) -> Tensor:
    """A few rounds of k-means, with the centres ordered so that neighbours in the list are near."""
    centres = points[to_device(sample_rows(len(points), count), points.device)]
    for _ in range(rounds):
        owner = nearest_centre(points, centres)
        sizes = torch.zeros_like(centres[:, :1]).index_add_(0, owner, torch.ones_like(points[:, :1]))
        means = torch.zeros_like(centres).index_add_(0, owner, points) / sizes.clamp_min(1)
        centres = torch.where(sizes > 0, means, centres)
    gaps = to_host(torch.cdist(centres, centres))
    chain = [0]
    for _ in range(len(centres) - 1):
        gaps[:, chain[-1]] = np.inf
        chain.append(int(gaps[chain[-1]].argmin()))
    return centres[to_device(np.array(chain), centres.device)]


def project(fetch: Fetch, rows: Array, basis: Tensor) -> Tensor:
    return joined((fetch(rows[span]) @ basis for span in spans(len(rows), 2**21 // len(basis))), len(rows))


@dataclass(frozen=True)
class Projection:
    """Leading principal directions. Their first `widths[i] - 1` serve a search out to `squared_radii[i]`.

    Within its radius a width is the cheapest, counting the pairs that it lets through, and the widest
    still halves the cost of comparing in full.
    """

    basis: Array
    centres: Array
    widths: tuple[int, ...]
    squared_radii: Array
    speedup: float = 1.0  # Above 1 it is meant for an 8-bit kernel.

    @staticmethod
    def fit(fetch: Fetch, size: int, dimensions: int, widths: tuple[int, ...], speedup: float = 1.0) -> "Projection":
        count = min(16_384, max(4096, size // 16), max(widths[-1], 2**25 // dimensions))
        basis = principal_basis(fetch(sample_rows(size, count)), widths[-1] - 1)
        cells = min(MOST_CELLS, max(1, size // ROWS_PER_CELL))
        points = project(fetch, sample_rows(size, max(2048, 24 * cells)), basis)
        probes = points[:: max(1, len(points) // 1024)]
        gaps = [
            np.sort(to_host(torch.cdist(probes[::2, : width - 1], probes[1::2, : width - 1])), axis=None)
            for width in widths
        ]
        grid = np.linspace(0, gaps[-1][len(gaps[-1]) // 10] if len(gaps[-1]) else 0, 256)
        passing = np.array([np.searchsorted(sample, grid) / max(1, len(sample)) for sample in gaps])
        costs = np.array(widths)[:, None] + passing * pair_cost(len(basis)) * speedup
        cheapest = np.where(costs.min(0) <= len(basis) / 2, costs.argmin(0), len(widths))
        radii = np.where(cheapest <= np.arange(len(widths))[:, None], grid, 0).max(1)
        centres = cluster_centres(points[:, :CELL_WIDTH].contiguous(), cells)
        return Projection(to_host(basis), to_host(centres), widths, radii**2, speedup)

    def narrowed(self, squared_radius: float) -> "Projection":
        """The least single width that serves this radius, or nearly as far as any does."""
        wanted = min(1.2 * squared_radius, 0.85 * self.squared_radii[-1])
        place = int(np.argmax((self.squared_radii >= wanted) & (np.array(self.widths) >= min(64, self.widths[-1]))))
        width, radii = self.widths[place], self.squared_radii[place : place + 1]
        return Projection(self.basis[:, : width - 1], self.centres[:, : width - 1], (width,), radii, self.speedup)


class Sketch:
    """The projection and the cell of each row, each computed when it is first needed."""

    def __init__(self, projection: Projection, pool: FramedRows) -> None:
        self.projection, self.pool, self.workspace = projection, pool, pool.workspace
        size, device = pool.size, pool.workspace.device
        self.basis = to_device(projection.basis, device)
        self._directions = self.basis.T.contiguous()
        self.centres = to_device(projection.centres, device)
        self._padded_centres = _kernels.padded(self.centres, self.centres.square().sum(1) / 2, _kernels.FOLD)
        leading = np.arange(1, projection.widths[-1])[:, None] < projection.widths
        self._leading = to_device(leading, device, torch.float32)  # Sums the directions of each width.
        # The first column is 1, so that a product with a query also takes off the query's half norm.
        self.kernel = kernel_for(device) if projection.speedup > 1 else None
        self.rounded = Rounded.empty(size if self.kernel else 0, self.basis.shape[1], device)
        floats = 0 if self.kernel else size
        self.points = torch.empty((floats, projection.widths[-1]), dtype=torch.float32, device=device)
        self.halves = torch.empty((floats, len(projection.widths)), dtype=torch.float32, device=device)
        self._slack = SLACK + (HALF_SLACK if self.workspace.tensor_cores else 0)
        self._cells = np.full(size, -1, np.int32)
        self._projected = np.zeros(size, bool)

    @property
    def _per_step(self) -> int:
        return max(1, min(self.pool.per_pass, self.workspace.tile // 2 // len(self.centres)))

    def cells_of(self, rows: Array) -> Array:
        """Quicker than `cover` for rows that may never be searched."""
        missing, leading = np.sort(rows[self._cells[rows] < 0]), self._directions[:CELL_WIDTH]
        if len(missing):
            steps = self.workspace.steps("Projecting", len(missing), self._per_step)
            cells = (self._cell_of(_kernels.quick_product(self.pool.vectors(missing[span]), leading)) for span in steps)
            self._cells[missing] = to_host(joined(cells, len(missing)))
        return self._cells[rows]

    def cover(self, rows: Array) -> Array:
        """Project the rows that have not been yet. Returns the rows' cells."""
        missing = np.sort(rows[~self._projected[rows]])
        if len(missing):
            steps = self.workspace.steps("Projecting", len(missing), self.pool.per_fetch)
            for span in steps:
                self._project(missing[span])
            self._projected[missing] = True
        if len(missing := missing[self._cells[missing] < 0]):
            parts = to_device(missing, self.workspace.device).split(self._per_step)
            cells = (self._cell_of(self.points[:, 1 : 1 + CELL_WIDTH].index_select(0, part)) for part in parts)
            self._cells[missing] = to_host(joined(cells, len(missing)))
        return self._cells[rows]

    def _cell_of(self, points: Tensor) -> Tensor:
        """The nearest centres. The maxima of slices come first, because finding a maximum's place is slow."""
        tile = _kernels.closeness(*self._padded_centres, points).view(_kernels.FOLD, -1, len(points))
        place = tile.amax(0).max(0).indices
        number = tile.gather(1, place.expand(_kernels.FOLD, 1, -1))[:, 0].max(0).indices
        return number * tile.shape[1] + place

    def _project(self, rows: Array) -> None:
        vectors, norms = self.pool.operands(rows)
        points, index = _kernels.quick_product(vectors, self._directions), to_device(rows, vectors.device)
        if self.kernel:
            self.kernel.round_into(self.rounded, rows, points)
            self.rounded.facts[index, ERROR] += PROJECTION_ERROR * norms.sqrt()
            if len(places := np.flatnonzero(self._cells[rows] < 0)):
                parts = points[to_device(places, points.device), :CELL_WIDTH].split(self._per_step)
                self._cells[rows[places]] = to_host(joined(map(self._cell_of, parts), len(places)))
            return
        self.points.index_copy_(0, index, torch.nn.functional.pad(points, (1, 0), value=1.0))
        self.halves[index] = (points.square() @ self._leading - (self._slack * norms + 1e-30)[:, None]) / 2

    def targets(self, rows: Tensor, stage: int) -> Tensor:
        return self.points[:, : self.projection.widths[stage]].index_select(0, rows)

    def queries(self, rows: Tensor, stage: int) -> Tensor:
        points = self.targets(rows, stage)
        points[:, 0] = -self.halves[rows, stage]
        return points
