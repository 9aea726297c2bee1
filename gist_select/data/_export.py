"""Chosen records, written as they were read: in the source's order, with all their columns."""

import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from gist_select._atomic import atomic_write
from gist_select._errors import InputError
from gist_select._progress import SILENT, Advance, Monitor, log
from gist_select._typing import Array
from gist_select.data import _files
from gist_select.data._source import Record, Source
from gist_select.data.formats._arrow import ColumnarSource, holds_bytes
from gist_select.data.formats._delimited import LineSource
from gist_select.data.formats._json import JsonSource, JsonType

SHEETS = {".csv": ",", ".tsv": "\t"}
FORMATS = (*_files.JSON, *_files.PARQUET, *SHEETS, ".txt")
_COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0),
    ".bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    ".xz": lambda stream: lzma.LZMAFile(stream, "wb"),  # noqa: SIM115
}
_GROUP_BYTES, _BATCH_ROWS = 2**25, 256
_FORMULA = re.compile(r"(?!-\d*\.?\d+([eE][+-]?\d+)?\Z)(\s*[=+\-@＝＋－＠]|[\t\r])")


def is_formula(cell: object) -> bool:
    """Whether a spreadsheet might run this cell."""
    return isinstance(cell, str) and _FORMULA.match(cell) is not None


def check_exportable(records: Source, path: Path) -> None:
    """Refuses what the file's format cannot hold, whichever rows are chosen."""
    suffix = _files.suffix_of(path)
    if suffix == ".txt" and not isinstance(records, LineSource):
        raise InputError(f"export={path} would lose the columns of {records.location}: use .jsonl, .parquet or .csv")
    if not isinstance(records, ColumnarSource):
        return
    if suffix in _files.PARQUET:
        import pyarrow.parquet

        try:
            pyarrow.parquet.write_table(_stored_schema(records).empty_table(), pa.BufferOutputStream())
        except pa.ArrowException as error:
            raise InputError(f"one Parquet file cannot hold the columns of {records.location}: {error}") from None
    elif binary := [field.name for table in records.shards for field in table.schema if holds_bytes(field.type)]:
        raise InputError(f"column {binary[0]!r} of {records.location} holds bytes, which only a .parquet export keeps")


def is_format(path: Path) -> bool:
    last = path.suffix.lower()
    return last in FORMATS or (last in _COMPRESSORS and _files.suffix_of(path) in set(FORMATS) - {*_files.PARQUET})


def write_records(records: Source, rows: Array, path: Path, escaped: bool = False, monitor: Monitor = SILENT) -> None:
    """`escaped` puts an apostrophe before each cell of a CSV that a spreadsheet might run."""
    suffix, chosen = _files.suffix_of(path), np.zeros(len(records), bool)
    chosen[rows] = True
    with monitor.task("Exporting", len(rows)) as advance, atomic_write(path.resolve()) as file:
        if suffix in _files.PARQUET:
            _write_parquet(records, chosen, file, advance)
        else:
            picks = _picks(records, chosen, advance)
            if suffix in SHEETS:
                pieces = _sheet(records, picks, SHEETS[suffix], escaped)
            elif suffix == ".txt":
                pieces = (f"{record.cells['text']}\n".encode() for record in picks)
            else:
                pieces = _json(picks, suffix == ".json")
            with _COMPRESSORS.get(path.suffix.lower(), nullcontext)(file) as stream:
                stream.writelines(pieces)
        records.check_unchanged()


def _picks(records: Source, chosen: Array, advance: Advance) -> Iterator[Record]:
    for done, (_, record) in enumerate(records.picked(chosen)):
        advance(done)
        yield record


def _as_json(value: Any) -> str:
    """Numbers keep the digits that they were written with, and dates are ISO 8601."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_as_json(name)}: {_as_json(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple) and set(map(type, value)) - {float, int}:
        return "[" + ", ".join(map(_as_json, value)) + "]"
    if isinstance(value, float | Decimal | np.floating):
        return {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}.get(str(value), str(value))
    return json.dumps(value, ensure_ascii=False, default=_as_text)


def _as_text(value: Any) -> str:
    if isinstance(value, dict | list | tuple | bool):
        return _as_json(value)
    return "" if value is None else value.isoformat() if hasattr(value, "isoformat") else str(value)


def _json(picks: Iterator[Record], as_list: bool) -> Iterator[bytes]:
    yield b"[\n" * as_list
    for place, record in enumerate(picks):
        # Some readers end a line at these three. Half a surrogate pair also turns into its escape.
        line = record.written or re.sub(
            "[\x85\u2028\u2029]", lambda end: json.dumps(end[0])[1:-1], _as_json(record.cells)
        )
        yield b"," * (as_list and place > 0) + line.encode(errors="backslashreplace") + b"\n"
    yield b"]\n" * as_list


def _sheet(records: Source, picks: Iterator[Record], delimiter: str, escaped: bool) -> Iterator[bytes]:
    text, formulas, first = io.StringIO(), 0, ""
    # Quoting all keeps a semicolon within a cell from starting another where that is the spreadsheet's delimiter.
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL if escaped else csv.QUOTE_MINIMAL)
    rows = ((record.place, [_as_text(record.cells.get(name)) for name in records.names]) for record in picks)
    for place, cells in itertools.chain([("the header", records.names)] * records.named, rows):
        if found := sum(map(is_formula, cells)):
            formulas, first = formulas + found, first or place
        text.seek(0)
        text.truncate()
        writer.writerow([f"'{cell}" if escaped and is_formula(cell) else cell for cell in cells])
        try:
            yield text.getvalue().encode()
        except UnicodeError:
            raise InputError(f"{place} holds half a surrogate pair, which only a .jsonl export keeps") from None
    if formulas and not escaped:
        log.warning(
            "A spreadsheet might run %d of the exported cells as formulas, the first from %s. They are unchanged;"
            " export_escaped=true puts an apostrophe before each",
            formulas,
            first,
        )


def _stored_schema(records: ColumnarSource) -> pa.Schema:
    """Of all shards together. It keeps the first one's metadata, such as the class names of `datasets`."""
    hive = pa.schema({name: pa.string() for table in records.shards for name in table.constants})
    schema = pa.unify_schemas([*(table.schema for table in records.shards), hive], promote_options="permissive")
    shared = set.intersection(*(set(table.names) for table in records.shards))
    fields = (field.with_nullable(field.nullable or field.name not in shared) for field in schema)
    return pa.schema([field.with_type(_writable(field.type)) for field in fields], schema.metadata)


def _writable(kind: pa.DataType) -> pa.DataType:
    """The categories of polars are string views, which Parquet's writer does not take."""
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        return pa.dictionary(kind.index_type, pa.large_string(), kind.ordered)
    return kind


def _stored_tables(records: ColumnarSource, chosen: Array, schema: pa.Schema, advance: Advance) -> Iterator[pa.Table]:
    done = 0
    for batch in (batch for shard, rows in records.split(chosen) for batch in shard.take(rows)):
        advance(done := done + len(batch))
        found = dict(zip(batch.schema.names, batch.columns, strict=True))
        yield pa.table([found.get(field.name, pa.nulls(len(batch), field.type)) for field in schema], schema=schema)


def _parsed_types(records: Source) -> dict[str, pa.DataType | None]:
    if not isinstance(records, JsonSource):
        return dict.fromkeys(records.names, pa.string())
    types = {name: JsonType() for name in records.names}
    for record in records.rows():
        for name, value in record.cells.items():
            types[name].add(value)
    return {name: kind.exact() for name, kind in types.items()}


def _parsed_tables(picks: Iterator[Record], schema: pa.Schema, as_json: list[str]) -> Iterator[pa.Table]:
    while batch := list(itertools.islice(picks, _BATCH_ROWS)):
        rows = (
            record.cells | {name: _as_json(record.cells[name]) for name in as_json if name in record.cells}
            for record in batch
        )
        yield pa.Table.from_pylist(list(rows), schema)


def _write_parquet(records: Source, chosen: Array, file: BinaryIO, advance: Advance) -> None:
    import pyarrow.parquet

    if isinstance(records, ColumnarSource):
        schema = _stored_schema(records)
        tables = _stored_tables(records, chosen, schema, advance)
    else:
        types = _parsed_types(records)
        if mixed := [name for name, kind in types.items() if kind is None]:
            log.warning("No type of Parquet holds all values of %s: they are exported as JSON text", mixed)
        schema = pa.schema({name: pa.string() if kind is None else kind for name, kind in types.items()})
        tables = _parsed_tables(_picks(records, chosen, advance), schema, mixed)
    group, size = [], 0
    try:
        with pyarrow.parquet.ParquetWriter(file, schema) as writer:
            for table in filter(len, tables):
                group.append(table)
                if (size := size + table.nbytes) > _GROUP_BYTES:
                    writer.write_table(pa.concat_tables(group))
                    group, size = [], 0
            if group:
                writer.write_table(pa.concat_tables(group))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
        raise InputError(f"Parquet cannot hold a value of {records.location}: {error}. Export .jsonl") from None
