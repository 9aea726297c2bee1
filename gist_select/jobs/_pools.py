"""The pool that a job selects from: the built-in digits, files, or images."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gist_select import _checks
from gist_select._device import resolve_memory
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._spellings import merged_spellings
from gist_select.api._inputs import digest
from gist_select.constraints._budget import Budget
from gist_select.engines._engine import Engine
from gist_select.io._data import read_field
from gist_select.io._field import Field
from gist_select.io._layout import MATCHES, line_up, preselected_rows
from gist_select.io._names import MATRICES
from gist_select.io._table import ReadOptions, Table
from gist_select.io._text import shown
from gist_select.jobs._image_pool import image_pool
from gist_select.jobs._job import Config
from gist_select.jobs._pool import Pool, scorer
from gist_select.jobs._store import file_fingerprints

_FILES = ("embeddings", "ids", "scores", "logits", "labels", "preselected")


def load_pool(config: Config, engine: Engine | None) -> Pool:
    """Also states what was taken from each file."""
    pool = _pool(config, engine)
    if config["job"]["name"] == "select":  # A mistake here gets its one line, and nothing else is said.
        quota = None if isinstance(config["quota"], dict) else config["quota"]
        Budget.checked(len(pool.embeddings), config["k"], pool.preselected, pool.labels, quota)
    for role, taken in pool.inputs.get("taken", {}).items():
        _state(role, taken)
    return pool


def _pool(config: Config, engine: Engine | None) -> Pool:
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
    by, memory = _checks.choice(data["match_by"], "data.match_by", MATCHES), resolve_memory(config["memory"])
    if not isinstance(data["merge_labels"], bool):
        raise InputError("data.merge_labels must be true or false")
    scratch = Path(str(config["cache"])).expanduser() if config["cache"] else None

    def read(role: str, rows: int | None = None) -> Field:
        return read_field(str(data[role]), role, _read_options(data, role), memory, scratch, rows)

    embeddings = read("embeddings") if pool is None else Field("the pool", pool.embeddings, pool.ids)
    fields = {"embeddings": embeddings} if pool is None else {}
    fields |= {role: read(role, len(embeddings.values)) for role in _FILES[1:] if data[role] is not None}
    ids, values, matches = line_up(embeddings, [fields[role] for role in _FILES[1:-1] if role in fields], by)
    pool = replace(pool or Pool(embeddings.values), ids=ids, scores=values.get("scores", pool and pool.scores))
    if (logits := values.get("logits")) is not None:
        logits = np.moveaxis(np.asarray(logits), 0, 1) if logits.ndim == 3 else logits
        kind = data["logits_kind"]
        pool = replace(pool, logits=logits, logits_kind=kind, scores=scorer(config)(logits, kind=kind))
    if (labels := values.get("labels")) is not None:
        pool = replace(
            pool, labels=merged_spellings(labels, fields["labels"].source) if data["merge_labels"] else labels
        )
    if "preselected" in fields:
        meaning = data["preselected_by"] and _checks.choice(
            data["preselected_by"], "data.preselected_by", ("index", "id")
        )
        pool = replace(pool, preselected=preselected_rows(fields["preselected"], ids, meaning, pool.rows))
    fingerprint = cache(lambda path: file_fingerprints([path])[0])  # One file often serves several roles.
    inputs = {role: [fingerprint(table.path) for table in field.tables] for role, field in fields.items()}
    taken = {role: _taken(field, values.get(role, field.values), matches.get(role)) for role, field in fields.items()}
    return replace(pool, inputs={**pool.inputs, **inputs, **({"taken": taken} if taken else {})})


def _taken(field: Field, values: Any, match: str | None) -> dict[str, Any]:
    table = field.tables[0]
    used = {*field.columns, field.id_column}
    unused = [column for column in range(len(table.names)) if column not in used]
    return {
        "file": field.source,
        "shards": len(field.tables),
        "columns": _named(table, field.columns),
        "shape": [len(values)] if isinstance(values, list) else list(values.shape),
        "ids": None if field.id_column is None else _named(table, [field.id_column]),
        "left_out": _named(table, unused) if unused and field.role in MATRICES else None,
        "matched": match,
        "unlabelled": values.count(None) if field.role == "labels" else None,
    }


def _named(table: Table, columns: list[int]) -> str:
    names = [shown(table.names[column]) for column in columns]
    return ", ".join(names if len(names) <= 6 else [*names[:3], "...", *names[-2:]])


def _state(role: str, taken: dict[str, Any]) -> None:
    parts = [
        taken["file"] + (f" ({taken['shards']:,} shards)" if taken["shards"] > 1 else ""),
        f"took {taken['columns']}",
        " x ".join(f"{size:,}" for size in taken["shape"]) + " values",
        taken["ids"] and f"ids from {taken['ids']}",
        taken["left_out"] and f"left out {taken['left_out']}",
        taken["matched"] and f"rows matched {taken['matched']}",
        taken["unlabelled"] and f"{taken['unlabelled']:,} rows without a label",
    ]
    log.info("%s: %s", role, "; ".join(filter(None, parts)))
