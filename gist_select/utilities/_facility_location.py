"""Facility location: how well the picks stand in for every row."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gist_select import _checks
from gist_select._device import to_device, to_host
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.spaces._graph import GraphSpace
from gist_select.spaces._space import Space
from gist_select.utilities._coverage import BestOffers
from gist_select.utilities._utility import Utility

FLOAT64_ROWS = 2048
FEWEST_DENSE_PICKS = 32


class NeedsPoints(Utility):
    """A utility that is defined by the points of the selector that it is given to."""

    def gains(self, rows: Array) -> Array:
        raise InputError(f"{type(self).__name__} has no gains until a selector gives it points")

    def commit(self, row: int) -> None:
        self.gains(np.array([row]))


class FacilityLocation(NeedsPoints):
    """The sum, over all rows, of the row's weight times its similarity to the nearest pick.

    Similarity is `max(0, 1 - distance / radius)`. On a neighbour graph only edges count.

    Args:
        weights: one non-negative weight a row, such as its score. Default 1.
        radius: the distance at which similarity ends. Default the diameter.
    """

    monotone = True

    def __init__(self, weights: Any = None, *, radius: float | None = None) -> None:
        self._weights = None if weights is None else _checks.vector(weights, "weights")
        self._radius = None if radius is None else _checks.number(radius, "radius", strict=True)

    def _bound(self, space: Space) -> Utility:
        weights = np.ones(space.size) if self._weights is None else self._weights
        _checks.same_length(len(weights), "weights", space.size)
        radius = self._radius or space.diameter().value or 1.0
        if isinstance(space, GraphSpace):
            offers = sparse.csr_array(space.similarities(radius) + sparse.eye_array(space.size))
            offers.data *= weights[offers.indices]
            return BestOffers(offers)
        return _DenseFacilities(_Offers(space, weights, radius))


class _Offers:
    """Weighted similarities in rows, from a stored matrix if it fits half the budget, else recomputed."""

    def __init__(self, space: Space, weights: Array, radius: float) -> None:
        self.space, self.weights, self.radius = space, weights, radius
        self.dtype = torch.float64 if space.size <= FLOAT64_ROWS else torch.float32
        self.scale = float(weights.max()) or 1.0
        self._weights = to_device(weights / self.scale, space.device, self.dtype)
        self.stored: Tensor | None = None
        if space.size**2 * self.dtype.itemsize <= space.memory // 2:
            stored = torch.empty((space.size, space.size), dtype=self.dtype, device=space.device)
            for span in space.workspace.steps("Similarities", space.size, 256):
                self._compute(np.arange(span.start, span.stop), stored[span])
            self.stored = stored

    def _compute(self, rows: Array, out: Tensor) -> Tensor:
        space = self.space
        if self.dtype == torch.float64:
            out[:] = space.block(rows, np.arange(space.size)) / -self.radius
        else:
            for span, tile in space.tiles(rows, upper=False):
                torch.mul(tile, -space.unit / self.radius, out=out[:, span])
        return out.add_(1).clamp_min_(0).mul_(self._weights)

    def pieces(self, rows: Array) -> Iterator[Tensor]:
        """(some of the rows, all rows) offers in one buffer, which the caller may overwrite."""
        space = self.space
        height = max(1, (space.tile // 8 if self.stored is not None else 4 * space.tile) // space.size)
        buffer = self._weights.new_empty((min(height, len(rows)), space.size))
        for span in space.workspace.steps("Similarities", len(rows), height):
            out = buffer[: span.stop - span.start]
            if self.stored is None:
                yield self._compute(rows[span], out)
            else:
                yield torch.index_select(self.stored, 0, to_device(rows[span], space.device), out=out)

    def above(self, best: Tensor, rows: Array) -> sparse.csr_array | None:
        """The offers of these rows that still beat `best`, or None if there are too many to store."""
        size, done = self.space.size, 0
        starts = np.zeros(size + 1, np.int64)
        # Pages that are never written cost nothing, and growing lists would fragment the heap.
        room = min(self.space.memory // 32, size * len(rows))
        columns, values, count = np.empty(room, np.int32), np.empty(room, to_host(best[:0]).dtype), 0
        for piece in self.pieces(rows):
            places = torch.nonzero((piece > best).view(-1))[:, 0]
            if count + len(places) > room:
                return None
            found = slice(count, count + len(places))
            values[found] = to_host(piece.view(-1)[places])
            row, columns[found] = np.divmod(to_host(places), size)
            starts[1 + rows[done : done + len(piece)]] = np.bincount(row, minlength=len(piece))
            done, count = done + len(piece), found.stop
        return sparse.csr_array(
            (values[:count], columns[:count], starts.cumsum().astype(np.int32 if count < 2**31 else np.int64)),
            (size, size),
        )


class _DenseFacilities(Utility):
    """Starts on the device. Once most offers are beaten, the rest move to a sparse matrix on the host."""

    monotone = True

    def __init__(self, offers: _Offers) -> None:
        self._offers = offers
        self._rows: list[int] = []
        self._best = torch.zeros(offers.space.size, dtype=offers.dtype, device=offers.space.device)
        self._covered = 0
        self._candidates = np.ones(offers.space.size, bool)
        self._sparse: BestOffers | None = None
        # After m picks, about 2 n^2 / m offers are left.
        self._switch_at = max(FEWEST_DENSE_PICKS, 128 * offers.space.size**2 // offers.space.memory)

    @property
    def batch(self) -> int:  # type: ignore[override]
        return self._sparse.batch if self._sparse else 128

    def gains(self, rows: Array) -> Array:
        if self._sparse is None:
            self._catch_up()
        if self._sparse is not None:
            return self._sparse.gains(rows) * self._offers.scale
        gains = [piece.sub_(self._best).clamp_min_(0).sum(1) for piece in self._offers.pieces(rows)]
        return to_host(torch.cat([self._best[:0], *gains])).astype(np.float64) * self._offers.scale

    def _catch_up(self) -> None:
        """Apply the commits since the last gains in one batch."""
        if self._covered == len(self._rows):
            return
        for piece in self._offers.pieces(np.array(self._rows[self._covered :])):
            self._best = torch.maximum(self._best, piece.amax(0))
        self._covered = len(self._rows)
        if self._covered >= self._switch_at:
            remaining = self._offers.above(self._best, np.flatnonzero(self._candidates))
            self._sparse = None if remaining is None else BestOffers(remaining, to_host(self._best).copy())
            self._switch_at = 2 * self._covered

    def commit(self, row: int) -> None:
        self._rows.append(row)
        if self._sparse is not None:
            self._sparse.commit(row)

    def _restrict(self, candidates: Array) -> None:
        self._candidates = candidates

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._rows, twin._sparse = list(self._rows), self._sparse and self._sparse.copy()
        return twin

    def value(self, rows: Any) -> float:
        return self._total(self._rows + np.asarray(rows, np.int64).tolist()) - self._total(self._rows)

    def _total(self, rows: list[int]) -> float:
        offers = self._offers
        nearest = offers.space.nearest(np.arange(offers.space.size), np.array(rows, np.int64))
        return float(offers.weights @ np.maximum(1 - nearest / offers.radius, 0))
