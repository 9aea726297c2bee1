"""Run a model over the items that a cache lacks. Texts, data sets and stored images all take this path."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.embedding._cache import VectorCache, Vectors
from gist_select.embedding._guards import ConstantError, ConstantOutputCheck, lasting_interrupt, require_finite
from gist_select.embedding._store import EmbeddingFolder
from gist_select.engines._engine import Engine
from gist_select.spaces._source import spans


class Batch(NamedTuple):
    """The result of one forward pass.

    Attributes:
        passed: how many items this batch dealt with, also those that were cached or unreadable.
        digests, names, contents: of each embedded item; `contents` are digests of the network's inputs.
        problems: why each unreadable item is so.
        stamps: the stamp and digest of each file that was read.
        rows: the position, digest and class number of each row of a data set, and whether it can be read.
    """

    passed: int
    vectors: Vectors
    digests: Sequence[int]
    names: Sequence[str]
    contents: Sequence[int] = ()
    problems: Sequence[str] = ()
    stamps: Sequence[tuple[int, int]] = ()
    rows: Sequence[tuple[int, int, int, bool]] = ()


class Task:
    """Items of one kind, with the model that embeds them. An item is known by a digest of its content."""

    plural = "images"
    may_be_constant = False
    device: torch.device

    def __len__(self) -> int:
        raise NotImplementedError

    def name(self, row: int) -> str:
        raise NotImplementedError

    @cached_property
    def model_key(self) -> str:
        """Identifies the model and its settings in a cache."""
        raise NotImplementedError

    @cached_property
    def job(self) -> str:
        """Identifies them in the folder `out`, as released."""
        return self.model_key

    def pending(self, cache: VectorCache) -> int | None:
        """Find the items that the cache lacks, and return how many `batches` will pass, if that is known."""
        raise NotImplementedError

    def batches(self, cache: VectorCache, engine: Engine | None) -> Iterator[Batch]:
        """Embed the items that `pending` has just found."""
        raise NotImplementedError

    def rows(self, cache: VectorCache) -> tuple[Array, Array]:
        """Return each row's digest and class number, once `batches` has run."""
        raise NotImplementedError

    def digests(self, count: int) -> Iterator[Array]:
        """Read the first rows for their digests, some at a time, without the model."""
        raise NotImplementedError

    def is_readable(self, row: int) -> bool:
        raise NotImplementedError

    def verify(self, folder: EmbeddingFolder, monitor: Monitor) -> None:
        """Raise `StaleError` unless the folder's rows are those of these items and this model."""
        self.require_job(folder, self.job)
        changed = np.flatnonzero(self.read_digests(len(folder.readable), monitor) != folder.digests)
        if len(changed):
            raise folder.stale(f"the embeddings of other {self.plural} ({self.name(int(changed[0]))} has changed)")
        self.inspect(folder, ConstantOutputCheck(enabled=not self.may_be_constant))

    def require_job(self, folder: EmbeddingFolder, job: str) -> None:
        if folder.job != job or len(folder.readable) > len(self):
            raise folder.stale(f"the embeddings of other {self.plural} or another model")

    def read_digests(self, count: int, monitor: Monitor) -> Array:
        digests, done = np.zeros(count, np.int64), 0
        with lasting_interrupt() as check_interrupt, monitor.task("Checking stored embeddings", count) as advance:
            for some in self.digests(count):
                check_interrupt()
                digests[done : done + len(some)] = some
                advance(done := done + len(some))
        return digests

    def inspect(self, folder: EmbeddingFolder, constant: ConstantOutputCheck) -> None:
        """Check stored rows as new ones are checked, and that what was skipped is still unreadable."""
        for row in filter(self.is_readable, np.flatnonzero(~folder.readable).tolist()):
            raise folder.stale(f"no embedding of {self.name(row)}, which was skipped but can be read now")
        arrays, rows = folder.vectors().arrays, np.flatnonzero(folder.readable)
        try:
            for span in spans(len(rows), 4096):
                require_finite([array[span] for array in arrays], [*map(self.name, rows[span].tolist())])
                constant.see(arrays[0][span])
            if len(folder.readable) == len(self):
                constant.conclude()
        except InputError as error:
            raise folder.stale(f"results that are of no use ({error})") from None


class Result(NamedTuple):
    """A finished task. `vectors` are of the readable rows, and the other two of all."""

    vectors: Vectors
    readable: Array
    labels: Array


@dataclass(frozen=True)
class Run:
    """Where a task runs, and what it does with items that cannot be read."""

    engine: Engine | None
    monitor: Monitor
    skip_unreadable: bool

    def to_cache(self, task: Task, cache: VectorCache) -> Result:
        digests, labels = self._fill(task, cache)
        readable = cache.holds(digests)
        return Result(cache.gathered(digests[readable]), readable, labels)

    def to_memory(self, task: Task, cache: VectorCache) -> Result:
        digests, labels = self._fill(task, cache)
        readable = cache.holds(digests)
        return Result(cache.loaded(digests[readable]), readable, labels)

    def to_folder(self, task: Task, path: Path, shared: Path | None = None) -> Result:
        """Fill the folder, or return what it holds. `shared` is a cache to use in place of the folder's own."""
        with EmbeddingFolder.opened(path) as folder:
            if len(folder.readable):
                task.verify(folder, self.monitor)
            if not self.skip_unreadable and not folder.readable.all():
                raise unreadable(f"{task.name(int(folder.readable.argmin()))} cannot be read", task.plural)
            if not (len(folder.readable) and folder.is_finished(len(task))):
                self._complete(task, folder, shared or folder.unfinished)
            folder.drop_unfinished()
            return Result(folder.vectors(), folder.readable, folder.labels)

    def _complete(self, task: Task, folder: EmbeddingFolder, caches: Path) -> None:
        for other in set(folder.unfinished.glob("*")) - {folder.unfinished / task.model_key[:24]}:
            if any(other.glob("*/about.json")):
                raise folder.stale(f"a part of the embeddings of other {task.plural} or another model")
            shutil.rmtree(other)
        with VectorCache.opened(caches / task.model_key[:24], str(folder.path.resolve())) as cache:
            if folder.outputs:
                folder.copy_to(cache, folder.digests[folder.readable])
            folder.finish(cache, task.job, *self._fill(task, cache))

    def _fill(self, task: Task, cache: VectorCache) -> tuple[Array, Array]:
        constant = ConstantOutputCheck(enabled=not task.may_be_constant)
        try:
            if (pending := task.pending(cache)) != 0:
                self._embed(task, cache, pending, constant)
                cache.refresh()
            digests, labels = task.rows(cache)
            if not (readable := cache.holds(digests)).any():
                raise FormatError(f"none of the {task.plural} can be read")
            constant.conclude_on(cache.blocks(digests[readable]))
        except ConstantError:
            cache.discard()
            raise
        if not self.skip_unreadable and not readable.all():
            raise FormatError(f"the cache lost {task.name(int(readable.argmin()))} during the run: run it again")
        return digests, labels

    def _embed(self, task: Task, cache: VectorCache, pending: int | None, constant: ConstantOutputCheck) -> None:
        done = 0
        with lasting_interrupt() as check_interrupt, self.monitor.task("Embedding", pending) as advance:
            for batch in task.batches(cache, self.engine):
                if len(batch.digests):
                    require_finite(batch.vectors.arrays, batch.names)
                    constant.see(batch.vectors.arrays[0], batch.contents)
                    cache.add(np.asarray(batch.digests), batch.vectors)
                cache.add_stamps(batch.stamps)
                check_interrupt()
                for problem in batch.problems:
                    if not self.skip_unreadable:
                        raise unreadable(problem, task.plural)
                    log.warning("Skipped: %s", problem)
                advance(done := done + batch.passed)


def unreadable(problem: str, plural: str) -> FormatError:
    return FormatError(f"{problem}. To leave such {plural} out, set skip_unreadable")
