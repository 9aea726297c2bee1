"""Filling a folder of embeddings: check what it holds against the data, then add the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gist_select._errors import FormatError, InputError
from gist_select._progress import Advance, Monitor, log
from gist_select._typing import Array
from gist_select.embedding._guards import ConstantError, Variety, require_finite
from gist_select.embedding._store import Chunk, EmbeddingStore
from gist_select.engines._engine import Engine
from gist_select.spaces._source import spans


class Adapter(Protocol):
    """One kind of item with its kind of model. `job` identifies the model and its settings."""

    plural: str
    job: str
    chunks_per_write: int
    variety: Variety

    def name(self, row: int) -> str: ...

    def digests(self, rows: range) -> Iterator[Array]:
        """Of today's items, some rows at a time."""

    def is_readable(self, row: int) -> bool: ...

    def chunks(self, store: EmbeddingStore, engine: Engine | None, advance: Advance) -> Iterator[Chunk]:
        """The rows that the store lacks, in order. `advance` takes the number of rows done, within a long chunk."""


@dataclass
class Filling:
    adapter: Adapter
    store: EmbeddingStore
    monitor: Monitor
    check_interrupt: Callable[[], None]

    def verify(self) -> None:
        """The finished rows must be those of this job and of today's items."""
        store, adapter = self.store, self.adapter
        self.require_job(adapter.job)
        store.job = adapter.job
        for start, digests in self.digests():
            if len(changed := np.flatnonzero(digests != store.digests[start : start + len(digests)])):
                name = adapter.name(start + int(changed[0]))
                raise store.stale(f"the embeddings of other {adapter.plural} ({name} has changed)")
        self.inspect_written()

    def require_job(self, job: str) -> None:
        if self.store.done and self.store.job != job:
            raise self.store.stale(f"the embeddings of other {self.adapter.plural} or another model")

    def complete(self, engine: Engine | None, skip_unreadable: bool) -> None:
        if not skip_unreadable and not self.store.readable.all():
            problem = f"{self.adapter.name(int(self.store.readable.argmin()))} cannot be read"
            raise unreadable(problem, self.adapter.plural)
        try:
            self._embed_the_rest(engine, skip_unreadable)
        except ConstantError:
            self.store.discard()
            raise

    def _embed_the_rest(self, engine: Engine | None, skip_unreadable: bool) -> None:
        store, adapter, done, waiting = self.store, self.adapter, self.store.done, []
        if done == store.size:
            return
        with self.monitor.task("Embedding", store.size) as show:

            def advance(rows: int) -> None:
                self.check_interrupt()
                show(rows)

            for chunk in adapter.chunks(store, engine, advance):
                self.check_interrupt()
                for problem in chunk.problems:
                    if not skip_unreadable:
                        raise unreadable(problem, adapter.plural)
                    log.warning("Skipped: %s", problem)
                require_finite(chunk.arrays, done + np.flatnonzero(chunk.readable), adapter.name)
                if chunk.arrays:
                    adapter.variety.see(chunk.arrays[0], chunk.contents)
                waiting.append(chunk)
                done += len(chunk.readable)
                if done == store.size:
                    adapter.variety.conclude()
                if done == store.size or len(waiting) == adapter.chunks_per_write:
                    store.append(waiting)
                    waiting = []
                show(done)

    def digests(self) -> Iterator[tuple[int, Array]]:
        done = 0
        with self.monitor.task("Checking stored embeddings", self.store.done) as advance:
            for digests in self.adapter.digests(range(self.store.done)):
                self.check_interrupt()
                yield done, digests
                done += len(digests)
                advance(done)

    def inspect_written(self) -> None:
        """Stored rows face the same guards as new ones, and what was skipped must still be unreadable."""
        store, adapter = self.store, self.adapter
        for row in filter(adapter.is_readable, np.flatnonzero(~store.readable).tolist()):
            raise store.stale(f"no embedding of {adapter.name(row)}, which was skipped but can be read now")
        arrays, rows = store.written(), np.flatnonzero(store.readable)
        try:
            for span in spans(len(rows), 4096):
                require_finite([array[span] for array in arrays], rows[span], adapter.name)
                adapter.variety.see(arrays[0][span])
            if store.done == store.size:
                adapter.variety.conclude()
        except InputError as error:
            raise store.stale(f"results that are of no use ({error})") from None


def unreadable(problem: str, plural: str) -> FormatError:
    return FormatError(f"{problem}. To leave such {plural} out, set skip_unreadable")
