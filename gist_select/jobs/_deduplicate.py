"""The job that keeps one row of each group of near-copies."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._duplicates_result import Deduplication, RowPair, SetLeaks
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.api._deduplicate import checked_threshold, deduplicate
from gist_select.api._runtime import KeptCheckpoint, Runtime
from gist_select.embedding._embed import require_texts
from gist_select.engines._engine import Engine
from gist_select.jobs._copies import OtherColumns, fields_of, has_words, match_of
from gist_select.jobs._job import Config, Outcome, engine_of
from gist_select.jobs._settings import Condition, Job, only_with
from gist_select.jobs.pool._pool import Pool
from gist_select.jobs.pool._pool_settings import EXPORT_KEYS, POOL_CONDITIONS, POOL_KEYS
from gist_select.jobs.pool._sources import embedded, load_pool, open_pool
from gist_select.jobs.runs._export import check_export, export
from gist_select.jobs.runs._folder import CHECKPOINT
from gist_select.jobs.runs._store import as_csv, duplicate_arrays


def run_deduplication(config: Config, folder: Path) -> Outcome:
    data, job = config["data"], config["job"]
    distance, metric = checked_threshold(job["threshold"], job.get("similarity"), config["metric"], "job.")
    Runtime.checked(None, config["device"], config["memory"])
    check_export(config, folder)
    with engine_of(config) as engine:
        pool, compared, other = _prepared(config, distance is not None, engine)
        by_words, by_embeddings, started = compared != "embeddings", compared != "words", time.monotonic()
        sets, match = {one.name: one for one in pool.avoid_sets}, match_of(pool, other)
        found = deduplicate(
            pool.embeddings if by_embeddings else None,
            job["threshold"],
            similarity=job.get("similarity"),
            texts=fields_of(pool, other.fields) if by_words else None,
            against={name: one.embeddings for name, one in sets.items() if by_embeddings} or None,
            against_texts={name: fields_of(one) for name, one in sets.items() if by_words} or None,
            # A model's own margins do not say which copy is best.
            scores=None if data["scores"] is None and data["logits"] is None else pool.scores,
            labels=pool.labels,
            match=match,
            metric=metric,
            curve=config["report"] and distance is not None,
            device=config["device"],
            memory=config["memory"],
            engine=engine,
            checkpoint=KeptCheckpoint(folder / CHECKPOINT, config["overwrite"]),
            checkpoint_every=config["checkpoint_every"],
            progress=config["progress"],
        )
    tests = list(sets.values())
    unread = np.zeros(len(found.dropped), bool) if by_words else _judged_by_their_start(found, pool, tests)
    if match is not None and found.leaked.any():
        log.warning("Leaks were found without comparing %s: see leaks.csv", ", ".join(other.equal) or "pictures")
    figures = {
        "method": "deduplicate",
        "rows": len(pool),
        "k": len(found),
        "copies": int((~found.leaked).sum()),
        "leaks": int(found.leaked.sum()) if tests else None,
        "label_conflicts": len(found.conflicts) or None,
        "compared": " and ".join(["embeddings"] * by_embeddings + ["words"] * by_words),
        "also_compared": ", ".join([*other.fields, *other.equal]) or None,
        "not_compared": ", ".join(other.ignored) or None,
        "threshold": found.threshold if by_embeddings else None,
        "reason": found.reason,
        **pool.figures,
        "dropped_unread": int(unread.sum()) or None,
        "seconds": round(time.monotonic() - started, 3),
    }

    def report() -> str:
        from gist_select.report._duplicates import duplicates_page

        items = [one.items() for one in tests]
        return duplicates_page(found, pool.items(), items, pool.labels, metric if by_embeddings else None)

    result = _in_users_rows(found, pool, tests)
    files = {"duplicates.csv": _table(found, pool, tests, unread), "duplicates.npz": duplicate_arrays(result)}
    files |= {"leaks.csv": _leak_table(found, pool, tests)} if tests else {}
    write = None if config["export"] is None else partial(export, pool, found.keep, config, folder)
    return Outcome(result, pool.listed(found.keep) | files, figures, pool.inputs, report, write)


def _prepared(config: Config, has_threshold: bool, engine: Engine | None) -> tuple[Pool, str, OtherColumns]:
    """The pool, embedded unless words alone are compared; what is compared; and the part of its other columns."""
    job, skip = config["job"], config["data"]["skip_unreadable"]
    compared = _checks.choice(job.get("compare", "auto"), "job.compare", ("auto", "both", "words", "embeddings"))
    if compared == "words" and has_threshold:
        raise InputError("job.threshold and job.similarity are about embeddings, which job.compare=words leaves out")
    if compared in ("both", "words") and config["data"]["texts"] is None:
        raise InputError(f"job.compare={compared} needs data.texts")
    pool = load_pool(config, engine) if config["data"]["texts"] is None else open_pool(config)
    if compared in ("both", "words") and not has_words(pool):
        raise InputError(f"job.compare={compared} needs the sets to avoid as texts, and they are embeddings")
    # A threshold alone decides, as it always has.
    match = [] if has_threshold and compared == "auto" and job.get("match") is None else job.get("match")
    if compared == "auto":
        compared = "both" if has_words(pool) and not has_threshold else "embeddings"
    other = OtherColumns.of(pool, match, compared != "embeddings")
    if compared != "words":
        return pool if config["data"]["texts"] is None else embedded(pool, config, engine), compared, other
    sets = tuple(_with_texts(one, skip) for one in pool.avoid_sets)
    inputs = pool.inputs | ({"avoid": {one.name: one.inputs for one in sets}} if sets else {})
    return replace(_with_texts(replace(pool, embeddings=None), skip), avoid_sets=sets, inputs=inputs), compared, other


def _with_texts(pool: Pool, skip_unreadable: bool) -> Pool:
    """Without the rows that have no text."""
    assert pool.texts is not None
    require_texts(pool.texts, skip_unreadable)
    return pool.take(np.flatnonzero(pool.texts.digests[pool.item_rows]))


def _of_originals(found: Deduplication, own: Any, of_tests: list[Any]) -> Array:
    """For each dropped row, its original's entry in an array over the pool or in those over the test sets."""
    return np.concatenate([own, *of_tests])[found.originals + len(own) * found.leaked]


def _judged_by_their_start(found: Deduplication, pool: Pool, tests: list[Pool]) -> Array:
    """Which dropped texts are not the same as their originals, where the model did not read one of the two in full."""
    own, *others = (np.zeros(len(one), int) if one.cut_texts is None else one.cut_texts for one in (pool, *tests))
    if (unread := own[found.dropped] != _of_originals(found, own, others)).any():
        log.warning(
            "%d dropped texts, the first in row %d, were judged by their start alone and may be no copies:"
            " see the column unread of duplicates.csv, or set job.compare=both",
            unread.sum(),
            pool.users(found.dropped[unread][0]),
        )
    return unread


def _in_users_rows(found: Deduplication, pool: Pool, tests: list[Pool]) -> Deduplication:
    starts = np.cumsum([0, *(one.size for one in tests)]).tolist()
    numbers = [start + one.rows for start, one in zip(starts, tests, strict=False)]

    def renumbered(pair: RowPair) -> RowPair:
        others = np.concatenate(numbers) if pair.leaked else pool.rows
        return replace(pair, row=int(pool.users(pair.row)), other=int(others[pair.other]))

    def of_set(leaks: SetLeaks, start: int, one: Pool) -> SetLeaks:
        leaked, copies = one.users(list(leaks.leaked)).tolist(), pool.users(list(leaks.copies)).tolist()
        return SetLeaks(leaks.name, start, one.size, tuple(leaked), tuple(copies))

    return replace(
        found,
        keep=pool.users(found.keep),
        dropped=pool.users(found.dropped),
        originals=_of_originals(found, pool.rows, numbers),
        conflicts=pool.users(found.conflicts),
        farthest_copies=tuple(map(renumbered, found.farthest_copies)),
        nearest_kept=tuple(map(renumbered, found.nearest_kept)),
        test_sets=tuple(map(of_set, found.test_sets, starts, tests)),
    )


def _entries(values: list[Any] | None, size: int) -> Array:
    return np.fromiter(("" if value is None else value for value in values or [None] * size), object, size)


def _numbers(values: Array) -> list[Any]:
    return np.where(np.isnan(values), "", values.astype(object)).tolist()


def _table(found: Deduplication, pool: Pool, tests: list[Pool], unread: Array) -> bytes:
    ids, labels = _entries(pool.ids, len(pool)), _entries(pool.labels, len(pool))
    names = [_entries([one.name] * len(one), len(one)) for one in tests]
    columns = {
        "index": pool.users(found.dropped).tolist(),
        "id": ids[found.dropped],
        "original_in": np.where(found.leaked, "against", "pool").tolist(),
        "original_index": _of_originals(found, pool.rows, [one.rows for one in tests]).tolist(),
        "original_id": _of_originals(found, ids, [_entries(one.ids, len(one)) for one in tests]),
        "distance": _numbers(found.distances),
        "unread": unread.astype(int).tolist(),
        "group": found.groups.tolist(),
        "evidence": found.evidence.tolist(),
        "overlap": _numbers(found.overlaps),
        "test_set": _of_originals(found, _entries(None, len(pool)), names),
        "label": labels[found.dropped],
        "original_label": _of_originals(found, labels, [_entries(None, len(one)) for one in tests]),
        "label_conflict": np.isin(found.dropped, found.conflicts).astype(int).tolist(),
    }
    return as_csv(list(columns), zip(*columns.values(), strict=True))


def _leak_table(found: Deduplication, pool: Pool, tests: list[Pool]) -> bytes:
    """Each test row that has leaked, beside the row of the pool that is most like it."""

    def described(one: Pool, rows: tuple[int, ...]) -> tuple[Any, ...]:
        places = np.array(rows, np.int64)
        texts = one.texts_of(places) if one.texts else [""] * len(rows)
        return one.users(places).tolist(), _entries(one.ids, len(one))[places], texts

    rows = (
        (leaks.name, *row)
        for leaks, one in zip(found.test_sets, tests, strict=True)
        for row in zip(*described(one, leaks.leaked), *described(pool, leaks.copies), strict=True)
    )
    return as_csv(["test_set", "test_index", "test_id", "test_text", "index", "id", "text"], rows)


_CONDITIONS = (
    only_with("diversity quota data.costs data.target data.preselected data.avoid_within", "job.name", "select"),
    only_with("data.groups data.label_kind", "job.name", "select"),
    only_with("data.score data.logits_kind", "data.logits"),
    Condition(
        "model.* metric data.embeddings engine.*",
        "where job.compare is not words",
        lambda config: config["job"].get("compare") != "words",
    ),
    *POOL_CONDITIONS,
)
JOB = Job(run_deduplication, f"{POOL_KEYS} checkpoint_every {EXPORT_KEYS}", _CONDITIONS)
