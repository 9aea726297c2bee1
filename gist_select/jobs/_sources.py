"""Where a job's pool comes from: the built-in digits, files, images or texts. Also the sets to avoid or to serve."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from gist_select import _checks
from gist_select._device import resolve_memory
from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select.api._inputs import digest
from gist_select.data import _files
from gist_select.data._data import mixed_columns, read_field
from gist_select.data._export import check_exportable
from gist_select.data._source import Source
from gist_select.data.formats._open import open_source
from gist_select.embedding._images import ImageFiles
from gist_select.engines._engine import Engine
from gist_select.jobs._export import export_path, of_records
from gist_select.jobs._image_pool import image_pool
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config, read_options
from gist_select.jobs._pool import Pool, check_budget, scorer
from gist_select.jobs._pools import state_inputs, with_files
from gist_select.jobs._store import file_fingerprints
from gist_select.jobs._text_pool import embedded_texts, opened_texts


def load_pool(config: Config, engine: Engine | None) -> Pool:
    """Also states what was taken from each file. What can be refused is, before any model runs."""
    config = _with_label_source(config)
    data = config["data"]
    source = _checks.choice(data["source"], "data.source", ("auto", "digits", "files", "images"))
    for one, other in (("images", "embeddings"), ("images", "texts"), ("texts", "records")):
        if data[one] is not None and data[other] is not None:
            raise InputError(f"give data.{one} or data.{other}, not both")
    if len(avoided := [key for key in AVOID_KEYS if data[key] is not None]) > 1:
        raise InputError(f"data.{avoided[0]} and data.{avoided[1]} mean the same: give one")
    if of_records(config) and all(data[key] is None for key in ("texts", "records", "embeddings")):
        raise InputError(f"export={config['export']} needs records: give data.texts or data.records")
    keys = {"avoid": avoided[0] if avoided else "avoid", "target": "target"}
    others = {role: _other_set(role, key, config, engine) for role, key in keys.items() if data[key] is not None}
    if source == "images" or data["images"] is not None:
        pool = with_files(image_pool(config, engine), config)
    elif data["embeddings"] is not None:
        pool = with_files(None, config, None if data["texts"] is None else opened_texts(config))
    elif data["texts"] is not None:
        texts = opened_texts(config)
        pool = with_files(Pool(range(len(texts))), config, texts)
    elif source == "files" or any(data[role] is not None for role in (*FILE_ROLES[:-1], "records")):
        raise InputError("data.embeddings is missing: name the file of embeddings")
    else:
        pool = with_files(_digits(config), config)
    _check(pool, config)
    state_inputs(pool)
    if data["embeddings"] is None and data["texts"] is not None:
        pool = embedded_texts(pool, texts, config, engine)
    sets = {role: _fitting(embedded(pool), pool, keys[role], config) for role, embedded in others.items()}
    inputs = pool.inputs | {role: other.inputs for role, other in sets.items()}
    return replace(pool, avoid=sets.get("avoid"), target=sets.get("target"), inputs=inputs)


def _with_label_source(config: Config) -> Config:
    """data.labels_key alone names columns of the pool's own table. The reader of texts takes a single one itself."""
    data = config["data"]
    if data["labels"] is not None or data["labels_key"] in (None, "none"):
        return config
    source = (
        data["embeddings"] if data["encode_table"] else data["texts"] if isinstance(data["labels_key"], list) else None
    )
    return {**config, "data": {**data, "labels": source}}


def _check(pool: Pool, config: Config) -> None:
    """A mistake here gets its one line, and nothing else is said."""
    if config["job"]["name"] == "select":
        check_budget(pool, config)
    if pool.records is not None and of_records(config) and (path := export_path(config)):
        check_exportable(pool.records, path)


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


def _other_set(role: str, key: str, config: Config, engine: Engine | None) -> Callable[[Pool], Pool]:
    """Opened now and embedded later, if its items are of the pool's kind. Anything else is a file of embeddings."""
    data = config["data"]
    location = os.path.expanduser(str(data[key]))
    if data["images"] is not None and key != "test_embeddings" and os.path.isdir(location):
        ImageFiles(location)
        return lambda _: image_pool(config, engine, key)
    if data["embeddings"] is None and data["texts"] is not None and _holds_texts(key, location):
        texts = opened_texts(config, key, role)
        unembedded = Pool(range(len(texts)), inputs={"texts": file_fingerprints(texts.source.files)})
        return lambda _: embedded_texts(unembedded, texts, config, engine)
    if data["encode_table"]:
        return partial(_encoded_like, open_source(location, read_options(data, role)))
    other = _other_embeddings(config, role, key)
    return lambda _: other


def _encoded_like(records: Source, pool: Pool) -> Pool:
    assert pool.encoding is not None
    features = pool.encoding.of(mixed_columns(records, pool.encoding.names), records.location)
    return Pool(features, inputs={"embeddings": file_fingerprints(records.files)})


def _fitting(other: Pool, pool: Pool, key: str, config: Config) -> Pool:
    width, own = other.embeddings.shape[1], pool.embeddings.shape[1]
    if width != own and config["metric"] != "precomputed":
        raise InputError(f"data.{key} has {width} dimensions, but the pool has {own}: embed both with one model")
    log.info("%s: %s; %s rows", key, config["data"][key], f"{len(other.embeddings):,}")
    return other


def _holds_texts(key: str, location: str) -> bool:
    return key != "test_embeddings" and _files.suffix_of(_files.shard_files(location)[0]) not in _files.ARRAYS


def _other_embeddings(config: Config, role: str, key: str) -> Pool:
    data = config["data"]
    options, location = read_options(data, role), str(data[key])
    alike = _files.suffix_of(Path(location)) == _files.suffix_of(Path(str(data["embeddings"])))
    if options.key is None and alike:
        options = replace(options, key=data["embeddings_key"])
    try:
        field = read_field(location, "embeddings", replace(options, id_column="none"), resolve_memory(config["memory"]))
    except FormatError as error:
        problem = str(error).replace("embeddings_key", f"data.{role}_key")
        raise FormatError(f"data.{key} must hold embeddings like those of the pool: {problem}") from None
    return Pool(field.values, inputs={"embeddings": file_fingerprints(table.path for table in field.tables)})
