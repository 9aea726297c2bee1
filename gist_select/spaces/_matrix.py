"""Distances given as a square matrix."""

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import to_device, to_host
from gist_select._errors import InputError
from gist_select._result import Guarantee
from gist_select._typing import Array, compiled
from gist_select.spaces._sketch import sample_rows
from gist_select.spaces._source import RowReader, Shards, SparseRows
from gist_select.spaces._space import Diameter, Space

TOLERANCE = 1e-5  # Share of the largest entry that float32 arithmetic may have left behind.
TRIANGLE_ROWS = 1000


@compiled
def obeys_triangle(matrix: Array, pivots: Array, tolerance: float) -> bool:
    """Whether no detour through one of the pivots is shorter than the direct way."""
    for row in range(len(matrix)):
        direct = matrix[row]
        for pivot in pivots:
            onward, first = matrix[pivot], direct[pivot] + tolerance
            shortcuts = 0
            for column in range(len(direct)):
                shortcuts += first + onward[column] < direct[column]
            if shortcuts:
                return False
    return True


def require_square(source: RowReader) -> None:
    if isinstance(source.data, SparseRows):
        raise InputError(f"{source.name} must be a dense matrix of distances: a sparse one's gaps would count as 0")
    if source.rows != source.columns:
        raise InputError(f"{source.name} must be a square matrix of distances, not {source.rows} x {source.columns}")


class MatrixSpace(Space):
    """Where rounding made the two triangles differ, the smaller entry counts.

    The diagonal counts as 0, and so does an entry that rounding made negative.
    """

    def __init__(self, source: RowReader, device: torch.device, memory: int) -> None:
        require_square(source)
        super().__init__(source.rows, device, memory)
        self.source = RowReader(np.asarray(source.data), source.name) if isinstance(source.data, Shards) else source
        self._symmetric = True
        largest = self._check_entries()
        self._check_shape(largest)
        self.unit = largest or 1.0
        self._diameter: Diameter | None = None

    def _check_entries(self) -> float:
        largest = 0.0
        for piece in self.source.pieces(self.tile):
            values = to_host(self.source.take(piece))
            _checks.refuse(~np.isfinite(values), values, self.source.name, "be finite", piece.start)
            largest = max(largest, float(values.max()))
        return largest

    def _check_shape(self, largest: float) -> None:
        rows, name = np.arange(self.size), self.source.name
        for piece in self.source.pieces(self.tile // 2):
            given = self.source.take(piece)
            forward = to_host(given).astype(np.float64)
            rounding = max(TOLERANCE, 2 * torch.finfo(given.dtype).eps) if given.is_floating_point() else 0
            _checks.refuse(forward < -rounding * largest, forward, name, "hold no negative distance", piece.start)
            backward = to_host(self.source.data[:, piece]).T
            gap = np.abs(forward - backward)
            if gap.max() > TOLERANCE * largest:
                row, column = np.argwhere(gap > TOLERANCE * largest)[0]
                raise InputError(
                    f"{name} is not symmetric: row {row + piece.start}, column {column} holds {forward[row, column]}"
                    f" and its mirror {backward[row, column]}. For directed distances use asymmetric_max_min"
                )
            self._symmetric &= gap.max() == 0
            diagonal = forward[np.arange(len(forward)), rows[piece]]
            rule = "have zeros on its diagonal (distances, not similarities)"
            _checks.refuse(diagonal > 0.05 * largest, diagonal, name, rule, piece.start)

    def _entries(self, rows: Array, columns: Array) -> torch.Tensor:
        """Distances at the broadcast positions."""
        data = self.source.data
        first, second = to_device(rows, self.device), to_device(columns, self.device)

        def read(down: Array, across: Array) -> torch.Tensor:
            if isinstance(data, torch.Tensor):
                values = data[to_device(down, data.device), to_device(across, data.device)]
                return values.to(self.device, torch.float64)
            return to_device(data[down, across].astype(np.float64), self.device)

        values = read(rows, columns)
        if not self._symmetric:
            values = torch.minimum(values, read(columns, rows))
        return values.clamp_min_(0).masked_fill_(first == second, 0)

    def paired(self, rows: Array, others: Array) -> Array:
        return to_host(self._entries(rows, others))

    def block(self, rows: Array, targets: Array) -> torch.Tensor:
        return self._entries(rows[:, None], targets[None, :])

    def diameter(self, mode: str = "auto") -> Diameter:
        if self._diameter is None:
            rows = np.arange(self.size)
            best = (0.0, 0, min(1, self.size - 1))
            for piece in self.source.pieces(self.tile // 2):
                block = self.matrix(rows[piece], rows)
                row, column = divmod(int(block.argmax()), self.size)
                if block[row, column] > best[0]:
                    best = (float(block[row, column]), row + piece.start, column)
            self._diameter = Diameter(best[0], best[1:], best[0])
        return self._diameter

    def metric_guarantee(self, ratio: float, source: str) -> Guarantee:
        rows = sample_rows(self.size, TRIANGLE_ROWS)
        if not obeys_triangle(self.matrix(rows, rows), np.arange(len(rows)), TOLERANCE * self.unit):
            return Guarantee(None, "the matrix breaks the triangle inequality")
        if len(rows) < self.size:
            source += f", if the matrix is a metric (checked on {len(rows):,} of its rows)"
        return Guarantee(ratio, source)

    def fingerprint(self) -> str:
        return f"precomputed-{self.source.fingerprint()}"
