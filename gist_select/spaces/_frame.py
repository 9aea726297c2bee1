"""Coordinates in which float32 products are accurate: centred, and scaled to about one."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import to_device, to_host
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.spaces._source import RowReader

_FITS_FLOAT32 = (torch.float16, torch.bfloat16, torch.float32, torch.int8, torch.uint8, torch.int16, torch.bool)


@dataclass(frozen=True)
class Frame:
    """The centre is a median and the scale a power of two, so integer data stays exact."""

    cosine: bool
    centre: Array
    scale: float
    _centres: dict[tuple[torch.device, torch.dtype], torch.Tensor] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[type, tuple[bool, Array, float]]:
        return Frame, (self.cosine, self.centre, self.scale)  # A worker may lack the caller's device.

    @staticmethod
    def fit(source: RowReader, cosine: bool) -> "Frame":
        rows = np.unique(np.linspace(0, source.rows - 1, 255).astype(np.int64))
        sample = _directions(source.take(rows)) if cosine else source.take(rows).double()
        values = np.nan_to_num(to_host(sample), posinf=0, neginf=0)
        centre = np.sort(values, axis=0)[len(values) // 2]
        return Frame(cosine, centre, _scale_for(np.abs(values - centre).max()))

    def rescaled(self, source: RowReader) -> "Frame":
        """Fit the scale to every row. Raises for the first row that no scale can save."""
        extent = 0.0
        for piece in source.pieces():
            values = to_host(source.take(piece)).astype(np.float64)
            _checks.refuse(~np.isfinite(values), values, source.name, "be finite", piece.start)
            if self.cosine and not values.any(axis=1).all():
                row = piece.start + int(values.any(axis=1).argmin())
                raise InputError(f"{source.name} row {row} is a zero vector, which has no cosine distance")
            if self.cosine:
                values = to_host(_directions(torch.from_numpy(values)))
            _checks.refuse(np.abs(values) > 1e300, values, source.name, "be below 1e300", piece.start)
            extent = max(extent, np.abs(values - self.centre).max())
        return Frame(self.cosine, self.centre, _scale_for(extent))

    @property
    def unit(self) -> float:
        """What `finish` must be multiplied by to give a distance."""
        return 0.5 / self.scale**2 if self.cosine else 1 / self.scale

    def place(self, raw: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """A new tensor of the rows in this frame."""
        narrow = dtype == torch.float32 and raw.dtype in _FITS_FLOAT32 and 1e-30 < self.scale < 1e30
        values = _directions(raw) if self.cosine else raw.to(torch.float32 if narrow else torch.float64, copy=True)
        values -= self._centre_like(values)
        return (values if self.scale == 1 else values.mul_(self.scale)).to(dtype)

    def _centre_like(self, values: torch.Tensor) -> torch.Tensor:
        key = values.device, values.dtype
        if key not in self._centres:
            self._centres[key] = to_device(self.centre, *key)
        return self._centres[key]

    def squared_gap(self, raw: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
        """Squared distances of matching rows by float64 subtraction, which does not cancel."""
        first = _directions(raw) if self.cosine else raw.to(torch.float64, copy=True)
        gap = first.sub_(_directions(other) if self.cosine else other.double())
        return (gap if self.scale == 1 else gap.mul_(self.scale)).square_().sum(1)

    def finish(self, squared: torch.Tensor) -> torch.Tensor:
        """Squared distances to distances in `unit`, in place."""
        return squared if self.cosine else squared.sqrt_()

    def distance(self, squared: Array) -> Array:
        squared = np.maximum(squared, 0, dtype=np.float64)
        return (squared if self.cosine else np.sqrt(squared)) * self.unit

    def squared(self, distance: Array) -> Array:
        with np.errstate(over="ignore"):
            return distance / self.unit if self.cosine else (distance / self.unit) ** 2


def _directions(raw: torch.Tensor) -> torch.Tensor:
    values = raw.to(torch.float64, copy=True)
    if raw.dtype == torch.float64:  # Its squares could leave the range of float64.
        values /= values.abs().amax(1, keepdim=True)
    return values.div_(torch.linalg.vector_norm(values, dim=1, keepdim=True))


def _scale_for(extent: float) -> float:
    if extent == 0 or 2**-10 < extent < 2**10:
        return 1.0
    return math.ldexp(1.0, max(-1000, min(1000, -math.frexp(extent)[1])))
