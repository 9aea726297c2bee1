"""`embed`: run a model over images or texts, straight into files that survive an interruption."""

import functools
import os
import tempfile
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, resolve_device
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select._spellings import warn_of_spellings
from gist_select._typing import Array
from gist_select.api._scores import margin
from gist_select.data._table import ReadOptions
from gist_select.data._texts import Texts, open_texts
from gist_select.embedding._batches import Embedder
from gist_select.embedding._filling import Adapter, Filling, unreadable
from gist_select.embedding._guards import lasting_interrupt
from gist_select.embedding._image_adapter import ImageAdapter
from gist_select.embedding._image_model import load_image_model
from gist_select.embedding._images import dataset_fingerprint
from gist_select.embedding._items import ImageItems, as_dataset, holds_images
from gist_select.embedding._networks import names_an_image_model
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding._store import EmbeddingStore
from gist_select.embedding._text_adapter import TextAdapter
from gist_select.embedding._text_models import DEFAULT_TEXT_MODEL, TextEncoder, is_sentence_transformer, load_text_model
from gist_select.embedding._weights import job_of
from gist_select.engines._engine import Engine


@dataclass(frozen=True, eq=False)
class Embedded:
    """What a model made of a data set. `tokens` and the fields up to `paths` have one entry for each readable item.

    Attributes:
        embeddings, logits: read-only memmaps. A model without a trained classifier has no logits or margins.
        labels: class numbers, -1 where there is none; or numbers to predict; or several labels a row.
        rows: each item's position in the data set: `rows[selection.indices]` indexes the data set.
        paths: each image's file, for data sets that have files.
        skipped: the positions of the unreadable items.
        logits_kind: the `kind` for `margin` and the other scores: "multilabel_logits" if the network ends in a sigmoid.
        classes: where the classes have names, the name of each number in `labels`.
        columns, label_column: where the texts and their labels were taken from.
        tokens: the length of each whole text in the model's tokens, at least 1.
        cut_short: the positions of the texts that are longer than the model reads.
    """

    embeddings: Array
    logits: Array | None
    margins: Array | None
    labels: Array
    rows: Array
    paths: list[str] | None
    skipped: Array
    logits_kind: str = "logits"
    classes: list[str] | None = None
    columns: list[str] | None = None
    label_column: str | None = None
    tokens: Array | None = None
    cut_short: Array | None = None


def embed(
    images: Any,
    model: nn.Module | PathLike | None = None,
    out: PathLike | None = None,
    *,
    column: str | int | list[str] | None = None,
    label_column: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    weights: PathLike | None = None,
    classes: int | None = None,
    layer: str | None = None,
    transform: Callable[[Image.Image], Tensor] | None = None,
    image_size: int | None = None,
    workers: int = 0,
    batch_size: int = 64,
    skip_unreadable: bool = False,
    device: Device = None,
    engine: Engine | None = None,
    progress: bool = False,
) -> Embedded:
    """Embeddings of texts or images, with a classifier's logits and margins. The model says which the data is.

    Args:
        images: the texts or images.
            Texts are a list, a table, a data set, or a file of lines or records; a record may be a chat.
            Images are a folder, or a list or data set of images, paths or tensors: alone, with a target, or in dicts.
        model: for texts, a `SentenceTransformer`, or its name or folder; default all-MiniLM-L6-v2.
            For images, any other module; or a name: torchvision's ("resnet50") or timm's ("timm/resnet18.a1_in1k"),
            pretrained unless `weights` is given.
        out: the folder for the results. A second call resumes, or returns the finished files. Without a folder the
            results are kept in memory.
        skip_unreadable: leave out empty texts and unreadable images, instead of raising.

    For texts:
        column: the column of texts, or several to join. Default the evident one.
        label_column: the column of labels, or "none". Default one named `label` or the like.
        encoding, delimiter, header: of a file, where it leaves them in doubt.

    For images:
        weights: a checkpoint to load: a state dict from `torch.save`, or .safetensors. It may lack the head.
        classes: the number of classes of a named model. Default that of `weights`.
        layer: the module whose output is the embedding. Default the input of the last linear layer.
        transform: applied to items that are not yet the network's input. Default the model's own preparation.
        workers: loader processes.
    """
    batch_size, workers = _checks.integer(batch_size, "batch_size", 1), _checks.integer(workers, "workers")
    of_file = {"encoding": encoding, "delimiter": delimiter, "header": header}
    of_texts = {"column": column, "label_column": label_column, **of_file}
    of_images = {"weights": weights, "classes": classes, "layer": layer, "transform": transform}
    of_images |= {"image_size": image_size, "workers": workers or None}
    chosen = resolve_device(device)
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        run = _Run(Path(folder), chosen, engine and engine._on(device), Monitor(progress), skip_unreadable)
        if _is_for_texts(model, images, column is not None):
            _refuse(of_images, "images, but the model is one for texts")
            if not isinstance(images, str | os.PathLike):
                _refuse(of_file, "files, but the texts are in memory")
            if isinstance(images, Texts):  # From a job, which shows the log.
                embedded = _of_texts(images, model, batch_size, run, log.warning)
            else:
                options = ReadOptions(encoding=encoding, delimiter=delimiter, header=header)
                texts = open_texts(images, column=column, label_column=label_column, options=options, progress=progress)
                embedded = _of_texts(texts, model, batch_size, run, functools.partial(warnings.warn, stacklevel=3))
                warn_of_spellings(embedded.classes or [])
        else:
            _refuse(of_texts, "texts, but the model is one for images")
            dataset, given = as_dataset(images), model if isinstance(model, nn.Module) else None
            loaded = load_image_model(
                model, weights=weights, classes=classes, layer=layer, transform=transform, image_size=image_size
            )
            items = ImageItems(dataset, loaded.transform)
            embedder = Embedder(items, loaded, batch_size, workers)
            embedded = _of_images(items, embedder, given, run)
        return _in_memory(embedded) if out is None else embedded


def _is_for_texts(model: Any, data: Any, has_column: bool) -> bool:
    """The model decides, so that a list of strings can be paths or texts. The data only shows a mistake."""
    if isinstance(model, nn.Module) and not is_sentence_transformer(model):
        return False
    if isinstance(model, str) and names_an_image_model(model):
        if isinstance(data, Texts):
            raise InputError(f"model {model!r} is no text model: give a folder, or a name such as {DEFAULT_TEXT_MODEL}")
        return False
    if not isinstance(model, nn.Module | str | os.PathLike | None):
        raise InputError(f"model must be a torch module, a name or a folder, not a {type(model).__name__}")
    if has_column or not holds_images(data):
        return True
    named = f", for which model {model!r} is unknown" if isinstance(model, str) else ""
    raise InputError(
        f"the data looks like images{named}: set model to a module, a torchvision name such as resnet50,"
        " or timm/ and a timm name"
    )


def _refuse(options: dict[str, Any], kind: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"{name} is for {kind}")


def _in_memory(embedded: Embedded) -> Embedded:
    logits = None if embedded.logits is None else np.array(embedded.logits)
    return replace(embedded, embeddings=np.array(embedded.embeddings), logits=logits)


@dataclass(frozen=True)
class _Run:
    folder: Path
    device: torch.device
    engine: Engine | None
    monitor: Monitor
    skip_unreadable: bool

    def filled(self, adapter: Adapter, size: int, check: Callable[[Filling], None]) -> tuple[EmbeddingStore, Embedded]:
        """`check` compares what the folder holds with the data."""
        with lasting_interrupt() as check_interrupt, EmbeddingStore.opened(self.folder, size) as store:
            filling = Filling(adapter, store, self.monitor, check_interrupt)
            check(filling)
            filling.complete(self.engine, self.skip_unreadable)
            embeddings, logits = store.finish()
        rows, skipped = np.flatnonzero(store.readable), np.flatnonzero(~store.readable)
        margins = None if logits is None else margin(logits, kind=store.kind)
        return store, Embedded(embeddings, logits, margins, store.labels[rows], rows, None, skipped, store.kind)


def _of_texts(texts: Texts, model: Any, batch_size: int, run: _Run, warn: Callable[[str], None]) -> Embedded:
    if without := int((texts.digests == 0).sum()):
        others = f" ({without:,} rows have no usable text)" * (without > 1)
        if not run.skip_unreadable:
            raise unreadable(texts.first_problem + others, "rows")
        log.warning("Skipped: %s%s", texts.first_problem, others)
    with run.monitor.task("Loading the model"):
        adapter = TextAdapter(texts, TextEncoder(load_text_model(model), batch_size), run.device)
    store, embedded = run.filled(adapter, len(texts), Filling.verify)
    for doubt in (*texts.doubts, *adapter.doubts(store)):
        warn(doubt)
    labels, classes = texts.numbered_labels()
    return replace(
        embedded,
        labels=labels[embedded.rows],
        classes=classes,
        columns=texts.columns,
        label_column=texts.label_column,
        tokens=np.maximum(store.tokens[embedded.rows, 0], 1),
        cut_short=adapter.cut_short(store),
    )


def _of_images(items: ImageItems, embedder: Embedder, given: nn.Module | None, run: _Run) -> Embedded:
    """`given` is the caller's own module, by which the first release knew a folder."""
    adapter, network = ImageAdapter(items, embedder, run.device), embedder.model.network

    def check(filling: Filling) -> None:
        if filling.store.done <= len(filling.store.digests):
            return filling.verify()
        with own_random_numbers():
            fingerprint = dataset_fingerprint(items.dataset)
        printed = network if given is None else given
        adapter.adopt(filling, job_of(network, fingerprint, embedder.model.layer, printed, items.transform))

    _, embedded = run.filled(adapter, len(items), check)
    if embedder.model.missing and embedded.logits is None:
        log.warning("The model's head has no trained weights, so there are no logits or margins")
    if isinstance(network, torch.jit.ScriptModule) and embedded.logits is None:
        width = embedded.embeddings.shape[1]
        log.warning("A TorchScript model's layers are hidden: its %d outputs are the embedding", width)
    with own_random_numbers():
        named = items.other_labels(embedded.rows) if (embedded.labels == -1).any() else None
    embedded = embedded if named is None else replace(embedded, labels=named[0], classes=named[1])
    return replace(embedded, paths=items.paths and [items.paths[row] for row in embedded.rows])
