"""The rows that earlier runs listed, found in today's pool: by id where both have ids, and else by number."""

import json
import re
from contextlib import suppress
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
from gist_select.data._location import File, exists, file_at, matching
from gist_select.data._paths import matching_rows
from gist_select.data._source import Source
from gist_select.data._text import shown
from gist_select.data.formats._open import open_source
from gist_select.data.images._tar import TarSource
from gist_select.jobs._job import Config, field_of, locations, read_options
from gist_select.jobs.pool._pool import Pool, taken
from gist_select.jobs.runs._folder import RECORD

_INDICES, _RUN_COLUMNS = "indices.npy", ["rank", "index", "id"]
_HAS_SHARD = re.compile(r"(?i)\.(tgz|tar(\.\w+)?)/")
_RUN_TABLE = re.compile(rb'(\xef\xbb\xbf)?"?rank"?[,;\t]"?index"?[,;\t]"?id"?[,;\t]')


def preselected_rows(pool: Pool, config: Config) -> tuple[Array, list[File]]:
    """Read `data.preselected`: files, run folders, or a list of those. Also returns the files."""
    data, found, files = config["data"], [], []
    by = data["preselected_by"] and _checks.choice(data["preselected_by"], "data.preselected_by", ("index", "id"))
    options = read_options(data, "preselected")
    for location in (one for place in locations(data["preselected"]) for one in _indices_of_runs(place) or [place]):
        if not (tables := run_tables(location) if options.key is None else []):
            field = field_of(config, location, "preselected", options)
            if options.key is None and field.tables[0].names[:3] == _RUN_COLUMNS:  # Saved again in another format.
                tables = [open_source(table.path, options) for table in field.tables]
            else:
                found.append((_rows_of_run if field.paths[0].name == _INDICES else _rows_of_file)(field, pool, by))
                files += [table.path for table in field.tables]
        found += [_rows_of_table(table, pool, by) for table in tables]
        files += [file for table in tables for file in table.files]
    rows = np.concatenate(found)
    rows = rows[rows >= 0]
    if len(found) > 1:  # Rounds may overlap.
        rows = rows[np.sort(np.unique(rows, return_index=True)[1])]
    log.info("preselected: %s; %s rows", _files.spelled(data["preselected"]), f"{len(rows):,}")
    return _checks.row_numbers(rows, "preselected", len(pool)), files


def _indices_of_runs(location: str) -> list[str]:
    """List each run's file of picks, if the location names runs by their folders or their records, or those files."""
    files: list[File] = []
    for place in _files.places(location):
        given = file_at(place)
        wanted = str(given if given.name == _INDICES else (given.parent if given.name == RECORD else given) / _INDICES)
        files += sorted(matching(wanted), key=_files.natural) if _files.is_glob(wanted) else [file_at(wanted)]
    are_runs = location.endswith(_INDICES) or all(exists(file.parent / RECORD) for file in files)
    return list(map(str, files)) if are_runs else []


def run_tables(given: Any) -> list[Source]:
    """Open a location's files if all are tables that a run wrote, such as selection.csv."""
    parts = [part for part in locations(given) if _files.suffix_of(Path(part)) == ".csv"]
    files = [file for part in parts for file in _files.shard_files(part)]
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
    cells = [(row.cells["index"], row.cells["id"]) for row in table.rows()]
    numbers = [str(number).strip() for number, _ in cells]
    ids = ["" if name is None or name != name else str(name) for _, name in cells]
    known = set(pool.ids or ())
    # An apostrophe keeps a spreadsheet from running an id as a formula.
    plain = [name[1:] if name.startswith("'") and name not in known else name for name in ids]
    return _listed_rows(table.location, numbers, plain if all(plain) else None, pool, by)


def _rows_of_run(field: Field, pool: Pool, by: str | None) -> Array:
    beside, ids = field.source.removesuffix(_INDICES) + "ids.json", None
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
        _warn_of_row_numbers(source, pool, lost_ids=by is None and ids is not None)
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
        message = "%d rows of %s are no longer in the pool, or fit several of its rows, such as %s"
        log.warning(message, gone, source, shown(ids[rows.argmin()]))
    return rows


def _warn_of_row_numbers(source: str, pool: Pool, lost_ids: bool) -> None:
    """Warn where a run's rows go by number, though its pool may have been another."""
    before = None
    with suppress(OSError, ValueError, LookupError, TypeError), (file_at(source).parent / RECORD).open("rb") as stream:
        before = json.load(stream)["result"]["pool_size"]
    if before not in (None, pool.size):
        message = "%s is of a pool of %d rows, and this one has %d. Without ids its rows go by number, which is right"
        log.warning(f"{message} only if rows were added at the end", source, before, pool.size)
    elif lost_ids and (before is None or pool.source is not None):
        log.warning("%s has ids, but this pool has none that tell its rows apart, so they go by number", source)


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
    if pool.images is not None and pool.item_rows is not None:
        ids = pool.ids or []
        if isinstance(tars := pool.images.source, TarSource) and all(map(_HAS_SHARD.search, names)):
            ids = taken(tars.whole_names(), pool.item_rows)  # Fewer shards may need no names in front of their keys.
        rows = matching_rows(names, ids)
        if (rows < 0).all() and (paths := pool.images.paths):  # A manifest may have other ids than its paths.
            rows = matching_rows(names, taken(paths, pool.item_rows))
        return rows
    places = {name: row for row, name in enumerate(pool.ids or ())}
    return np.array([places.get(name, -1) for name in names], np.int64)
