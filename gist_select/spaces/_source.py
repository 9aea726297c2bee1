"""The caller's rows, wherever they live, read in pieces and never written to."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import to_device, to_host, view_as_tensor
from gist_select._errors import InputError
from gist_select._typing import Array

Rows = Array | slice

_TORCH_TYPES = {np.dtype(name) for name in ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "?")}


def spans(length: int, step: int) -> Iterator[slice]:
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


class Shards:
    """Arrays, usually memmaps, that read as one tall array without being copied into one."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self.parts = list(parts)
        self.starts = np.cumsum([0] + [len(part) for part in parts])
        self.shape = (int(self.starts[-1]), *parts[0].shape[1:])
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*{part.dtype for part in parts})

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Rows) -> Array:
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.asarray(rows)
        owners = np.searchsorted(self.starts, rows, side="right") - 1
        result = np.empty((*rows.shape, *self.shape[1:]), self.dtype)
        for owner in np.unique(owners):
            mine = owners == owner
            result[mine] = self.parts[owner][rows[mine] - self.starts[owner]]
        return result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.concatenate(self.parts, dtype=dtype)


class Source:
    """A two-dimensional tensor, array, memmap or `Shards`."""

    def __init__(self, data: Any, name: str) -> None:
        if isinstance(data, torch.Tensor):
            if data.is_complex() or data.layout != torch.strided:
                raise InputError(f"{name} must be a dense tensor of real numbers, not {data.dtype}, {data.layout}")
            data = data.detach()
        elif not isinstance(data, Shards | np.memmap) or data.dtype.kind not in "fiub":
            data = _checks.numeric(data, name)
        if 0 in data.shape:
            raise InputError(f"{name} is empty: its shape is {tuple(data.shape)}")
        if data.ndim != 2:
            raise InputError(f"{name} must have two dimensions (rows, features), not shape {tuple(data.shape)}")
        self.name, self.original = name, data
        self.rows, self.columns = (int(size) for size in data.shape)
        self.data = view_as_tensor(data) if _shareable(data) else data

    def take(self, rows: Rows) -> torch.Tensor:
        """The rows in their own type and on their own device; possibly a view."""
        if isinstance(self.data, torch.Tensor):
            if isinstance(rows, slice):
                return self.data[rows]
            return self.data.index_select(0, to_device(rows, self.data.device))
        part = self.data[rows]
        native = part.dtype.newbyteorder("=")
        return view_as_tensor(np.ascontiguousarray(part, native if native in _TORCH_TYPES else np.float64))

    def pieces(self, elements: int = 2**21) -> Iterator[slice]:
        return spans(self.rows, elements // self.columns)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"{self.rows}x{self.columns}".encode())
        for piece in self.pieces():
            digest.update(np.ascontiguousarray(to_host(self.take(piece))).data)
        return digest.hexdigest()


def _shareable(data: Any) -> bool:
    if not isinstance(data, np.ndarray) or data.dtype not in _TORCH_TYPES or not data.flags.aligned:
        return False
    return all(stride >= 0 and stride % data.itemsize == 0 for stride in data.strides)
