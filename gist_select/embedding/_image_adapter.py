"""Images and a network, as `Filling` needs them. An engine's workers open the files themselves."""

import os
from collections.abc import Iterator
from contextlib import chdir, nullcontext
from dataclasses import dataclass

import numpy as np
import torch

from gist_select._errors import FormatError, InputError
from gist_select._progress import Advance
from gist_select._typing import Array
from gist_select.embedding._batches import Embedder, Loader, first_input, read_item
from gist_select.embedding._filling import Filling
from gist_select.embedding._guards import Variety
from gist_select.embedding._images import ImageFiles
from gist_select.embedding._items import ImageItems
from gist_select.embedding._pixels import are_pixels
from gist_select.embedding._store import Chunk, EmbeddingStore
from gist_select.embedding._weights import job_of
from gist_select.engines._engine import Engine
from gist_select.spaces._source import spans

BATCHES_PER_WRITE = 32
_MOUNT = "put it where every node sees it"


class ImageAdapter:
    plural = "images"
    chunks_per_write = BATCHES_PER_WRITE

    def __init__(self, items: ImageItems, embedder: Embedder, device: torch.device) -> None:
        self.items, self.embedder, self.device, self.variety = items, embedder, device, Variety()
        items.pixels = self._needs_pixels_prepared()
        network, own_transform = embedder.model.network, getattr(items.dataset, "transform", None)
        self.job = job_of(network, len(items), embedder.model.layer, network, items.transform, own_transform)

    def _needs_pixels_prepared(self) -> bool:
        """Whether the items are arrays of raw pixels, and the network cannot take them as they are."""
        first = first_input(self.items, range(min(len(self.items), self.embedder.batch_size)))
        if first is None or not are_pixels(first[0]):
            return False
        try:
            self.embedder.model.read(first, self.device)
        except (InputError, RuntimeError, TypeError, ValueError):
            return True
        return False

    def name(self, row: int) -> str:
        return f"image {self.items.paths[row]}" if self.items.paths else f"item {row}"

    def digests(self, rows: range) -> Iterator[Array]:
        return self.embedder.digests(rows)

    def is_readable(self, row: int) -> bool:
        return not isinstance(read_item(self.items, row).value, str)

    def chunks(self, store: EmbeddingStore, engine: Engine | None, advance: Advance) -> Iterator[Chunk]:
        rows, start = range(store.done, store.size), store.done
        if engine is None:
            chunks = self.embedder.chunks(self.device, rows, self.embedder.loader(self.device))
        else:
            chunks = self._from_workers(rows, engine)
        for chunk in chunks:
            for row in (start + np.flatnonzero(~chunk.readable)).tolist():
                self._require_damage(row, remote=engine is not None)
            start += len(chunk.readable)
            yield chunk

    def _from_workers(self, rows: range, engine: Engine) -> Iterator[Chunk]:
        batch = self.embedder.batch_size
        first, rest = rows[:batch], rows[batch:]  # One batch first, so that a useless model is found at once.
        jobs = [(first,), *((rest[span],) for span in spans(len(rest), BATCHES_PER_WRITE * batch))]
        answers = engine._map(_worked, jobs, self.device, (_Station(self.embedder, os.getcwd()),))
        for chunks, (part,) in zip(answers, jobs, strict=True):
            # One file a job shows whether the worker's copy of the folder is the caller's.
            row, last = part[-1], chunks[-1]
            if last.readable[-1] and self.items.file_digest(row) not in (None, last.digests[-1]):
                raise FormatError(f"a worker sees other content in {self._absolute(row)} than this process: {_MOUNT}")
            yield from chunks

    def _require_damage(self, row: int, remote: bool) -> None:
        """A missing mount is no fault of an image's, so it may not be skipped and stored as one."""
        if remote and self.is_readable(row):
            raise FormatError(f"a worker cannot read {self._absolute(row)}, which this process can: {_MOUNT}")
        if self.items.paths and (remote or isinstance(self.items.dataset, ImageFiles)):
            folder = os.path.dirname(os.path.abspath(self.items.paths[row]))
            if not os.path.isdir(folder):
                raise FormatError(f"{self._absolute(row)} cannot be read, as its folder is missing: is it mounted?")

    def _absolute(self, row: int) -> str:
        return f"image {os.path.abspath(self.items.paths[row])}" if self.items.paths else f"item {row}"

    def adopt(self, filling: Filling, first_job: str) -> None:
        """A folder without digests is known by the first release's job, and is given them now."""
        store, embedder = filling.store, self.embedder
        filling.require_job(first_job)
        # Deep images could go blank in that release: different items must have different embeddings.
        firsts = (self.items.read(row) for row in np.flatnonzero(store.readable)[:2].tolist())
        self.variety.contents.update(item.content for item in firsts)
        filling.inspect_written()
        if embedder.model.layer is not None and store.outputs:
            # That release could take another tensor than the layer's, or pool the wrong axes. It flattened tokens.
            first = first_input(self.items, range(store.done))
            width = 1 if first is None else embedder.model.read(first, self.device).embeddings.shape[1]
            if store.written()[0].shape[1] % width:
                raise store.stale(f"embeddings that are not the {width} features of layer {embedder.model.layer!r}")
        store.job, store.digests = self.job, np.concatenate([digests for _, digests in filling.digests()])
        store.save()


@dataclass
class _Station:
    """What a worker keeps between its jobs. `folder` is the caller's working directory."""

    embedder: Embedder
    folder: str
    loader: Loader | None = None


def _worked(device: torch.device, station: _Station, rows: range) -> list[Chunk]:
    """Relative paths mean what they do to the caller, also within a data set of the user's own."""
    with chdir(station.folder) if os.access(station.folder, os.X_OK) else nullcontext():
        station.loader = station.loader or station.embedder.loader(device, lasting=True)
        return list(station.embedder.chunks(device, rows, station.loader))
