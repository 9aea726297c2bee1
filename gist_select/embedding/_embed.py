"""`embed`: run a model over images or texts, straight into files that survive an interruption."""

import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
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
from gist_select.data._location import is_url
from gist_select.data._table import ReadOptions
from gist_select.data._texts import Texts, open_texts
from gist_select.data.images._folder import FolderImages
from gist_select.data.images._images import Images
from gist_select.data.images._open import names_stored_images, open_images
from gist_select.embedding._cache import VectorCache
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding._task import Result, Run, Task, unreadable
from gist_select.embedding.images._dataset_items import DatasetItems, as_dataset, holds_images
from gist_select.embedding.images._dataset_task import DatasetTask
from gist_select.embedding.images._image_model import ImageModel, load_image_model
from gist_select.embedding.images._image_task import ImageTask
from gist_select.embedding.images._images import ImageFiles
from gist_select.embedding.images._networks import names_an_image_model
from gist_select.embedding.texts._text_models import TextEncoder, is_sentence_transformer, load_text_model
from gist_select.embedding.texts._text_task import TextTask
from gist_select.engines._engine import Engine


@dataclass(frozen=True, eq=False)
class Embedded:
    """What a model made of a data set. `tokens` and the fields up to `paths` have one entry for each readable item.

    Attributes:
        embeddings: float32 (items, features); with `out`, a read-only memmap.
        logits: likewise (items, classes). None for a model without a trained classifier.
        margins: each item's `margin`, if there are logits.
        labels: class numbers, -1 where there is none; or numbers to predict; or several labels a row.
        rows: each item's position in the data set: `rows[selection.indices]` indexes the data set.
        paths: each image's file, for data sets that have files.
        skipped: the positions of the unreadable items.
        logits_kind: the `kind` for `margin` and the other scores: "multilabel_logits" if the network ends in a sigmoid.
        classes: where the classes have names, the name of each number in `labels`.
        columns: where the texts were taken from.
        label_column: where their labels were taken from.
        tokens: the length of each whole text in the model's tokens, at least 1.
        cut_short: the positions of the texts that are longer than the model reads.
        ids: each image's id, where the images come from a manifest or shards that have ids.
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
    ids: list[str] | None = None


def embed(
    data: Any = None,
    model: nn.Module | PathLike | None = None,
    out: PathLike | None = None,
    *,
    images: Any = None,
    cache: PathLike | None = None,
    column: str | int | list[str] | None = None,
    label_column: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    prompt: str | None = None,
    long_texts: str = "cut",
    weights: PathLike | None = None,
    classes: int | None = None,
    layer: str | None = None,
    transform: Callable[[Image.Image], Tensor] | None = None,
    image_size: int | None = None,
    workers: int = 0,
    precision: str | None = None,
    batch_size: int = 64,
    skip_unreadable: bool = False,
    device: Device = None,
    engine: Engine | None = None,
    progress: bool = False,
) -> Embedded:
    """Embed texts or images, with a classifier's logits and margins. The model says which of the two the data is.

    Args:
        data: the texts or images. Texts are a list, a table, a data set, or a file of lines or records; a record may
            be a chat. Images are a folder, a manifest, Parquet or tar shards, or a list or data set of images, paths
            or tensors: alone, with a target, or in dicts. A location may be a glob, a brace range or a URL.
        model: for texts, a `SentenceTransformer`, or its name or folder; default all-MiniLM-L6-v2. For images, any
            other module, or a name: torchvision's ("resnet50"), timm's ("timm/resnet18.a1_in1k") or Hugging Face's
            ("facebook/dinov2-small"), pretrained unless `weights` is given.
        out: the folder for the results. A second call resumes, or returns the finished files. Without a folder the
            results are kept in memory.
        images: another name of `data`.
        cache: a folder that keeps the embeddings of texts and stored images by their content, so that a pool which
            has grown or moved sends only its new items through the model.
        column: the column of texts, or several to join; or the column or tar member that holds stored images.
            Default the evident one.
        label_column: the column of labels, or "none". Default one named `label` or the like.
        encoding: of a text file, where it leaves that in doubt.
        delimiter: likewise.
        header: likewise, whether the first row names the columns.
        prompt: for texts, what to put before each. Default the model's own.
        long_texts: "cut" reads as much of a text as the model does; "pieces" takes the mean of all its pieces.
        weights: for images, a checkpoint: a state dict from `torch.save`, or .safetensors. It may lack the head.
        classes: the number of classes of a named image model. Default that of `weights`.
        layer: the module whose output is the embedding. Default the input of the last linear layer.
        transform: applied to images that are not yet the network's input. Default the model's own preparation.
        image_size: the side of the network's input, in pixels. Default the model's own.
        workers: the processes that decode images beside the model's work.
        precision: "float32", "bfloat16", "float16", or "fast", which also decodes large JPEGs at reduced size. How
            far it moves the embeddings is logged. Default float32, and float16 on a GPU where that agrees with it.
        batch_size: the most items that pass the model at once.
        skip_unreadable: leave out empty texts and unreadable images, instead of raising.
        device: where the model runs. Default CUDA if there is one.
        engine: a `RayEngine`, whose workers then read and embed.
        progress: show a progress bar.
    """
    if (data is None) == (images is None):
        raise InputError("give the texts or images once, as data")
    data = images if data is None else data
    batch_size, workers = _checks.integer(batch_size, "batch_size", 1), _checks.integer(workers, "workers")
    of_file = {"encoding": encoding, "delimiter": delimiter, "header": header}
    of_table = {"column": column, "label_column": label_column, **of_file}
    of_images = {"weights": weights, "classes": classes, "layer": layer, "transform": transform}
    options = ReadOptions(encoding=encoding, delimiter=delimiter, header=header)
    chosen, run = resolve_device(device), Run(engine and engine._on(device), Monitor(progress), skip_unreadable)
    is_location = isinstance(data, str | os.PathLike) or names_stored_images(data)

    if _is_for_texts(model, data, column is not None):
        _refuse(
            of_images | {"image_size": image_size, "workers": workers or None}, "images, but the model is one for texts"
        )
        _refuse({} if is_location else of_file, "files, but the texts are in memory")
        texts = open_texts(data, column=column, label_column=label_column, options=options, progress=progress)
        require_texts(texts, skip_unreadable)
        with run.monitor.task("Loading the model"):
            encoder = TextEncoder(
                load_text_model(model), batch_size, precision=precision, prompt=prompt, long_texts=long_texts
            )
        task = TextTask(texts, encoder, chosen)
        return _of_texts(task, _result(task, run, out, cache, texts.location))

    _refuse(
        {"prompt": prompt, "long_texts": None if long_texts == "cut" else long_texts},
        "texts, but the model is one for images",
    )
    _refuse({} if is_location else of_table, "texts or for stored images, but these images are in memory")
    listings = None if cache is None else Path(cache).expanduser() / "listings"
    stored = open_images(data, replace(options, key=column), listings=listings) if is_location else None
    if isinstance(stored, FolderImages):
        _refuse(of_table, "texts or for a table of images, but these images are a folder")
        if cache is None and not is_url(stored.location):  # As a data set, which folders of earlier releases are of.
            data, stored = ImageFiles(stored.source), None
    dataset = as_dataset(data) if stored is None else None
    loaded = load_image_model(
        model,
        weights=weights,
        classes=classes,
        layer=layer,
        transform=transform,
        image_size=image_size,
        precision=precision,
    )
    if stored is not None:
        result = _result(ImageTask(stored, loaded, chosen, batch_size, workers), run, out, cache, stored.location)
        warn_of_missing_logits(loaded, result)
        return _of_stored_images(stored, label_column, _embedded(result))
    _refuse({"cache": cache}, "texts and stored images, but these images are in memory: give out")
    items, given = DatasetItems(dataset, loaded), model if isinstance(model, nn.Module) else None
    result = _result(DatasetTask(items, loaded, chosen, batch_size, workers, given), run, out, None, "")
    warn_of_missing_logits(loaded, result)
    return _of_dataset(items, _embedded(result))


def _is_for_texts(model: Any, data: Any, has_column: bool) -> bool:
    """Tell by the model whether the data is texts, as strings may be paths. The data only shows a mistake."""
    if isinstance(model, nn.Module) and not is_sentence_transformer(model):
        return False
    if not isinstance(model, nn.Module | str | os.PathLike | None):
        raise InputError(f"model must be a torch module, a name or a folder, not a {type(model).__name__}")
    looks_like_images = not has_column and holds_images(data)
    if isinstance(model, str | os.PathLike) and names_an_image_model(model, looks_like_images):
        return False
    if not looks_like_images:
        return True
    named = f", for which model {model!r} is unknown" if isinstance(model, str) else ""
    raise InputError(
        f"the data looks like images{named}: set model to a module, a torchvision name such as resnet50,"
        " timm/ and a timm name, or a Hugging Face name or folder"
    )


def _refuse(options: Mapping[str, Any], kind: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"{name} is for {kind}")


def require_texts(texts: Texts, skip_unreadable: bool) -> None:
    """Refuse rows without a text, or say that they are skipped, before a model is loaded."""
    if without := int((texts.digests == 0).sum()):
        others = f" ({without:,} rows have no usable text)" * (without > 1)
        if not skip_unreadable:
            raise unreadable(texts.first_problem + others, "rows")
        log.warning("Skipped: %s%s", texts.first_problem, others)


def _result(task: Task, run: Run, out: PathLike | None, cache: PathLike | None, location: str) -> Result:
    caches = None if cache is None else Path(cache).expanduser() / "embeddings"
    if out is not None:
        return run.to_folder(task, Path(out), caches)
    with (
        tempfile.TemporaryDirectory() as scratch,
        VectorCache.opened((caches or Path(scratch)) / task.model_key[:24], location) as opened,
    ):
        return run.to_memory(task, opened)


def _embedded(result: Result) -> Embedded:
    (embeddings, *more), kind, _ = result.vectors
    rows, skipped = np.flatnonzero(result.readable), np.flatnonzero(~result.readable)
    logits, margins = (more[0], margin(more[0], kind=kind)) if more else (None, None)
    return Embedded(embeddings, logits, margins, result.labels[rows], rows, None, skipped, kind)


def _of_texts(task: TextTask, result: Result) -> Embedded:
    texts, embedded, tokens = task.texts, _embedded(result), result.vectors.tokens
    assert tokens is not None
    for doubt in (*texts.doubts, *task.doubts(embedded.rows, tokens, embedded.embeddings)):
        warnings.warn(doubt, stacklevel=3)
    labels, classes = texts.numbered_labels()
    warn_of_spellings(classes or [])
    return replace(
        embedded,
        labels=labels[embedded.rows],
        classes=classes,
        columns=texts.columns,
        label_column=texts.label_column,
        tokens=np.maximum(tokens[:, 0], 1),
        cut_short=task.cut_short(embedded.rows, tokens),
    )


def warn_of_missing_logits(model: ImageModel, result: Result) -> None:
    """Say why a model that seems to be a classifier gave no logits."""
    embeddings, *logits = result.vectors.arrays
    if model.missing and not logits:
        log.warning("The model's head has no trained weights, so there are no logits or margins")
    if isinstance(model.network, torch.jit.ScriptModule) and not logits:
        log.warning("A TorchScript model's layers are hidden: its %d outputs are the embedding", embeddings.shape[1])


def _of_stored_images(images: Images, label_column: Any, embedded: Embedded) -> Embedded:
    rows = embedded.rows.tolist()
    paths, ids = (values and [values[row] for row in rows] for values in (images.paths, images.field.ids))
    labels, classes = images.numbered_labels(label_column, "label_column")
    return replace(embedded, paths=paths, ids=ids, labels=labels[embedded.rows], classes=classes)


def _of_dataset(items: DatasetItems, embedded: Embedded) -> Embedded:
    with own_random_numbers():
        named = items.other_labels(embedded.rows) if (embedded.labels == -1).any() else None
    embedded = embedded if named is None else replace(embedded, labels=named[0], classes=named[1])
    return replace(embedded, paths=items.paths and [items.paths[row] for row in embedded.rows])
