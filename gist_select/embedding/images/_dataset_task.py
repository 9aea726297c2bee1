"""Embed a data set that a program holds. An engine's workers open its files themselves."""

import os
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn

from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.api._inputs import digest
from gist_select.embedding._cache import VectorCache, Vectors, among
from gist_select.embedding._guards import ConstantOutputCheck
from gist_select.embedding._model_key import job_of
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding._store import EmbeddingFolder
from gist_select.embedding._task import Batch, Task
from gist_select.embedding.images._dataset_items import PREPARED_ROWS, DatasetItems
from gist_select.embedding.images._image_model import ImageModel
from gist_select.embedding.images._images import ImageFiles, dataset_fingerprint
from gist_select.embedding.images._loader import BATCHES_PER_JOB, MOUNT, BatchRunner, Loader, stacked
from gist_select.embedding.images._pixels import are_pixels
from gist_select.engines._engine import Engine
from gist_select.spaces._source import spans


class DatasetTask(Task):
    """Embeds a data set. `given` is the caller's own module, by which a folder without digests is recognised."""

    def __init__(
        self,
        items: DatasetItems,
        model: ImageModel,
        device: torch.device,
        batch_size: int,
        workers: int,
        given: nn.Module | None = None,
    ) -> None:
        self.items, self.model, self.device, self.given = items, model, device, given
        self.batch_size, self.workers = batch_size, workers
        items.pixels = self._needs_pixels_prepared()
        self._digests, self._labels = np.zeros(len(items), np.int64), np.full(len(items), -1, np.int64)

    def _first_input(self, count: int) -> Tensor | None:
        values = (self.items.read(row).value for row in range(count))
        return next((value[None].clone() for value in values if isinstance(value, Tensor)), None)

    def _needs_pixels_prepared(self) -> bool:
        """Whether the items are arrays of raw pixels, and the network cannot take them as they are."""
        first = self._first_input(min(len(self), self.batch_size))
        if first is None or not are_pixels(first[0]):
            return False
        try:
            self.model.read(first, self.device)
        except (InputError, RuntimeError, TypeError, ValueError):
            return True
        return False

    def __len__(self) -> int:
        return len(self.items)

    def name(self, row: int) -> str:
        return self.items.name(row)

    @cached_property
    def job(self) -> str:
        model, own_transform = self.model, getattr(self.items.dataset, "transform", None)
        described = (model.layer, model.network, model.transform, own_transform, *model.settings())
        return job_of(model.network, len(self), *described)

    @cached_property
    def model_key(self) -> str:
        """Identifies the model, and by the digests of the first rows a transform whose repr says too little."""
        return digest(self.job, _digests(self.items, range(min(len(self), PREPARED_ROWS))))

    def pending(self, cache: VectorCache) -> int:
        return len(self)

    def batches(self, cache: VectorCache, engine: Engine | None) -> Iterator[Batch]:
        runner = BatchRunner(self.model, partial(_loaded, self.items, cache.digests), self.workers)
        if self.items.paths:
            self.model.compare_decoding(self.items.paths[:16], self.device)
        jobs = _runs(len(self), self.batch_size)
        for batch in runner.run(self.device, jobs) if engine is None else self._on_engine(runner, jobs, engine):
            for row, key, label, is_readable in batch.rows:
                if not is_readable:
                    self._require_damage(row, remote=engine is not None)
                self._digests[row], self._labels[row] = key, label
            yield batch

    def _on_engine(self, runner: BatchRunner, runs: list[range], engine: Engine) -> Iterator[Batch]:
        jobs = [runs[span] for span in spans(len(runs), BATCHES_PER_JOB)]
        # One file a job shows whether the worker's copy of the folder is the caller's.
        compared = {job[-1][-1] for job in jobs}
        for batch in engine._stream(_embedded, zip(jobs), self.device, (runner,)):
            row, key, _, is_readable = batch.rows[-1]
            if row in compared and is_readable and self.items.file_digest(row) not in (None, key):
                raise FormatError(f"a worker sees other content in {self._absolute(row)} than this process: {MOUNT}")
            yield batch

    def _require_damage(self, row: int, remote: bool) -> None:
        """Raise unless the image itself is at fault, so that a missing mount is not skipped and stored."""
        if remote and self.is_readable(row):
            raise FormatError(f"a worker cannot read {self._absolute(row)}, which this process can: {MOUNT}")
        if self.items.paths and (remote or isinstance(self.items.dataset, ImageFiles)):
            folder = os.path.dirname(os.path.abspath(self.items.paths[row]))
            if not os.path.isdir(folder):
                raise FormatError(f"{self._absolute(row)} cannot be read, as its folder is missing: is it mounted?")

    def _absolute(self, row: int) -> str:
        return f"image {os.path.abspath(self.items.paths[row])}" if self.items.paths else f"item {row}"

    def rows(self, cache: VectorCache) -> tuple[Array, Array]:
        return self._digests, self._labels

    def digests(self, count: int) -> Iterator[Array]:
        return Loader(partial(_digests, self.items), self.workers).map(_runs(count, self.batch_size))

    def is_readable(self, row: int) -> bool:
        return isinstance(self.items.read(row).value, Tensor)

    def verify(self, folder: EmbeddingFolder, monitor: Monitor) -> None:
        """Check the folder. One of the first release has no digests: it is recognised as then, and given them."""
        if self.model.projects:  # Earlier releases stored its projection as logits.
            folder.outputs = min(folder.outputs, 1)
        if len(folder.readable) <= len(folder.digests):
            return super().verify(folder, monitor)
        model, constant = self.model, ConstantOutputCheck()
        with own_random_numbers():
            fingerprint = dataset_fingerprint(self.items.dataset)
        described = (model.layer, model.network if self.given is None else self.given, model.transform)
        self.require_job(folder, job_of(model.network, fingerprint, *described, *model.settings()))
        # Deep images could go blank in that release: different items must have different embeddings.
        constant.contents.update(self.items.read(row).content for row in np.flatnonzero(folder.readable)[:2].tolist())
        self.inspect(folder, constant)
        if model.layer is not None and folder.outputs:
            # That release could take another tensor than the layer's, or pool the wrong axes. It flattened tokens.
            first = self._first_input(len(folder.readable))
            width = 1 if first is None else model.read(first, self.device).embeddings.shape[1]
            if folder.vectors().arrays[0].shape[1] % width:
                raise folder.stale(f"embeddings that are not the {width} features of layer {model.layer!r}")
        folder.job, folder.digests = self.job, self.read_digests(len(folder.readable), monitor)
        folder.save()


def _runs(count: int, size: int) -> list[range]:
    return [range(count)[span] for span in spans(count, size)]


def _embedded(device: torch.device, runner: BatchRunner, runs: list[range]) -> Iterator[Batch]:
    return runner.run(device, runs, lasting=True)


def _digests(items: DatasetItems, rows: range) -> Array:
    return np.array([items.digest(row) for row in rows], np.int64)


def _loaded(items: DatasetItems, cached: Array, rows: range) -> tuple[Tensor | None, Batch]:
    """Stack the items that are not cached. A cached file is not decoded."""
    seen, fresh, problems = [], {}, {}
    for row in rows:
        if (key := items.file_digest(row)) is not None and among(np.array([key]), cached)[0]:
            label = items.file_label(row)
        else:
            item = items.read(row)
            key, label = key or items.digest(row, item), item.label
            if isinstance(item.value, str):
                problems[row] = item.value
            elif not among(np.array([key]), cached)[0]:
                fresh[row] = key, item.value, item.content
        seen.append((row, key, label, row not in problems))
    keys, inputs, contents = zip(*fresh.values(), strict=True) if fresh else ((), (), ())
    names = [*map(items.name, fresh)]
    return stacked(inputs, names), Batch(len(rows), Vectors([]), keys, names, contents, [*problems.values()], rows=seen)
