"""Embed the images of a folder, a manifest or shards. Each is read once, and decoded only if it is not cached."""

import copy
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gist_select._device import to_host
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data.images._images import Images
from gist_select.data.images._parts import EncodedImage, Part
from gist_select.embedding._cache import VectorCache, Vectors, among
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding._task import Batch, Task
from gist_select.embedding.images._dataset_items import short_digest
from gist_select.embedding.images._image_model import ImageModel
from gist_select.embedding.images._loader import BATCHES_PER_JOB, MOUNT, BatchRunner, read_ahead, stacked
from gist_select.embedding.images._pixels import as_input
from gist_select.engines._engine import Engine

_BATCHES_AHEAD, _COMPARED = 4, 16
_MOST_PASSED = 4096  # Cached images between two reports of progress.


class _Undecoded(NamedTuple):
    """The images of one batch by their digests, and the rest of its `Batch`."""

    images: dict[int, EncodedImage]
    problems: list[str]
    stamps: list[tuple[int, int]]


@dataclass
class _Worker:
    """Embeds parts, here or on an engine."""

    runner: BatchRunner
    batch_size: int
    cached: Array

    def embed(self, device: torch.device, parts: Iterable[Part], lasting: bool = False) -> Iterator[Batch]:
        with closing(read_ahead(self._undecoded(parts), _BATCHES_AHEAD)) as jobs:
            yield from self.runner.run(device, jobs, lasting)

    def _undecoded(self, parts: Iterable[Part]) -> Iterator[_Undecoded]:
        """Batch the uncached images across parts, so that the batches do not depend on how they are stored."""
        batch, seen = _Undecoded({}, [], []), set[int]()
        for image in (image for part in parts for image in part.images()):
            if isinstance(image.content, str):
                batch.problems.append(image.content)
            elif not image.stamp:  # That of all missing files, which would then have this one's vector.
                batch.problems.append(f"{image.name} was missing when the run began")
            else:
                digest = _digest(image.content)
                batch.stamps.append((image.stamp, digest))
                if digest not in seen and not among(np.array([digest]), self.cached)[0]:
                    seen.add(digest)
                    batch.images[digest] = image
            if len(batch.images) == self.batch_size:
                yield batch
                batch = _Undecoded({}, [], [])
            elif len(batch.stamps) + len(batch.problems) >= _MOST_PASSED + self.batch_size:
                yield batch._replace(images={})
                batch = _Undecoded(batch.images, [], [])
        yield batch


class ImageTask(Task):
    def __init__(self, images: Images, model: ImageModel, device: torch.device, batch_size: int, workers: int) -> None:
        self.images, self.model, self.device, self.batch_size, self.workers = images, model, device, batch_size, workers

    def __len__(self) -> int:
        return len(self.images)

    def name(self, row: int) -> str:
        return self.images.name(row)

    @cached_property
    def model_key(self) -> str:
        return self.model.key

    def pending(self, cache: VectorCache) -> int | None:
        most_files = BATCHES_PER_JOB * self.batch_size
        self._parts = self.images.parts(lambda stamps: ~cache.holds(cache.digests_at(stamps)), most_files)
        sizes = [part.size for part in self._parts]
        return None if None in sizes else sum(filter(None, sizes))

    def batches(self, cache: VectorCache, engine: Engine | None) -> Iterator[Batch]:
        runner = BatchRunner(self.model, partial(_decoded, self.model.decode, self.model.transform), self.workers)
        worker, parts = _Worker(runner, self.batch_size, cache.digests), self._parts
        if self.model.least_side:
            contents = (image.content for image in itertools.islice(copy.copy(parts[0]).images(), _COMPARED))
            self.model.compare_decoding([content for content in contents if isinstance(content, bytes)], self.device)
        if engine is None:
            yield from worker.embed(self.device, self._noted(parts))
            return
        jobs = ((part, part.sample_digest()) for part in parts)
        for part, batch in engine._stream(_embedded, jobs, self.device, (worker,)):
            if part and (missed := part.missed_file()):
                raise FormatError(f"a worker cannot read image {missed}, which this process can: {MOUNT}")
            if batch:
                yield batch
            elif part:
                self.images.note(part)

    def _noted(self, parts: list[Part]) -> Iterator[Part]:
        for part in parts:
            yield part
            self.images.note(part)

    def rows(self, cache: VectorCache) -> tuple[Array, Array]:
        return cache.digests_at(self.images.stamps), np.full(len(self), -1, np.int64)

    def digests(self, count: int) -> Iterator[Array]:
        parts = self.images.parts(lambda stamps: np.ones(len(stamps), bool), _MOST_PASSED)
        contents = (image.content for part in parts for image in part.images())
        digests = itertools.islice((0 if isinstance(content, str) else _digest(content) for content in contents), count)
        while some := list(itertools.islice(digests, self.batch_size)):
            yield np.array(some, np.int64)

    def is_readable(self, row: int) -> bool:
        try:
            self.model.decode(self.images.content(row))
        except FormatError:
            return False
        return True


def _digest(content: bytes) -> int:
    return short_digest(content) or 1


def _embedded(
    device: torch.device, worker: _Worker, part: Part, sample: int | None
) -> Iterator[tuple[Part | None, Batch | None]]:
    """Yield a part's batches. What reading it has shown goes back with each batch that has problems, and at the end."""
    if sample is not None and (found := part.sample_digest()) != sample:
        sees = "cannot read" if found is None else "sees other content than this process in"
        raise FormatError(f"a worker {sees} {part.sample}: {MOUNT}")
    for batch in worker.embed(device, [part], lasting=True):
        yield part if batch.problems else None, batch
    yield part, None


def _decoded(
    decode: Callable[[bytes], Image.Image], transform: Callable[[Image.Image], Any], undecoded: _Undecoded
) -> tuple[Tensor | None, Batch]:
    inputs, problems = {}, list(undecoded.problems)
    with own_random_numbers() as seed:
        for digest, image in undecoded.images.items():
            assert isinstance(image.content, bytes)
            try:
                picture = decode(image.content)
            except FormatError as error:
                problems.append(str(error).replace("image data", image.name, 1))
                continue
            seed(digest % 2**32)  # A random transform gives the same input every time.
            inputs[digest] = as_input(transform(picture), image.name)
    names = [undecoded.images[digest].name for digest in inputs]
    contents = [zlib.crc32(np.ascontiguousarray(to_host(value)).data) for value in inputs.values()]
    passed = len(undecoded.stamps) + len(undecoded.problems)
    batch = Batch(passed, Vectors([]), list(inputs), names, contents, problems, undecoded.stamps)
    return stacked(list(inputs.values()), names), batch
