"""Join a pool with the files that say more of its rows: embeddings, scores, labels, costs, records."""

import os
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._spellings import merged_spellings
from gist_select.api._inputs import digest
from gist_select.data import _files
from gist_select.data._data import distinct_names, mixed_columns, records_column, records_field
from gist_select.data._encoding import TableEncoding
from gist_select.data._field import Field
from gist_select.data._join import MATCHES, line_up
from gist_select.data._layout import named_columns
from gist_select.data._location import File, exists
from gist_select.data._names import CATEGORIES, MATRICES, NUMBERS
from gist_select.data._source import Source
from gist_select.data._table import Table
from gist_select.data._text import shown
from gist_select.data.formats._arrays import ArrayTable
from gist_select.data.formats._open import open_source
from gist_select.data.images._folder import FolderImages
from gist_select.jobs._job import FILE_ROLES, Config, field_of, location_of, read_options
from gist_select.jobs.pool._earlier_runs import preselected_rows, returned_labels, run_tables
from gist_select.jobs.pool._pool import Pool, scorer, taken
from gist_select.jobs.pool._pool_items import named
from gist_select.jobs.runs._export import of_records


def with_files(pool: Pool | None, config: Config) -> Pool:
    """Join the files that the config names. The rows are those of `data.embeddings` if it is given, else the pool's."""
    data = config["data"]
    by = _checks.choice(data["match_by"], "data.match_by", MATCHES)
    for switch in (name for name in ("merge_labels", "encode_table") if not isinstance(data[name], bool)):
        raise InputError(f"data.{switch} must be true or false")
    fields, source, mixed = _main_fields(pool, config)
    first, own, returned = next(iter(fields.values())), {}, run_tables(data["labels"]) if data["labels"] else []
    for role in (role for role in FILE_ROLES[1:-1] if data[role] is not None):
        if (role == "labels" and returned) or (role == "costs" and _model_counts_tokens(source, data)):
            continue
        if source is not None and role in (*NUMBERS, *CATEGORIES) and (column := _own_column(source, role, data)):
            own[role] = column
        elif role == "costs" and data[role] == "tokens" and not os.path.exists("tokens"):
            raise InputError("data.costs=tokens needs the run to embed data.texts: else name a file or a column")
        else:
            fields[role] = _read(role, config, len(first.values))
    others = sorted((field for field in fields.values() if field is not first), key=lambda field: field.role != "ids")
    ids, values, matches = line_up(first, others, by)
    values[first.role] = first.values
    pool = _in_order_of(first, pool, values, source, config)
    values |= {
        role: taken(field.values, pool.source_rows) for role, field in own.items() if pool.source_rows is not None
    }
    fields |= own
    if mixed is not None:
        pool, fields["embeddings"] = _encoded(pool, mixed, fields, data["embeddings_key"])
        values["embeddings"] = pool.embeddings
    if ids is None and source is not None and pool.source_rows is not None and (names := distinct_names(source)):
        ids = taken(names, pool.source_rows)
    pool = _with_values(replace(pool, ids=ids), values, fields, returned, config)
    inputs = _inputs(pool, fields, values, matches)
    if returned:
        inputs["labels"] = _files.file_records([file for table in returned for file in table.files])
    if data["preselected"] is not None:
        rows, files = preselected_rows(pool, config)
        pool, inputs["preselected"] = replace(pool, preselected=rows), _files.file_records(files)
    return replace(pool, inputs=pool.inputs | inputs)


def _main_fields(pool: Pool | None, config: Config) -> tuple[dict[str, Field], Source | None, Source | None]:
    """Read what has a row for each row of the pool, the one that sets their order first.

    Also returns the source whose columns settings may name, and the table of `data.encode_table`.
    """
    data, fields, mixed, source = config["data"], {}, None, None
    if data["encode_table"]:
        source = mixed = open_source(location_of(data["embeddings"]), read_options(data, "embeddings"))
        fields["embeddings"] = replace(records_field(mixed), role="embeddings")
    elif data["embeddings"] is not None:
        fields["embeddings"] = _read("embeddings", config)
    if pool is not None and pool.images is not None and pool.item_rows is not None:
        source, field = pool.images.source, pool.images.field
        ids = field.ids and taken(field.ids, pool.item_rows)
        fields["images"] = field if len(pool) == pool.size else Field(field.source, pool.item_rows, ids, "images")
    elif pool is not None and pool.texts is None:
        fields["pool"] = Field("the pool", pool.embeddings, pool.ids, "pool")
    if data["records"] is not None:
        source = open_source(location_of(data["records"]), read_options(data, "records"))
    elif pool is not None and pool.texts is not None:
        source = pool.texts.source
    if source is not None and (data["records"] is not None or "images" not in fields):
        fields["records"] = records_field(source)
    for role in {"images", "records"} & set(fields) if data["skip_unreadable"] else ():
        fields[role] = replace(fields[role], may_have_more=True)
    return fields, source, mixed


def _in_order_of(
    first: Field, pool: Pool | None, values: dict[str, Any], source: Source | None, config: Config
) -> Pool:
    """Make the pool whose rows are those of the first field, each with its place among the items and records."""
    if pool is None or first.role == "embeddings":
        items = {} if pool is None else {"texts": pool.texts, "images": pool.images, "name": pool.name}
        pool = replace(Pool.of(first.values), **items)  # type: ignore[arg-type]
    item_rows = values.get("images", values.get("records")) if pool.texts or pool.images else None
    pool = replace(pool, item_rows=item_rows, source=source, source_rows=values.get("records", item_rows))
    return _with_own_records(pool, first, config) if source is None and of_records(config) and first.tables else pool


def _encoded(pool: Pool, mixed: Source, fields: dict[str, Field], key: Any) -> tuple[Pool, Field]:
    """Encode a table of mixed columns. Without a key, the features are the columns that serve nothing else."""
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


def _read(role: str, config: Config, rows: int | None = None) -> Field:
    return field_of(config, location_of(config["data"][role]), role, read_options(config["data"], role), rows)


def _own_column(source: Source, role: str, data: Config) -> Field | None:
    """Read a column of the source, if the setting names one, or names the source itself."""
    given = _files.spelled(location_of(data[role]))
    if os.path.realpath(os.path.expanduser(given)) == os.path.realpath(os.path.expanduser(source.location)):
        return records_column(source, role, data[f"{role}_key"])
    is_column = given in source.names and not exists(given)
    if is_column and data[f"{role}_key"] is not None:
        raise InputError(f"data.{role} names a column already: leave data.{role}_key out")
    return records_column(source, role, given) if is_column else None


def _model_counts_tokens(source: Source | None, data: Config) -> bool:
    """Tell whether the text model gives the costs. A column of numbers that is named tokens comes first."""
    if source is None or data["costs"] != "tokens" or data["texts"] is None or data["embeddings"] is not None:
        return False
    table = source.tables[0]
    return not (
        "tokens" in table.names and table.kind(column := table.names.index("tokens")) == "number" and table.head(column)
    )


def _with_own_records(pool: Pool, embeddings: Field, config: Config) -> Pool:
    """Let the table that holds the embeddings be the records to export."""
    data, table = config["data"], embeddings.tables[0]
    if isinstance(table, ArrayTable):
        raise InputError(f"{embeddings.source} holds no records to export: name their file with data.records")
    source = open_source(location_of(data["embeddings"]), replace(read_options(data, "embeddings"), header=table.named))
    rows = np.arange(len(source))
    if len(rows) != len(pool):  # The embeddings were read without the empty rows.
        rows = np.flatnonzero([any(str(cell).strip() for cell in record.cells.values()) for record in source.rows()])
    if len(rows) != len(pool):
        raise InputError(
            f"{source.location} has {len(rows):,} records for {len(pool):,} embeddings, so they cannot be"
            " exported: remove the lines above its header"
        )
    return replace(pool, source=source, source_rows=rows)


def _with_values(
    pool: Pool, values: dict[str, Any], fields: dict[str, Field], returned: list[Source], config: Config
) -> Pool:
    data, labels = config["data"], returned_labels(returned, pool, config) if returned else values.get("labels")
    if (logits := values.get("logits")) is not None:
        logits, kind = np.moveaxis(np.asarray(logits), 0, 1) if logits.ndim == 3 else logits, data["logits_kind"]
        pool = replace(pool, logits=logits, logits_kind=kind, scores=scorer(config)(logits, kind=kind))
    if labels is None and pool.item_rows is not None:
        own = pool.images.labels(named(data["labels_key"]), "data.labels_key") if pool.images else None
        own = pool.texts.labels if pool.texts else own
        labels = own and taken(own, pool.item_rows)
    if (
        labels is not None
        and data["merge_labels"]
        and ("labels" in values or not isinstance(pool.images, FolderImages))
    ):
        labels = merged_spellings(labels, fields["labels"].source if "labels" in fields else pool.name)
    return replace(
        pool,
        labels=pool.labels if labels is None else labels,
        scores=values.get("scores", pool.scores),
        costs=values.get("costs"),
        groups=values.get("groups"),
    )


def item_inputs(pool: Pool) -> dict[str, Any]:
    """Describe a pool's texts or images for run.json. Images are not read for it."""
    if pool.images is not None:
        return {"images": digest(pool.images.stamps)}
    return {"texts": _files.file_records(pool.texts.source.files)} if pool.texts else {}


def _inputs(pool: Pool, fields: dict[str, Field], values: dict[str, Any], matches: dict[str, str]) -> dict[str, Any]:
    """Describe for run.json each role's files, and what was taken from them."""
    record = cache(lambda file: _files.file_records([file])[0])  # One file often serves several roles.

    def files(field: Field) -> list[File]:
        if pool.images and pool.images.source.files and field.tables is pool.images.source.tables:
            return []
        is_own = pool.source is not None and pool.source.files and field.source == pool.source.location
        return pool.source.files if pool.source and is_own else [table.path for table in field.tables]

    read = {role: field for role, field in fields.items() if field.tables and role != "images"}
    inputs = {role: [*map(record, files(field))] for role, field in read.items()}
    inputs |= item_inputs(pool) if pool.images else {}
    described = {role: _taken(field, values[role], matches.get(role)) for role, field in read.items()}
    return {**inputs, "taken": described} if described else inputs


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
    """Log what was taken from each file."""
    if pool.images is not None:
        classes = len(set(pool.labels or ()) - {None})
        log.info(
            "images: %s; %s images; %s", pool.name, f"{pool.size:,}", f"{classes:,} labels" if classes else "no labels"
        )
    for role, read in pool.inputs.get("taken", {}).items():
        parts = [
            read["file"] + (f" ({read['shards']:,} shards)" if read["shards"] > 1 else ""),
            read["columns"] and f"took {read['columns']}",
            " x ".join(f"{size:,}" for size in read["shape"]) + (" rows" if role == "records" else " values"),
            read["ids"] and f"ids from {read['ids']}",
            read["left_out"] and f"left out {read['left_out']}",
            read["matched"] and f"rows matched {read['matched']}",
            read["unlabelled"] and f"{read['unlabelled']:,} rows without a label",
        ]
        log.info("%s: %s", role, "; ".join(filter(None, parts)))
