"""`embed`: run a network over images, straight into files that survive an interruption."""

import copy
import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, resolve_device, to_host
from gist_select._errors import FormatError, InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.api._scores import margin
from gist_select.engines._engine import LOCAL, Engine
from gist_select.spaces._source import spans
from gist_select.vision._images import ImageFiles, as_rgb, dataset_fingerprint, file_paths, lasting_repr, read_image
from gist_select.vision._networks import embed_batch, resolve_model
from gist_select.vision._store import Chunk, EmbeddingStore
from gist_select.vision._trainer import mixed_precision

BATCHES_PER_CHUNK = 32


@dataclass(frozen=True, eq=False)
class Embedded:
    """What a network made of a data set. All fields but `skipped` have one entry for each readable image.

    Attributes:
        embeddings, logits: read-only memmaps. A network without a classifier has no logits or margins.
        labels: the data set's integer targets, -1 where it has none.
        rows: each image's position in the data set: `rows[selection.indices]` indexes the data set.
        paths: each image's file, for data sets that have files.
        skipped: the positions of the unreadable images.
    """

    embeddings: Array
    logits: Array | None
    margins: Array | None
    labels: Array
    rows: Array
    paths: list[str] | None
    skipped: Array


def embed(
    images: Any,
    model: nn.Module | str,
    out: PathLike,
    *,
    weights: PathLike | None = None,
    classes: int | None = None,
    layer: str | None = None,
    transform: Callable[[Image.Image], Tensor] | None = None,
    image_size: int | None = None,
    batch_size: int = 64,
    workers: int = 0,
    skip_unreadable: bool = False,
    device: Device = None,
    engine: Engine | None = None,
    progress: bool = False,
) -> Embedded:
    """Embeddings, logits and margins of images. A second call resumes, or returns the finished files.

    Args:
        images: a folder, or a data set whose items are images or (image, target) pairs.
        model: a module; or a name: torchvision's ("resnet50") or timm's ("timm/resnet18.a1_in1k"),
            pretrained unless `weights` is given.
        out: the folder for the results.
        weights: a checkpoint to load: a state dict from `torch.save`, or .safetensors.
        classes: the number of classes of a named model. Default that of `weights`.
        layer: the module whose output is the embedding. Default the input of the last linear layer.
        transform: applied to items that are still PIL images. Default the model's own preparation.
        workers: loader processes.
        skip_unreadable: leave out the images that cannot be read, instead of raising.
    """
    dataset = _readable(images)
    batch_size, workers = _checks.integer(batch_size, "batch_size", 1), _checks.integer(workers, "workers")
    chosen = resolve_device(device)
    network, usual = resolve_model(model, None if weights is None else Path(weights), classes, image_size)
    items, paths = _Items(dataset, transform or usual), file_paths(dataset)
    with EmbeddingStore.opened(Path(out), _job(items, network, layer), len(dataset)) as store:
        pieces = [
            (np.arange(store.done + span.start, store.done + span.stop),)
            for span in spans(len(dataset) - store.done, BATCHES_PER_CHUNK * batch_size)
        ]
        settings = (items, network, layer, batch_size, workers)
        with Monitor(progress).task("Embedding", len(dataset)) as advance:
            for chunk in (engine or LOCAL)._map(_embed_chunk, pieces, chosen, settings):
                for problem in chunk.problems:
                    if not skip_unreadable:
                        raise FormatError(f"{problem}. To leave such images out, set skip_unreadable")
                    log.warning("Skipped: %s", problem)
                store.append(chunk)
                advance(store.done)
        rows, skipped = np.flatnonzero(store.readable), np.flatnonzero(~store.readable)
        if len(skipped) and not skip_unreadable:
            name = paths[skipped[0]] if paths else f"item {skipped[0]}"
            raise FormatError(f"image {name} cannot be read. To leave such images out, set skip_unreadable")
        embeddings, logits = store.finish()
    margins = None if logits is None else margin(logits, kind="logits")
    return Embedded(
        embeddings, logits, margins, store.labels[rows], rows, paths and [paths[row] for row in rows], skipped
    )


def _readable(images: Any) -> Any:
    if isinstance(images, str | os.PathLike):
        return ImageFiles(images)
    if not (hasattr(images, "__len__") and hasattr(images, "__getitem__")) or len(images) == 0:
        raise InputError(
            f"images must be a folder or a data set with a length and some items, not {type(images).__name__}"
        )
    if getattr(getattr(images, "loader", None), "__module__", "") == "torchvision.datasets.folder":
        images = copy.copy(images)  # torchvision's loader ignores EXIF rotation and transparency.
        images.loader = read_image
    return images


@dataclass
class _Items(Dataset[tuple[Tensor | str, int]]):
    """(tensor, target) for each image, or (what is wrong with it, -1)."""

    dataset: Any
    transform: Callable[[Image.Image], Tensor]

    def __getitem__(self, row: int) -> tuple[Tensor | str, int]:
        try:
            item = self.dataset[row]
        except FormatError as error:
            return str(error), -1
        except OSError as error:
            return f"item {row} cannot be read: {error}", -1
        if isinstance(item, Mapping):
            item = item.get("image", item.get("pixel_values")), item.get("label")
        image, target = (
            item[:2]
            if isinstance(item, tuple | list) and len(item) > 1
            else (item[0] if isinstance(item, tuple) else item, None)
        )
        image = self.transform(as_rgb(image)) if isinstance(image, Image.Image) else torch.as_tensor(image)
        numbered = isinstance(target, int | np.integer) or (isinstance(target, Tensor) and target.ndim == 0)
        return image, int(target) if numbered else -1


def _collate(items: list[tuple[Tensor | str, int]]) -> tuple[Tensor | None, list[str | int]]:
    """The stacked images, and for each item its target or its problem."""
    images = [image for image, _ in items if isinstance(image, Tensor)]
    if len({image.shape for image in images}) > 1:
        raise InputError("images differ in shape: give the data set a transform that resizes them")
    return torch.stack(images) if images else None, [
        image if isinstance(image, str) else target for image, target in items
    ]


@torch.no_grad()
def _embed_chunk(
    device: torch.device,
    items: _Items,
    network: nn.Module,
    layer: str | None,
    batch_size: int,
    workers: int,
    rows: Array,
) -> Chunk:
    loader = DataLoader(
        items,
        batch_size,
        sampler=rows.tolist(),
        num_workers=workers,
        collate_fn=_collate,
        pin_memory=device.type == "cuda",
        generator=torch.Generator(),
    )
    network, outputs, notes = network.to(device), [], []
    for images, batch_notes in loader:
        notes += batch_notes
        if images is not None:
            with mixed_precision(device):
                outputs.append(embed_batch(network, images.to(device, non_blocking=True), layer))
    arrays = [to_host(torch.cat(parts).float()) for parts in zip(*outputs, strict=True) if parts[0] is not None]
    problems = [note for note in notes if isinstance(note, str)]
    readable = np.array([not isinstance(note, str) for note in notes])
    return Chunk(arrays, np.array([-1 if isinstance(note, str) else note for note in notes]), readable, problems)


def _job(items: _Items, network: nn.Module, layer: str | None) -> str:
    summary = hashlib.sha256(lasting_repr(dataset_fingerprint(items.dataset), layer, network, items.transform))
    for tensor in network.state_dict().values():
        summary.update(np.ascontiguousarray(to_host(tensor)).tobytes())
    return summary.hexdigest()
