"""The pool that a job selects from: the built-in digits, files, or images."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.api._inputs import digest
from gist_select.api._scores import SCORES
from gist_select.engines._engine import Engine
from gist_select.io._data import Field, read_field, shard_files
from gist_select.io._joining import aligned, pool_ids, preselected_rows
from gist_select.io._table import ReadOptions
from gist_select.jobs._job import Config, cache_folder
from gist_select.jobs._store import file_fingerprints
from gist_select.vision._embed import Embedded, embed
from gist_select.vision._images import ImageFiles, TensorImages, dataset_fingerprint, read_image

_FILES = ("embeddings", "ids", "scores", "logits", "labels", "preselected")


@dataclass(frozen=True)
class Pool:
    """`rows` maps to the user's own row numbers, where unreadable images were left out."""

    embeddings: Any
    scores: Array | None = None
    labels: list[str] | None = None
    ids: list[str] | None = None
    preselected: Array | None = None
    rows: Array | None = None
    paths: list[str] | None = None
    picture: Callable[[int], Image.Image] | None = None
    inputs: dict[str, Any] = field(default_factory=dict)


def load_pool(config: Config, engine: Engine | None) -> Pool:
    data = config["data"]
    source = _checks.choice(data["source"], "data.source", ("auto", "digits", "files", "images"))
    if data["images"] is not None and data["embeddings"] is not None:
        raise InputError("give data.images or data.embeddings, not both")
    if source == "images" or data["images"] is not None:
        return with_files(_image_pool(config, engine), config)
    if data["embeddings"] is not None:
        return with_files(None, config)
    if source == "files" or any(data[role] is not None for role in _FILES[:-1]):
        raise InputError("data.embeddings is missing: name the file of embeddings")
    return with_files(_digits(config), config)


def _scorer(config: Config) -> Callable[..., Any]:
    return SCORES[_checks.choice(config["data"]["score"], "data.score", SCORES)]


def _digits(config: Config) -> Pool:
    """Scored by a quick model that is fitted on a random tenth."""
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    digits = load_digits()
    pixels = digits.data / 16
    tenth = _checks.generator(config["seed"]).spawn(1)[0].permutation(len(pixels))[: len(pixels) // 10]
    model = LogisticRegression(C=10, max_iter=1000).fit(pixels[tenth], digits.target[tenth])

    def picture(row: int) -> Image.Image:
        return Image.fromarray((255 - digits.images[row] * 255 / 16).astype(np.uint8)).resize(
            (64, 64), Image.Resampling.NEAREST
        )

    scores = _scorer(config)(model.predict_proba(pixels)).round(6)  # The fit's last digits vary with the threads.
    return Pool(pixels, scores, digits.target.astype(str).tolist(), picture=picture, inputs={"digits": digest(pixels)})


def _read_options(data: Config, role: str) -> ReadOptions:
    """An option holds for every file, unless it is a mapping such as {scores: false}."""
    shared = (data[name] for name in ("id_column", "encoding", "delimiter", "decimal", "header"))
    options = ReadOptions(
        data[f"{role}_key"], *(value.get(role) if isinstance(value, dict) else value for value in shared)
    )
    if not isinstance(options.header, bool | None) or not isinstance(options.encoding, str | None):
        raise InputError("data.header must be true, false or null, and data.encoding a name such as cp1251")
    return options


def with_files(pool: Pool | None, config: Config) -> Pool:
    """The pool, or the file of embeddings, joined with the other files that the config names."""
    data = config["data"]
    if data["scores"] is not None and data["logits"] is not None:
        raise InputError("give data.scores or data.logits, not both")
    named = {role: str(data[role]) for role in _FILES if data[role] is not None}
    files = {role: shard_files(location) for role, location in named.items()}
    fields = {role: read_field(location, role, _read_options(data, role)) for role, location in named.items()}
    embeddings = fields["embeddings"] if pool is None else Field("the pool", pool.embeddings, pool.ids)
    others = {role: fields[role] for role in ("scores", "logits", "labels") if role in fields}
    ids = pool_ids(embeddings, fields.get("ids"), list(others.values()))
    values = {role: aligned(other, embeddings, ids) for role, other in others.items()}
    pool = pool or Pool(embeddings.values)
    scores = _scorer(config)(values["logits"]) if "logits" in values else values.get("scores", pool.scores)
    preselected = None
    if "preselected" in fields:
        by = data["preselected_by"] and _checks.choice(data["preselected_by"], "data.preselected_by", ("index", "id"))
        preselected = preselected_rows(fields["preselected"], ids, by, pool.rows)
    inputs = {**pool.inputs, **{role: file_fingerprints(paths) for role, paths in files.items()}}
    return replace(
        pool, scores=scores, labels=values.get("labels", pool.labels), ids=ids, preselected=preselected, inputs=inputs
    )


def _image_pool(config: Config, engine: Engine | None) -> Pool:
    data, model = config["data"], config["model"]
    if data["images"] is None:
        raise InputError("data.images is missing: name the folder of images")
    images = ImageFiles(Path(os.path.expanduser(str(data["images"]))).absolute())
    weights = model["weights"] and Path(os.path.expanduser(str(model["weights"])))
    checksum = file_fingerprints([weights])[0]["sha256"] if weights else None
    settings = [model[name] for name in ("name", "classes", "layer", "image_size")]
    embedded = embed(
        images,
        model["name"],
        cache_folder(config, "embeddings") / digest(dataset_fingerprint(images), checksum, *settings)[:24],
        weights=weights,
        classes=model["classes"],
        layer=model["layer"],
        image_size=model["image_size"],
        batch_size=model["batch_size"],
        workers=model["workers"],
        skip_unreadable=data["skip_unreadable"],
        device=config["device"],
        engine=engine,
        progress=config["progress"],
    )
    return pool_of_images(images, embedded, config)


def pool_of_images(images: ImageFiles | TensorImages, embedded: Embedded, config: Config) -> Pool:
    paths = embedded.paths

    def picture(row: int) -> Image.Image:
        if isinstance(images, TensorImages):
            return Image.fromarray(images.pixels[row].astype(np.uint8))
        return read_image(images.samples[embedded.rows[row]][0])

    return Pool(
        embedded.embeddings,
        None if embedded.logits is None else _scorer(config)(embedded.logits, kind="logits"),
        [images.classes[label] for label in embedded.labels] if any(images.classes) else None,
        [os.path.relpath(path, images.root) for path in paths] if paths and isinstance(images, ImageFiles) else None,
        rows=embedded.rows,
        paths=paths,
        picture=picture,
        inputs={"images": dataset_fingerprint(images)},
    )
