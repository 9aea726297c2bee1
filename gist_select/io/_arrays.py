"""Binary array files. Nothing in them is ever run, and big ones are mapped, not loaded."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gist_select._device import to_host
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.io import _limits

_OBJECTS = "holds Python objects, which are never unpickled: save plain arrays (text with dtype=str)"


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FormatError, PermissionError):
        raise
    except Exception as error:  # The libraries raise nearly anything on damaged files.
        reason = _OBJECTS if "weights_only" in str(error) else f"cannot be read: {' '.join(str(error).split())[:200]}"
        raise FormatError(f"{path} {reason}") from None


def _holds_objects(stream: Any, available: int, path: Path) -> bool:
    """Reads an .npy header, and refuses one that declares more than there is."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)
    size = math.prod(shape) * max(1, dtype.itemsize)
    if not dtype.hasobject and size > available - stream.tell():
        raise FormatError(f"{path} is truncated: its header declares shape {shape}, {size:,} bytes")
    return dtype.hasobject


def _named(name: str, array: Array) -> dict[str, Array]:
    return {field: array[field] for field in array.dtype.names} if array.dtype.names else {name: array}


def read_npy(path: Path) -> dict[str, Array]:
    with _reading(path), path.open("rb") as stream:
        if _holds_objects(stream, path.stat().st_size, path):
            raise FormatError(f"{path} {_OBJECTS}")
        return _named("array", np.load(path, mmap_mode="r", allow_pickle=False))


def read_npz(path: Path) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    with _reading(path), zipfile.ZipFile(path) as archive:
        _limits.check_archive(path)
        for member in archive.infolist():
            with archive.open(member) as stream:
                if _holds_objects(stream, member.file_size, path):
                    raise FormatError(f"{path}: {member.filename} {_OBJECTS}")
                stream.seek(0)
                arrays |= _named(
                    member.filename.removesuffix(".npy"), np.lib.format.read_array(stream, allow_pickle=False)
                )
    return arrays


def read_torch(path: Path) -> dict[str, Array]:
    with _reading(path):
        zipped = zipfile.is_zipfile(path)
        if zipped:
            _limits.check_archive(path)
        stored = torch.load(path, "cpu", weights_only=True, mmap=zipped)
        arrays = {}
        for name, value in (stored if isinstance(stored, dict) else {"array": stored}).items():
            if isinstance(value, list | tuple) and value and all(isinstance(item, str | int | float) for item in value):
                _limits.check_expansion(path, len(value) * max(len(str(item)) for item in value))
                arrays[str(name)] = np.array(value)
            elif isinstance(value, torch.Tensor):
                _limits.check_expansion(path, value.numel() * value.element_size())
                arrays[str(name)] = to_host(value)
        return arrays


def read_safetensors(path: Path) -> dict[str, Array]:
    from safetensors.torch import load_file

    with _reading(path):
        return {name: to_host(tensor) for name, tensor in load_file(path).items()}


ARRAY_READERS = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".pt": read_torch,
    ".pth": read_torch,
    ".safetensors": read_safetensors,
}
