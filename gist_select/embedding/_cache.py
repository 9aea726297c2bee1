"""The cache that lets each item be embedded once: a model's vectors, found by the digest of an item's content.

A model has one folder, and in it each pool appends to a log of its own. All logs are searched, so a pool that has
moved finds its vectors, while different pools are embedded side by side.
"""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock

from gist_select._atomic import atomic_write, check_format, write_text
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.spaces._source import spans

CACHE_FORMAT = 1
ARRAY_NAMES = ("embeddings.npy", "logits.npy")
_ITEM = np.dtype([("digest", "<i8"), ("checksum", "<i8"), ("tokens", "<i8", 2)])
_STAMP = np.dtype([("stamp", "<i8"), ("digest", "<i8")])
_BLOCK_BYTES = 2**23


class Vectors(NamedTuple):
    """What a model made of some items.

    Attributes:
        arrays: the embeddings, and the logits if there are any.
        kind: what `margin` calls the logits.
        tokens: for each text, all its tokens and those that the model does not know.
    """

    arrays: list[Array]
    kind: str = "logits"
    tokens: Array | None = None


def among(values: Array, ascending: Array) -> Array:
    """Test each value for membership, like `np.isin` but without sorting the second array again."""
    if not len(ascending):
        return np.zeros(len(values), bool)
    return ascending[np.searchsorted(ascending, values).clip(max=len(ascending) - 1)] == values


@dataclass
class _Log:
    """One pool's files: `vectors`, an entry of `items` for each, and `stamps` that spare reading a file again."""

    folder: Path
    widths: list[int]
    kind: str
    items: Array

    @staticmethod
    def read(folder: Path) -> "_Log":
        path = folder / "about.json"
        try:
            about = json.loads(path.read_bytes())
            check_format(about["format"], CACHE_FORMAT, path)
            log = _Log(folder, about["widths"], about["kind"], _entries(folder / "items", _ITEM))
            log._keep_sound_items(about["synced"])
        except FileNotFoundError:
            return _Log(folder, [], "logits", np.empty(0, _ITEM))
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise FormatError(f"{path} is damaged: delete {folder}") from None
        return log

    @property
    def row_bytes(self) -> int:
        return 4 * sum(self.widths)

    def _keep_sound_items(self, synced: int) -> None:
        """Drop the entries that a power cut left on the disk without their vectors."""
        self.items = self.items[: (self.folder / "vectors").stat().st_size // self.row_bytes]
        unsynced = np.arange(synced, len(self.items))
        for span in spans(len(unsynced), _BLOCK_BYTES // self.row_bytes):
            rows = unsynced[span]
            if len(bad := rows[_checksums(self.vectors(rows)) != self.items["checksum"][rows]]):
                self.items = self.items[: bad[0]]
                return

    def vectors(self, rows: Array) -> Array:
        """Read some rows. Without a memory map, memory stays flat and Windows can delete the file."""
        values = np.empty((len(rows), sum(self.widths)), "<f4")
        starts = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
        with (self.folder / "vectors").open("rb") as stream:
            for start, stop in zip(starts, starts[1:], strict=False):
                stream.seek(int(rows[start]) * self.row_bytes)
                stream.readinto(values[start:stop].data)
        return values

    def describe(self, synced: int) -> None:
        about = {"format": CACHE_FORMAT, "widths": self.widths, "kind": self.kind, "synced": synced}
        write_text(self.folder / "about.json", json.dumps(about))

    def append(self, name: str, entries: Array) -> None:
        with (self.folder / name).open("ab") as stream:
            stream.write(entries.tobytes())

    def repair(self) -> None:
        """Cut off what a killed run left half written."""
        count, stamps = len(self.items), len(_entries(self.folder / "stamps", _STAMP))
        sizes = {"vectors": count * self.row_bytes, "items": count * _ITEM.itemsize, "stamps": stamps * _STAMP.itemsize}
        for name, size in sizes.items():
            with (self.folder / name).open("ab") as stream:
                stream.truncate(size)

    def sync(self) -> None:
        for name in ("vectors", "items"):
            with (self.folder / name).open("ab") as stream:
                os.fsync(stream.fileno())
        self.describe((self.folder / "items").stat().st_size // _ITEM.itemsize)


def _entries(path: Path, kind: np.dtype[Any]) -> Array:
    content = path.read_bytes() if path.exists() else b""
    return np.frombuffer(content, kind, len(content) // kind.itemsize)


def _checksums(vectors: Array) -> Array:
    return np.array([zlib.crc32(vector.data) for vector in vectors], np.int64)


class VectorCache:
    """One model's vectors. `digests` lists the items that it had at the last `refresh`, in ascending order."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._unsynced = folder, False
        self.refresh()
        self._logs[0].repair()

    @staticmethod
    @contextmanager
    def opened(model_folder: Path, pool: str) -> Iterator["VectorCache"]:
        """Lock and open a pool's log. Jobs on the same pool wait here for the first one's results."""
        folder = model_folder / hashlib.sha256(pool.encode(errors="backslashreplace")).hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):
            yield VectorCache(folder)

    def refresh(self) -> None:
        """Make what was added safe on disk, and read all the logs again."""
        if self._unsynced:
            self._logs[0].sync()
        others = sorted(folder for folder in self.folder.parent.iterdir() if folder.is_dir() and folder != self.folder)
        self._logs: list[_Log] = [_Log.read(folder) for folder in (self.folder, *others)]
        self._unsynced, self._model = False, next((log for log in self._logs if len(log.items)), self._logs[0])
        self._starts = np.cumsum([0, *(len(log.items) for log in self._logs)])
        items = np.concatenate([log.items for log in self._logs])
        self.digests, self._places = np.unique(items["digest"], return_index=True)
        self._tokens = items["tokens"]
        stamps = _entries(self.folder / "stamps", _STAMP)[::-1]  # The latest entry counts.
        self._stamps = stamps[np.unique(stamps["stamp"], return_index=True)[1]]

    @property
    def outputs(self) -> int:
        """1 for embeddings alone, and 2 with logits."""
        return len(self._model.widths)

    def holds(self, digests: Array) -> Array:
        return among(digests, self.digests)

    def digests_at(self, stamps: Array) -> Array:
        """Look up the digest of the content that was seen under each stamp, or 0."""
        known, digests = np.ascontiguousarray(self._stamps["stamp"]), np.zeros(len(stamps), np.int64)
        seen = among(stamps, known)
        digests[seen] = self._stamps["digest"][np.searchsorted(known, stamps[seen])]
        return digests

    def add_stamps(self, pairs: Sequence[tuple[int, int]]) -> None:
        self._logs[0].append("stamps", np.array(list(pairs), _STAMP))

    def add(self, digests: Array, vectors: Vectors) -> None:
        """Append a batch. Once this returns, a killed process has not lost it."""
        own, widths = self._logs[0], [array.shape[1] for array in vectors.arrays]
        if not self._unsynced:
            own.widths, own.kind = self._model.widths if len(self.digests) else widths, vectors.kind
            own.describe(len(own.items))
            self._unsynced = True
        if widths != own.widths:
            raise InputError(f"the model's embeddings and logits change their widths, from {own.widths} to {widths}")
        values, items = np.ascontiguousarray(np.hstack(vectors.arrays), "<f4"), np.zeros(len(digests), _ITEM)
        items["digest"], items["checksum"] = digests, _checksums(values)
        items["tokens"] = 0 if vectors.tokens is None else vectors.tokens
        own.append("vectors", values)
        own.append("items", items)

    def discard(self) -> None:
        """Forget what this pool added."""
        for name in ("about.json", "items", "vectors", "stamps"):
            (self.folder / name).unlink(missing_ok=True)

    def gathered(self, digests: Array) -> Vectors:
        """Map these items' vectors from files that later runs on the same pool reuse. Earlier such files go."""
        folder = self.folder / f"rows-{hashlib.sha256(digests.tobytes()).hexdigest()[:16]}"
        for earlier in set(self.folder.glob("rows-*")) - {folder}:
            shutil.rmtree(earlier, ignore_errors=True)
        paths = [folder / name for name in ARRAY_NAMES[: self.outputs]]
        with suppress(OSError, ValueError, EOFError):
            return self._described(digests)._replace(arrays=[np.load(path, "r") for path in paths])
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        return self.write(digests, folder)._replace(arrays=[np.load(path, "r") for path in paths])

    def loaded(self, digests: Array) -> Vectors:
        """Read these items' vectors into memory."""
        arrays, start = [np.empty((len(digests), width), np.float32) for width in self._model.widths], 0
        for block in self.blocks(digests):
            for array, part in zip(arrays, np.split(block, [self._model.widths[0]], 1), strict=False):
                array[start : start + len(block)] = part
            start += len(block)
        return self._described(digests)._replace(arrays=arrays)

    def write(self, digests: Array, folder: Path) -> Vectors:
        """Write these items' embeddings and logits as .npy files. The result lacks the arrays."""
        edges = np.cumsum([0, *self._model.widths]).tolist()
        for name, start, stop in zip(ARRAY_NAMES, edges, edges[1:], strict=False):
            with atomic_write(folder / name) as stream:
                header = {"descr": "<f4", "fortran_order": False, "shape": (len(digests), stop - start)}
                np.lib.format.write_array_header_1_0(stream, header)
                for block in self.blocks(digests):
                    stream.write(block[:, start:stop].tobytes())
        return self._described(digests)

    def blocks(self, digests: Array) -> Iterator[Array]:
        """Yield these items' embeddings with their logits behind them, some rows at a time."""
        for span in spans(len(digests), _BLOCK_BYTES // self._model.row_bytes):
            places = self._places[np.searchsorted(self.digests, digests[span])]
            owners = np.searchsorted(self._starts, places, "right") - 1
            block = np.empty((len(places), sum(self._model.widths)), "<f4")
            for owner in np.unique(owners).tolist():
                block[owners == owner] = self._logs[owner].vectors(places[owners == owner] - self._starts[owner])
            yield block

    def _described(self, digests: Array) -> Vectors:
        return Vectors([], self._model.kind, self._tokens[self._places[np.searchsorted(self.digests, digests)]])
