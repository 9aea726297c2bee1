"""Where a file is. Readers use a `File` only through its `name`, its `open("rb")` and the functions here."""

import glob
import hashlib
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from filelock import FileLock

from gist_select._atomic import PathLike, atomic_write
from gist_select._errors import FormatError
from gist_select.data._remote import RemoteFile

File = Path | RemoteFile
Location = PathLike | File | Sequence[PathLike]


def is_url(text: object) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+]+://", str(text)))


def file_at(location: PathLike | File) -> File:
    """Name a file, without looking whether it exists."""
    if isinstance(location, RemoteFile):
        return location
    if local_path := re.fullmatch(r"file://(?:localhost)?(?:/(?=[A-Za-z]:))?(.*)", text := os.fspath(location)):
        return Path(local_path[1] if os.path.exists(local_path[1]) else unquote(local_path[1]))
    return RemoteFile(text) if is_url(text) else Path(os.path.expanduser(text))


def exists(location: PathLike | File) -> bool:
    return file.exists() if isinstance(file := file_at(location), RemoteFile) else os.path.exists(file)


def existing_file(location: PathLike | File) -> File:
    """Name a file, and refuse one that is missing or empty."""
    file = file_at(location)
    if not file.is_file():
        raise FormatError(f"{file} is a folder, not a file" if file.is_dir() else f"{file} does not exist")
    if size_of(file) == 0:
        raise FormatError(f"{file} is empty")
    return file


def size_of(file: File) -> int:
    return file.size if isinstance(file, RemoteFile) else file.stat().st_size


def stamp_of(file: File) -> str:
    """Return a text that changes when the file does."""
    if isinstance(file, RemoteFile):
        return file.stamp
    status = file.stat()
    return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}-{status.st_ino}"


def local(file: File, cache: Path | None = None) -> Path:
    """Return a path on this machine, for a reader that must map the file. A remote file is downloaded once."""
    if isinstance(file, Path):
        return file
    cache = cache or Path(os.environ.get("GIST_SELECT_CACHE", "~/.cache/gist_select")).expanduser()
    place, version = (hashlib.sha256(text.encode()).hexdigest()[:24] for text in (file.url, file.stamp))
    path = cache / "downloads" / place / f"{version}{''.join(Path(file.name).suffixes[-2:])}"
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path.parent}.lock"):  # The jobs of a sweep download it once between them.
        if not path.exists():
            for earlier in path.parent.iterdir():  # Other versions, and what a killed download left.
                with suppress(OSError):
                    earlier.unlink()
            _fetch(file, path)
    return path


def glob_root(pattern: str) -> str:
    """Return the folder above a glob's first wildcard."""
    return os.path.dirname(re.split(r"[*?[]", pattern)[0]) or "."


def matching(pattern: str) -> list[File]:
    """List the files that a glob matches."""
    if isinstance(file_at(pattern), RemoteFile):
        folder = glob_root(pattern)
        return [file for file in RemoteFile(folder).glob(pattern[len(folder) + 1 :]) if file.is_file()]
    return [Path(name) for name in glob.glob(str(file_at(pattern)), recursive=True) if os.path.isfile(name)]


def files_below(location: PathLike | File) -> list[File]:
    """List the files in a folder and in its folders."""
    if isinstance(root := file_at(location), RemoteFile):
        return list(root.below())
    return [path for path in root.rglob("*") if not path.is_dir()]


def upload(path: Path, url: str) -> None:
    """Copy a local file, or the content of a folder, to a URL."""
    for file in sorted(map(local, files_below(path))) if path.is_dir() else [path]:
        target = file_at(url) / file.relative_to(path).as_posix() if path.is_dir() else file_at(url)
        if isinstance(target, Path):
            _fetch(file, target)
        else:
            target.write(file)


def download(url: str, folder: Path) -> None:
    """Copy the file at a URL, or the content of the folder there, into a local folder."""
    root = file_at(url)
    for file in files_below(root) if root.is_dir() else [root]:
        inner = Path(str(file).removeprefix(str(root)).lstrip("/\\") or file.name)
        if ".." in inner.parts:  # An object store allows any name.
            raise FormatError(f"{file} would be copied to a place outside {folder}")
        _fetch(file, folder / inner)


def _fetch(file: File, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with file.open("rb") as stream, atomic_write(path) as copy:
        shutil.copyfileobj(stream, copy, 2**22)
