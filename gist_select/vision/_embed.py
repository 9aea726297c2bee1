"""`embed`: run a network over images, straight into files that survive an interruption."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, resolve_device, to_host
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.api._scores import margin
from gist_select.engines._engine import Engine
from gist_select.vision._batches import Embedder, first_input, own_random_numbers
from gist_select.vision._filling import Filling
from gist_select.vision._guards import lasting_interrupt
from gist_select.vision._images import dataset_fingerprint, lasting_repr
from gist_select.vision._items import ImageItems, as_dataset
from gist_select.vision._networks import resolve_model
from gist_select.vision._pixels import are_pixels
from gist_select.vision._store import EmbeddingStore


@dataclass(frozen=True, eq=False)
class Embedded:
    """What a network made of a data set. The fields up to `paths` have one entry for each readable image.

    Attributes:
        embeddings, logits: read-only memmaps. A network without a trained classifier has no logits or margins.
        labels: the data set's integer targets, -1 where it has none.
        rows: each image's position in the data set: `rows[selection.indices]` indexes the data set.
        paths: each image's file, for data sets that have files.
        skipped: the positions of the unreadable images.
        logits_kind: the `kind` for `margin` and the other scores: "multilabel_logits" if the network ends in a sigmoid.
    """

    embeddings: Array
    logits: Array | None
    margins: Array | None
    labels: Array
    rows: Array
    paths: list[str] | None
    skipped: Array
    logits_kind: str = "logits"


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
        images: a folder, or a list or data set of images, paths or tensors: alone, with a target, or in dicts.
        model: a module; or a name: torchvision's ("resnet50") or timm's ("timm/resnet18.a1_in1k"),
            pretrained unless `weights` is given.
        out: the folder for the results.
        weights: a checkpoint to load: a state dict from `torch.save`, or .safetensors. It may lack the head.
        classes: the number of classes of a named model. Default that of `weights`.
        layer: the module whose output is the embedding. Default the input of the last linear layer.
        transform: applied to items that are not yet the network's input. Default the model's own preparation.
        workers: loader processes.
        skip_unreadable: leave out the images that cannot be read, instead of raising.
    """
    dataset = as_dataset(images)
    batch_size, workers = _checks.integer(batch_size, "batch_size", 1), _checks.integer(workers, "workers")
    chosen = resolve_device(device)
    network, usual, missing = resolve_model(model, None if weights is None else Path(weights), classes, image_size)
    items = ImageItems(dataset, transform or usual)
    embedder = Embedder(items, network, missing, layer, batch_size, workers)
    items.pixels = _needs_pixels_prepared(embedder, len(items), chosen)
    job = _job(network, len(items), layer, network, items.transform, getattr(dataset, "transform", None))
    with lasting_interrupt() as check_interrupt, EmbeddingStore.opened(Path(out), len(items)) as store:
        filling = Filling(embedder, store, items.paths, chosen, Monitor(progress), check_interrupt)
        if store.done > len(store.digests):
            given = model if isinstance(model, nn.Module) else network
            with own_random_numbers():
                fingerprint = dataset_fingerprint(dataset)
            filling.adopt(_job(network, fingerprint, layer, given, items.transform), job)
        else:
            filling.verify(job)
        filling.complete(engine and engine._on(device), skip_unreadable)
        embeddings, logits = store.finish()
    if missing and logits is None:
        log.warning("The model's head has no trained weights, so there are no logits or margins")
    if isinstance(network, torch.jit.ScriptModule) and logits is None:
        log.warning("A TorchScript model's layers are hidden: its %d outputs are the embedding", embeddings.shape[1])
    rows, skipped = np.flatnonzero(store.readable), np.flatnonzero(~store.readable)
    margins = None if logits is None else margin(logits, kind=store.kind)
    paths = items.paths and [items.paths[row] for row in rows]
    return Embedded(embeddings, logits, margins, store.labels[rows], rows, paths, skipped, store.kind)


def _needs_pixels_prepared(embedder: Embedder, size: int, device: torch.device) -> bool:
    """Whether the items are arrays of raw pixels, and the network cannot take them as they are."""
    first = first_input(embedder.items, range(min(size, embedder.batch_size)))
    if first is None or not are_pixels(first[0]):
        return False
    try:
        embedder.read(first, device)
    except (InputError, RuntimeError, TypeError, ValueError):
        return True
    return False


def _job(network: nn.Module, *settings: Any) -> str:
    summary = hashlib.sha256(lasting_repr(*settings))
    for tensor in network.state_dict().values():
        if isinstance(tensor, Tensor):
            summary.update(np.ascontiguousarray(to_host(tensor)).tobytes())
    return summary.hexdigest()
