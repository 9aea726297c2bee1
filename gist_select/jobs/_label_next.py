"""The job for labelling in rounds: pick the rows to label next."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._labels import read_labels
from gist_select._typing import Array
from gist_select.data._columns import label_column
from gist_select.data._files import file_records
from gist_select.data._label_column import column_labels
from gist_select.data.formats._open import open_source
from gist_select.engines._engine import Engine
from gist_select.jobs._job import Config, Outcome, engine_of, locations
from gist_select.jobs._selection import SELECTOR_CONDITIONS, SELECTOR_KEYS, check_settings, outcome_of, selected
from gist_select.jobs._settings import Job, only_with
from gist_select.jobs.pool._earlier_runs import returned_labels, run_tables
from gist_select.jobs.pool._embed_run import embeddings_of_run
from gist_select.jobs.pool._pool import Pool, taken
from gist_select.jobs.pool._pool_settings import EXPORT_KEYS, POOL_CONDITIONS, POOL_KEYS
from gist_select.jobs.pool._sources import load_pool
from gist_select.jobs.runs._export import check_export, export


def run_label_next(config: Config, folder: Path) -> Outcome:
    """Select with every row that has a label counted as preselected."""
    check_settings(config)
    check_export(config, folder)
    counted = config["data"]["costs"] is None
    with engine_of(config) as engine:
        pool = _pool_with_rounds({**config, "k": 1, "quota": None} if counted else config, engine)
        size, labelled = len(pool), _labelled_rows(pool, config)
        closed = np.union1d(labelled, _checks.row_numbers(pool.preselected, "data.preselected", size))
        if len(closed) == size:
            raise InputError(f"no row is left to label: of {size:,} rows, {len(labelled):,} have a label already")
        k, pool = config["k"], replace(pool, preselected=closed)
        if counted:  # The last round takes what is left.
            k = min(k if isinstance(k, int) else _checks.budget(k, size), size - len(closed))
        selection, figures = selected(pool, {**config, "k": k}, folder, engine)
    figures |= {"labelled": len(labelled), "awaited": len(closed) - len(labelled)}
    figures["left"] = size - len(closed) - len(selection) - len(selection.avoided)
    write = None if config["export"] is None else partial(export, pool, selection.indices, config, folder)
    return replace(outcome_of(pool, selection, figures, config, judged=False), export=write)


def _pool_with_rounds(config: Config, engine: Engine | None) -> Pool:
    """Load the pool. `data.labels` may list the tables of earlier rounds beside other labels, which they correct."""
    data = config["data"]
    given = locations(data["labels"]) if isinstance(data["labels"], list) else []
    rounds = [location for location in given if run_tables(location)]
    others = [location for location in given if location not in rounds]
    if not rounds or not others:
        return load_pool(config, engine)
    pool = load_pool({**config, "data": {**data, "labels": others if len(others) > 1 else others[0]}}, engine)
    tables, of_rounds = run_tables(rounds), {**config, "data": {**data, "labels": rounds, "labels_key": None}}
    pairs = zip(pool.labels or [None] * len(pool), returned_labels(tables, pool, of_rounds), strict=True)
    labels = [earlier if returned is None else returned for earlier, returned in pairs]
    files = file_records([file for table in tables for file in table.files])
    return replace(pool, labels=labels, inputs={**pool.inputs, "labels": [*pool.inputs.get("labels", ()), *files]})


def _labelled_rows(pool: Pool, config: Config) -> Array:
    """The rows with a label in `data.labels`, or in the pool's own column, which `data.labels` otherwise replaces."""
    data = config["data"]
    rows = _known_rows(pool.labels, data["label_kind"])
    if data["labels"] is None:
        return rows
    try:
        own = _known_rows(_own_labels(pool, data), None)
    except InputError:  # No column is evidently that of the labels.
        return rows
    return rows if len(own) == len(pool) else np.union1d(rows, own)  # A full column is what the rounds replace.


def _known_rows(labels: list[Any] | None, kind: str | None) -> Array:
    return _checks.NO_ROWS if labels is None else np.flatnonzero(read_labels(labels, None, kind).known)


def _own_labels(pool: Pool, data: Config) -> list[Any] | None:
    """The labels that the pool would have without `data.labels`."""
    option = "data.labels_key"
    if pool.item_rows is None:
        run = embeddings_of_run(data["embeddings"])
        return column_labels(open_source(run[0]), "label", option) if run and "label" in run[1].names else None
    labels = pool.images.labels(None, option) if pool.images else None
    if pool.texts and (column := label_column(pool.texts.source, None, option, pool.texts.columns)):
        labels = column_labels(pool.texts.source, column, option)
    return labels and taken(labels, pool.item_rows)


_CONDITIONS = (only_with("quota", "data.groups"), *POOL_CONDITIONS, *SELECTOR_CONDITIONS)
JOB = Job(run_label_next, f"{POOL_KEYS} {SELECTOR_KEYS} {EXPORT_KEYS}", _CONDITIONS)
