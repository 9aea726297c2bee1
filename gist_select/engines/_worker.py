"""What runs on a Ray worker. Every call names its shard in full, so a restarted worker needs no history."""

import io
import mmap
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gist_select._device import exact_math, to_host
from gist_select._typing import Array
from gist_select.engines._local_ray import import_ray
from gist_select.neighbors._builder import LocalProposer
from gist_select.neighbors._indexes import Proposals
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._frame import Frame
from gist_select.spaces._sketch import Projection
from gist_select.spaces._source import Shards, Source
from gist_select.spaces._space import Pairs


@dataclass(frozen=True)
class FileRows:
    path: str
    rows: slice


@dataclass(frozen=True)
class Shard:
    """A worker's rows: parts of .npy files that it opens itself, or arrays that are sent to it once."""

    token: str
    parts: list[FileRows | Array]
    frame: Frame
    memory: int
    device: str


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


def shard_parts(source: Source, span: slice) -> list[FileRows | Array]:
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
            parts.append(FileRows(path, rows) if is_file else np.asarray(part[rows]))
    return parts


class Worker:
    def __init__(self, threads: int) -> None:
        torch.set_num_threads(threads)
        self.token = ""
        self.parcels: dict[str, tuple[Any, ...]] = {}

    def has_cuda(self) -> bool:
        return torch.cuda.is_available()

    def _open(self, shard: Shard, queries: Array) -> EmbeddingSpace:
        """Load the shard unless it is the current one. Returns the queries' space."""

        def space_of(rows: Any) -> EmbeddingSpace:
            return EmbeddingSpace(
                Source(rows, "embeddings"), shard.frame.cosine, torch.device(shard.device), shard.memory, shard.frame
            )

        if shard.token != self.token:
            parts = [
                np.load(part.path, mmap_mode="r")[part.rows] if isinstance(part, FileRows) else part
                for part in shard.parts
            ]
            self.space = space_of(parts[0] if len(parts) == 1 else Shards(parts))
            self.proposer, self.token = LocalProposer(self.space), shard.token
        return space_of(queries)

    @exact_math()
    def close_pairs(
        self, shard: Shard, projection: Projection | None, queries: Array, targets: Array, radii: Array
    ) -> Pairs:
        asked = self._open(shard, queries)
        for space in (asked, self.space):
            if projection is not None and space.index.sketch is None:
                space.index.adopt(projection)
        return Pairs.join(self.space.index.close_pairs(asked.index, np.arange(asked.size), targets, radii))

    @exact_math()
    def propose(
        self, shard: Shard, queries: Array, count: int, use_faiss: bool, basis: Array | None, probes: int
    ) -> Proposals:
        """Exact, unless the basis of an approximate index is given."""
        asked, rows = self._open(shard, queries), np.arange(len(queries))
        self.proposer.queries = asked
        if basis is None:
            return self.proposer.exact(rows, count, use_faiss)
        self.proposer.basis = torch.from_numpy(basis.copy())
        return self.proposer.approximate(rows, count, probes)

    def call(self, function: Callable[..., Any], device: str, shared: Parcel, job: tuple[Any, ...]) -> Any:
        if shared.token not in self.parcels:
            self.parcels[shared.token] = shared.unpacked()
        return function(torch.device(device), *self.parcels[shared.token], *job)

    def drop(self, token: str) -> None:
        self.parcels.pop(token, None)
