"""The pool that a job selects from: the built-in digits, files, or images."""

from dataclasses import replace

import numpy as np
from PIL import Image

from gist_select import _checks
from gist_select._errors import InputError
from gist_select.api._inputs import digest
from gist_select.engines._engine import Engine
from gist_select.io._data import Field, read_field, shard_files
from gist_select.io._joining import aligned, pool_ids, preselected_rows
from gist_select.io._table import ReadOptions
from gist_select.jobs._image_pool import image_pool
from gist_select.jobs._job import Config
from gist_select.jobs._pool import Pool, scorer
from gist_select.jobs._store import file_fingerprints

_FILES = ("embeddings", "ids", "scores", "logits", "labels", "preselected")


def load_pool(config: Config, engine: Engine | None) -> Pool:
    data = config["data"]
    source = _checks.choice(data["source"], "data.source", ("auto", "digits", "files", "images"))
    if data["images"] is not None and data["embeddings"] is not None:
        raise InputError("give data.images or data.embeddings, not both")
    if source == "images" or data["images"] is not None:
        return with_files(image_pool(config, engine), config)
    if data["embeddings"] is not None:
        return with_files(None, config)
    if source == "files" or any(data[role] is not None for role in _FILES[:-1]):
        raise InputError("data.embeddings is missing: name the file of embeddings")
    return with_files(_digits(config), config)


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

    scores = scorer(config)(model.predict_proba(pixels)).round(6)  # The fit's last digits vary with the threads.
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
    scores = scorer(config)(values["logits"]) if "logits" in values else values.get("scores", pool.scores)
    preselected = None
    if "preselected" in fields:
        by = data["preselected_by"] and _checks.choice(data["preselected_by"], "data.preselected_by", ("index", "id"))
        preselected = preselected_rows(fields["preselected"], ids, by, pool.rows)
    inputs = {**pool.inputs, **{role: file_fingerprints(paths) for role, paths in files.items()}}
    labels, logits = values.get("labels", pool.labels), values.get("logits", pool.logits)
    return replace(pool, scores=scores, labels=labels, ids=ids, preselected=preselected, inputs=inputs, logits=logits)
