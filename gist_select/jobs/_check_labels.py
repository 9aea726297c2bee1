"""The job that lists the labels which are probably wrong."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select._result import LabelCheck
from gist_select.api._check_labels import check_labels
from gist_select.jobs._job import Config, Outcome, engine_of
from gist_select.jobs._selection import check_settings, suggestions
from gist_select.jobs._settings import Job, only_with
from gist_select.jobs.pool._pool import Pool
from gist_select.jobs.pool._pool_settings import (
    AVOID_SETTINGS,
    POOL_CONDITIONS,
    POOL_KEYS,
)
from gist_select.jobs.pool._sources import load_pool
from gist_select.jobs.runs._store import label_check_file


def run_label_check(config: Config, folder: Path) -> Outcome:
    check_settings(config)
    with engine_of(config) as engine:
        pool = load_pool(config, engine)
    if pool.labels is None:
        raise InputError("job=check_labels needs labels: give data.labels, or data.labels_key for a column")
    started = time.monotonic()
    found = check_labels(
        pool.embeddings,
        pool.labels,
        label_kind=config["data"]["label_kind"],
        # The model that embeds images may know other classes, or have trained on these rows.
        logits=None if config["data"]["logits"] is None else pool.logits,
        logits_kind=pool.logits_kind,
        metric=config["metric"],
        device=config["device"],
        memory=config["memory"],
        progress=config["progress"],
    )
    rows, result = found.doubtful, _in_users_rows(found, pool)
    suggested = suggestions(found.suggested[rows].tolist())
    files = {
        "doubtful.csv": pool.table(rows, suggested=suggested, doubt=found.doubt[rows].round(4).tolist()),
        "label_check.json": label_check_file(result),
    }
    figures = {
        "verdict": found.summary,
        "doubtful": len(rows),
        **pool.figures,
        "seconds": round(time.monotonic() - started, 3),
    }

    def report() -> str:
        from gist_select.report._labels import label_page

        return label_page(found, pool.items(), pool.labels or [], suggested)

    return Outcome(result, files, figures, pool.inputs, report)


def _in_users_rows(found: LabelCheck, pool: Pool) -> LabelCheck:
    """Unreadable rows get no doubt and no suggestion."""
    if len(pool) == pool.size:
        return found
    gap: Any = {"f": np.nan, "O": None}.get(found.suggested.dtype.kind, 0)
    doubt = np.zeros(pool.size)
    suggested = np.full((len(doubt), *found.suggested.shape[1:]), gap, found.suggested.dtype)
    doubt[pool.rows], suggested[pool.rows] = found.doubt, found.suggested
    return replace(found, doubtful=pool.users(found.doubtful), doubt=doubt, suggested=suggested)


_CONDITIONS = (
    only_with(
        f"diversity quota {AVOID_SETTINGS} data.avoid_* data.costs data.target data.preselected", "job.name", "select"
    ),
    only_with("data.groups data.score*", "job.name", "select"),
    *POOL_CONDITIONS,
)
JOB = Job(run_label_check, POOL_KEYS, _CONDITIONS)
