"""Filling a folder of embeddings: check what it holds against the data, then add the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.engines._engine import Engine
from gist_select.spaces._source import spans
from gist_select.vision._batches import Embedder, first_input, listed_chunks
from gist_select.vision._guards import ConstantError, Variety, require_finite
from gist_select.vision._store import Chunk, EmbeddingStore

BATCHES_PER_WRITE = 32
_OTHER_JOB = "the embeddings of other images or another model"
_SKIP = "To leave such images out, set skip_unreadable"


@dataclass
class Filling:
    embedder: Embedder
    store: EmbeddingStore
    paths: list[str] | None
    device: torch.device
    monitor: Monitor
    check_interrupt: Callable[[], None]
    variety: Variety = field(default_factory=Variety)

    def verify(self, job: str) -> None:
        """The finished rows must be those of this job and of today's items."""
        store = self.store
        if store.done and store.job != job:
            raise store.stale(_OTHER_JOB)
        store.job = job
        for start, digests in self._digests():
            if len(changed := np.flatnonzero(digests != store.digests[start : start + len(digests)])):
                raise store.stale(f"the embeddings of other images ({self._name(start + int(changed[0]))} has changed)")
        self._inspect_written()

    def adopt(self, first_job: str, job: str) -> None:
        """A folder without digests is known by the first release's job, and is given them now."""
        store = self.store
        if store.job != first_job:
            raise store.stale(_OTHER_JOB)
        # Deep images could go blank in that release: different items must have different embeddings.
        firsts = (self.embedder.items.read(row) for row in np.flatnonzero(store.readable)[:2].tolist())
        self.variety.contents.update(item.content for item in firsts)
        self._inspect_written()
        if self.embedder.layer is not None and store.outputs:
            # That release could take another tensor than the layer's, or pool the wrong axes. It flattened tokens.
            first = first_input(self.embedder.items, range(store.done))
            width = 1 if first is None else self.embedder.read(first, self.device).embeddings.shape[1]
            if store.written()[0].shape[1] % width:
                raise store.stale(f"embeddings that are not the {width} features of layer {self.embedder.layer!r}")
        store.job, store.digests = job, np.concatenate([digests for _, digests in self._digests()])
        store.save()

    def complete(self, engine: Engine | None, skip_unreadable: bool) -> None:
        if not skip_unreadable and not self.store.readable.all():
            raise FormatError(f"{self._name(int(self.store.readable.argmin()))} cannot be read. {_SKIP}")
        try:
            self._embed_the_rest(engine, skip_unreadable)
        except ConstantError:
            self.store.discard()
            raise

    def _embed_the_rest(self, engine: Engine | None, skip_unreadable: bool) -> None:
        store, done, waiting = self.store, self.store.done, []
        with self.monitor.task("Embedding", store.size) as advance:
            for chunk in self._chunks(engine):
                self.check_interrupt()
                for problem in chunk.problems:
                    if not skip_unreadable:
                        raise FormatError(f"{problem}. {_SKIP}")
                    log.warning("Skipped: %s", problem)
                require_finite(chunk.arrays, done + np.flatnonzero(chunk.readable), self._name)
                if chunk.arrays:
                    self.variety.see(chunk.arrays[0], chunk.contents)
                waiting.append(chunk)
                done += len(chunk.readable)
                if done == store.size:
                    self.variety.conclude()
                if done == store.size or len(waiting) == BATCHES_PER_WRITE:
                    store.append(waiting)
                    waiting = []
                advance(done)

    def _chunks(self, engine: Engine | None) -> Iterator[Chunk]:
        rows, batch = range(self.store.done, self.store.size), self.embedder.batch_size
        if engine is None or not rows:
            yield from self.embedder.chunks(self.device, rows)
            return
        first, rest = rows[:batch], rows[batch:]  # One batch first, so that a useless model is found at once.
        jobs = [(first,), *((rest[span],) for span in spans(len(rest), BATCHES_PER_WRITE * batch))]
        for chunks in engine._map(listed_chunks, jobs, self.device, (self.embedder,)):
            yield from chunks

    def _digests(self) -> Iterator[tuple[int, Array]]:
        done = 0
        with self.monitor.task("Checking stored embeddings", self.store.done) as advance:
            for digests in self.embedder.digests(range(self.store.done)):
                self.check_interrupt()
                yield done, digests
                done += len(digests)
                advance(done)

    def _inspect_written(self) -> None:
        """Stored rows face the same guards as new ones."""
        arrays, rows = self.store.written(), np.flatnonzero(self.store.readable)
        try:
            for span in spans(len(rows), 4096):
                require_finite([array[span] for array in arrays], rows[span], self._name)
                self.variety.see(arrays[0][span])
            if self.store.done == self.store.size:
                self.variety.conclude()
        except InputError as error:
            raise self.store.stale(f"results that are of no use ({error})") from None

    def _name(self, row: int) -> str:
        return f"image {self.paths[row]}" if self.paths else f"item {row}"
