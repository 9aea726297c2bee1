"""A pool joined with the files that say more of its rows: scores, labels, costs, records."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import resolve_memory
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._spellings import merged_spellings
from gist_select._typing import Array
from gist_select.data._data import mixed_columns, read_field, records_column, records_field
from gist_select.data._encoding import TableEncoding
from gist_select.data._field import Field
from gist_select.data._layout import MATCHES, line_up, named_columns, preselected_rows
from gist_select.data._names import CATEGORIES, MATRICES, NUMBERS
from gist_select.data._source import Source
from gist_select.data._table import Table
from gist_select.data._text import shown
from gist_select.data._texts import Texts
from gist_select.data.formats._arrays import ArrayTable
from gist_select.data.formats._open import open_source
from gist_select.jobs._export import of_records
from gist_select.jobs._job import FILE_ROLES, Config, read_options
from gist_select.jobs._pool import Pool, scorer
from gist_select.jobs._store import file_fingerprints


def with_files(pool: Pool | None, config: Config, texts: Texts | None = None) -> Pool:
    """The pool, or the file of embeddings, joined with the other files that the config names.

    A pool that comes with `texts` has a row for each of them, and no embeddings yet.
    """
    data = config["data"]
    if data["scores"] is not None and data["logits"] is not None:
        raise InputError("give data.scores or data.logits, not both")
    by = _checks.choice(data["match_by"], "data.match_by", MATCHES)
    for switch in (name for name in ("merge_labels", "encode_table") if not isinstance(data[name], bool)):
        raise InputError(f"data.{switch} must be true or false")
    records = None if texts is None else texts.source
    if data["records"] is not None:
        records = open_source(str(data["records"]), read_options(data, "records"))
    mixed = open_source(str(data["embeddings"]), read_options(data, "embeddings")) if data["encode_table"] else None
    fields = (
        {}
        if pool
        else {
            "embeddings": _read("embeddings", config)
            if mixed is None
            else replace(records_field(mixed), role="embeddings")
        }
    )
    records = mixed if records is None else records
    embeds_texts = pool is not None and texts is not None
    fields |= {} if records is None else {"records": records_field(records)}
    first = Field("the pool", pool.embeddings, pool.ids) if pool and not embeds_texts else next(iter(fields.values()))
    own: dict[str, Field] = {}  # Columns of the records, which follow them.
    for role in FILE_ROLES[1:]:
        if data[role] is None or (role == "costs" and embeds_texts and records and _counts_tokens(records, data)):
            continue
        if records is not None and role in (*NUMBERS, *CATEGORIES) and (column := _own_column(records, role, data)):
            own[role] = column
        elif role == "costs" and data[role] == "tokens" and not os.path.exists("tokens"):
            raise InputError("data.costs=tokens needs the run to embed data.texts: else name a file or a column")
        else:
            fields[role] = _read(role, config, len(first.values))
    others = [field for role, field in fields.items() if field is not first and role != "preselected"]
    ids, values, matches = line_up(first, sorted(others, key=lambda field: field.role != "ids"), by)
    pool = replace(pool or Pool(first.values), ids=ids)
    order = values.get("records", np.arange(len(first.values)))
    values |= {role: _ordered(field.values, order) for role, field in own.items()}
    if texts is not None:
        pool = replace(pool, texts=lambda rows: texts.take(order[rows]))
        values = values if texts.labels is None else {"labels": _ordered(texts.labels, order), **values}
    if records is not None:
        pool = replace(pool, records=records, record_rows=order)
    elif of_records(config):
        pool = _with_own_records(pool, first, config)
    fields |= own
    if mixed is not None:
        pool, fields["embeddings"] = _encoded(pool, mixed, fields, data["embeddings_key"])
    pool = _with_values(pool, values, (fields.get("labels") or fields.get("records") or first).source, config)
    if "preselected" in fields:
        meaning = data["preselected_by"] and _checks.choice(
            data["preselected_by"], "data.preselected_by", ("index", "id")
        )
        pool = replace(pool, preselected=preselected_rows(fields["preselected"], ids, meaning, pool.rows))
    return replace(pool, inputs=pool.inputs | _inputs(fields, records, values, matches))


def _encoded(pool: Pool, mixed: Source, fields: dict[str, Field], key: Any) -> tuple[Pool, Field]:
    """Without a key, the features are the columns that serve nothing else."""
    own, table = fields["embeddings"], mixed.tables[0]
    others = [field for field in fields.values() if field.source == own.source or field.paths == own.paths]
    used = {field.tables[0].names[column] for field in others if field.role != "groups" for column in field.columns}
    unfit = ("ids", "index") if "labels" in fields else ("ids", "index", "labels")
    columns = [
        c
        for c, name in enumerate(table.names)
        if name not in used and table.roles[c] not in unfit and c != own.id_column
    ]
    columns = columns if key is None else named_columns(table, key, "embeddings_key")
    cells = mixed_columns(mixed, [table.names[column] for column in columns])
    encoding = TableEncoding(cells)
    features, columns = encoding.of(cells, own.source), [c for c in columns if table.names[c] in encoding.names]
    pool = replace(pool, embeddings=features, encoding=encoding, figures={**pool.figures, "table": encoding.account})
    return pool, replace(own, values=features, columns=columns)


def _inputs(
    fields: dict[str, Field], records: Source | None, values: dict[str, Any], matches: dict[str, str]
) -> dict[str, Any]:
    """For run.json: each role's files, and what was taken from them."""
    fingerprint = cache(lambda path: file_fingerprints([path])[0])  # One file often serves several roles.

    def files(field: Field) -> list[Path]:
        return records.files if records and field.tables is records.tables else [table.path for table in field.tables]

    inputs = {role: [*map(fingerprint, files(field))] for role, field in fields.items()}
    taken = {role: _taken(field, values.get(role, field.values), matches.get(role)) for role, field in fields.items()}
    return {**inputs, "taken": taken} if taken else inputs


def _read(role: str, config: Config, rows: int | None = None) -> Field:
    data, scratch = config["data"], Path(str(config["cache"])).expanduser() if config["cache"] else None
    return read_field(str(data[role]), role, read_options(data, role), resolve_memory(config["memory"]), scratch, rows)


def _own_column(records: Source, role: str, data: Config) -> Field | None:
    """Where the setting names the records' own file, or just one of its columns."""
    given, source = (os.path.realpath(os.path.expanduser(str(name))) for name in (data[role], records.location))
    if given == source:
        return records_column(records, role, data[f"{role}_key"])
    named = not os.path.exists(given) and str(data[role]) in records.names
    if named and data[f"{role}_key"] is not None:
        raise InputError(f"data.{role} names a column already: leave data.{role}_key out")
    return records_column(records, role, str(data[role])) if named else None


def _counts_tokens(records: Source, data: Config) -> bool:
    """Whether the model gives the costs. A column of numbers that is named tokens comes first."""
    table = records.tables[0]
    own = "tokens" in table.names and table.kind(column := table.names.index("tokens")) == "number"
    return data["costs"] == "tokens" and not (own and table.head(column))


def _ordered(values: Any, order: Array) -> Any:
    return [values[row] for row in order.tolist()] if isinstance(values, list) else values[order]


def _with_own_records(pool: Pool, embeddings: Field, config: Config) -> Pool:
    """To export the rows of the table that holds the embeddings."""
    data, table = config["data"], embeddings.tables[0]
    if isinstance(table, ArrayTable):
        raise InputError(f"{embeddings.source} holds no records to export: name their file with data.records")
    records = open_source(str(data["embeddings"]), replace(read_options(data, "embeddings"), header=table.named))
    rows = np.arange(len(records))
    if len(rows) != len(pool.embeddings):  # The embeddings were read without the empty rows.
        rows = np.flatnonzero([any(str(cell).strip() for cell in record.cells.values()) for record in records.rows()])
    if len(rows) != len(pool.embeddings):
        raise InputError(
            f"{records.location} has {len(rows):,} records for {len(pool.embeddings):,} embeddings, so they cannot be"
            " exported: remove the lines above its header"
        )
    return replace(pool, records=records, record_rows=rows)


def _with_values(pool: Pool, values: dict[str, Any], labels_source: str, config: Config) -> Pool:
    data = config["data"]
    pool = replace(
        pool, scores=values.get("scores", pool.scores), costs=values.get("costs"), groups=values.get("groups")
    )
    if (logits := values.get("logits")) is not None:
        logits = np.moveaxis(np.asarray(logits), 0, 1) if logits.ndim == 3 else logits
        kind = data["logits_kind"]
        pool = replace(pool, logits=logits, logits_kind=kind, scores=scorer(config)(logits, kind=kind))
    if (labels := values.get("labels")) is not None:
        pool = replace(pool, labels=merged_spellings(labels, labels_source) if data["merge_labels"] else labels)
    return pool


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


def state_inputs(pool: Pool) -> None:
    for role, taken in pool.inputs.get("taken", {}).items():
        _state(role, taken)


def _state(role: str, taken: dict[str, Any]) -> None:
    parts = [
        taken["file"] + (f" ({taken['shards']:,} shards)" if taken["shards"] > 1 else ""),
        taken["columns"] and f"took {taken['columns']}",
        " x ".join(f"{size:,}" for size in taken["shape"]) + (" rows" if role == "records" else " values"),
        taken["ids"] and f"ids from {taken['ids']}",
        taken["left_out"] and f"left out {taken['left_out']}",
        taken["matched"] and f"rows matched {taken['matched']}",
        taken["unlabelled"] and f"{taken['unlabelled']:,} rows without a label",
    ]
    log.info("%s: %s", role, "; ".join(filter(None, parts)))
