"""The caller's rows, wherever they live, read in pieces and never written to."""

import hashlib
import sys
from collections.abc import Iterable, Iterator, Sequence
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


def growing(length: int, first: int, factor: int = 4) -> Iterator[slice]:
    """Spans for a search whose radii shrink as it goes, so that each lists about as few pairs as the last."""
    start, stop = 0, first
    while start < length:
        yield slice(start, length if 4 * stop > 3 * length else stop)
        start, stop = length if 4 * stop > 3 * length else stop, factor * stop


def joined(parts: Iterable[torch.Tensor], length: int) -> torch.Tensor:
    """`torch.cat` for a long loop, whose parts have `length` rows in all. There is at least one part.

    A list of small results, each left among the large temporaries of its step, keeps the C allocator from using
    their space again. The process would then grow by a temporary in each step.
    """
    whole, start = None, 0
    for part in parts:
        if whole is None:
            whole = part.new_empty((length, *part.shape[1:]))
        whole[start : start + len(part)] = part
        start += len(part)
    assert whole is not None and start == length
    return whole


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
        by_owner = np.argsort(owners, kind="stable")
        found, firsts = np.unique(owners[by_owner], return_index=True)
        for owner, mine in zip(found, np.split(by_owner, firsts[1:]), strict=False):
            result[mine] = self.parts[owner][rows[mine] - self.starts[owner]]
        return result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.concatenate(self.parts, dtype=dtype)


class SparseRows:
    """A SciPy CSR matrix that reads as a dense one, a few rows at a time."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape, self.ndim, self.dtype = matrix, matrix.shape, matrix.ndim, matrix.dtype

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, rows: Rows) -> Array:
        return self.matrix[rows].toarray()


def as_sparse(data: Any) -> SparseRows | None:
    """For a sparse matrix of SciPy, PyTorch or pandas."""
    if isinstance(data, SparseRows):
        return data
    if isinstance(data, torch.Tensor):
        if data.layout == torch.strided or data.ndim != 2 or data.dense_dim():
            return None
        from scipy.sparse import csr_array

        entries = data.detach().cpu().to_sparse_coo().coalesce()
        values = to_host(entries.values())
        values = values.astype(np.float32) if values.dtype == np.float16 else values  # SciPy has no float16.
        return SparseRows(csr_array((values, tuple(to_host(entries.indices()))), tuple(data.shape)))
    if hasattr(data, "columns") and hasattr(getattr(data, "sparse", None), "to_coo"):
        return SparseRows(data.sparse.to_coo().tocsr()) if all(kind.fill_value == 0 for kind in data.dtypes) else None
    scipy_sparse = sys.modules.get("scipy.sparse")  # Whoever has such a matrix has paid for the import.
    return SparseRows(data.tocsr()) if scipy_sparse and scipy_sparse.issparse(data) and data.ndim == 2 else None


class RowReader:
    """A two-dimensional tensor, array, memmap, sparse matrix, column of vectors or `Shards`."""

    def __init__(self, data: Any, name: str) -> None:
        if (sparse := as_sparse(data)) is not None:
            data = sparse
            if data.dtype.kind not in "fiub":
                raise InputError(f"{name} must be an array of real numbers, not {data.dtype}")
        elif isinstance(data, torch.Tensor):
            if data.is_complex() or data.layout != torch.strided:
                raise InputError(f"{name} must be a matrix of real numbers, not {data.dtype}, {data.layout}")
            # Nothing here computes on other devices, and Apple's has no float64.
            data = data.detach() if data.device.type in ("cpu", "cuda") else data.detach().cpu()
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
