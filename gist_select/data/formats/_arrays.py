"""Binary array files. Nothing in them is ever run, and big ones are mapped, not loaded."""

import itertools
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from gist_select._device import to_host
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data import _limits
from gist_select.data._files import suffix_of
from gist_select.data._location import File, local
from gist_select.data._names import MATRICES, role_of
from gist_select.data._source import Record, Source
from gist_select.data._table import ReadOptions, Table
from gist_select.spaces._source import SparseRows, as_sparse

_OPEN_FILES = 128  # Half of the lowest usual limit.
OBJECTS = "holds Python objects, which are never unpickled: save plain arrays (text with dtype=str) or tensors"
_NUMPY = (
    "holds NumPy values, which PyTorch stores as Python objects that are never unpickled:"
    " convert them with torch.from_numpy or tolist() before torch.save, or use np.savez"
)


@dataclass
class _Member:
    """An array of an archive, which is unpacked only if it is used."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]

    @cached_property
    def array(self) -> Array:
        return self.load()


class ArraySource(Source):
    """Files of arrays. They hold values, but no records. Remote ones are downloaded to `cache`."""

    def __init__(self, location: str, files: list[File], options: ReadOptions, cache: Path | None) -> None:
        super().__init__(location, files, options)
        self.cache = cache

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        raise FormatError(f"{self.location} holds no records: use CSV, JSON Lines, JSON, Parquet, Arrow or .txt")

    def value_tables(self, role: str) -> list[Table]:
        def read(path: Path) -> dict[str, Any]:
            if (suffix := suffix_of(path)) == ".npy":
                return read_npy(path, len(self.files) <= _OPEN_FILES)
            if suffix == ".npz":
                return read_npz(path)
            return read_safetensors(path) if suffix == ".safetensors" else read_torch(path, role)

        return [ArrayTable(file, read(local(file, self.cache))) for file in self.files]


class ArrayTable(Table):
    """Named arrays as the columns of a table. They may differ in length."""

    def __init__(self, path: File, arrays: dict[str, Any]) -> None:
        arrays = {name: array for name, array in arrays.items() if array.shape}
        super().__init__(path, list(arrays), [], True)
        self.arrays = list(arrays.values())

    def rows(self, column: int) -> int:
        return int(self.arrays[column].shape[0])

    def title(self, column: int) -> str:
        return f"{self.names[column]} {self.arrays[column].shape}"

    def kind(self, column: int) -> str:
        array = self.arrays[column]
        if array.dtype.kind not in "fiub":
            return "text" if array.dtype.kind in "US" and math.prod(array.shape[1:]) == 1 else "other"
        return "list" if math.prod(array.shape[1:]) > 1 else "number"

    def array(self, column: int) -> Any:
        array = self.arrays[column]
        if array.dtype.hasobject:
            raise FormatError(f"{self.path}: {self.names[column]} {OBJECTS}")
        return array.array if isinstance(array, _Member) else array

    def head(self, column: int) -> list[Any]:
        return list(itertools.islice(self.cells(column), 200))

    def pieces(self, columns: list[int]) -> Iterator[list[Any]]:
        arrays = [self.array(column)[:].ravel() for column in columns]
        yield list(map(_cells, arrays))


def _cells(values: Array) -> pa.Array:
    if (
        values.dtype.kind == "f"
        and (np.isnan(values) | ((np.abs(values) < 2.0**53) & (values.round() == values))).all()
    ):
        return pa.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
    if values.dtype.kind == "U":
        return pa.array([cell.encode(errors="backslashreplace") for cell in values.tolist()], pa.binary())
    return pa.array(values.astype(float if values.dtype.kind == "f" else values.dtype.newbyteorder("=")))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FormatError, PermissionError):
        raise
    except Exception as error:  # The libraries raise nearly anything on damaged files.
        reason = f"cannot be read: {' '.join(str(error).split())[:200]}"
        if "weights_only" in str(error):
            reason = _NUMPY if "GLOBAL numpy." in str(error) else OBJECTS
        raise FormatError(f"{path} {reason}") from None


def _header(stream: Any, available: int, path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read an .npy header, and refuse one that declares more than there is."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    header = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)
    shape, _, dtype = header
    size = math.prod(shape) * max(1, dtype.itemsize)
    if not dtype.hasobject and size > available - stream.tell():
        raise FormatError(f"{path} is truncated: its header declares shape {shape}, {size:,} bytes")
    return header


def _named(name: str, array: Array) -> dict[str, Array]:
    return {field: array[field] for field in array.dtype.names} if array.dtype.names else {name: array}


def read_npy(path: Path, keep_open: bool = True) -> dict[str, Array]:
    """Map an array. With `keep_open` it is a memmap, which workers can open too, but which holds a descriptor."""
    with _reading(path), path.open("rb") as stream:
        shape, by_column, dtype = _header(stream, path.stat().st_size, path)
        if dtype.hasobject:
            raise FormatError(f"{path} {OBJECTS}")
        if keep_open:
            return _named("array", np.load(path, mmap_mode="r", allow_pickle=False))
        with pa.memory_map(str(path)) as mapped:
            values = np.frombuffer(mapped.read_buffer(), dtype, math.prod(shape), stream.tell())
        return _named("array", values.reshape(shape, order="F" if by_column else "C"))


def read_npz(path: Path) -> dict[str, Any]:
    def load(member: zipfile.ZipInfo) -> Array:
        with _reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    arrays: dict[str, Any] = {}
    with _reading(path), zipfile.ZipFile(path) as archive:
        _limits.check_archive(path)
        for member in archive.infolist():
            with archive.open(member) as stream:
                shape, _, dtype = _header(stream, member.file_size, path)
            name = member.filename.removesuffix(".npy")
            if dtype.names and not dtype.hasobject:
                arrays |= _named(name, load(member))
            else:
                arrays[name] = _Member(shape, dtype, partial(load, member))
        if {"format", "shape", "data"} <= set(arrays) and not arrays["format"].shape:
            from scipy.sparse import load_npz

            return {"array": _sparse(path, load_npz(path))}
    return arrays


def _sparse(path: Path, matrix: Any) -> SparseRows | None:
    _limits.check_expansion(path, 8 * sum(matrix.shape))
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy's loops trust the indices.
    return as_sparse(matrix)


def read_torch(path: Path, role: str) -> dict[str, Any]:
    with _reading(path), torch.sparse.check_sparse_tensor_invariants():
        zipped = zipfile.is_zipfile(path)
        if zipped:
            _limits.check_archive(path)
        parts = _parts(torch.load(path, "cpu", weights_only=True, mmap=zipped))
        batched = any(_is_list_of(part, torch.Tensor) and part[0].ndim > 1 for part in parts.values())
        arrays, size = {}, 0
        for name, part in parts.items():
            size += _size(part)
            _limits.check_expansion(path, size)
            arrays[name] = _array(path, part, role in MATRICES and role_of(name) in (*MATRICES, None) and not batched)
        return {name: array for name, array in arrays.items() if array is not None}


def _is_list_of(value: Any, kind: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(item, kind) for item in value)


def _parts(stored: Any) -> dict[str, Any]:
    """Name what was saved: a dict's entries, a tuple's members, or those of each batch in a list."""
    if isinstance(stored, dict):
        values = list(stored.values())
        if len(values) > 16 and _is_list_of(values, torch.Tensor) and len({row.shape for row in values}) == 1:
            return {"ids": list(stored), "array": [row.reshape(1, -1) for row in values]}  # A row for each id.
        if len(values) > 16 and _is_list_of(values, str | int | float):
            return {"ids": list(stored), "array": values}
        return {str(name): value for name, value in stored.items()}
    if _is_list_of(stored, dict):
        return {str(name): [batch[name] for batch in stored] for name in stored[0]}
    if _is_list_of(stored, list | tuple) and any(isinstance(item, torch.Tensor) for item in stored[0]):
        return {str(place): [batch[place] for batch in stored] for place in range(len(stored[0]))}
    alike = _is_list_of(stored, torch.Tensor) and len({tensor.shape[1:] for tensor in stored}) == 1
    pair = isinstance(stored, tuple) and len(stored) == 2  # Two things, not two batches.
    if isinstance(stored, list | tuple) and any(map(torch.is_tensor, stored)) and (pair or not alike):
        return {str(place): item for place, item in enumerate(stored)}
    return {"array": stored}


def _size(part: Any, depth: int = 0) -> int:
    """Bound the bytes of the array that a part becomes. Lists may repeat one item, and tensors one number."""
    if isinstance(part, torch.Tensor):
        return part.numel() * part.element_size() if part.layout == torch.strided else 0
    if isinstance(part, list | tuple) and depth < 2:
        return len(part) * max(
            (_size(item, depth + 1) for item in {id(item): item for item in part}.values()), default=0
        )
    return len(part) if isinstance(part, str) else 1


def _array(path: Path, part: Any, as_rows: bool) -> Any:
    """Make one array of a part. A list of vectors holds rows if `as_rows`, and else batches of one value a row."""
    if isinstance(part, torch.Tensor):
        return to_host(part) if part.layout == torch.strided else _sparse(path, part)
    if _is_list_of(part, torch.Tensor) and len({tensor.shape[1:] for tensor in part}) == 1:
        pieces = [to_host(tensor) for tensor in part]
        rows = pieces[0].ndim == 0 or (as_rows and pieces[0].ndim == 1 and len(set(map(len, pieces))) == 1)
        return np.stack(pieces) if rows else np.concatenate(pieces)
    if _is_list_of(part, list | tuple) and all(_is_list_of(item, str | int | float) for item in part):
        rows = as_rows and not isinstance(part[0][0], str) and len(set(map(len, part))) == 1
        return np.array(part if rows else list(itertools.chain(*part)))
    return np.array(part) if _is_list_of(part, str | int | float) else None


def read_safetensors(path: Path) -> dict[str, Array]:
    from safetensors.torch import load_file

    with _reading(path):
        return {name: to_host(tensor) for name, tensor in load_file(path).items()}
