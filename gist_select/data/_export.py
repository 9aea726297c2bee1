"""Chosen records, written as they were read: in the source's order, with all their columns."""

import bz2
import codecs
import csv
import gzip
import hashlib
import io
import itertools
import json
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from gist_select._atomic import atomic_write, remove_partials
from gist_select._errors import InputError
from gist_select._progress import SILENT, Advance, Monitor, log
from gist_select._typing import Array
from gist_select.data import _files
from gist_select.data._location import File
from gist_select.data._source import Record, ShardedSource, Source
from gist_select.data.formats._arrow import ColumnarSource, bytes_in, holds_bytes
from gist_select.data.formats._delimited import Lines, Sheet
from gist_select.data.formats._json import JsonFile, JsonType
from gist_select.data.formats._sizes import is_arrow_file
from gist_select.data.formats._text_source import TextSource

SHEETS = {".csv": ",", ".tsv": "\t"}
FORMATS = (*_files.JSON, *_files.PARQUET, *SHEETS, ".txt")
_COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    **dict.fromkeys((".gz", ".gzip", ".tgz"), lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0)),
    **dict.fromkeys((".zst", ".zstd"), lambda stream: pa.CompressedOutputStream(_LeftOpen(stream), "zstd")),
    ".bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    ".xz": lambda stream: lzma.LZMAFile(stream, "wb"),  # noqa: SIM115
}
_GROUP_BYTES, _BATCH_ROWS = 2**25, 256
_FORMULA = re.compile(r"(?!-(\d++(\.\d++)?|\.\d++)([eE][+-]?\d+)?\Z)(\s*[=+\-@＝＋－＠]|[\t\r])")


Parts = list[tuple[Any, Array]]  # Shards, each with its chosen rows.


class _LeftOpen:
    """A stream that outlives PyArrow's compressor, which closes what it writes to."""

    closed = False

    def __init__(self, stream: BinaryIO) -> None:
        self.write, self.flush, self.close = stream.write, stream.flush, stream.flush


def compressed(file: BinaryIO, path: Path) -> AbstractContextManager[Any]:
    """Wrap a file so that what is written is compressed as the path's ending says. The file stays open."""
    wrapped: AbstractContextManager[Any] = _COMPRESSORS.get(path.suffix.lower(), nullcontext)(file)
    return wrapped


def is_formula(cell: object) -> bool:
    """Tell whether a spreadsheet might run this cell."""
    return isinstance(cell, str) and _FORMULA.match(cell) is not None


def check_exportable(records: Source, path: Path) -> None:
    """Refuse what the file's format cannot hold, whichever rows are chosen."""
    suffix = _files.suffix_of(path)
    is_lines = isinstance(records, TextSource) and (records.reader is Lines or _are_copied(records.shards, path))
    if suffix == ".txt" and not is_lines:
        raise InputError(f"export={path} would lose the columns of {records.location}: use .jsonl, .parquet or .csv")
    if not isinstance(records, ColumnarSource):
        return
    if suffix in _files.PARQUET:
        import pyarrow.parquet

        try:
            pyarrow.parquet.ParquetWriter(pa.BufferOutputStream(), _stored_schema(records)).close()
        except pa.ArrowException as error:
            raise InputError(f"one Parquet file cannot hold the columns of {records.location}: {error}") from None
    elif binary := [field.name for table in records.shards for field in table.schema if holds_bytes(field.type)]:
        raise InputError(f"column {binary[0]!r} of {records.location} holds bytes, which only a .parquet export keeps")


def is_format(path: Path) -> bool:
    last = path.suffix.lower()
    return last in FORMATS or (last in _COMPRESSORS and _files.suffix_of(path) in set(FORMATS) - {*_files.PARQUET})


def write_records(records: Source, rows: Array, path: Path, escaped: bool = False, monitor: Monitor = SILENT) -> None:
    """Write the chosen rows as one file. `escaped` puts an apostrophe before each cell that a spreadsheet might run."""
    assert isinstance(records, ShardedSource)
    remove_partials(path.resolve())
    with monitor.task("Exporting", len(rows)) as advance, atomic_write(path.resolve()) as file:
        _Writer(records, escaped, advance).write(_parts(records, rows), file, path)
        records.check_unchanged()


def write_shards(source: Source, rows: Array, folder: Path, monitor: Monitor = SILENT) -> None:
    """Write the chosen rows into an empty folder, as shards of the source's kind: one for each that has some."""
    assert isinstance(source, ShardedSource)
    parts, first = _parts(source, rows), source.files[0]
    is_saved = _files.suffix_of(first) == ".arrow" and (first.parent / "state.json").exists()
    stem = "data" if is_saved else re.sub(r"(^|[-_ ])\d.*|\..*|(?<=[a-z]{2})\d.*", "", first.name) or "data"
    names = [f"{stem}-{n:05}-of-{len(parts):05}{_files.ending_of(shard.path)}" for n, (shard, _) in enumerate(parts)]
    names = [first.name] if len(source.files) == 1 and not is_saved else names
    with monitor.task("Exporting", len(rows)) as advance:
        writer = _Writer(source, False, advance)
        for part, name in zip(parts, names, strict=False):
            with (folder / name).open("wb") as file:
                writer.write([part], file, folder / name)
    if is_saved:
        _write_saved_state(first.parent, folder, names, rows)
    source.check_unchanged()


def _parts(source: ShardedSource, rows: Array) -> Parts:
    return source.split(np.bincount(rows, minlength=len(source)) > 0)


def _write_saved_state(original: File, folder: Path, names: list[str], rows: Array) -> None:
    """Write the two files that `load_from_disk` needs, without the sizes of the whole set."""
    with (original / "state.json").open("rb") as stream, (original / "dataset_info.json").open("rb") as other:
        state, info = json.load(stream), json.load(other)
    state["_data_files"] = [{"filename": name} for name in names]
    # datasets finds its cached steps by this.
    state["_fingerprint"] = hashlib.sha256(
        f"{state.get('_fingerprint')}".encode() + np.sort(rows).tobytes()
    ).hexdigest()[:16]
    info = {name: value for name, value in info.items() if not re.search("splits|size|checksums", name)}
    (folder / "state.json").write_text(json.dumps(state, indent=2), "utf-8")
    (folder / "dataset_info.json").write_text(json.dumps(info, indent=2), "utf-8")


def _are_copied(shards: list[Any], path: Path) -> bool:
    """Tell whether the path names the text files' own format, and they share one layout."""
    layouts = {shard.layout for shard in shards}
    return _files.suffix_of(path) == _files.suffix_of(shards[0].path) and len(layouts) == 1 and None not in layouts


class _Writer:
    """Writes records in the format that a path's ending names."""

    def __init__(self, source: ShardedSource, escaped: bool, advance: Advance) -> None:
        self.source, self.escaped, self.advance, self.done = source, escaped, advance, 0

    def write(self, parts: Parts, file: BinaryIO, path: Path) -> None:
        suffix, source, shards = _files.suffix_of(path), self.source, [shard for shard, _ in parts]
        if suffix in (*_files.PARQUET, *_files.ARROW):
            self._write_columns(parts, file, suffix)
            return
        picks = self._picks(parts)
        if suffix in SHEETS and not self.escaped:
            picks = _warning_of_formulas(picks)
        if isinstance(source, TextSource) and _are_copied(shards, path) and not (self.escaped and suffix in SHEETS):
            pieces = _copied(shards[0], picks)
        elif suffix in _files.JSON:
            pieces = _json(picks, suffix == ".json", source.reader is JsonFile)
        elif suffix in SHEETS or source.reader is Sheet:
            pieces = _sheet(source, picks, SHEETS.get(suffix, "\t"), self.escaped)
        else:
            pieces = (f"{record.cells['text']}\n".encode() for record in picks)
        with compressed(file, path) as stream:
            for piece in pieces:
                stream.write(piece)

    def _count(self, rows: int) -> None:
        self.done += rows
        self.advance(self.done)

    def _picks(self, parts: Parts) -> Iterator[Record]:
        for record in (record for shard, rows in parts for record in shard.records(rows)):
            self._count(1)
            yield record

    def _write_columns(self, parts: Parts, file: BinaryIO, suffix: str) -> None:
        import pyarrow.parquet

        if isinstance(self.source, ColumnarSource):
            schema, tables = self._schema, self._stored_tables(parts)
        else:
            schema, tables = _parsed_tables(self.source, self._picks(parts))
        opener: Any = pyarrow.parquet.ParquetWriter
        if suffix in _files.ARROW:
            with parts[0][0].path.open("rb") as original:
                opener = pa.ipc.new_file if is_arrow_file(original) else pa.ipc.new_stream
        group, size = [], 0
        try:
            with opener(file, schema) as writer:
                for table in tables:
                    group.append(table)
                    if (size := size + bytes_in(table)) > _GROUP_BYTES:
                        writer.write_table(pa.concat_tables(group))
                        group, size = [], 0
                if group:
                    writer.write_table(pa.concat_tables(group))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
            raise InputError(
                f"{suffix} cannot hold a value of {self.source.location}: {error}. Export .jsonl"
            ) from None

    @cached_property
    def _schema(self) -> pa.Schema:
        return _stored_schema(self.source)

    def _stored_tables(self, parts: Parts) -> Iterator[pa.Table]:
        for batch in (batch for shard, rows in parts for batch in shard.take(rows)):
            self._count(len(batch))
            found = dict(zip(batch.schema.names, batch.columns, strict=True))
            columns = [found[f.name] if f.name in found else pa.nulls(len(batch), f.type) for f in self._schema]
            yield pa.table(columns, schema=self._schema)


def _copied(shard: Any, picks: Iterator[Record]) -> Iterator[bytes]:
    """Yield the records as their file spells them, below its title and header and in its encoding."""
    encoder = codecs.getincrementalencoder(shard.encoding.name)()
    yield shard.encoding.mark + encoder.encode(shard.opening)
    for text in (record.written or "" for record in picks):
        yield encoder.encode(text if text.endswith(("\r", "\n")) else text + shard.line_end)


def _warning_of_formulas(picks: Iterator[Record]) -> Iterator[Record]:
    formulas, first = 0, ""
    for record in picks:
        cells = itertools.chain(record.cells.values(), () if first else record.cells)
        if found := sum(map(is_formula, cells)):
            formulas, first = formulas + found, first or record.place
        yield record
    if formulas:
        log.warning(
            "A spreadsheet might run %d of the exported cells as formulas, the first from %s. They are unchanged;"
            " export_escaped=true puts an apostrophe before each",
            formulas,
            first,
        )


def _as_json(value: Any) -> str:
    """Spell a value as JSON. Numbers keep the digits that they were written with, and dates are ISO 8601."""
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


def _json(picks: Iterator[Record], as_list: bool, from_json: bool) -> Iterator[bytes]:
    yield b"[\n" * as_list
    for place, record in enumerate(picks):
        # Some readers end a line at these three. Half a surrogate pair also turns into its escape.
        written = record.written if from_json else None
        line = (
            written.strip()
            if written
            else re.sub("[\x85\u2028\u2029]", lambda end: json.dumps(end[0])[1:-1], _as_json(record.cells))
        )
        yield b"," * (as_list and place > 0) + line.encode(errors="backslashreplace") + b"\n"
    yield b"]\n" * as_list


def _sheet(records: Source, picks: Iterator[Record], delimiter: str, escaped: bool) -> Iterator[bytes]:
    text = io.StringIO()
    # Quoting all keeps a semicolon within a cell from starting another where that is the spreadsheet's delimiter.
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL if escaped else csv.QUOTE_MINIMAL)
    rows = ((record.place, [_as_text(record.cells.get(name)) for name in records.names]) for record in picks)
    for place, cells in itertools.chain([("the header", records.names)] * records.named, rows):
        text.seek(0)
        text.truncate()
        writer.writerow([f"'{cell}" if escaped and is_formula(cell) else cell for cell in cells])
        try:
            yield text.getvalue().encode()
        except UnicodeError:
            raise InputError(f"{place} holds half a surrogate pair, which only a .jsonl export keeps") from None


def _stored_schema(records: ShardedSource) -> pa.Schema:
    """Join the schemas of all shards, with the first one's metadata, such as the class names of `datasets`."""
    hive = pa.schema({name: pa.string() for table in records.shards for name in table.constants})
    schema = pa.unify_schemas([*(table.schema for table in records.shards), hive], promote_options="permissive")
    shared = set.intersection(*(set(table.names) for table in records.shards))
    fields = (field.with_nullable(field.nullable or field.name not in shared) for field in schema)
    return pa.schema([field.with_type(_writable(field.type)) for field in fields], schema.metadata)


def _writable(kind: pa.DataType) -> pa.DataType:
    """Replace the string views in the categories of polars, which Parquet's writer does not take."""
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        return pa.dictionary(kind.index_type, pa.large_string(), kind.ordered)
    return kind


def _parsed_tables(source: Source, picks: Iterator[Record]) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """Find types that hold every value of a text source, and convert the picks to them."""
    types = dict.fromkeys(source.names, pa.string())
    if source.reader is JsonFile:
        found = {name: JsonType() for name in source.names}
        for name, value in (cell for record in source.rows() for cell in record.cells.items()):
            found[name].add(value)
        types = {name: kind.exact() for name, kind in found.items()}
    if mixed := [name for name, kind in types.items() if kind is None]:
        log.warning("No type of Parquet holds all values of %s: they are exported as JSON text", mixed)
    schema = pa.schema({name: pa.string() if kind is None else kind for name, kind in types.items()})
    rows = (row.cells | {name: _as_json(row.cells[name]) for name in mixed if name in row.cells} for row in picks)
    batches = iter(lambda: list(itertools.islice(rows, _BATCH_ROWS)), [])
    return schema, (pa.Table.from_pylist(batch, schema) for batch in batches)
