"""The job that keeps one row of each group of near-copies."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._duplicates_result import Deduplication, RowPair
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.api._deduplicate import deduplicate
from gist_select.api._runtime import KeptCheckpoint, Runtime
from gist_select.jobs._export import check_export, export
from gist_select.jobs._folder import CHECKPOINT
from gist_select.jobs._job import Config, Outcome, engine_of
from gist_select.jobs._pool import Pool
from gist_select.jobs._pool_settings import (
    EXPORT_KEYS,
    POOL_CONDITIONS,
    POOL_KEYS,
)
from gist_select.jobs._settings import Job, only_with
from gist_select.jobs._sources import load_pool
from gist_select.jobs._store import as_csv, duplicate_arrays


def run_deduplication(config: Config, folder: Path) -> Outcome:
    data, threshold = config["data"], config["job"]["threshold"]
    _checks.choice(config["metric"], "metric", ("euclidean", "cosine"))
    Runtime.checked(None, config["device"], config["memory"])
    if threshold is not None:
        _checks.number(threshold, "job.threshold", 0)
    check_export(config, folder)
    with engine_of(config) as engine:
        pool = load_pool(config, engine)
        if data["scores"] is None and data["logits"] is None:  # A model's own margins do not say which copy is best.
            pool = replace(pool, scores=None)
        started = time.monotonic()
        found = deduplicate(
            pool.embeddings,
            threshold,
            against=pool.avoid and pool.avoid.embeddings,
            scores=pool.scores,
            metric=config["metric"],
            curve=config["report"],
            device=config["device"],
            memory=config["memory"],
            engine=engine,
            checkpoint=KeptCheckpoint(folder / CHECKPOINT, config["overwrite"]),
            checkpoint_every=config["checkpoint_every"],
            progress=config["progress"],
        )
    unread = _judged_by_their_start(found, pool)
    figures = {
        "method": "deduplicate",
        "rows": len(pool.embeddings),
        "k": len(found),
        "copies": int((~found.leaked).sum()),
        "leaks": int(found.leaked.sum()) if pool.avoid else None,
        "threshold": found.threshold,
        "reason": found.reason,
        **pool.figures,
        "dropped_unread": int(unread.sum()) or None,
        "seconds": round(time.monotonic() - started, 3),
    }

    def report() -> str:
        from gist_select.report._duplicates import duplicates_page

        return duplicates_page(found, pool.items(), pool.avoid.items() if pool.avoid else None, config["metric"])

    result = _in_users_rows(found, pool)
    files = {"duplicates.csv": _table(found, result, pool, unread), "duplicates.npz": duplicate_arrays(result)}
    write = None if config["export"] is None else partial(export, pool, found.keep, config, folder)
    return Outcome(result, pool.listed(found.keep) | files, figures, pool.inputs, report, write)


def _judged_by_their_start(found: Deduplication, pool: Pool) -> Array:
    """Which dropped texts are not the same as their originals, where the model did not read one of the two in full."""
    if pool.cut_texts is None:
        return np.zeros(len(found.dropped), bool)
    originals = np.zeros(len(found.dropped), np.int64)
    for owner, mine in ((pool, ~found.leaked), (pool.avoid, found.leaked)):
        if owner and owner.cut_texts is not None:
            originals[mine] = owner.cut_texts[found.originals[mine]]
    if (unread := pool.cut_texts[found.dropped] != originals).any():
        log.warning(
            "%d dropped texts, the first in row %d, were judged by their start alone and may be no copies:"
            " see the column unread of duplicates.csv, or choose a model.name that reads longer texts",
            unread.sum(),
            pool.users(found.dropped[unread][0]),
        )
    return unread


def _in_users_rows(found: Deduplication, pool: Pool) -> Deduplication:
    against, originals = pool.avoid or pool, found.originals.copy()
    for owner, mine in ((pool, ~found.leaked), (against, found.leaked)):
        originals[mine] = owner.users(originals[mine])

    def renumbered(pair: RowPair) -> RowPair:
        other = (against if pair.leaked else pool).users(pair.other)
        return replace(pair, row=int(pool.users(pair.row)), other=int(other))

    return replace(
        found,
        keep=pool.users(found.keep),
        dropped=pool.users(found.dropped),
        originals=originals,
        farthest_copies=tuple(map(renumbered, found.farthest_copies)),
        nearest_kept=tuple(map(renumbered, found.nearest_kept)),
    )


def _table(found: Deduplication, result: Deduplication, pool: Pool, unread: Array) -> bytes:
    def name(owner: Pool | None, row: int) -> Any:
        return owner.ids[row] if owner and owner.ids else ""

    owners = (pool.avoid if leaked else pool for leaked in found.leaked)
    columns = {
        "index": result.dropped.tolist(),
        "id": (name(pool, row) for row in found.dropped),
        "original_in": np.where(found.leaked, "against", "pool").tolist(),
        "original_index": result.originals.tolist(),
        "original_id": map(name, owners, found.originals),
        "distance": found.distances.tolist(),
        "unread": unread.astype(int).tolist(),
    }
    return as_csv(list(columns), zip(*columns.values(), strict=True))


_CONDITIONS = (
    only_with("diversity quota data.costs data.target data.preselected data.avoid_within", "job.name", "select"),
    only_with("data.groups data.label_kind", "job.name", "select"),
    only_with("data.score data.logits_kind", "data.logits"),
    *POOL_CONDITIONS,
)
JOB = Job(run_deduplication, f"{POOL_KEYS} checkpoint_every {EXPORT_KEYS}", _CONDITIONS)
