"""Files that appear whole or not at all, and carry a format number."""

import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gist_select._errors import FormatError
from gist_select._typing import Array

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"


class NewerFormatError(FormatError):
    """Not damage: the file must be left alone."""


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a hidden file that replaces `path` once it is complete, and keeps the permissions of what it replaces."""
    path = Path(path)
    partial = path.with_name(f"{_partial_prefix(path)}{uuid.uuid4().hex[:24]}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as stream:
            with suppress(OSError):  # There is no earlier file, or the file system has no permissions.
                shutil.copymode(path, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        if isinstance(error, ConnectionError):  # From an input.
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(path: Path) -> None:
    """Remove what killed writers of this path left beside it. Nobody else may be writing it."""
    for leftover in path.parent.glob(f"{_partial_prefix(path)}*{PARTIAL_SUFFIX}"):
        with suppress(OSError):
            leftover.unlink()


def _partial_prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):08x}"


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def check_format(found: object, known: int, path: PathLike) -> None:
    if not isinstance(found, int) or found < 1:
        raise FormatError(f"{path} has no format number: gist_select did not write it")
    if found > known:
        raise NewerFormatError(f"{path} has format {found}, and this release reads up to {known}: upgrade gist_select")


def save_arrays(path: PathLike, version: int, arrays: Mapping[str, Any]) -> None:
    if pickled := [name for name, values in arrays.items() if np.asarray(values).dtype.hasobject]:
        raise TypeError(f"{pickled[0]} holds Python objects, which would be pickled")
    with atomic_write(path) as stream:
        np.savez(stream, format=version, **arrays)


def load_arrays(path: PathLike, version: int) -> dict[str, Array]:
    """Read what `save_arrays` wrote. The archive's checksums catch truncation and damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > os.path.getsize(path):
                raise ValueError("it declares more data than it holds")
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    except FileNotFoundError:
        raise FormatError(f"{path} does not exist") from None
    except Exception as error:  # A damaged archive can fail in any layer of zipfile or NumPy.
        raise FormatError(f"{path} is damaged: {error}") from None
    arrays.pop("allow_pickle", None)  # Earlier releases left it there under NumPy 2.0 and 2.1.
    found = arrays.pop("format", np.empty(0))
    check_format(found.item() if found.size == 1 else None, version, path)
    return arrays
