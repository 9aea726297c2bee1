"""CSV and its relatives, as people, spreadsheets and scripts save them, and files with a text on each line."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data._source import Record
from gist_select.data._table import Table
from gist_select.data._text import at_line, shown
from gist_select.data.formats._dialect import SAMPLE_ROWS, Dialect, Line, Row, find_dialect
from gist_select.data.formats._header import filled, find_header, value_names
from gist_select.data.formats._text_source import TextFile

_CHUNK_CELLS = 2**19
_TOTALS = re.compile(r"(?i)(grand )?totals?:?")


class Lines(TextFile):
    """A text on each line, as the column "text". Empty lines count, except at the end, so that rows are lines."""

    def read(self) -> Iterator[Record]:
        last = 0
        for number, line in self.lines():
            if text := line.rstrip("\r\n"):
                for empty in range(last + 1, number):
                    yield Record({"text": ""}, self.path, "line", empty, "")
                yield Record({"text": text}, self.path, "line", number, line)
                last = number

    def table(self, role: str) -> Table:
        return Sheet(self.path, self.options).table(role)


class Sheet(TextFile):
    """A delimited file. `read` gives its cells unchanged, and `table` tidies them in search of numbers."""

    _above = 0  # The header's line, or 0.

    def _start(self, lines: Callable[[], Iterator[Line]], role: str) -> tuple[Dialect, list[Row]]:
        """Find the dialect, and the first rows that hold something."""
        dialect = find_dialect(self.path, lines, self.options, role)
        sampled = itertools.takewhile(lambda row: row.line <= dialect.sampled, _tidied(dialect.rows(lines())))
        if not (first := list(itertools.islice(sampled, SAMPLE_ROWS))):
            raise FormatError(f"{self.path} holds no rows")
        return dialect, first

    @cached_property
    def _columns(self) -> tuple[Dialect, list[str]]:
        """The dialect and names of the records."""
        dialect, first = self._start(self.lines, "texts")
        start, header = find_header(self.path, first, self.options.header, True)
        self.named, self.semicolons = header is not None, dialect.delimiter == ";"
        if header is None:
            width = max(filled(row.cells) for row in first)
            return replace(dialect, spaced=dialect.delimiter == " "), list(map(str, range(width)))
        self._above = first[start - 1].line
        names = next(row.cells for row in dialect.rows(self.lines()) if row.line == self._above)[: filled(header)]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise at_line(self.path, self._above, f"two columns are named {shown(repeated[0])}: rename one")
        return dialect, names

    @property
    def layout(self) -> Any:
        dialect, names = self._columns
        return self.encoding.name, dialect.delimiter, dialect.quoted, dialect.spaced, self.named, *names

    def read(self) -> Iterator[Record]:
        """Yield the records. Rows of empty cells count, except at the end, where spreadsheets leave them."""
        (dialect, names), empty, last, self.opening = self._columns, list[Record](), (0, ""), ""
        for line, cells, written in dialect.rows(self.lines()):
            if line <= max(self._above, dialect.skipped):
                self.opening += "".join(written)
            elif len(cells) > 1 and not any(cells):
                empty.append(Record(dict.fromkeys(names, ""), self.path, "line", line, "".join(written)))
            elif len(cells) >= len(names) and not any(cells[len(names) :]):
                yield from empty
                yield Record(dict(zip(names, cells, strict=False)), self.path, "line", line, "".join(written))
                empty, last = [], (line, cells[0])
            elif len(cells) > 1 or "".join(cells).strip():
                problem = f"it has {len(cells)} cells for {len(names)} columns"
                raise at_line(self.path, line, f"{problem}: quote such text, or see the option delimiter")
        if _TOTALS.fullmatch(last[1]) and not self.size:
            log.warning("%s, line %d looks like a row of totals, and counts as a record", self.path, last[0])

    def table(self, role: str) -> Table:
        """Read the values without empty rows and columns. Short rows are filled up, and totals are an error."""
        options, last_line = self.options, 0

        def lines() -> Iterator[Line]:
            nonlocal last_line
            for last_line, text in self.lines(marking=True):
                if role != "edges" or not text.lstrip().startswith(("#", "%")):
                    yield last_line, text

        dialect, first = self._start(lines, role)
        declared = _declared_rows(first) if role != "edges" and options.header is None else None
        is_named = isinstance(options.key, str) and options.key.isidentifier() and first[0].cells == [options.key]
        forced = True if is_named and options.header is None else options.header
        start, header = find_header(self.path, first, forced, False) if declared is None else (1, None)
        (names, width), above = value_names(header, first[start:]), first[start - 1].line if start else 0
        numbers, columns = self._cells((row for row in _tidied(dialect.rows(lines())) if row.line > above), width)
        if declared not in (None, len(numbers)):
            raise at_line(self.path, above, f"this header declares {declared} rows, but {len(numbers)} follow")
        kept = [c for c in range(width) if (names and names[c]) or pc.any(pc.not_equal(columns[c], "")).as_py()]
        titles = [names[column] if names else str(column - kept[0]) for column in kept]
        table = Table(self.path, titles, [columns[column] for column in kept], bool(names), numbers, dialect.decimal)
        table.semicolons, table.body = dialect.delimiter == ";", range(above + 1, last_line + 1)
        return table

    def _cells(self, rows: Iterator[Row], width: int) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
        """Collect each row's line, and the cells as columns."""
        numbers, chunks = [], []
        while batch := list(itertools.islice(rows, max(8, _CHUNK_CELLS // max(1, width)))):
            for line, cells, _ in batch:
                if len(cells) != width:
                    if any(cells[width:]) or 2 * len(cells) < width - 16:
                        problem = f"it has {len(cells)} cells, where the others have {width}"
                        raise at_line(self.path, line, f"{problem}; see the option delimiter")
                    cells[:] = [*cells, *[""] * (width - len(cells))][:width]
            numbers.append(np.array([row.line for row in batch]))
            chunks.append([pa.array(column, pa.string()) for column in zip(*(row.cells for row in batch), strict=True)])
        if not chunks:
            raise FormatError(
                f"{self.path} holds a header but no rows; if that line is data, set the option header to false"
            )
        if width > 1 and _TOTALS.fullmatch(cells[0]):
            raise at_line(self.path, line, "this looks like a row of totals, not data: remove it")
        return np.concatenate(numbers), [pa.chunked_array(column) for column in zip(*chunks, strict=True)]


def _tidied(rows: Iterable[Row]) -> Iterator[Row]:
    """Strip the cells, and leave out the rows that hold nothing."""
    return (Row(line, tidy, []) for line, cells, _ in rows if any(tidy := list(map(str.strip, cells))))


def _declared_rows(rows: list[Row]) -> int | None:
    """Read the `rows dimensions` that word2vec and fastText write above a word and its numbers on each line."""
    (count, *others), dimensions = rows[0].cells, filled(rows[-1].cells) - 1
    return int(count) if dimensions > 1 and others == [str(dimensions)] and re.fullmatch(r"\d{1,18}", count) else None
