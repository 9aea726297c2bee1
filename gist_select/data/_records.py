"""Whole records, exactly as a file holds them. Texts and exports both come through here, so their rows agree.

The other readers tidy cells in search of numbers. This one changes nothing, and holds one record at a time.
"""

import csv
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gist_select._atomic import PathLike
from gist_select._classes import label_text
from gist_select._device import DEFAULT_MEMORY
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data import _files, _json, _limits
from gist_select.data._arrow import ArrowTable, ParquetTable
from gist_select.data._delimited import DECIMALS, DELIMITERS, Row, named_option
from gist_select.data._field import comparable
from gist_select.data._names import is_known, is_prose, role_of
from gist_select.data._nested import leaves
from gist_select.data._table import NUMBER, ReadOptions, Table
from gist_select.data._text import at_line, known_encoding, numbered_lines, shown

_SAMPLE_ROWS = 100
_LISTED = 100  # A list of up to this many words or whole numbers may be labels.
_USUAL_DELIMITER = {".csv": ",", ".tsv": "\t", ".tab": "\t"}


@dataclass(frozen=True, slots=True)
class Record:
    """`cells` of a CSV are text, and those of other formats Python's values. `json` is a line of JSON Lines."""

    cells: dict[str, Any]
    path: Path
    unit: str  # "line", counted from 1, or "row", counted from 0.
    number: int
    json: str | None = None

    @property
    def place(self) -> str:
        return f"{self.path}, {self.unit} {self.number}"


class Records:
    """The records of a file, or of a folder or glob of shards. `kind` is "columnar", "json", "delimited" or "lines"."""

    def __init__(self, location: PathLike, options: ReadOptions | None = None) -> None:
        self.source, self.options = str(location), options or ReadOptions()
        self.files = _files.shard_files(location)
        self._stamps, self.named = self._stamped(), True
        suffix = _files.suffix_of(self.files[0])
        self.tables: list[ArrowTable | ParquetTable] = []
        if suffix in (*_files.PARQUET, *_files.ARROW):
            self.kind, reader = "columnar", ArrowTable if suffix in _files.ARROW else ParquetTable
            self.tables = [reader(path, _files.partitions(path, location), DEFAULT_MEMORY) for path in self.files]
            return
        if suffix in _files.JSON:
            self.kind = "json"
        elif suffix in (*_files.DELIMITED, ".text", ""):
            self.kind = "delimited" if suffix in _USUAL_DELIMITER or self.options.delimiter else "lines"
        else:
            raise FormatError(f"{location} holds no records: use CSV, JSON Lines, JSON, Parquet, Arrow or .txt")
        self._encodings = {path: known_encoding(path, self.options.encoding) for path in self.files}
        self._sheets = {
            path: _Sheet(path, encoding, self.options)
            for path, encoding in self._encodings.items()
            if self.kind == "delimited"
        }
        self.named = not self._sheets or any(sheet.header for sheet in self._sheets.values())

    def _stamped(self) -> list[tuple[int, int]]:
        return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, self.files)]

    def check_unchanged(self) -> None:
        if self._stamped() != self._stamps:
            raise FormatError(f"{self.source} has changed since it was first read: run the command again")

    def __len__(self) -> int:
        return self._survey[0]

    @property
    def names(self) -> list[str]:
        """The columns that any record has. A file of lines has one, "text"."""
        return self._survey[1]

    @cached_property
    def _survey(self) -> tuple[int, list[str]]:
        """One pass, which also finds any damage to a text file before long work starts."""
        size = sum(table.size for table in self.tables)
        names = dict.fromkeys(name for table in self.tables for name in table.names)
        for record in () if self.tables else self.rows():
            size += 1
            names.update(dict.fromkeys(record.cells))
            if len(names) > _limits.COLUMNS:
                raise FormatError(f"{record.place}: the records have over {_limits.COLUMNS:,} different keys")
        if not size:
            raise FormatError(f"{self.source} holds no records")
        if self.kind == "delimited" and re.fullmatch(r"(grand )?totals?:?", next(iter(record.cells.values())).lower()):
            log.warning("%s looks like a row of totals, and counts as a record", record.place)
        return size, list(names)

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        """Every record in order. With `columns`, the others may be left unread."""
        for table in self.tables:
            cells = (row for batch in table.whole(columns) for row in batch.to_pylist())
            yield from (Record(row, table.path, "row", number) for number, row in enumerate(cells))
        for path in () if self.tables else self.files:
            encoding = self._encodings[path]
            if self.kind == "delimited":
                yield from self._sheets[path].records()
            elif self.kind == "lines":
                yield from _lines(path, encoding)
            else:
                for number, line, value in _json.whole_records(path, encoding):
                    unit = "line" if line else "row"
                    if not isinstance(value, dict):
                        value, line = {"value": value}, line or json.dumps(value)
                    yield Record(value, path, unit, number, line)

    def picked(self, wanted: Array) -> Iterator[tuple[int, Record]]:
        """The records of a mask, each with its number. The others of Parquet and Arrow are not converted."""
        start = 0
        for table in self.tables:
            first = start
            for batch in table.whole():
                for row in (start + np.flatnonzero(wanted[start : start + len(batch)])).tolist():
                    yield row, Record(batch.slice(row - start, 1).to_pylist()[0], table.path, "row", row - first)
                start += len(batch)
        if not self.tables:
            yield from itertools.compress(enumerate(self.rows()), wanted)

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The records of Parquet and Arrow in their stored types."""
        return (batch for table in self.tables for batch in table.whole())

    @cached_property
    def outline(self) -> list[Table]:
        """The records as tables, to find ids and numbers in. A long text is shortened, so that it only compares."""
        if self.tables:
            return [table for table in self.tables if table.size]
        whole = {name for name in self.names if role_of(name) == "ids" or name == self.options.id_column}

        def short(record: Record, name: str) -> str | None:
            value = record.cells.get(name)
            if isinstance(value, list) and len(value) <= _LISTED and all(isinstance(item, str | int) for item in value):
                return label_text(value)
            if value is None or isinstance(value, dict | list):
                return None
            text = str(value).encode(errors="backslashreplace").decode().strip()
            return text if name in whole or len(text) <= 200 else comparable(text)

        def inside(record: Record, name: str) -> str:
            return json.dumps({path: comparable(cell) for path, cell in leaves(record.cells.get(name))})

        rows, chunks, lines, objects = self.rows(), list[Any](), list[int](), dict[str, list[pa.Array]]()
        while batch := list(itertools.islice(rows, 1024)):
            if not chunks:
                objects = {name: [] for name in self.names if any(type(row.cells.get(name)) is dict for row in batch)}
            for name, parts in objects.items():
                parts.append(pa.array([inside(record, name) for record in batch]))
            chunks.append([pa.array([short(record, name) for record in batch], pa.string()) for name in self.names])
            lines += [record.number for record in batch if record.unit == "line" and len(self.files) == 1]
        columns = [pa.chunked_array(column) for column in zip(*chunks, strict=True)]
        path, decimal = Path(self.source).expanduser(), named_option(self.options.decimal, "decimal", DECIMALS)
        table = Table(path, self.names, columns, self.named, np.array(lines) if lines else None, decimal)
        table.semicolons = any(sheet.delimiter == ";" for sheet in self._sheets.values())
        table.objects = {self.names.index(name): pa.chunked_array(parts) for name, parts in objects.items()}
        return [table]


def _lines(path: Path, encoding: str) -> Iterator[Record]:
    """Empty lines count, except at the end, so that a row's number is that of its line."""
    last = 0
    for number, line in numbered_lines(path, encoding, verbatim=True):
        if text := line.rstrip("\r\n"):
            yield from (Record({"text": ""}, path, "line", empty) for empty in range(last + 1, number))
            yield Record({"text": text}, path, "line", number)
            last = number


class _Sheet:
    """One delimited file. The delimiter is the one that splits the most of its first rows alike."""

    def __init__(self, path: Path, encoding: str, options: ReadOptions) -> None:
        self.path, self.encoding, self.quoted, self.spaced = path, encoding, True, False
        opening = next(numbered_lines(path, encoding, verbatim=True), (1, ""))[1]
        declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', opening, re.IGNORECASE)
        self.skipped = int(bool(declared))
        given = named_option(options.delimiter, "delimiter", DELIMITERS) or (declared and declared[1])
        self.delimiter = given or max(_USUAL_DELIMITER[_files.suffix_of(path)] + ",\t;|", key=self._evenness)
        self.spaced = opening.count(f"{self.delimiter} ") == opening.count(self.delimiter) > 0
        if self.delimiter == "\t":  # Tab-separated corpora often quote nothing, and a text may open with a quote.
            self.quoted = self._parses()
        sample = list(itertools.islice(self._rows(self.delimiter), _SAMPLE_ROWS))
        self.header, self.names = self._header([row for row in sample if any(row[1])], options.header)
        self.spaced = self.spaced and bool(self.header)

    def _rows(self, delimiter: str, strict: bool = True) -> Iterator[Row]:
        """Each row with its first line."""
        lines = numbered_lines(self.path, self.encoding, verbatim=True)
        reader = csv.reader(
            (line for number, line in lines if number > self.skipped),
            delimiter=delimiter,
            quoting=csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE,
            skipinitialspace=self.spaced,
            strict=strict,
        )
        while True:
            number, limit = self.skipped + reader.line_num + 1, csv.field_size_limit(_limits.LINE_LENGTH)
            try:
                cells = next(reader, None)
            except csv.Error as error:
                raise at_line(self.path, number, f"{error}; is a quote left open, or not doubled?") from None
            finally:
                csv.field_size_limit(limit)  # It belongs to the whole process.
            if cells is None:
                return
            if cells:
                yield number, cells

    def _parses(self) -> bool:
        try:
            return all(self._rows(self.delimiter))
        except FormatError:
            return False

    def _evenness(self, delimiter: str) -> float:
        widths = Counter[int]()
        with suppress(FormatError):  # With another delimiter, a quote may never close.
            widths.update(len(cells) for _, cells in itertools.islice(self._rows(delimiter, False), _SAMPLE_ROWS))
        width, rows = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        if width > 1:
            return rows / widths.total()
        return 0.75 * (delimiter == _USUAL_DELIMITER[_files.suffix_of(self.path)])  # One column, with some semicolons.

    def _header(self, rows: list[Row], forced: bool | None) -> tuple[int, list[str]]:
        """The header's line, or 0, and the names. Narrower rows above a header are a title."""
        if not rows:
            return 0, []
        filled = [max(place for place, cell in enumerate(cells) if cell) + 1 for _, cells in rows]
        usual = Counter(reversed(filled)).most_common(1)[0][0]
        start = next(place for place, width in enumerate(filled) if width >= usual)
        top, wide = rows[0][1], rows[start][1]
        if filled[0] > 1:
            titled = _has_usual_name(wide) and not _has_usual_name(top)
        else:
            titled = _has_usual_name(wide) or (not _has_usual_name(top) and _may_be_names(wide, rows[start + 1 :]))
        start *= titled
        number, cells = rows[start]
        below = rows[start + 1 :]
        if forced is None and not _has_usual_name(cells) and not _may_be_names(cells, below):
            if not _is_like(cells, below) or any(
                _is_usual(cell) and not _is_like([cell], below, place) for place, cell in enumerate(cells)
            ):
                raise at_line(self.path, number, "this may be a header or data: set the option header to true or false")
            forced = False
        if forced is False:
            return 0, [str(place) for place in range(max(filled))]
        names = cells[: filled[start]]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise at_line(self.path, number, f"two columns are named {shown(repeated[0])}: rename one")
        return number, names

    def records(self) -> Iterator[Record]:
        """Rows of empty cells count, except at the end, where spreadsheets leave them."""
        width, empty = len(self.names), list[int]()
        for number, cells in self._rows(self.delimiter):
            if number <= self.header:
                continue
            if not any(cells) and len(cells) > 1:
                empty.append(number)
                continue
            if len(cells) < width or any(cells[width:]):
                if len(cells) == 1 and not cells[0].strip():
                    continue
                problem = f"it has {len(cells)} cells for {width} columns"
                raise at_line(self.path, number, f"{problem}: quote such text, or see the option delimiter")
            yield from (Record(dict.fromkeys(self.names, ""), self.path, "line", line) for line in empty)
            yield Record(dict(zip(self.names, cells, strict=False)), self.path, "line", number)
            empty.clear()


def _is_usual(name: str) -> bool:
    return is_known(name) or is_prose(name, ())


def _has_usual_name(cells: list[str]) -> bool:
    """Whether a row has a usual name beside no sentence and no number, or numbers the columns as pandas does."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    if numbers != [str(place) for place in range(len(numbers))]:
        return False
    if numbers and len(numbers) == sum(map(bool, cells)):
        return True
    return len(numbers) != 1 and all(len(cell.split()) <= 4 for cell in cells) and any(map(_is_usual, cells))


def _is_like(cells: list[str], below: list[Row], first: int = 0) -> bool:
    """Whether a row holds a number, or a cell that recurs in its column, as a label does."""
    seen = {item for _, later in below for item in enumerate(later)}
    return any(cell and (NUMBER.fullmatch(cell) or (place, cell) in seen) for place, cell in enumerate(cells, first))


def _may_be_names(cells: list[str], below: list[Row]) -> bool:
    short = all(len(cell) <= 64 and len(cell.split()) <= 2 and not re.search(r"[.!?。？]$", cell) for cell in cells)
    return short and not _is_like(cells, below)
