"""The table that every format is read as, and its cells as numbers however they were spelled."""

import hashlib
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._classes import MISSING
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.data._limits import check_expansion
from gist_select.data._location import File
from gist_select.data._names import plain_name, role_of
from gist_select.data._text import UNDECODED, UNKNOWN_ENCODING, shown

_GROUPING = "[ '\u00a0\u202f\u2019]"
NUMBER = re.compile(rf"[+\-\u2212]?(?:\d|[.,]\d)(?:[\d.,]|{_GROUPING}\d{{3}})*(?:[eE][+\-\u2212]?\d+)?")
INTEGER = re.compile(r"[+-]?\d+")
# What Python, NumPy, PyTorch and PostgreSQL print around the numbers of a vector.
_WRAPPING = r"[A-Za-z][\w.]*\(|,\s*[a-z_]+=[^)]*|[\[\](){}]"
_VECTOR = re.compile(r"(\w+\()?\[[\[\s]*([\w.]+\()?[+-]?\.?\d|[({]?\s*([+-]?\d[\d.eE+-]*+[,;\s]++){7}")
_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)(?:(\.\d*[1-9])0*|\.0+)?(Z|[+-]\d\d:?\d\d)?")
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)


@dataclass(frozen=True)
class ReadOptions:
    """Each settles what a file leaves ambiguous. None means: decide from the file."""

    key: Any = None
    id_column: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None


def named_option(value: str | None, name: str, meanings: dict[str, str]) -> str | None:
    if value is None or value in meanings.values():
        return value
    if not isinstance(value, str) or value not in meanings:
        raise InputError(f"{name} must be one of {', '.join(meanings)}, not {value!r}")
    return meanings[value]


class Table:
    """Columns of cells, here in memory. A format that can read less overrides `rows` and `pieces`.

    `lines` gives each row's line in a text file. Without a header, columns are named by their position.
    """

    def __init__(
        self,
        path: File,
        names: list[str],
        columns: list[Any],
        named: bool,
        lines: Array | None = None,
        decimal: str | None = None,
    ) -> None:
        self.path, self.names, self.named, self.lines, self.decimal = path, names, named, lines, decimal
        self.columns, self.types = columns, [column.type for column in columns]
        self.semicolons = False
        self.body = range(0)  # The lines below the header, empty ones too.
        self.saved_index: list[str] = []
        self.range_index: tuple[str, range] | None = None
        self.partitioned_by: dict[str, str | None] = {}
        self.objects: dict[int, Any] = {}  # As JSON, where the column itself leaves them out.
        self._heads: dict[int, list[Any]] = {}

    @cached_property
    def roles(self) -> list[str | None]:
        """What each name says of its column. Beside an x, y is a coordinate and no label."""
        found = [role_of(name) if self.named else None for name in self.names]
        if self.find("x") is not None and (y := self.find("y")) is not None and self.kind(self._places["x"]) != "list":
            found[y] = None
        return [
            role or ("index" if name in self.saved_index else None)
            for name, role in zip(self.names, found, strict=True)
        ]

    @cached_property
    def _places(self) -> dict[str, int]:
        places = list(enumerate(self.names))[::-1]
        return {plain_name(name): column for column, name in places} | {name: column for column, name in places}

    def find(self, name: str) -> int | None:
        return self._places.get(name, self._places.get(plain_name(name)))

    def counterparts(self, first: "Table", columns: list[int]) -> list[int]:
        """This shard's columns that have the names of the first shard's."""
        found = columns if self.names == first.names else [self.find(first.names[column]) for column in columns]
        if None in found:
            raise self.differs_from(first)
        return [column for column in found if column is not None]

    def differs_from(self, first: "Table") -> FormatError:
        return FormatError(
            f"the shards {first.path} and {self.path} differ in their columns or ids:"
            " choose shards of one kind with a glob"
        )

    def rows(self, column: int) -> int:
        return len(self.columns[column])

    def pieces(self, columns: list[int]) -> Iterator[list[Any]]:
        """Yield the columns' cells, some rows at a time."""
        step = max(1024, 2**18 // len(columns))
        for start in range(0, self.rows(columns[0]), step):
            yield [self.columns[column][start : start + step] for column in columns]

    def inner_pieces(self, column: int) -> Iterator[Any]:
        """Yield a column of objects, some rows at a time. Bytes inside them may be left out."""
        return iter(self.objects[column].chunks) if column in self.objects else (p for (p,) in self.pieces([column]))

    def head(self, column: int) -> list[Any]:
        """Return the first cells that hold something; of lists, their first items."""
        if column not in self._heads:
            cells = next(self.pieces([column]), [pa.nulls(0)])[0][:200]
            while _is_list(cells.type):
                cells = pc.list_flatten(cells)[:200]
            self._heads[column] = [cell for cell in self.python(cells) if str(cell).lower() not in MISSING]
        return self._heads[column]

    def python(self, cells: Any) -> list[Any]:
        """Convert cells to Python's values. A date that those cannot hold, beyond the year 9999, becomes ISO 8601."""
        try:
            return list(cells.to_pylist())
        except OverflowError:
            if len(cells) > 1:
                return [value for row in range(len(cells)) for value in self.python(cells[row : row + 1])]
            if not pa.types.is_temporal(cells.type):
                raise FormatError(f"{self.path} has a date beyond the year 9999 inside a list or an object") from None
            return [str(cells.to_numpy(zero_copy_only=False)[0]) + "+00:00" * bool(getattr(cells.type, "tz", None))]

    def at(self, row: int, column: int, problem: str) -> FormatError:
        place = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        return FormatError(f"{self.path}, {place}, column {shown(self.names[column])}: {problem}")

    def title(self, column: int) -> str:
        return shown(self.names[column])

    def listed(self, columns: Any = None) -> str:
        names = [self.title(column) for column in (range(len(self.names)) if columns is None else columns)]
        return ", ".join(names if len(names) <= 12 else [*names[:8], "...", *names[-3:]]) or "nothing"

    def kind(self, column: int) -> str:
        """Call a column a "list" of numbers, "number", "text" or "other". One bad cell changes no kind."""
        kind, item = self.types[column], _item_type(self.types[column])
        if is_text(item):
            cells = self.head(column)
            if kind == item and cells and _VECTOR.match(cells[0]):
                return "list"
            numeric = 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in cells) >= max(len(cells), kind != item)
        else:
            numeric = any(test(item) for test in _NUMERIC)
        if numeric:
            return "number" if kind == item else "list"
        if "binary" in str(kind) and not pa.types.is_nested(kind):  # Old writers store text so.
            return "text" if all(len(cell) <= 20 or cell.isascii() for cell in self.head(column)) else "other"
        return "other" if pa.types.is_nested(kind) else "text"

    def is_listing(self, column: int) -> bool:
        """Tell whether the cells are lists of words, or of nothing."""
        return (
            column < len(self.types)
            and _is_list(self.types[column])
            and not pa.types.is_nested(_item_type(self.types[column]))
        )

    def wraps(self, column: int) -> bool:
        """Tell whether the cells are lists, or texts such as tensor(0.5)."""
        return self.kind(column) == "list" or any(str(cell).endswith(")") for cell in self.head(column)[:1])

    def cells(self, column: int) -> Iterator[str | None]:
        """Yield a column's cells as text, with None for an empty one."""
        for (piece,) in self.pieces([column]):
            for cell in self.python(piece):
                text = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
                yield None if cell is None or cell != cell or not text.strip() else text

    def texts(self, column: int, gaps: bool = False) -> list[Any]:
        cells = list(self.cells(column))
        for row, cell in enumerate(cells):
            if cell is None and not gaps:
                raise self.at(row, column, "the cell is empty")
            if cell and UNDECODED in cell:
                raise self.at(row, column, UNKNOWN_ENCODING)
        return cells

    def number_type(self, columns: list[int]) -> Any:
        items = {_item_type(self.types[column]) for column in columns}
        if items == {pa.float16()} and _is_list(self.types[columns[0]]):
            return np.float16
        return np.float32 if items <= {pa.float16(), pa.float32()} else np.float64

    def numbers(self, columns: list[int], gaps: bool = False) -> Iterator[Array]:
        """Yield blocks of (rows, columns) finite numbers. With `gaps`, an empty cell, NA and its like are NaN."""
        mark = self.decimal or self._decimal_mark([column for column in columns if is_text(self.types[column])])
        first, dtype = 0, self.number_type(columns)
        for piece in self.pieces(columns):
            block = np.empty((len(piece[0]), len(columns)), dtype)
            for place, column in enumerate(columns):
                block[:, place] = self._parsed(piece[place], column, mark, first, 1, gaps)
            first += len(block)
            yield block

    def vectors(self, column: int) -> Iterator[Array]:
        """Yield blocks of finite numbers from a column of equally long lists, or of texts that spell them."""
        if not is_text(self.types[column]) and not _is_list(self.types[column]):
            raise self.at(
                0, column, f"its type is {str(self.types[column])[:80]}: store each vector as a list of numbers"
            )
        first, shape = 0, list[int]()
        for (cells,) in self.pieces([column]):
            if is_text(cells.type):
                cells = pc.utf8_trim(pc.replace_substring_regex(cells, _WRAPPING, " "), " ,\n")
                cells = pc.split_pattern_regex(cells, r"\s*[,;]\s*|\s+")
            rows, depth = len(cells), 0
            while _is_list(cells.type):
                lengths = pc.fill_null(pc.list_value_length(cells), 0).to_numpy()
                shape += [int(lengths[0])] * (depth == len(shape))
                for place in np.flatnonzero((lengths != shape[depth]) | (lengths == 0))[:1]:
                    row = first + place // math.prod(shape[:depth])
                    problem = f"the list has {lengths[place]} numbers" + (
                        f", the first has {shape[depth]}" if row else ""
                    )
                    raise self.at(row, column, problem)
                check_expansion(self.path, self.rows(column) * math.prod(shape))
                cells, depth = pc.list_flatten(cells), depth + 1
            yield self._parsed(cells, column, ".", first, math.prod(shape)).reshape(rows, *shape)
            first += rows

    def _chunks(self, column: int) -> Any:
        return self.columns[column].chunks if self.columns else [piece for (piece,) in self.pieces([column])]

    def _decimal_mark(self, columns: list[int]) -> str:
        """Find the file's one decimal mark. 1,234 alone could be either; 0,123 or 1,5 settles it."""
        doubtful = None
        texts = {column: pa.chunked_array(self._chunks(column)) for column in columns}
        for mark in ",.":
            for column, cells in texts.items():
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
            cell = texts[doubtful[1]][doubtful[0]].as_py()
            raise self.at(
                *doubtful, f"{shown(cell)} may be a fraction or thousands: set the option decimal to 'point' or 'comma'"
            )
        return "."

    def _parsed(self, cells: Any, column: int, mark: str, first_row: int, per_row: int, gaps: bool = False) -> Array:
        values = _floats(cells, mark)
        for place in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = cells[place].as_py()
            if gaps and np.isnan(values[place]) and str(cell).lower() in MISSING:
                continue
            problem = "the cell is empty" if cell in (None, "") else f"{shown(cell)} is not a finite number"
            if cell == "...":
                problem = "the vector was cut short with '...' when it was saved: write lists, or use Parquet"
            hint = (
                " (the file's decimal mark is a comma; see the option decimal)"
                if mark == "," and "." in str(cell)
                else ""
            )
            raise self.at(first_row + place // per_row, column, problem + hint)
        return values


def comparable(cell: str) -> str:
    """Spell a cell alike for all formats, and shorten a long one by a hash."""
    cell = unicodedata.normalize("NFC", " ".join(cell.split()))  # macOS stores accents apart from their letters.
    if time := _TIME.fullmatch(cell):  # Each writer has its own spelling, and pandas leaves out midnight.
        day, clock, fraction, zone = time.groups("")
        return f"{day} {clock}{fraction}{zone.replace(':', '').replace('Z', '+0000')}".removesuffix(" 00:00:00")
    if len(cell) <= 100:
        return cell
    return cell[:68] + hashlib.blake2b(cell.encode(errors="replace"), digest_size=16).hexdigest()


def is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_nested(kind) and hasattr(kind, "value_field"))


def _item_type(kind: Any) -> Any:
    return _item_type(kind.value_type) if _is_list(kind) else kind


def _floats(cells: Any, mark: str) -> Array:
    """NaN where a cell is no number."""
    if cells.type in (pa.float16(), pa.float32()):
        return cells.to_numpy(zero_copy_only=False)
    if mark == "." or not is_text(cells.type):
        try:
            return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if not is_text(cells.type):
                return np.full(len(cells), np.nan)
    group = _GROUPING[:-1] + ("," if mark == "." else ".") + "]"
    cells = pc.replace_substring(cells, "\u2212", "-")
    valid = rf"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"
    plain = pc.replace_substring(pc.replace_substring_regex(cells, group, ""), mark, ".")
    return pc.cast(pc.if_else(pc.match_substring_regex(cells, valid), plain, "nan"), pa.float64()).to_numpy(
        zero_copy_only=False
    )
