"""Prepare batches in other processes, and read files in a thread, while the model works."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select.embedding._cache import Vectors
from gist_select.embedding._task import Batch
from gist_select.embedding.images._image_model import ImageModel

BATCHES_PER_JOB = 32
MOUNT = "put it where every node sees it"

Value = TypeVar("Value")


class Loader:
    """Maps a function over jobs, in order. The processes of a `lasting` loader serve later calls too."""

    def __init__(self, load: Callable[[Any], Any], workers: int, pinned: bool = False, lasting: bool = False) -> None:
        self._jobs = _Jobs(())
        self._loader = DataLoader(
            _Calls(load),
            None,
            sampler=self._jobs,
            num_workers=workers,
            collate_fn=_unchanged,
            pin_memory=pinned,
            generator=torch.Generator(),
            persistent_workers=lasting and workers > 0,
        )

    def map(self, jobs: Iterable[Any]) -> Iterator[Any]:
        self._jobs.jobs = jobs
        for result in self._loader:
            if isinstance(result, InputError):
                raise result
            yield result


@dataclass
class _Jobs:
    jobs: Iterable[Any]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.jobs)


@dataclass
class _Calls(Dataset[Any]):
    load: Callable[[Any], Any]

    def __getitem__(self, job: Any) -> Any:
        try:
            return self.load(job)
        except InputError as error:  # Raised in a loader process, it would arrive wrapped in a traceback.
            return error


def _unchanged(batch: Any) -> Any:
    return batch


def read_ahead(values: Iterable[Value], depth: int) -> Generator[Value, None, None]:
    """Yield the values while a thread makes the next ones. Its errors are raised here."""
    ready, stopped = queue.Queue[Any](depth), threading.Event()

    def produce() -> None:
        try:
            for value in values:
                ready.put((value,))
                if stopped.is_set():
                    return
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=produce, daemon=True).start()
    try:
        while (entry := ready.get()) is not None:
            if isinstance(entry, Exception):
                raise entry
            yield entry[0]
    finally:
        stopped.set()
        with suppress(queue.Empty):
            while True:
                ready.get_nowait()


def stacked(inputs: Sequence[Tensor], names: Sequence[str]) -> Tensor | None:
    if len(shapes := {tuple(one.shape): name for one, name in zip(inputs[::-1], names[::-1], strict=True)}) > 1:
        found = ", ".join(f"{name} is {shape}" for shape, name in list(shapes.items())[:2])
        raise InputError(f"images differ in shape ({found}): give the data set a transform that resizes them")
    return torch.stack(list(inputs)) if inputs else None


@dataclass
class BatchRunner:
    """Runs a model over the batches that `load` prepares from jobs, here or on an engine's worker."""

    model: ImageModel
    load: Callable[[Any], tuple[Tensor | None, Batch]]
    processes: int
    loader: Loader | None = None

    def run(self, device: torch.device, jobs: Iterable[Any], lasting: bool = False) -> Iterator[Batch]:
        self.loader = self.loader or Loader(self.load, self.processes, device.type == "cuda", lasting)
        for inputs, batch in self.loader.map(jobs):
            if inputs is not None:
                reading = self.model.read(inputs, device, batch.contents[0])
                arrays = [to_host(part.float()) for part in reading.tensors]
                batch = batch._replace(vectors=Vectors(arrays, reading.kind))
            yield batch
