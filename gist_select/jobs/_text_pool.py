"""A file of texts as a pool."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select.api._inputs import digest
from gist_select.data._texts import Texts, open_texts
from gist_select.data.formats._open import open_source
from gist_select.embedding._embed import Embedded, embed
from gist_select.embedding._text_models import DEFAULT_TEXT_MODEL
from gist_select.engines._engine import Engine
from gist_select.jobs._image_pool import up_to_date
from gist_select.jobs._job import Config, cache_folder, read_options
from gist_select.jobs._pool import Pool

_IMAGE_MODEL = "resnet18"  # The default of model.name.


def opened_texts(config: Config, key: str = "texts", role: str = "texts") -> Texts:
    """Another set has its texts in the same column as the pool, unless its own key names one."""
    data = config["data"]
    options = read_options(data, role)
    records, column = open_source(str(data[key]), options), options.key
    if column is None and (usual := data["texts_key"]) is not None:
        column = usual if set(map(str, usual if isinstance(usual, list) else [usual])) <= set(records.names) else None
    labels = data["labels_key"] if role == "texts" and data["labels"] is None else "none"
    names = (f"data.{role}_key", "data.labels_key")
    return open_texts(
        records, column=_named(column), label_column=_named(labels), option_names=names, progress=config["progress"]
    )


def _named(key: Any) -> Any:
    """The columns of a file without a header are named 0, 1, ..., which Hydra reads as numbers."""
    return list(map(str, key)) if isinstance(key, list) else None if key is None else str(key)


def embedded_texts(pool: Pool, texts: Texts, config: Config, engine: Engine | None) -> Pool:
    """`pool` has a row for every record. The result has embeddings, and lacks the texts that were skipped."""
    model = os.path.expanduser(str(config["model"]["name"]))
    model = DEFAULT_TEXT_MODEL if model == _IMAGE_MODEL else os.path.abspath(model) if os.path.isdir(model) else model
    folder = cache_folder(config, "embeddings") / digest(texts.fingerprint, model)[:24]

    def run() -> Embedded:
        return embed(
            texts,
            model,
            folder,
            batch_size=config["model"]["batch_size"],
            skip_unreadable=config["data"]["skip_unreadable"],
            device=config["device"],
            engine=engine,
            progress=config["progress"],
        )

    embedded = up_to_date(run, folder, len(texts))
    assert embedded.cut_short is not None
    pool = _without_skipped(pool, embedded) if len(embedded.skipped) else pool
    counts = {"texts_cut_short": len(embedded.cut_short), "texts_skipped": len(embedded.skipped) or None}
    return replace(
        pool,
        embeddings=embedded.embeddings,
        rows=embedded.rows,
        costs=embedded.tokens if pool.costs is None and config["data"]["costs"] == "tokens" else pool.costs,
        cut_texts=texts.digests[embedded.rows] * np.isin(embedded.rows, embedded.cut_short),
        texts=lambda rows: texts.take(embedded.rows[rows]),
        inputs={**pool.inputs, "model": model},
        figures={"model": model, **counts},
    )


def _without_skipped(pool: Pool, embedded: Embedded) -> Pool:
    rows, preselected = embedded.rows, pool.preselected

    def kept(values: Any) -> Any:
        return values and [values[row] for row in rows] if isinstance(values, list | None) else values[rows]

    if preselected is not None:
        preselected = np.flatnonzero(preselected) if preselected.dtype == bool else preselected
        if len(lost := np.setdiff1d(preselected, rows)):
            raise InputError(f"data.preselected holds row {lost[0]}, which has no text")
        preselected = np.searchsorted(rows, preselected)
    stack = pool.logits is not None and pool.logits.ndim == 3
    return replace(
        pool,
        scores=kept(pool.scores),
        labels=kept(pool.labels),
        groups=kept(pool.groups),
        ids=kept(pool.ids),
        costs=kept(pool.costs),
        record_rows=kept(pool.record_rows),
        logits=pool.logits[:, rows] if stack else kept(pool.logits),
        preselected=preselected,
    )
