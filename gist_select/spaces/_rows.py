"""Embeddings in their frame, held on the device or streamed from their source."""

from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from gist_select._device import Conveyor, same_device, to_device, to_host
from gist_select._typing import Array
from gist_select.kernels._choice import kernel_for
from gist_select.kernels._kernel import LEAST_WIDTH, MOST_WIDTH, Kernel, Operand, Rounded
from gist_select.spaces import _kernels
from gist_select.spaces._frame import Frame
from gist_select.spaces._source import RowReader, Rows, spans
from gist_select.spaces._workspace import Workspace

UPLOAD_SHARE = 0.6  # Of the device's budget.
KERNEL_WORK = 2**30  # Multiplications for all pairs of a pool.


class FramedRows:
    """`norms` are squared. A float32 squared distance is off by at most the `slack` of its two rows."""

    def __init__(self, source: RowReader, cosine: bool, workspace: Workspace, frame: Frame | None = None) -> None:
        self.source, self.workspace = source, workspace
        self.size, self.dimensions = source.rows, source.columns
        self.frame = frame or Frame.fit(source, cosine)
        self._conveyor = Conveyor(workspace.device)
        self._uploaded = self._upload()
        norms = self._load()
        if frame is None and not 1e-20 < norms.max() < 1e30:  # Also true for NaN.
            self.frame = self.frame.rescaled(source)
            norms = self._load()
        self.norms, self.largest_norm, self.typical_norm = norms, float(norms.max()), float(np.median(norms[::16]))
        self.slack = _kernels.rounding_factor(self.dimensions, workspace.device) * norms + 1e-36
        self.lower_norms = norms - self.slack
        self._norms, self._lower_halves, self._upper = (
            to_device(values, workspace.device, torch.float32)
            for values in (norms, self.lower_norms / 2, norms + self.slack)
        )

    def _upload(self) -> Tensor | None:
        """A copy on the device of rows that live elsewhere, in their own type, if it fits."""
        device, first = self.workspace.device, self.source.take(slice(0, 1))
        if device.type == "cpu" or same_device(first.device, device):
            return None
        if self.size * self.dimensions * first.dtype.itemsize > UPLOAD_SHARE * self.workspace.device_memory:
            return None
        uploaded = torch.empty((self.size, self.dimensions), dtype=first.dtype, device=device)
        for span in spans(self.size, self.per_pass):
            uploaded[span] = self._conveyor.carry(self.source.take(span))
        return uploaded

    @property
    def uploaded_bytes(self) -> int:
        return 0 if self._uploaded is None else self._uploaded.nbytes

    def release(self) -> None:
        """Stream the rows from now on, to make room on the device."""
        self._uploaded = None

    def _load(self) -> Array:
        """Squared norms in the frame. Keeps the placed rows on the device if all copies fit a third of the budget."""
        device = self.workspace.device
        self.resident: Tensor | None = None
        self._rounded: Rounded | None = None
        if 4 * self.size * self.dimensions + self.uploaded_bytes <= self.workspace.device_memory // 3:
            self.resident = torch.empty((self.size, self.dimensions), dtype=torch.float32, device=device)
        norms = torch.empty(self.size, dtype=torch.float32, device=device)
        for span in spans(self.size, self.per_pass):
            vectors = self.placed(span, torch.float32)
            if self.resident is not None:
                self.resident[span] = vectors
            norms[span] = vectors.square_().sum(1)
        return to_host(norms).astype(np.float64)

    @property
    def per_fetch(self) -> int:
        """The number of rows that fill a tile."""
        return max(1, self.workspace.tile // self.dimensions)

    @property
    def per_pass(self) -> int:
        """Rows at once in a step that does little with each, so that a CPU converts them within its cache."""
        return max(1, self.per_fetch // 4)

    def per_tile(self, height: int) -> int:
        """How many consecutive rows to compare with `height` others at once."""
        width = self.workspace.tile // height
        return width if self.resident is not None else min(width, self.per_fetch)

    def located(self, rows: Array) -> Array | Tensor:
        """Row numbers moved to where the rows are, so that many fetches share one upload."""
        return rows if self._uploaded is None else to_device(rows, self.workspace.device)

    def raw(self, rows: Rows | Tensor) -> Tensor:
        """Rows on the device, in their own type; possibly a view."""
        if self._uploaded is not None:
            return _taken(self._uploaded, rows)
        return self._conveyor.carry(self.source.take(cast(Rows, rows)))

    def placed(self, rows: Rows | Tensor, dtype: torch.dtype) -> Tensor:
        return self.frame.place(self.raw(rows), dtype)

    def vectors(self, rows: Rows | Tensor) -> Tensor:
        """Float32 rows in the frame; possibly a view."""
        if self.resident is not None:
            return _taken(self.resident, rows)
        if isinstance(rows, slice) or len(rows) <= self.per_pass:
            return self.placed(rows, torch.float32)
        vectors = self._norms.new_empty((len(rows), self.dimensions))
        for span in spans(len(rows), self.per_pass):
            vectors[span] = self.placed(rows[span], torch.float32)
        return vectors

    @cached_property
    def kernel(self) -> Kernel | None:
        """The 8-bit kernel, for a pool that is large enough to repay loading it."""
        fits = LEAST_WIDTH <= self.dimensions <= MOST_WIDTH and self.size**2 * self.dimensions >= KERNEL_WORK
        return kernel_for(self.workspace.device) if fits else None

    def rounded(self, kernel: Kernel, rows: Array) -> Operand:
        """Resident rows are rounded once, and read where they lie."""
        if self.resident is None:
            return kernel.operand(self.vectors(rows))
        if self._rounded is None:
            table = Rounded.empty(self.size, self.dimensions, self.workspace.device)
            for span in spans(self.size, 16 * self.per_fetch):
                kernel.round_into(table, np.arange(span.start, span.stop), self.resident[span])
            self._rounded = table
        return Operand(self._rounded, rows, self.resident)

    def operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and squared norms."""
        return self._with(self._norms, rows)

    def lower_operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and half norms whose product form is never above the true squared distance."""
        return self._with(self._lower_halves, rows)

    def upper_operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and squared norms whose product form is never below it."""
        return self._with(self._upper, rows)

    def _with(self, norms: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        index = rows if isinstance(rows, slice) else self.located(rows)
        return self.vectors(index), _taken(norms, index)


def _taken(values: Tensor, rows: Rows | Tensor) -> Tensor:
    if isinstance(rows, slice):
        return values[rows]
    return values.index_select(0, rows if isinstance(rows, Tensor) else to_device(rows, values.device))
