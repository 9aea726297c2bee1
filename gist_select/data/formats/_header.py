"""Where the data of a delimited file starts, and what its columns are named."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from gist_select._classes import MISSING
from gist_select.data._location import File
from gist_select.data._names import is_known, is_prose
from gist_select.data._table import INTEGER, NUMBER
from gist_select.data._text import at_line
from gist_select.data.formats._dialect import Row, is_data

_TITLE_LINES = 40


def find_header(path: File, rows: list[Row], forced: bool | None, of_texts: bool) -> tuple[int, list[str] | None]:
    """Return how many of the first rows, stripped and not empty, stand above the data, and the header if one does.

    Texts differ from values in one way: no row of them is left out unless a header follows, and doubt is an error.
    """
    shape = _Shape.of([row.cells for row in rows[len(rows) // 2 :]])
    if not of_texts:
        return _find_start(path, rows, shape, forced)
    if forced is False:
        return 0, None
    start, header = _find_start(path, rows, shape, True) if any(shape.numeric) else (0, None)
    if header and shape.is_header(header) and _are_short(header, 4):
        return start, header
    start = next(place for place, row in enumerate(rows) if filled(row.cells) >= shape.width)
    top, wide = rows[0].cells, rows[start].cells
    is_titled = _has_usual_name(wide) or (not _has_usual_name(top) and _may_be_names(wide, rows[start + 1 :]))
    start *= is_titled if filled(top) == 1 else _has_usual_name(wide) and not _has_usual_name(top)
    if not _has_usual_name(rows[start].cells) and (shape.width > 1 or " " in top[0]):  # A title as wide as the data.
        named = (
            p for p, row in enumerate(rows[:3]) if all(map(_is_usual, row.cells)) and len(row.cells) == shape.width
        )
        start = next((place for place in named if not _is_like(rows[place].cells, rows[place + 1 :])), start)
    (line, cells, _), below = rows[start], rows[start + 1 :]
    if forced or _has_usual_name(cells) or _may_be_names(cells, below):
        return start + 1, cells
    odd_names = (_is_usual(cell) and not _is_like([cell], below, place) for place, cell in enumerate(cells))
    if not _is_like(cells, below) or any(odd_names):
        raise at_line(path, line, "this may be a header or data: set the option header to true or false")
    return 0, None


def value_names(header: list[str] | None, rows: list[Row]) -> tuple[list[str] | None, int]:
    """Fit a header to the first rows of values, and return it with their width. It may prove to be a title."""
    body = [row.cells for row in rows]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    has_row_names = all(cells[-1] and (INTEGER.fullmatch(cells[0]) or not is_data(cells[0])) for cells in body)
    if not header or (not has_row_names and filled(header) < _Shape.of(body).width):
        return None, width
    if header[0] in ("#", "%") and len(header) > width:
        header = header[1:]
    if len(header) == width - 1 and has_row_names:
        return ["", *header], width  # R leaves the row names' column out of the header.
    width = max(width, filled(header))
    return [*header, *[""] * width][:width], width


def filled(cells: list[str]) -> int:
    """Count the cells up to the last that holds something."""
    return max((place for place, cell in enumerate(cells) if cell), default=0) + 1


@dataclass(frozen=True)
class _Shape:
    """What the rows of data look like: which of their cells hold numbers."""

    numeric: list[bool]

    @staticmethod
    def of(body: list[list[str]]) -> "_Shape":
        width = Counter(map(filled, reversed(body))).most_common(1)[0][0]
        counts = Counter(place for cells in body for place, cell in enumerate(cells) if is_data(cell))
        return _Shape([counts[place] > 0 and 2 * counts[place] >= len(body) for place in range(width)])

    @property
    def width(self) -> int:
        return len(self.numeric)

    def is_title(self, cells: list[str]) -> bool:
        """Tell whether a row has another width, and no number where the data has one."""
        return filled(cells) != len(self.numeric) and not self.has_numbers(cells) and cells[0].lower() not in MISSING

    def has_numbers(self, cells: list[str]) -> bool:
        return any(wanted and is_data(cell) for cell, wanted in zip(cells, self.numeric, strict=False))

    def is_wordy(self, cells: list[str]) -> bool:
        """Tell whether a row could still stand above the data."""
        return not self.has_numbers(cells) or self.is_header(cells) or filled(cells) != self.width

    def is_usual_header(self, cells: list[str]) -> bool:
        return (any(self.numeric) or self.width > 1) and self.is_header(cells) and any(map(is_known, cells))

    def is_header(self, cells: list[str]) -> bool:
        """Tell whether a row has words above numbers, or usual names. Its numbers can only count the columns."""
        if filled(cells) < len(self.numeric) - 1 or (filled(cells) == 1 < len(self.numeric)):
            return False
        counted, known = [cell for cell in cells if is_data(cell)], any(map(is_known, cells))
        if counted:
            in_order = any(counted == [str(first + place) for place in range(len(counted))] for first in (0, 1))
            return in_order and (known or not cells[0])
        words = (wanted and cell.lower() not in MISSING for cell, wanted in zip(cells, self.numeric, strict=False))
        return known or any(words)


def _find_start(path: File, rows: list[Row], shape: _Shape, forced: bool | None) -> tuple[int, list[str] | None]:
    """Find the first row of data and the header, by where numbers stand. Above the header stands a title."""
    body = [cells for _, cells, _ in rows[len(rows) // 2 :]]
    start, header = 0, None
    for place, (_, cells, _) in enumerate(rows[:_TITLE_LINES]):
        below = itertools.takewhile(shape.is_wordy, (later for _, later, _ in rows[place + 1 : _TITLE_LINES]))
        if shape.is_header(cells):
            # Below a header, only usual names or more of them tell another header from a bad first row.
            if (
                header is None
                or filled(cells) > filled(header)
                or (any(map(is_known, cells)) and not any(map(is_known, header)))
            ):
                start, header = place + 1, cells
            elif not any(map(shape.is_usual_header, below)):
                break
        elif header is None and shape.is_title(cells):
            start = place + 1
        elif is_data(cells[0]) or not any(
            map(shape.is_header if header is None and any(shape.numeric) else shape.is_usual_header, below)
        ):
            break
    if forced is False:
        return start - (header is not None), None
    if header is None and start < len(rows) and (forced or _counts_columns(path, rows[start], body)):
        return start + 1, rows[start][1]
    return start, header


def _counts_columns(path: File, row: Row, body: list[list[str]]) -> bool:
    """Tell whether the row's numbers are 0, 1, 2, ...: the header that pandas writes for columns without names."""
    number, cells, _ = row
    places = [place for place, cell in enumerate(cells) if is_data(cell)]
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


def _is_usual(name: str) -> bool:
    return is_known(name) or is_prose(name, ())


def _has_usual_name(cells: list[str]) -> bool:
    """Tell whether a row has a usual name beside no sentence and no number, or numbers the columns as pandas does."""
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    if numbers != [str(place) for place in range(len(numbers))]:
        return False
    if numbers and len(numbers) == sum(map(bool, cells)):
        return True
    return len(numbers) != 1 and all(len(cell.split()) <= 4 for cell in cells) and any(map(_is_usual, cells))


def _is_like(cells: list[str], below: list[Row], first: int = 0) -> bool:
    """Tell whether a row holds a number, or a cell that recurs in its column, as a label or a file's ending does."""
    seen = {item for _, later, _ in below for item in enumerate(map(_recurring, later))}
    own = enumerate(map(_recurring, cells), first)
    return any(map(NUMBER.fullmatch, cells)) or any(cell and (place, cell) in seen for place, cell in own)


def _recurring(cell: str) -> str:
    """Reduce a URL to its scheme, and a file's name to its ending."""
    found = re.search(r"^\w+://|\.[A-Za-z]\w{1,3}$", cell)
    return found[0].lower() if found else cell


def _may_be_names(cells: list[str], below: list[Row]) -> bool:
    return _are_short(cells, 2) and not _is_like(cells, below)


def _are_short(cells: list[str], words: int) -> bool:
    return all(len(cell) <= 64 and len(cell.split()) <= words and not re.search(r"[.!?。？]$", cell) for cell in cells)
