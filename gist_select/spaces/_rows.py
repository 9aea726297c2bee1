"""Embeddings in their frame, held on the device or streamed from their source."""

import numpy as np
import torch
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.spaces import _kernels
from gist_select.spaces._frame import Frame
from gist_select.spaces._source import Rows, Source, spans
from gist_select.spaces._workspace import Workspace


class FramedRows:
    """`norms` are squared. A float32 squared distance is off by at most the `slack` of its two rows."""

    def __init__(self, source: Source, cosine: bool, workspace: Workspace, frame: Frame | None = None) -> None:
        self.source, self.workspace = source, workspace
        self.size, self.dimensions = source.rows, source.columns
        self.frame = frame or Frame.fit(source, cosine)
        norms = self._load()
        if frame is None and not 1e-20 < norms.max() < 1e30:  # Also true for NaN.
            self.frame = self.frame.rescaled(source)
            norms = self._load()
        self.norms, self.largest_norm = norms, float(norms.max())
        self.slack = _kernels.rounding_factor(self.dimensions) * norms + 1e-36
        self.lower_norms = norms - self.slack
        self._norms, self._lower, self._upper = (
            to_device(values, workspace.device, torch.float32)
            for values in (norms, self.lower_norms, norms + self.slack)
        )

    def _load(self) -> Array:
        """Squared norms in the frame. Keeps the placed rows on the device if they fit a third of the budget."""
        device = self.workspace.device
        self.resident: Tensor | None = None
        if 4 * self.size * self.dimensions <= self.workspace.memory // 3:
            try:
                self.resident = torch.empty((self.size, self.dimensions), dtype=torch.float32, device=device)
            except torch.OutOfMemoryError:
                self.resident = None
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

    def raw(self, rows: Rows) -> Tensor:
        return self.source.take(rows).to(self.workspace.device)

    def placed(self, rows: Rows, dtype: torch.dtype) -> Tensor:
        return self.frame.place(self.raw(rows), dtype)

    def vectors(self, rows: Rows) -> Tensor:
        """Float32 rows in the frame; possibly a view."""
        if self.resident is not None:
            return _taken(self.resident, rows)
        if isinstance(rows, slice) or len(rows) <= self.per_pass:
            return self.placed(rows, torch.float32)
        vectors = self._norms.new_empty((len(rows), self.dimensions))
        for span in spans(len(rows), self.per_pass):
            vectors[span] = self.placed(rows[span], torch.float32)
        return vectors

    def operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and squared norms."""
        return self.vectors(rows), _taken(self._norms, rows)

    def lower_operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and half norms whose product form is never above the true squared distance."""
        return self.vectors(rows), _taken(self._lower, rows) / 2

    def upper_operands(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Vectors and squared norms whose product form is never below it."""
        return self.vectors(rows), _taken(self._upper, rows)


def _taken(values: Tensor, rows: Rows) -> Tensor:
    return values[rows] if isinstance(rows, slice) else values.index_select(0, to_device(rows, values.device))
