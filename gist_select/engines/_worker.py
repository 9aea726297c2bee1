"""What runs on a Ray worker. Every call names its shard in full, so a restarted worker needs no history."""

import gc
import io
import mmap
import os
import socket
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch

from gist_select._device import UnstatedMemory, exact_math, free_memory, resolve_device, to_host
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.engines._local_ray import import_ray
from gist_select.neighbors._builder import LocalProposer
from gist_select.neighbors._indexes import Proposals
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._frame import Frame
from gist_select.spaces._sketch import Projection
from gist_select.spaces._source import RowReader, Shards, spans
from gist_select.spaces._space import Pairs
from gist_select.spaces._workspace import restarted_smaller


@dataclass(frozen=True)
class FileRows:
    """Rows of a .npy file, with the file's shape and the rows' checksum as the caller sees them."""

    path: str
    rows: slice
    shape: tuple[int, ...]
    checksum: int

    def opened(self) -> Array:
        where = f"{self.path} on {socket.gethostname()}"
        try:
            array = np.load(self.path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            problem = getattr(error, "strerror", error)
            raise FormatError(f"a worker cannot open {where} ({problem}): put it where every node sees it") from None
        if array.shape != self.shape or _checksum(array[self.rows]) != self.checksum:
            raise FormatError(f"{where} differs from the file that the caller read: give every node the same copy")
        return array[self.rows]


def _checksum(rows: Array) -> int:
    """Sum up every byte, since a stale copy may differ in a single row."""
    checksum = zlib.crc32(rows.dtype.str.encode())
    for span in spans(len(rows), 2**22 // rows.shape[1]):
        checksum = zlib.crc32(np.ascontiguousarray(rows[span]).data, checksum)
    return checksum


@dataclass(frozen=True)
class Shard:
    """A worker's rows: parts of .npy files that it opens itself, or arrays that are sent to it once."""

    token: str
    parts: list[FileRows | Array]
    frame: Frame
    memory: int
    on_cpu: bool


@dataclass(frozen=True)
class Parcel:
    """Values in Ray's object store, which a worker fetches only if it does not hold them yet."""

    token: str
    reference: Any

    @staticmethod
    def of(values: tuple[Any, ...]) -> "Parcel":
        ray, stream = import_ray(), io.BytesIO()
        torch.save(values, stream, pickle_module=ray.cloudpickle, pickle_protocol=5)
        return Parcel(uuid.uuid4().hex, ray.put(stream.getvalue()))

    def unpacked(self) -> tuple[Any, ...]:
        # The caller's cuda:1 does not exist on a worker that sees one GPU.
        return torch.load(io.BytesIO(import_ray().get(self.reference)), map_location="cpu", weights_only=False)


def shard_parts(source: RowReader, span: slice) -> list[FileRows | Array]:
    data = source.original
    if not isinstance(data, Shards | np.memmap):
        return [to_host(source.take(span))]
    whole = data if isinstance(data, Shards) else Shards([data])
    parts: list[FileRows | Array] = []
    for first, part in zip(whole.starts.tolist(), whole.parts, strict=False):
        rows = slice(max(0, span.start - first), min(len(part), span.stop - first))
        if rows.start < rows.stop:
            path = str(getattr(part, "filename", ""))
            is_file = path.endswith(".npy") and isinstance(part.base, mmap.mmap) and getattr(part, "mode", "") != "c"
            values = np.asarray(part[rows])
            parts.append(FileRows(path, rows, part.shape, _checksum(values)) if is_file else values)
    return parts


def _in_folder(folder: str, values: Iterable[Any]) -> Iterator[Any]:
    """Make the values where relative paths mean what they do to the caller, also in a data set of the user's own."""
    with chdir(folder) if os.access(folder, os.X_OK) else nullcontext():
        yield from values


class Worker:
    space: EmbeddingSpace
    proposer: LocalProposer

    def __init__(self, threads: int, has_gpu: bool) -> None:
        torch.set_num_threads(threads)
        self.has_gpu, self.token = has_gpu, ""
        self.parcels: dict[str, tuple[Any, ...]] = {}
        self.streams: dict[str, Iterator[Any]] = {}

    def device(self, on_cpu: bool = False) -> torch.device:
        return resolve_device(None if self.has_gpu and not on_cpu else "cpu")

    def idle_gpu(self) -> str | None:
        """The node's name, if this worker holds a GPU that PyTorch cannot use."""
        return socket.gethostname() if self.has_gpu and self.device().type != "cuda" else None

    @contextmanager
    def _opened(self, shard: Shard, queries: Array) -> Iterator[EmbeddingSpace]:
        """Load the shard unless it is the current one, and yield the queries' space."""
        try:
            if shard.token != self.token:
                self._forget()
                parts = [part.opened() if isinstance(part, FileRows) else part for part in shard.parts]
                self.space = self._space(parts[0] if len(parts) == 1 else Shards(parts), shard)
                self.proposer, self.token = LocalProposer(self.space), shard.token
            yield self._space(queries, shard)
        except RuntimeError:  # If that was a lack of memory, the next attempt loads it on a smaller budget.
            self._forget()
            raise

    def _forget(self) -> None:
        self.token = ""
        for name in ("space", "proposer"):
            vars(self).pop(name, None)
        gc.collect()  # A space's tensors hang in reference cycles.

    def _space(self, rows: Any, shard: Shard) -> EmbeddingSpace:
        device, memory = self.device(shard.on_cpu), shard.memory
        if device.type == "cuda" and memory > free_memory(device):  # It was meant for the caller's host.
            memory = UnstatedMemory(memory)
        return EmbeddingSpace(RowReader(rows, "embeddings"), shard.frame.cosine, device, memory, shard.frame)

    @restarted_smaller
    @exact_math()
    def close_pairs(
        self, shard: Shard, projection: Projection | None, queries: Array, targets: Array, radii: Array
    ) -> Pairs:
        with self._opened(shard, queries) as asked:
            for space in (asked, self.space):
                if projection is not None and space.index.sketch is None:
                    space.index.adopt(projection)
            return Pairs.join(self.space.index.close_pairs(asked.index, np.arange(asked.size), targets, radii))

    @restarted_smaller
    @exact_math()
    def propose(
        self, shard: Shard, queries: Array, count: int, use_faiss: bool, basis: Array | None, probes: int
    ) -> Proposals:
        """Find the queries' neighbours in the shard: exactly, unless the basis of an approximate index is given."""
        with self._opened(shard, queries) as asked:
            self.proposer.queries, rows = asked, np.arange(len(queries))
            if basis is None:
                return self.proposer.exact(rows, count, use_faiss)
            self.proposer.basis = torch.from_numpy(basis.copy())
            return self.proposer.approximate(rows, count, probes)

    def call(self, function: Callable[..., Any], on_cpu: bool, job: tuple[Any, ...]) -> Any:
        return function(self.device(on_cpu), *job)

    def advance(self, function: Callable[..., Any], on_cpu: bool, shared: Parcel, job: Parcel, done: int) -> list[Any]:
        """Return a list of the generator's value after the first `done`, which is empty at its end.

        `shared` begins with the caller's working directory.
        """
        if shared.token not in self.parcels:
            self.parcels[shared.token] = shared.unpacked()
        if not done or shared.token not in self.streams:
            folder, *given = self.parcels[shared.token]
            values = function(self.device(on_cpu), *given, *job.unpacked())
            self.streams[shared.token] = islice(_in_folder(folder, values), done, None)
        return list(islice(self.streams[shared.token], 1))

    def drop(self, token: str) -> None:
        self.streams.pop(token, None)
        self.parcels.pop(token, None)
