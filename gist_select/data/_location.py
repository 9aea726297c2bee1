"""Where a file is. Readers use a `File` only through its `name`, its `open("rb")` and the functions here."""

import os
from pathlib import Path

from gist_select._atomic import PathLike
from gist_select._errors import FormatError

File = Path
Location = PathLike


def file_at(location: PathLike) -> File:
    """Name a file, without looking whether it exists."""
    return Path(os.path.expanduser(location))


def existing_file(location: PathLike | File) -> File:
    """Name a file, and refuse one that is missing or empty."""
    file = file_at(location)
    if not file.is_file():
        raise FormatError(f"{file} is a folder, not a file" if file.is_dir() else f"{file} does not exist")
    if size_of(file) == 0:
        raise FormatError(f"{file} is empty")
    return file


def size_of(file: File) -> int:
    return file.stat().st_size


def stamp_of(file: File) -> str:
    """Return a text that changes when the file does."""
    status = file.stat()
    return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}-{status.st_ino}"


def local(file: File) -> Path:
    """Return a path on this machine, for a reader that must map the file."""
    return file
