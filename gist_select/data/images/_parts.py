"""A part of a pool's images that one reader takes in order, here or on a worker."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data._location import File, file_at, is_url, size_of, stamp_of

READERS = 16  # Threads that wait for files. Object stores and network disks answer slowly, but many at once.
_FILES_AT_ONCE, _SAMPLE_BYTES = 64, 2**16


class EncodedImage(NamedTuple):
    """`stamp` changes when the file that holds the image does. `content` is its bytes, or why there are none."""

    stamp: int
    name: str
    content: bytes | str


class Part:
    """`size` is the number of images, if that is known. `sample` is one of the files that hold them."""

    size: int | None
    sample: str | File

    def images(self) -> Iterator[EncodedImage]:
        raise NotImplementedError

    def sample_digest(self) -> int | None:
        """Digest a little of a local file, to tell whether two machines see the same under one path."""
        if is_url(str(self.sample)):
            return None
        try:
            with file_at(self.sample).open("rb") as stream:
                return stamp(f"{size_of(file_at(self.sample))} {stream.read(_SAMPLE_BYTES).hex()}")
        except OSError:
            return None

    def missed_file(self) -> str | None:
        """Name a file that the reader of this part could not open, but this process can."""
        return None


def stamp(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode(errors="backslashreplace")).digest()[:8], signed=True)


def file_stamp(file: str | File) -> int:
    """Return the stamp of an image that is a file of its own, or 0 if it is missing."""
    try:
        return stamp(f"{file} {stamp_of(file_at(file))}")
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return 0


def shard_stamps(file: File, column: str, rows: int) -> Array:
    """Return the stamps of a shard's images."""
    return stamp(f"{file} {stamp_of(file)} {column}") + np.arange(rows, dtype=np.int64)


def file_content(file: str | File) -> bytes | str:
    """Read a file, or say why that fails. A lost connection or mount is an error: it is no fault of the image's."""
    try:
        with file_at(file).open("rb") as stream:
            return stream.read()
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        return f"image {file} cannot be read: {error.strerror or 'it does not exist'}"


@dataclass
class FilePart(Part):
    """Images that are files. With `listed`, they have just been found, so their folders cannot be missing."""

    files: Sequence[str | File]
    stamps: Array
    listed: bool
    missed: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.size, self.sample = len(self.files), self.files[-1]

    def images(self) -> Iterator[EncodedImage]:
        with ThreadPoolExecutor(READERS) as readers:
            for start in range(0, len(self.files), _FILES_AT_ONCE):
                files, stamps = self.files[start : start + _FILES_AT_ONCE], self.stamps[start : start + _FILES_AT_ONCE]
                for file, mark, content in zip(files, stamps, readers.map(file_content, files), strict=True):
                    if isinstance(content, str) and not is_url(name := str(file)):
                        if self.listed and not os.path.isdir(os.path.dirname(name)):
                            raise FormatError(f"image {name} cannot be read, as its folder is missing: is it mounted?")
                        self.missed.append(name)
                    yield EncodedImage(int(mark), f"image {file}", content)

    def missed_file(self) -> str | None:
        return next((name for name in self.missed if isinstance(file_content(name), bytes)), None)
