"""The job for labelling in rounds: pick the rows to label next."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._labels import read_labels
from gist_select.jobs._job import Config, Outcome, engine_of
from gist_select.jobs._selection import SELECTOR_CONDITIONS, SELECTOR_KEYS, check_settings, outcome_of, selected
from gist_select.jobs._settings import Job, only_with
from gist_select.jobs.pool._pool_settings import EXPORT_KEYS, POOL_CONDITIONS, POOL_KEYS
from gist_select.jobs.pool._sources import load_pool
from gist_select.jobs.runs._export import check_export, export


def run_label_next(config: Config, folder: Path) -> Outcome:
    """Select with every row that has a label counted as preselected."""
    check_settings(config)
    check_export(config, folder)
    counted = config["data"]["costs"] is None
    with engine_of(config) as engine:
        pool = load_pool({**config, "k": 1, "quota": None} if counted else config, engine)
        size = len(pool)
        labels = None if pool.labels is None else read_labels(pool.labels, size, config["data"]["label_kind"])
        labelled = _checks.NO_ROWS if labels is None else np.flatnonzero(labels.known)
        closed = np.union1d(labelled, _checks.row_numbers(pool.preselected, "data.preselected", size))
        if len(closed) == size:
            raise InputError(f"no row is left to label: of {size:,} rows, {len(labelled):,} have a label already")
        k, pool = config["k"], replace(pool, preselected=closed)
        if counted:  # The last round takes what is left.
            k = min(k if isinstance(k, int) else _checks.budget(k, size), size - len(closed))
        selection, figures = selected(pool, {**config, "k": k}, folder, engine)
    figures |= {"labelled": len(labelled), "awaited": len(closed) - len(labelled)}
    figures["left"] = size - len(closed) - len(selection)
    write = None if config["export"] is None else partial(export, pool, selection.indices, config, folder)
    return replace(outcome_of(pool, selection, figures, config, judged=False), export=write)


_CONDITIONS = (only_with("quota", "data.groups"), *POOL_CONDITIONS, *SELECTOR_CONDITIONS)
JOB = Job(run_label_next, f"{POOL_KEYS} {SELECTOR_KEYS} {EXPORT_KEYS}", _CONDITIONS)
