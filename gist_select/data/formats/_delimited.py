"""CSV and its relatives, as people, spreadsheets and scripts save them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._classes import MISSING
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data import _files, _limits
from gist_select.data._location import File
from gist_select.data._names import NUMBERS, is_known, is_prose
from gist_select.data._source import Record
from gist_select.data._table import DECIMALS, DELIMITERS, INTEGER, NUMBER, ReadOptions, Table, named_option
from gist_select.data._text import at_line, known_encoding, numbered_lines, shown
from gist_select.data.formats._text_source import TextFile

_NONE = "\x1f"  # A delimiter that no file holds: one column.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _CHUNK_CELLS = 100, 2**22, 2**19
_TITLE_LINES = 40

Line = tuple[int, str]
Row = tuple[int, list[str]]


class Lines(TextFile):
    """A text on each line, as the column "text". Empty lines count, except at the end, so that rows are lines."""

    def read(self) -> Iterator[Record]:
        last = 0
        for number, line in self.lines():
            if text := line.rstrip("\r\n"):
                yield from (Record({"text": ""}, self.path, "line", empty, "") for empty in range(last + 1, number))
                yield Record({"text": text}, self.path, "line", number, line)
                last = number

    def table(self, role: str) -> Table:
        return read_delimited(self.path, self.options, role)


def read_delimited(path: File, options: ReadOptions, role: str) -> Table:
    """The role settles close calls: scores may be one column with decimal commas, and names may hold spaces."""
    decimal = named_option(options.decimal, "decimal", DECIMALS)
    delimiter = named_option(options.delimiter, "delimiter", DELIMITERS)
    last_line = 0

    def filled_lines() -> Iterator[Line]:
        nonlocal last_line
        for last_line, text in numbered_lines(path, options.encoding, marking=True):
            if text.strip():
                yield last_line, text

    lines = filled_lines()
    if role == "edges":
        lines = (line for line in lines if line[1].lstrip()[0] not in "#%")
    sample = _sample(lines)
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n?', sample[0][1], re.IGNORECASE)):
        delimiter, sample = delimiter or declared[1], sample[1:]
    if delimiter is None:
        delimiter = _guess_delimiter(path, sample, role in ("ids", "labels", "groups", "preselected"))
        if delimiter == "," and (decimal == "," or role in NUMBERS) and _is_one_column(path, sample, decimal):
            delimiter, decimal = _NONE, ","
    rows = _rows(path, itertools.chain(sample, lines), delimiter)
    first = list(itertools.islice(rows, len(sample)))
    if not first:
        raise FormatError(f"{path} holds no rows")
    declared_rows = _declared_rows(first) if role != "edges" and options.header is None else None
    is_named = isinstance(options.key, str) and options.key.isidentifier() and first[0][1] == [options.key]
    forced = True if is_named and options.header is None else options.header
    start, header = _find_start(path, first, forced) if declared_rows is None else (1, None)
    if (
        header
        and _filled(header) < _Shape.of([cells for _, cells in first[start:]] or [header]).width
        and not _has_row_names(first[start:])
    ):
        header = None  # A title of nearly as many words as there are columns.
    width = _width(first[start:], header)
    if header and header[0] in ("#", "%") and len(header) > _width(first[start:], None):
        header, width = header[1:], width - 1
    names = [*(header or []), *([""] * width)][:width] if header else [str(place) for place in range(width)]
    if header and len(header) == width - 1 and _has_row_names(first[start:]):
        names = ["", *header]  # R leaves the row names' column out of the header.
    numbers, columns = _columns(path, itertools.chain(first[start:], rows), width)
    kept = [
        place for place in range(width) if (header and names[place]) or pc.any(pc.not_equal(columns[place], "")).as_py()
    ]
    if not header:
        names = [str(place - kept[0]) for place in range(width)]
    if declared_rows not in (None, len(numbers)):
        raise at_line(path, first[0][0], f"this header declares {declared_rows} rows, but {len(numbers)} follow")
    table = Table(
        path, [names[place] for place in kept], [columns[place] for place in kept], bool(header), numbers, decimal
    )
    table.semicolons, table.body = delimiter == ";", range(first[start - 1][0] + 1 if start else 1, last_line + 1)
    return table


def _declared_rows(rows: list[Row]) -> int | None:
    """From the `rows dimensions` that word2vec and fastText write above a word and its numbers on each line."""
    sizes, dimensions = rows[0][1], _filled(rows[-1][1]) - 1
    return (
        int(sizes[0])
        if dimensions > 1 and sizes[1:] == [str(dimensions)] and re.fullmatch(r"\d{1,18}", sizes[0])
        else None
    )


def _has_row_names(rows: list[Row]) -> bool:
    return all(cells[-1] and (INTEGER.fullmatch(cells[0]) or not _is_data(cells[0])) for _, cells in rows)


def _sample(lines: Iterator[Line]) -> list[Line]:
    sample, size = [], 0
    for line in lines:
        sample.append(line)
        size += len(line[1])
        if len(sample) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 4):
            break
    return sample


def _rows(path: File, lines: Iterable[Line], delimiter: str, strict: bool = True) -> Iterator[Row]:
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, text in lines:
            if text.count(delimiter) > _limits.COLUMNS and (
                delimiter != " " or len(text.split(None, _limits.COLUMNS)) > _limits.COLUMNS
            ):
                raise at_line(path, number, f"it has more than the limit of {_limits.COLUMNS:,} columns")
            yield text.strip().replace("\t", " ") + "\n" if delimiter == " " else text

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells
    except csv.Error as error:
        if strict:
            raise at_line(path, number, f"{error}; is a quote left open?") from None


def _guess_delimiter(path: File, sample: list[Line], phrases: bool) -> str:
    """The one that splits the most lines alike. Spaces also occur within cells, so they need numbers."""
    best, best_lines = _NONE, 0
    for delimiter in DELIMITERS.values():
        rows = [cells for _, cells in _rows(path, sample, delimiter, strict=False)]
        if not rows or any(re.fullmatch(r"\[[\s\d.,eE+-]*", cell) for cell in rows[-1]):  # It cuts up a vector.
            continue
        width, lines = Counter(len(cells) for cells in reversed(rows)).most_common(1)[0]
        if delimiter == " " and 2 * best_lines > len(rows):
            continue
        if delimiter == " " and phrases and not all(_is_data(cells[-1]) for cells in rows[len(rows) // 2 :]):
            continue
        if (
            delimiter in "|;" and phrases and len(rows[0]) == 1 and re.fullmatch(r"(?i)labels?|tags", rows[0][0])
        ):  # Several labels a cell.
            continue
        # A title may hold any character, so a later delimiter must do clearly better than an earlier one.
        if width > 1 and lines > best_lines + (best != _NONE and _only_numbers(rows, best)):
            best, best_lines = delimiter, lines
    return best


def _only_numbers(rows: list[list[str]], delimiter: str) -> bool:
    """Whether the last row's cells are cut-up numbers: decimal commas between other delimiters."""
    return any(re.search(rf"\d\s*{re.escape(delimiter)}", cell) for cell in rows[-1])


def _is_one_column(path: File, sample: list[Line], decimal: str | None) -> bool:
    """Whether lines such as 0,25 are single numbers."""
    texts = [text.strip() for _, text in sample]
    body = list(itertools.dropwhile(lambda text: not NUMBER.fullmatch(text), texts))
    heading = texts[: len(texts) - len(body)]
    if decimal == "." or not body or not all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", text) for text in body):
        return False
    if heading:
        return "," not in heading[-1]
    if (
        decimal == ","
        or all(re.fullmatch(r"0,.*|[01]|1,0+|.*[eE].*", text) for text in body)
        or any(re.search(r",0\d", text) for text in body)
    ):
        return True
    raise at_line(
        path, sample[0][0], f"{shown(body[0])} may be one number or two: set the option decimal to 'comma' or 'point'"
    )


def _is_data(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or (cell.startswith("[") and cell.endswith("]"))


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max(place for place, cell in enumerate(cells) if cell) + 1


def _width(rows: list[Row], header: list[str] | None) -> int:
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0
    return max(usual, _filled(header) if header else 0)


@dataclass(frozen=True)
class _Shape:
    """What the rows of data look like: which of their cells hold numbers."""

    numeric: list[bool]

    @staticmethod
    def of(body: list[list[str]]) -> "_Shape":
        width = Counter(map(_filled, reversed(body))).most_common(1)[0][0]
        counts = Counter(place for cells in body for place, cell in enumerate(cells) if _is_data(cell))
        return _Shape([counts[place] > 0 and 2 * counts[place] >= len(body) for place in range(width)])

    @property
    def width(self) -> int:
        return len(self.numeric)

    def is_title(self, cells: list[str]) -> bool:
        """A row of another width that does not start with a number, and has none where the data does."""
        return _filled(cells) != len(self.numeric) and not self.has_numbers(cells) and cells[0].lower() not in MISSING

    def has_numbers(self, cells: list[str]) -> bool:
        return any(wanted and _is_data(cell) for cell, wanted in zip(cells, self.numeric, strict=False))

    def is_wordy(self, cells: list[str]) -> bool:
        """Whether a row could still stand above the data."""
        return not self.has_numbers(cells) or self.is_header(cells) or _filled(cells) != self.width

    def is_usual_header(self, cells: list[str]) -> bool:
        return (any(self.numeric) or self.width > 1) and self.is_header(cells) and any(map(is_known, cells))

    def is_header(self, cells: list[str]) -> bool:
        """Words above numbers, or usual names. Numbers in a header can only count the columns."""
        if _filled(cells) < len(self.numeric) - 1 or (_filled(cells) == 1 < len(self.numeric)):
            return False
        counted, known = [cell for cell in cells if _is_data(cell)], any(map(is_known, cells))
        if counted:
            in_order = any(counted == [str(first + place) for place in range(len(counted))] for first in (0, 1))
            return in_order and (known or not cells[0])
        words = (wanted and cell.lower() not in MISSING for cell, wanted in zip(cells, self.numeric, strict=False))
        return known or any(words)


def _find_start(path: File, rows: list[Row], forced: bool | None) -> tuple[int, list[str] | None]:
    """The position of the first row of data, and the header. Whatever stands above the header is a title."""
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    shape = _Shape.of(body)
    start, header = 0, None
    for place, (_, cells) in enumerate(rows[:_TITLE_LINES]):
        below = itertools.takewhile(shape.is_wordy, (later for _, later in rows[place + 1 : _TITLE_LINES]))
        if shape.is_header(cells):
            # Below a header, only usual names or more of them tell another header from a bad first row.
            if (
                header is None
                or _filled(cells) > _filled(header)
                or (any(map(is_known, cells)) and not any(map(is_known, header)))
            ):
                start, header = place + 1, cells
            elif not any(map(shape.is_usual_header, below)):
                break
        elif header is None and shape.is_title(cells):
            start = place + 1
        elif _is_data(cells[0]) or not any(
            map(shape.is_header if header is None and any(shape.numeric) else shape.is_usual_header, below)
        ):
            break
    if forced is False:
        return start - (header is not None), None
    if header is None and start < len(rows) and (forced or _counts_columns(path, rows[start], body)):
        return start + 1, rows[start][1]
    return start, header


def _counts_columns(path: File, row: Row, body: list[list[str]]) -> bool:
    """Whether the row's numbers are 0, 1, 2, ...: the header that pandas writes for columns without names."""
    number, cells = row
    places = [place for place, cell in enumerate(cells) if _is_data(cell)]
    first = int(len(places) > 7 and cells[places[0]] == "1")
    if len(places) < 2 or [cells[place] for place in places] != [str(first + count) for count in range(len(places))]:
        return False
    below = (other[place] for other in body for place in places[:2] if place < len(other))
    fractions = any(NUMBER.fullmatch(cell) and not INTEGER.fullmatch(cell) for cell in below)
    words_above_numbers = sum(_Shape.of(body).numeric) > len(places)
    if words_above_numbers or (fractions and (len(places) > 2 or len(places) == len(cells))):
        return True
    if len(places) > 3 or fractions:
        raise at_line(path, number, "0, 1, 2, ... may be a header or data: set the option header to true or false")
    return False


def _columns(path: File, rows: Iterable[Row], width: int) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
    numbers, chunks, remaining, last = [], [], iter(rows), (0, [""])
    while batch := list(itertools.islice(remaining, max(8, _CHUNK_CELLS // width))):
        for number, cells in batch:
            if len(cells) != width:
                if any(cells[width:]) or 2 * len(cells) < width - 16:
                    raise at_line(
                        path,
                        number,
                        f"it has {len(cells)} cells, where the others have {width}; see the option delimiter",
                    )
                cells[:] = [*cells, *[""] * (width - len(cells))][:width]
        numbers.append(np.array([number for number, _ in batch]))
        chunks.append([pa.array(column, pa.string()) for column in zip(*(cells for _, cells in batch), strict=True)])
        last = batch[-1]
    if not chunks:
        raise FormatError(f"{path} holds a header but no rows; if that line is data, set the option header to false")
    if width > 1 and last[1][0].lower().rstrip(":") in ("total", "totals", "grand total"):
        raise at_line(path, last[0], "this looks like a row of totals, not data: remove it")
    return np.concatenate(numbers), [pa.chunked_array(column) for column in zip(*chunks, strict=True)]


class Sheet(Lines):
    layout = None

    @cached_property
    def sheet(self) -> "_Sheet":
        return _Sheet(self.path, self.options)

    @property
    def named(self) -> bool:  # type: ignore[override]
        return bool(self.sheet.header)

    def read(self) -> Iterator[Record]:
        return self.sheet.records()


class _Sheet:
    """One delimited file. The delimiter is the one that splits the most of its first rows alike."""

    def __init__(self, path: File, options: ReadOptions) -> None:
        encoding = known_encoding(path, options.encoding).name
        self.path, self.encoding, self.quoted, self.spaced = path, encoding, True, False
        opening = next(numbered_lines(path, encoding, verbatim=True), (1, ""))[1]
        declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', opening, re.IGNORECASE)
        self.warned = False
        self.skipped = int(bool(declared))
        given = named_option(options.delimiter, "delimiter", DELIMITERS) or (declared and declared[1])
        self.delimiter = given or max(_files.USUAL_DELIMITERS[_files.suffix_of(path)] + ",\t;|", key=self._evenness)
        self.spaced = opening.count(f"{self.delimiter} ") == opening.count(self.delimiter) > 0
        if self.delimiter == "\t":  # Tab-separated corpora often quote nothing, and a text may open with a quote.
            self.quoted = self._parses()
        sample = list(itertools.islice(self._rows(self.delimiter), _SAMPLE_LINES))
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
            widths.update(len(cells) for _, cells in itertools.islice(self._rows(delimiter, False), _SAMPLE_LINES))
        width, rows = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        if width > 1:
            return rows / widths.total()
        return 0.75 * (
            delimiter == _files.USUAL_DELIMITERS[_files.suffix_of(self.path)]
        )  # One column, with some semicolons.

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
        width, empty, last = len(self.names), list[int](), (0, "")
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
            last = number, cells[0]
        if re.fullmatch(r"(grand )?totals?:?", last[1].lower()) and not self.warned:
            self.warned = True
            log.warning("%s, line %d looks like a row of totals, and counts as a record", self.path, last[0])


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
