"""What an algorithm may ask about distances."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from gist_select._checks import NO_ROWS
from gist_select._device import require_memory, to_device, to_host
from gist_select._progress import Monitor
from gist_select._result import Guarantee
from gist_select._typing import Array
from gist_select.spaces._workspace import Workspace, retried_smaller

WORKING_MEMORY = 32 * 10**6
BYTES_PER_ROW = 96  # Orders, weights, bounds and masks that every algorithm keeps.
BYTES_PER_PAIR = 1024  # Of the budget, for each pair of a list that is held whole, with its copies and sorts.


class Pairs(NamedTuple):
    """Positions in a list of rows and in a list of targets, with bounds on their distance."""

    row: Array
    target: Array
    low: Array
    high: Array

    def where(self, keep: Array) -> "Pairs":
        return Pairs(*(column[keep] for column in self))

    @staticmethod
    def join(chunks: Iterable["Pairs"]) -> "Pairs":
        empty = Pairs(NO_ROWS, NO_ROWS, np.empty(0), np.empty(0))
        return Pairs(*(np.concatenate(columns) for columns in zip(empty, *chunks, strict=True)))


class Diameter(NamedTuple):
    """The largest distance found, its rows, and a bound on the true one."""

    value: float
    pair: tuple[int, int]
    upper_bound: float

    @property
    def exact(self) -> bool:
        return self.value == self.upper_bound


class Space(ABC):
    """Symmetric distances between `size` rows. Arguments and results are on the host, in float64."""

    route = "exact"
    unit = 1.0  # Tiles on the device count in this unit, so that float32 cannot overflow.
    ceiling = np.inf  # The distance of every pair that `close_pairs` cannot list.
    bounds_are_cheap = True  # Whether `nearest_bound` is quicker than `nearest_within`.
    filter_radius = np.inf  # Beyond this radius `close_pairs` is slow, and `likely_pairs` helps.

    def __init__(self, size: int, device: torch.device, memory: int) -> None:
        require_memory(WORKING_MEMORY + BYTES_PER_ROW * size, memory, f"a pool of {size:,} rows")
        self.size, self.device, self.memory = size, device, memory
        self.workspace = Workspace(device, memory)

    @property
    def tile(self) -> int:
        return self.workspace.tile

    def watch(self, monitor: Monitor) -> None:
        """From now on, every long loop of this space shows its progress there."""
        self.workspace.monitor = monitor

    @abstractmethod
    def paired(self, rows: Array, others: Array) -> Array:
        """The distance from each of `rows` to the same place in `others`. This decides close calls."""

    @abstractmethod
    def block(self, rows: Array, targets: Array) -> torch.Tensor:
        """(rows, targets) float64 distances on the device, right to twelve digits."""

    @abstractmethod
    def diameter(self, mode: str = "auto") -> Diameter: ...

    @abstractmethod
    def metric_guarantee(self, ratio: float, source: str) -> Guarantee:
        """A ratio that needs the triangle inequality, if this space has it."""

    @abstractmethod
    def fingerprint(self) -> str: ...

    def prepare(self, picks: int, radius: float = np.inf) -> None:  # noqa: B027
        """A hint that many `close_pairs` calls against about `picks` targets follow, out to about `radius`."""

    def blocks(self, rows: Array, targets: Array) -> Iterator[tuple[slice, slice, torch.Tensor]]:
        most = 4 * self.tile // getattr(self, "dimensions", 1)  # Very wide rows outweigh their block.
        width = max(1, min(len(targets), 2 * int(self.tile**0.5), most))
        for across in self.workspace.steps("Measuring", len(targets), width):
            for down in self.workspace.steps("Measuring", len(rows), min(self.tile // 2 // width, most)):
                yield down, across, self.block(rows[down], targets[across])

    @retried_smaller
    def matrix(self, rows: Array, targets: Array) -> Array:
        result = np.empty((len(rows), len(targets)))
        for down, across, block in self.blocks(rows, targets):
            result[down, across] = to_host(block)
        return result

    def full_matrix(self, job: str) -> Array:
        require_memory(16 * self.size**2, self.memory, f"{job} on {self.size:,} rows")
        rows = np.arange(self.size)
        matrix = self.matrix(rows, rows)
        return np.minimum(matrix, matrix.T)

    @retried_smaller
    def sums(self, rows: Array, targets: Array) -> Array:
        """Each row's summed distance to the targets."""
        totals = torch.zeros(len(rows), dtype=torch.float64, device=self.device)
        for down, _, block in self.blocks(rows, targets):
            totals[down] += block.sum(1)
        return to_host(totals)

    @retried_smaller
    def nearest(self, rows: Array, targets: Array) -> Array:
        """Each row's distance to its nearest target; infinite without targets."""
        best = torch.full((len(rows),), np.inf, dtype=torch.float64, device=self.device)
        for down, _, block in self.blocks(rows, targets):
            best[down] = torch.minimum(best[down], block.amin(1))
        return to_host(best)

    def nearest_bound(self, rows: Array, targets: Array) -> Array:
        """Quickly, at least each row's distance to its nearest target, and mostly near that."""
        return self.nearest(rows, targets)

    @retried_smaller
    def nearest_within(self, rows: Array, targets: Array, radii: Array) -> Array:
        """Each row's distance to its nearest target, or its radius (at most `ceiling`) if that is smaller."""
        best = radii.copy()
        for pairs in self.close_pairs(targets, rows, radii):
            np.minimum.at(best, pairs.target, pairs.high)
            self.refine(pairs, pairs.low < best[pairs.target], targets, rows)
            np.minimum.at(best, pairs.target, pairs.high)
        return best

    @retried_smaller
    def sums_bound(self, picks: Array) -> Array:
        """For every row of the space, at least its summed distance to the picks, and nearly that."""
        totals = torch.zeros(self.size, dtype=torch.float64, device=self.device)
        for some in self.workspace.steps("Measuring", len(picks), 256):
            for span, tile in self.tiles(picks[some], upper=True):
                totals[span] += tile.sum(0)
        return to_host(totals) * (self.unit * (1 + 2**-14))

    def sums_wobble(self, picks: Array) -> Array | None:
        """How far a row's summed distance to the first t of m picks can exceed t / m of its total, if known."""
        return None

    def tiles(self, picks: Array, *, upper: bool) -> Iterator[tuple[slice, torch.Tensor]]:
        """Quick (picks, span of all rows) distances in `unit`; never too low if `upper`. Free to overwrite."""
        for span in self.workspace.steps("Measuring", self.size, self.tile // len(picks)):
            yield span, self.block(picks, np.arange(span.start, span.stop)) / self.unit

    def close_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        """Chunks that hold every pair nearer than its target's radius, and maybe a few more."""
        limit = to_device(radii, self.device)
        for down, across, block in self.blocks(rows, targets):
            row, target = torch.nonzero(block < limit[across], as_tuple=True)
            found = to_host(torch.stack([row + down.start, target + across.start, block[row, target]]))
            yield Pairs(found[0].astype(np.int64), found[1].astype(np.int64), found[2], found[2].copy())

    def likely_pairs(self, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
        """Most of the close pairs at a small part of their cost, where the space can do that."""
        return iter(())

    @retried_smaller
    def conflicts(self, rows: Array, targets: Array, threshold: float) -> Pairs:
        """Exactly the pairs nearer than `threshold`."""
        pairs = Pairs.join(self.close_pairs(rows, targets, np.full(len(targets), threshold)))
        self.refine(pairs, pairs.high >= threshold, rows, targets)
        return pairs.where(pairs.high < threshold)

    @retried_smaller
    def pairs_among(self, rows: Array, radii: Array) -> Pairs | None:
        """The `close_pairs` of two different rows, sorted by row. None if the memory budget cannot hold them."""
        chunks, count = [], 0
        for pairs in self.close_pairs(rows, rows, radii):
            chunks.append(pairs.where((pairs.row != pairs.target) & (pairs.low < radii[pairs.target])))
            count += len(chunks[-1].row)
            if count > self.memory // BYTES_PER_PAIR:
                return None
        pairs = Pairs.join(chunks)
        return pairs.where(np.argsort(pairs.row))

    def refine(self, pairs: Pairs, doubtful: Array, rows: Array, targets: Array) -> None:
        """Replace the bounds of the doubtful pairs by their distance."""
        which = np.flatnonzero(doubtful & (pairs.low < pairs.high))
        if len(which):
            exact = self.paired(rows[pairs.row[which]], targets[pairs.target[which]])
            pairs.low[which] = pairs.high[which] = exact
