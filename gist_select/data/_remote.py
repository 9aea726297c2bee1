"""Files on object stores and web servers, through fsspec. They are read in ranges, and a broken read is repeated."""

import errno
import io
import posixpath
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from gist_select._errors import InputError, missing_extra
from gist_select._progress import log

T = TypeVar("T")
_PAUSES = (0.1, 0.5, 2.0, 5.0, 15.0)  # Seconds before each new attempt.
_FIRST_READ, _LONGEST_READ = 2**18, 2**24
_DRIVERS = {"s3": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs"), "hf": ("huggingface_hub", "hub")}
_DRIVERS |= dict.fromkeys(("http", "https"), ("aiohttp", "http"))
# What stores call a version, the surest first. A listing and a single look-up spell each of these alike.
_VERSIONS = ("ETag", "etag", "blob_id", "Last-Modified", "LastModified", "last_modified", "mtime", "created")
_THIS_PROCESS = uuid.uuid4().hex


@dataclass(frozen=True)
class RemoteFile:
    """A file or folder at a URL, with those methods of `Path` that the readers use.

    It holds no connection, so it can be pickled and used after a fork. It remembers what the store first said of it.
    """

    url: str
    known: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "RemoteFile":
        return RemoteFile(f"{self._address}/{name}")

    @property
    def _on_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def _address(self) -> str:
        return (self.url.partition("?")[0] if self._on_web else self.url).rstrip("/")

    @property
    def name(self) -> str:
        return posixpath.basename(unquote(self._address) if self._on_web else self._address)

    @property
    def parent(self) -> "RemoteFile":
        return RemoteFile(self._address.rpartition("/")[0])

    def resolve(self) -> "RemoteFile":
        return self

    def ask(self, request: Callable[[Any, str], T]) -> T:
        """Call `request` with the file system and the path in it, again and again while the connection fails."""
        store, path = _file_system(self.url)
        for pause in (*_PAUSES, None):
            try:
                return request(store, path)
            except Exception as error:  # Each driver has errors of its own.
                if (refusal := _refusal(error, self.url)) is not None:
                    raise refusal from None
                reason = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
            if pause is not None:
                log.info("%s: %s. Trying again", self.url, reason)
                time.sleep(pause)
        raise ConnectionError(errno.EIO, f"failed {len(_PAUSES) + 1} times, last with: {reason}", self.url)

    def _status(self) -> dict[str, Any]:
        def look(store: Any, path: str) -> dict[str, Any]:
            store.invalidate_cache(path)
            return self._summary(store.info(path))

        if not self.known:
            self.known.update(self.ask(look))
        return self.known

    def _summary(self, info: dict[str, Any]) -> dict[str, Any]:
        is_folder = info["type"] == "directory" or (self._on_web and info.get("mimetype") == "text/html")
        version = next((str(info[name]).strip('"') for name in _VERSIONS if info.get(name)), None)
        return {"is_folder": is_folder, "size": info.get("size"), "version": version}

    def exists(self) -> bool:
        try:
            return bool(self._status())
        except FileNotFoundError:
            return False

    def is_dir(self) -> bool:
        return self.exists() and bool(self._status()["is_folder"])

    def is_file(self) -> bool:
        return self.exists() and not self.is_dir()

    @property
    def size(self) -> int:
        if (size := self._status()["size"]) is None:
            raise InputError(f"the server of {self.url} does not tell its size: download the file first")
        return int(size)

    @property
    def stamp(self) -> str:
        """Without a version from the store, no other process may take the file for unchanged."""
        return f"{self.size}-{self._status()['version'] or _THIS_PROCESS}"

    def iterdir(self) -> list["RemoteFile"]:
        return self._listed(lambda store, path: {info["name"]: info for info in store.ls(path, detail=True)})

    def below(self) -> list["RemoteFile"]:
        """List the files at any depth, in as few requests as the store allows."""
        return self._listed(lambda store, path: store.find(path, detail=True))

    def glob(self, pattern: str) -> list["RemoteFile"]:
        return self._listed(lambda store, path: store.glob(f"{path.rstrip('/')}/{pattern}", detail=True))

    def _listed(self, listing: Callable[[Any, str], dict[str, Any]]) -> list["RemoteFile"]:
        def entries(store: Any, path: str) -> list[RemoteFile]:
            store.invalidate_cache(path)
            found, start = [], path.strip("/") + "/"
            for name, info in listing(store, path + "/" * (self._on_web and not path.endswith("/"))).items():
                if inner := (name.strip("/") + "/").removeprefix(start).rstrip("/"):  # Else the folder's own marker.
                    found.append(RemoteFile((self / inner).url, {} if self._on_web else self._summary(info)))
            return found

        return self.ask(entries)

    def open(self, mode: str = "rb") -> io.BufferedReader:
        return io.BufferedReader(_Ranges(self))

    def write(self, original: Path) -> None:
        self.ask(lambda store, path: store.put_file(str(original), path))

    def read(self, start: int, end: int) -> tuple[int, bytes]:
        """Fetch a range, and return it with its start. A web server that knows no ranges sends the whole file."""

        def fetch(store: Any, path: str) -> tuple[int, bytes]:
            if self._on_web:  # A range of a reply that the server compresses cannot be expanded.
                headers = {**store.kwargs.get("headers", {}), "Accept-Encoding": "identity"}
                content = store.cat_file(path, start=start, end=end, headers=headers)
            else:
                content = store.cat_file(path, start=start, end=end)
            if len(content) not in (end - start, size):
                raise ConnectionError(f"{len(content):,} of {end - start:,} bytes came; has the file changed?")
            return start * (len(content) != size), content

        size = self.size
        return self.ask(fetch)


class _Ranges(io.RawIOBase):
    """Reads further ahead the longer reading goes on in order, so that neither footers nor whole shards are slow."""

    def __init__(self, file: RemoteFile) -> None:
        self.file, self.size, self.place = file, file.size, 0
        self.start, self.held = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if (place := offset + (0, self.place, self.size)[whence]) < 0:
            raise OSError(errno.EINVAL, "seek before the start", self.file.url)
        self.place = place
        return place

    def readinto(self, buffer: Any) -> int:
        if self.place >= self.size:
            return 0
        if not 0 <= self.place - self.start < len(self.held):
            in_order = 0 <= self.place - self.start - len(self.held) < _FIRST_READ
            length = min(max(_FIRST_READ, len(buffer), 2 * len(self.held) * in_order), _LONGEST_READ)
            self.start, self.held = self.file.read(self.place, min(self.place + length, self.size))
        piece = memoryview(self.held)[self.place - self.start :][: len(buffer)]
        buffer[: len(piece)] = piece
        self.place += len(piece)
        return len(piece)


def _file_system(url: str) -> tuple[Any, str]:
    """Return fsspec's file system for a URL, of which it keeps one for each process, and the path in it."""
    import fsspec

    protocol = url.partition("://")[0]
    try:
        store, path = fsspec.core.url_to_fs(url)
    except ImportError as error:
        raise missing_extra(*_DRIVERS[protocol]) if protocol in _DRIVERS else InputError(f"{url}: {error}") from None
    except ValueError as error:
        raise InputError(f"{url} is no URL that fsspec reads: {error}") from None
    return store, path


def _refusal(error: Exception, url: str) -> Exception | None:
    """Return the error to raise if asking again cannot help."""
    cause = error.__cause__ or error  # The drivers report some broken connections as missing files.
    status = getattr(cause, "status", None) or getattr(getattr(cause, "response", None), "status_code", None)
    if status in (408, 429, 500, 502, 503, 504) or any("Connect" in kind.__name__ for kind in type(cause).__mro__):
        return None
    if status in (401, 403) or isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
        return PermissionError(errno.EACCES, f"access is refused, so check the credentials ({cause})", url)
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return None if isinstance(cause, TimeoutError) else FileNotFoundError(errno.ENOENT, "no such file", url)
    if isinstance(error, ValueError | NotImplementedError) or "Validation" in type(error).__name__:
        return InputError(f"{url}: {error}")
    return None
