"""Where a file is. Readers use a `File` only through its `name`, its `open("rb")` and the functions here."""

import glob
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from gist_select._atomic import PathLike, atomic_write
from gist_select._errors import FormatError

File = Path
Location = PathLike | File | Sequence[PathLike]


def is_url(text: object) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+]+://", str(text)))


def file_at(location: PathLike | File) -> File:
    """Name a file, without looking whether it exists."""
    return Path(os.path.expanduser(location))


def exists(location: PathLike | File) -> bool:
    return os.path.exists(file_at(location))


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


def local(file: File, cache: Path | None = None) -> Path:
    """Return a path on this machine, for a reader that must map the file."""
    return file


def matching(pattern: str) -> list[File]:
    """List the files that a glob matches."""
    return [Path(name) for name in glob.glob(str(file_at(pattern)), recursive=True) if os.path.isfile(name)]


def files_below(location: PathLike | File) -> list[File]:
    """List the files in a folder and in its folders."""
    return [path for path in file_at(location).rglob("*") if not path.is_dir()]


def upload(path: Path, url: str) -> None:
    """Copy a local file, or the content of a folder, to a URL."""
    for file in files_below(path) if path.is_dir() else [path]:
        target = file_at(url) / file.relative_to(path).as_posix() if path.is_dir() else file_at(url)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target)


def download(url: str, folder: Path) -> None:
    """Copy the file at a URL, or the content of the folder there, into a local folder."""
    root = file_at(url)
    for file in files_below(root) if root.is_dir() else [root]:
        _fetch(file, folder / (str(file).removeprefix(str(root)).lstrip("/\\") or file.name))


def _fetch(file: File, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with file.open("rb") as stream, atomic_write(path) as copy:
        shutil.copyfileobj(stream, copy, 2**22)
