"""JSON Lines, and JSON in the shapes that json, pandas and polars write."""

import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data import _limits
from gist_select.data._files import suffix_of
from gist_select.data._location import File
from gist_select.data._names import MATRICES, is_known, role_of
from gist_select.data._nested import AS_TEXT
from gist_select.data._source import Record
from gist_select.data._table import Table
from gist_select.data._text import at_line, encodable
from gist_select.data.formats._text_source import TextFile

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_MOST_COLUMNS = 32  # An object with more keys maps ids to values, whatever they are called.
_MOST_FEATURES = 8192  # A longer object is taken for a column without a word.
_MOST_FIELDS = 1000  # An object with more keys is no struct.


class Fraction(float):
    """A number of JSON that prints as it was written: 1.10 stays 1.10."""

    __slots__ = ("written",)

    def __init__(self, written: str) -> None:
        self.written = written

    def __repr__(self) -> str:
        return self.written


_AS_WRITTEN = json.JSONDecoder(parse_float=Fraction, parse_constant=Fraction)

Value = tuple[int, str | None, Any]  # With its line's number and text, or its row's number and None.


class JsonFile(TextFile):
    """JSON Lines or JSON. A record that is no object has the one column "value"."""

    _by_line = False  # Known after a pass.

    def _filled_lines(self, marking: bool) -> Iterator[tuple[int, str]]:
        lines = (
            (number, line.lstrip("\ufeff")) for number, line in self.lines(suffix_of(self.path) == ".json", marking)
        )
        return (line for line in lines if line[1].strip())

    def read(self) -> Iterator[Record]:
        values, self._by_line = _values(self.path, self._filled_lines(False), "texts", _AS_WRITTEN)
        for number, line, value in values:
            if not isinstance(value, dict):
                value, line = {"value": value}, line or json.dumps(value)
            yield Record(value, self.path, "line" if self._by_line else "row", number, line)

    @property
    def layout(self) -> Any:
        return self.encoding.name if self._by_line else None

    def table(self, role: str) -> Table:
        values, by_line = _values(self.path, self._filled_lines(True), role, AS_TEXT)
        return _table(self.path, ((number, value) for number, _, value in values), by_line)


def _values(
    path: File, lines: Iterator[tuple[int, str]], role: str, decoder: json.JSONDecoder
) -> tuple[Iterator[Value], bool]:
    """Return the rows, and whether each is a line."""
    document = suffix_of(path) == ".json"
    opening = list(itertools.islice(lines, 2))
    lines = itertools.chain(opening, lines)
    if not opening:
        raise FormatError(f"{path} holds no records")
    if _is_whole(opening[0][1]) and (len(opening) > 1 or not (document or re.match(r"\s*\[\s*[\[{]", opening[0][1]))):
        return ((number, line, _parsed(path, number, line, decoder)) for number, line in lines), True
    text, last = [], 0
    for number, line in lines:
        text.append("\n" * (number - last - 1) + line)
        last = number
    value = _parsed(path, 1, "".join(text), decoder)
    rows = _records(path, value, role)
    if role == "texts" and isinstance(value, dict):  # An index of pandas that only counts is no column.
        rows = list(rows)
        if all(isinstance(row, dict) and str(row.get("")) == str(number) for number, row in enumerate(rows)):
            rows = [{name: cell for name, cell in row.items() if name} for row in rows]
    return ((number, None, row) for number, row in enumerate(rows)), False


def _is_whole(line: str) -> bool:
    return not _depths(line)[-1:].any()


def _depths(text: str) -> np.ndarray:
    """Return the depth of nesting after each bracket."""
    codes = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8) | 32  # Folds [] onto {}.
    return np.cumsum(np.where(codes[(codes == ord("{")) | (codes == ord("}"))] == ord("{"), 1, -1))


def _parsed(path: File, number: int, text: str, decoder: json.JSONDecoder) -> Any:
    if text.count("[") + text.count("{") > _limits.NESTING and _depths(text).max(initial=0) > _limits.NESTING:
        raise at_line(path, number, f"it nests deeper than the limit of {_limits.NESTING}")
    try:
        return decoder.decode(text.rstrip())
    except json.JSONDecodeError as error:
        problem = f"{error.msg} at character {error.colno}; JSON holds one value, and JSON Lines one a line"
        raise at_line(path, number + error.lineno - 1, problem) from None
    except ValueError:
        raise at_line(path, number, "it holds a whole number of thousands of digits") from None


def _records(path: File, value: Any, role: str) -> Iterable[Any]:
    """Find a document's rows. The orients are those of pandas' to_json."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    lists = {name: item for name, item in value.items() if isinstance(item, list) and item}
    if {"columns", "data"} <= set(lists) and all(isinstance(row, list) for row in lists["data"]):  # orient="split"
        rows = (dict(zip(map(str, lists["columns"]), row, strict=False)) for row in lists["data"])
        return ({**row, "": name} for row, name in zip(rows, lists.get("index") or itertools.count(), strict=False))
    wrapped = [item for item in lists.values() if isinstance(item[0], dict)]
    own = [len(item) for name, item in lists.items() if role_of(name) == role and not isinstance(item[0], dict)]
    if len(wrapped) == 1 and len(wrapped[0]) not in own:  # Else those objects are one more column.
        return wrapped[0]
    named = len(value) <= _MOST_COLUMNS and any(map(is_known, value))
    named = named or (role == "texts" and len(value) <= _MOST_COLUMNS and len(lists) == len(value))
    if value and all(isinstance(item, dict) for item in value.values()):
        first = next(iter(value.values()))
        tall = len(value) > len(first)
        if not named and len(first) <= _MOST_COLUMNS and (any(map(is_known, first)) or (tall and role not in MATRICES)):
            return ({**record, "": name} for name, record in value.items())  # orient="index"
        if not named and tall:
            raise FormatError(
                f"{path} holds {len(value):,} objects of {len(first):,} values, which may be its rows or its columns:"
                ' save it with orient="records" or "split"'
            )
        if not named and role in MATRICES and len(first) <= _MOST_FEATURES:
            message = '%s is read as %d rows of %d columns. If that is turned, save it with orient="records"'
            log.warning(message, path, len(first), len(value))
        return ({**{column: cells.get(name) for column, cells in value.items()}, "": name} for name in first)
    nested = [item for item in lists.values() if isinstance(item[0], list)]
    if not named and (len(value) > _MOST_COLUMNS or not nested) and len(value) > 1:
        return ({"value": item, "" if name.isdecimal() else "id": name} for name, item in value.items())
    if not lists or (role in MATRICES and not nested and own):
        return [value]
    size = max(map(len, nested or lists.values()))
    columns = {name: item for name, item in lists.items() if len(item) == size or role_of(name) == "ids"}
    return (dict(zip(columns, row, strict=True)) for row in itertools.zip_longest(*columns.values()))


def _text(value: Any) -> str:
    return encodable(value if isinstance(value, str) else json.dumps(value))


def _column(values: list[Any], is_list: bool) -> pa.Array:
    if not is_list:
        return pa.array([None if value is None else _text(value) for value in values], pa.string())
    lists = [value if isinstance(value, list) else None for value in values]
    try:
        return pa.array(lists, pa.list_(pa.string()))
    except (pa.ArrowException, UnicodeError):
        unwrapped = (value[0] if value and len(value) == 1 and isinstance(value[0], list) else value for value in lists)
        return pa.array([value and list(map(_text, value)) for value in unwrapped], pa.list_(pa.string()))


def _table(path: File, records: Iterator[tuple[int, Any]], by_line: bool) -> Table:
    """Make a table with a column for every key: one of lists if its first value is a list."""
    holds_lists: dict[str, bool | None] = {}
    numbers, chunks, cells = [], [], 0
    while batch := list(itertools.islice(records, 512)):
        numbers += [number for number, _ in batch]
        rows = [record if isinstance(record, dict) else {"value": record} for _, record in batch]
        for name, value in itertools.chain.from_iterable(row.items() for row in rows):
            if holds_lists.get(name) is None:
                holds_lists[name] = None if value is None else isinstance(value, list)
        cells += sum(map(len, rows))
        if len(holds_lists) > min(_limits.COLUMNS, 2 * cells / len(numbers) + 256):
            raise FormatError(f"{path}: its records have {len(holds_lists):,} different keys, too many for a table")
        columns = {
            _text(name): pa.nulls(len(rows)) if lists is None else _column([row.get(name) for row in rows], lists)
            for name, lists in holds_lists.items()
        }
        chunks.append(pa.table(columns or {"value": pa.nulls(len(rows))}))
    if not holds_lists:
        raise FormatError(f"{path} holds no records")
    table = pa.concat_tables(chunks, promote_options="default")
    return Table(path, table.column_names, table.columns, True, np.array(numbers) if by_line else None, ".")


class JsonType:
    """The type of Arrow that holds all the values that it was shown. Arrow's own guess may change a value."""

    def __init__(self) -> None:
        self.kinds: set[type] = set()
        self.low = self.high = 0
        self.inner: dict[str, JsonType] = defaultdict(JsonType)

    def add(self, value: Any) -> None:
        self.kinds.add(type(value))
        if isinstance(value, int):
            self.low, self.high = min(self.low, value), max(self.high, value)
        elif isinstance(value, list):
            items = self.inner[""]
            for item in value[:1] if set(map(type, value)) == {Fraction} else value:
                items.add(item)
        elif isinstance(value, dict) and len(self.inner) <= _MOST_FIELDS:
            for name, item in value.items():
                self.inner[name].add(item)

    def exact(self) -> pa.DataType | None:
        """Return the type, or None if there is none."""
        kinds = self.kinds - {type(None)}
        inner = {name: kind.exact() for name, kind in self.inner.items()}
        if any(kind is None for kind in inner.values()):
            return None
        if kinds == {int}:
            signed = -(2**63) <= self.low <= self.high < 2**63
            return pa.int64() if signed else pa.uint64() if self.low >= 0 and self.high < 2**64 else None
        if Fraction in kinds and kinds <= {int, Fraction}:
            return pa.float64() if max(self.high, -self.low) <= 2**53 else None
        if kinds == {list}:
            return pa.list_(inner[""])
        if kinds == {dict}:
            return pa.struct(inner) if 0 < len(inner) <= _MOST_FIELDS else None
        return pa.null() if not kinds else pa.string() if kinds == {str} else pa.bool_() if kinds == {bool} else None
