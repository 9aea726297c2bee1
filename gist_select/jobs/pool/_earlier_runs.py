"""The rows that earlier runs listed, found in today's pool: by id where both have ids, and else by number."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data import _files
from gist_select.data._field import Field
from gist_select.data._label_column import column_labels
from gist_select.data._location import File, exists, file_at, is_url
from gist_select.data._paths import matching_rows
from gist_select.data._source import Source
from gist_select.data._text import shown
from gist_select.data.formats._open import open_source
from gist_select.jobs._job import Config, field_of, locations, read_options
from gist_select.jobs.pool._pool import Pool
from gist_select.jobs.runs._folder import RECORD

_RUN_TABLE = re.compile(rb'(\xef\xbb\xbf)?"?rank"?[,;\t]"?index"?[,;\t]"?id"?[,;\t]')


def preselected_rows(pool: Pool, config: Config) -> tuple[Array, list[File]]:
    """Read `data.preselected`: files, run folders, or a list of those. Also returns the files."""
    data, found, files = config["data"], [], []
    by = data["preselected_by"] and _checks.choice(data["preselected_by"], "data.preselected_by", ("index", "id"))
    for location in locations(data["preselected"]):
        if exists(f"{location}/{RECORD}"):
            location = f"{location}/indices.npy"
        if data["preselected_key"] is None and (tables := run_tables(location)):
            found += [_rows_of_table(table, pool, by) for table in tables]
            files += [file for table in tables for file in table.files]
            continue
        field = field_of(config, location, "preselected", read_options(data, "preselected"))
        files += [table.path for table in field.tables]
        is_run = field.paths[0].name == "indices.npy"
        found.append(_rows_of_run(field, pool, by) if is_run else _rows_of_file(field, pool, by))
    rows = np.concatenate(found)
    rows = rows[rows >= 0]
    if len(found) > 1:  # Rounds may overlap.
        rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
    log.info("preselected: %s; %s rows", _files.spelled(data["preselected"]), f"{len(rows):,}")
    return _checks.row_numbers(rows, "preselected", len(pool)), files


def run_tables(given: Any) -> list[Source]:
    """Open a location's files if all are tables that a run wrote, such as selection.csv."""
    parts = [part for part in locations(given) if _files.suffix_of(Path(part)) == ".csv"]
    files = [file for part in parts for file in (_files.shard_files(part) if not exists(part) else [file_at(part)])]
    for file in files:
        with file.open("rb") as stream:
            if not _RUN_TABLE.match(stream.read(64)):
                return []
    return [open_source(str(file)) for file in files] if len(parts) == len(locations(given)) else []


def returned_labels(tables: list[Source], pool: Pool, config: Config) -> list[str | None]:
    """Read the labels that were filled into the tables of earlier runs. A later table corrects an earlier one."""
    labels: list[str | None] = [None] * len(pool)
    for table in tables:
        if (column := str(config["data"]["labels_key"] or "label")) not in table.names:
            raise FormatError(f"{table.location} has no column {column!r} for data.labels_key")
        given = column_labels(table, column, "data.labels_key")
        for row, label in zip(_rows_of_table(table, pool, None).tolist(), given, strict=True):
            if row >= 0 and label is not None:
                labels[row] = label
    log.info(
        "labels: %s; %s rows have one", _files.spelled(config["data"]["labels"]), f"{len(pool) - labels.count(None):,}"
    )
    return labels


def _rows_of_table(table: Source, pool: Pool, by: str | None) -> Array:
    numbers, ids = zip(*((row.cells["index"].strip(), row.cells["id"]) for row in table.rows()), strict=True)
    known = set(pool.ids or ())
    # An apostrophe keeps a spreadsheet from running an id as a formula.
    plain = [name[1:] if name.startswith("'") and name not in known else name for name in ids]
    return _listed_rows(table.location, list(numbers), plain if all(plain) else None, pool, by)


def _rows_of_run(field: Field, pool: Pool, by: str | None) -> Array:
    beside, ids = field.source.removesuffix("indices.npy") + "ids.json", None
    if exists(beside):
        with file_at(beside).open("rb") as stream:
            try:
                ids = list(map(str, json.load(stream)))
            except (ValueError, TypeError) as error:
                raise FormatError(f"{beside} is damaged: {error}") from None
    return _listed_rows(field.source, field.values, ids if ids and len(ids) == len(field.values) else None, pool, by)


def _listed_rows(source: str, numbers: list[str], ids: list[str] | None, pool: Pool, by: str | None) -> Array:
    """Find a run's rows. Those that have left the pool are -1."""
    if by == "index" or (by is None and (ids is None or pool.ids is None)):
        _warn_of_another_size(source, pool)
        return _by_number(source, numbers, pool)
    if ids is None:
        raise FormatError(f"{source} has no ids: leave data.preselected_by out")
    rows = _by_id(ids, pool)
    if (rows < 0).all():
        raise FormatError(
            f"{source} holds {shown(ids[0])}, and none of its ids is one of the pool."
            " If the rows are in the same order, set data.preselected_by=index"
        )
    if gone := int((rows < 0).sum()):
        log.warning("%d rows of %s are no longer in the pool, such as %s", gone, source, shown(ids[rows.argmin()]))
    return rows


def _warn_of_another_size(source: str, pool: Pool) -> None:
    record = Path(source).with_name(RECORD)
    try:
        before = None if is_url(source) else json.loads(record.read_bytes())["result"]["pool_size"]
    except (OSError, ValueError, LookupError, TypeError):
        return
    if before not in (None, pool.size):
        message = "%s is of a pool of %d rows, and this one has %d. Without ids its rows go by number, which is right"
        log.warning(f"{message} only if rows were added at the end", source, before, pool.size)


def _rows_of_file(field: Field, pool: Pool, by: str | None) -> Array:
    """Find the rows of a mask, or of a list of row numbers or ids."""
    cells, ids = field.values, pool.ids
    if not isinstance(cells, list):
        return _checks.row_numbers(cells[pool.rows] if len(cells) == pool.size else cells, "preselected", len(pool))
    numbers, meaning = all(map(_is_number, cells)), field.tables[0].roles[field.columns[0]]
    by = by or {"ids": "id" if ids or not numbers else "index", "index": "index"}.get(meaning or "")
    if by is None and numbers and ids:
        places = {name: row for row, name in zip(pool.rows.tolist(), ids, strict=True)}
        if any(places.get(cell, int(cell)) != int(cell) for cell in cells):
            raise FormatError(f"{field.source} may hold row numbers or ids: set data.preselected_by to index or id")
    if by == "index" or (by is None and numbers):
        return _by_number(field.source, cells, pool)
    if (rows := _by_id(cells, pool)).min() < 0:
        problem = "an id of the pool" if ids else "a row number, and the pool has no ids"
        raise FormatError(f"{field.source} holds {shown(cells[rows.argmin()])}, which is not {problem}")
    return rows


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"0|[1-9][0-9]{0,17}", cell))


def _by_number(source: str, cells: list[str], pool: Pool) -> Array:
    if not all(map(_is_number, cells)):
        raise FormatError(f"{source} must hold row numbers from 0")
    numbers = np.array(cells, np.int64)
    if len(strange := np.setdiff1d(numbers, pool.rows)):
        problem = "is no readable image" if strange[0] < pool.size else f"is not among the pool's {pool.size:,}"
        raise FormatError(f"{source} holds row {strange[0]}, which {problem}")
    return np.searchsorted(pool.rows, numbers)


def _by_id(names: list[str], pool: Pool) -> Array:
    if pool.images is not None:
        return matching_rows(names, pool.ids or [])
    places = {name: row for row, name in enumerate(pool.ids or ())}
    return np.array([places.get(name, -1) for name in names], np.int64)
