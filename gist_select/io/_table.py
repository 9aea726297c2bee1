"""A table in memory, and its cells as numbers however they were spelled."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.io._text import UNDECODED, UNKNOWN_ENCODING, shown

_GROUPING = "[ '\u00a0\u202f\u2019]"
NUMBER = re.compile(rf"[+\-\u2212]?(?:\d|[.,]\d)(?:[\d.,]|{_GROUPING}\d{{3}})*(?:[eE][+\-\u2212]?\d+)?")
INTEGER = re.compile(r"[+-]?\d+")
MISSING = {"", "na", "n/a", "nan", "null", "none", "inf", "-inf", "+inf", "infinity", "-infinity", "#n/a", "?", "-"}


@dataclass(frozen=True)
class ReadOptions:
    """Each settles what a file leaves ambiguous. None means: decide from the file."""

    key: Any = None
    id_column: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None


def plain_name(name: object) -> str:
    """Headers match whatever their case, spacing or comment sign."""
    return re.sub(r"[\s\-]+", "_", str(name).strip().lstrip("#%").strip().lower())


@dataclass
class Table:
    """`lines` gives each row's line in a text file. Without a header, columns are named by their position."""

    path: Path
    names: list[str]
    columns: list[Any]
    named: bool
    lines: Array | None = None
    decimal: str | None = None
    semicolons: bool = False

    def __len__(self) -> int:
        return len(self.columns[0])

    def at(self, row: int, column: int, problem: str) -> FormatError:
        place = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        return FormatError(f"{self.path}, {place}, column {shown(self.names[column])}: {problem}")

    def listed(self, columns: Any = None) -> str:
        names = [shown(self.names[column]) for column in (range(len(self.names)) if columns is None else columns)]
        return ", ".join(names if len(names) <= 12 else [*names[:8], "...", *names[-3:]])

    def kind(self, column: int) -> str:
        """ "list", "number" or "text". One bad cell does not make a column text: it is an error later."""
        kind = self.columns[column].type
        if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
            return "list"
        if not _is_text(kind):
            numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
            return "number" if any(test(kind) for test in numeric) else "text"
        cells = [cell for cell in self.columns[column][:200].to_pylist() if cell and cell.lower() not in MISSING]
        if cells and cells[0].startswith("[") and NUMBER.match(cells[0][1:].lstrip()):
            return "list"
        return "number" if 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in cells) >= len(cells) else "text"

    def texts(self, column: int) -> list[str]:
        cells = self.columns[column].to_pylist()
        for row, cell in enumerate(cells):
            if cell is None or cell == "" or cell != cell:
                raise self.at(row, column, "the cell is empty")
            if isinstance(cell, str) and UNDECODED in cell:
                raise self.at(row, column, UNKNOWN_ENCODING)
        return [cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell) for cell in cells]

    def numbers(self, columns: list[int]) -> Array:
        """(rows, columns) finite numbers."""
        mark = self.decimal or self._decimal_mark([column for column in columns if _is_text(self.columns[column].type)])
        narrow = all(self.columns[column].type in (pa.float16(), pa.float32()) for column in columns)
        result = np.empty((len(self), len(columns)), np.float32 if narrow else np.float64)
        for place, column in enumerate(columns):
            result[:, place] = self._parsed(self.columns[column], column, mark, 1)
        return result

    def vectors(self, column: int) -> Array:
        """A column of equally long lists as a matrix."""
        lists = self.columns[column]
        if _is_text(lists.type):
            lists = pc.split_pattern_regex(pc.utf8_trim(lists, "[] \n"), r"\s*,\s*|\s+")
        lengths = pc.fill_null(pc.list_value_length(lists), 0).to_numpy()
        for row in np.flatnonzero((lengths != lengths[0]) | (lengths == 0))[:1]:
            raise self.at(
                row, column, f"the list has {lengths[row]} numbers" + (f", the first has {lengths[0]}" if row else "")
            )
        return self._parsed(pc.list_flatten(lists), column, ".", int(lengths[0])).reshape(len(self), -1)

    def _decimal_mark(self, columns: list[int]) -> str:
        """One mark holds for the file. 1,234 alone could be either; 0,123 or 1,5 settles it."""
        doubtful = None
        for mark in ",.":
            for column in columns:
                cells = self.columns[column]
                marked = pc.fill_null(pc.match_substring(cells, mark), False)
                if not pc.any(marked).as_py():
                    continue
                other = "," if mark == "." else "."
                clear = rf"^[+\-−]?[\d{other} '{chr(0xA0)}{chr(0x202F)}]*[{mark}]\d+([eE].*)?$"
                grouped = pc.match_substring_regex(cells, rf"^[+\-−]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+$")
                if pc.any(pc.and_not(pc.match_substring_regex(cells, clear), grouped)).as_py():
                    return mark
                if doubtful is None and pc.any(grouped).as_py() and (mark == "," or self.semicolons):
                    doubtful = pc.index(grouped, True).as_py(), column
        if doubtful:
            cell = self.columns[doubtful[1]][doubtful[0]].as_py()
            raise self.at(
                *doubtful, f"{shown(cell)} may be a fraction or thousands: set the option decimal to 'point' or 'comma'"
            )
        return "."

    def _parsed(self, cells: Any, column: int, mark: str, per_row: int) -> Array:
        values = _floats(cells, mark)
        for place in np.flatnonzero(~np.isfinite(values))[:1]:
            cell = cells[place].as_py()
            problem = "the cell is empty" if cell in (None, "") else f"{shown(cell)} is not a finite number"
            hint = (
                " (the file's decimal mark is a comma; see the option decimal)"
                if mark == "," and "." in str(cell)
                else ""
            )
            raise self.at(place // per_row, column, problem + hint)
        return values


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _floats(cells: Any, mark: str) -> Array:
    """NaN where a cell is no number."""
    if cells.type in (pa.float16(), pa.float32()):
        return cells.to_numpy()
    if mark == "." or not _is_text(cells.type):
        try:
            return pc.cast(cells, pa.float64(), safe=False).to_numpy()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if not _is_text(cells.type):
                return np.full(len(cells), np.nan)
    group = _GROUPING[:-1] + ("," if mark == "." else ".") + "]"
    cells = pc.replace_substring(cells, "\u2212", "-")
    valid = rf"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"
    plain = pc.replace_substring(pc.replace_substring_regex(cells, group, ""), mark, ".")
    return pc.cast(pc.if_else(pc.match_substring_regex(cells, valid), plain, "nan"), pa.float64()).to_numpy()
