"""The rows as vectors of modest width, fetched piece by piece, and their split into cells of similar rows."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gist_select._device import each_to_host, require_memory, to_device
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import principal_basis, sample_rows
from gist_select.spaces._source import joined, spans
from gist_select.spaces._space import BYTES_PER_ROW, WORKING_MEMORY, Space

WIDTH = 384  # Wider rows are projected onto this many principal directions.
OUTLINE_WIDTH = 32
CELL_ROWS = 1024
PIECE_ELEMENTS = 2**20
LARGEST_STRETCH = 16


@dataclass(frozen=True)
class Features:
    """`squared` turns a distance of the space into a squared distance between these vectors.

    Pieces are `stretch` times as long as on a CPU, since each costs a GPU many launches and a wait.
    """

    size: int
    width: int
    device: torch.device
    fetch: Callable[[Array], Tensor]
    squared: Callable[[float], float]
    stretch: int = 1

    def pieces(self, rows: Array, columns: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """The vectors, in pieces short enough for a table of that many `columns` beside each."""
        for span in spans(len(rows), self.stretch * min(CELL_ROWS, PIECE_ELEMENTS // max(1, columns))):
            yield span, self.fetch(rows[span])

    def summands(self, rows: Array, columns: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Cut the vectors into pieces of one length on every device, since a float32 sum depends on the cuts."""
        return replace(self, stretch=1).pieces(rows, columns)


def features_of(space: Space) -> Features:
    if not isinstance(space, EmbeddingSpace):
        return _from_landmarks(space)

    def squared(distance: float) -> float:
        return float(space.frame.squared(np.array(distance)))

    stretch = int(np.clip(space.workspace.tile // (4 * PIECE_ELEMENTS), 1, LARGEST_STRETCH))
    if space.dimensions <= WIDTH:
        return Features(space.size, space.dimensions, space.device, space.vectors, squared, stretch)
    sample = sample_rows(space.size, int(np.clip(2**23 // space.dimensions, WIDTH, 4096)))
    basis = principal_basis(space.vectors(sample), WIDTH)

    def projected(rows: Array) -> Tensor:
        parts = spans(len(rows), 2 * stretch * PIECE_ELEMENTS // space.dimensions)
        return joined((space.vectors(rows[part]) @ basis for part in parts), len(rows))

    return _kept(Features(space.size, basis.shape[1], space.device, projected, squared, stretch), space)


def _kept(features: Features, space: Space) -> Features:
    """Computed once and held on the device, if that takes at most half of the memory."""
    if 4 * features.size * features.width > space.memory // 2:
        return features
    try:
        held = torch.empty((features.size, features.width), dtype=torch.float32, device=features.device)
    except torch.OutOfMemoryError:
        return features
    with space.workspace.monitor.task("Projecting", features.size) as advance:
        for span, vectors in features.pieces(np.arange(features.size)):
            held[span] = vectors
            advance(span.stop)
    return replace(features, fetch=lambda rows: held.index_select(0, to_device(rows, features.device)))


def _from_landmarks(space: Space) -> Features:
    """Classical scaling: vectors that have the given distances to a sample of the rows, as far as any can."""
    landmarks, unit = sample_rows(space.size, WIDTH), space.diameter().value or 1.0
    squares = (space.matrix(landmarks, landmarks) / unit) ** 2
    means = squares.mean(0)
    values, directions = np.linalg.eigh((means + means[:, None] - squares - means.mean()) / 2)
    kept = values >= 1e-6 * values[-1]
    basis = to_device(directions[:, kept] / np.sqrt(np.maximum(values[kept], 1e-12)), space.device)
    offsets = to_device(means, space.device)

    def fetch(rows: Array) -> Tensor:
        return ((offsets - (space.block(rows, landmarks) / unit).square()) @ basis / 2).float()

    return _kept(Features(space.size, basis.shape[1], space.device, fetch, lambda gap: (gap / unit) ** 2), space)


def squared_distances(vectors: Tensor) -> Tensor:
    """(rows, rows), for the rows of one cell."""
    vectors = vectors - vectors.mean(0)
    norms = vectors.square().sum(1)
    return torch.add(norms[:, None], norms).addmm_(vectors, vectors.T, alpha=-2).clamp_min_(0).fill_diagonal_(0)


class Splitter:
    """Halves a group of rows again and again, by 2-means on their leading principal directions."""

    def __init__(self, features: Features, memory: int, rng: np.random.Generator, monitor: Monitor) -> None:
        size, width = features.size, min(OUTLINE_WIDTH, features.width)
        needed = WORKING_MEMORY + size * (BYTES_PER_ROW + 4 * width)
        require_memory(needed, memory, f"splitting {size:,} rows into cells")
        self.rng, self.outline = rng, np.empty((size, width), np.float32)
        basis = principal_basis(features.fetch(sample_rows(size, 4096)), width)
        with monitor.task("Splitting", size) as advance:
            for span, part in each_to_host(
                (span, vectors @ basis) for span, vectors in features.pieces(np.arange(size))
            ):
                self.outline[span] = part
                advance(span.stop)

    def seeded(self, rng: np.random.Generator) -> "Splitter":
        other = copy.copy(self)
        other.rng = rng
        return other

    def cells(self, rows: Array, most: int = CELL_ROWS) -> list[Array]:
        if len(rows) <= max(most, 4):
            return [rows]
        sample = self.rng.choice(rows, min(len(rows), CELL_ROWS), replace=False)
        direction, middle = self._boundary(self.outline[sample])
        along = np.concatenate([self.outline[rows[span]] @ direction for span in spans(len(rows), 2**15)])
        # A few outliers must not become one of the halves.
        cut = np.clip((along < middle).sum(), len(rows) // 5, len(rows) - len(rows) // 5)
        halves = np.split(rows[np.argsort(along, kind="stable")], [cut])
        return [cell for half in halves for cell in self.cells(np.sort(half), most)]

    @staticmethod
    def _boundary(sample: Array) -> tuple[Array, float]:
        first, second = sample[:2]
        for _ in range(6):
            beyond = sample @ (second - first) > (first + second) @ (second - first) / 2
            if 0 < beyond.sum() < len(sample):
                first, second = sample[~beyond].mean(0), sample[beyond].mean(0)
        return second - first, float((first + second) @ (second - first) / 2)
