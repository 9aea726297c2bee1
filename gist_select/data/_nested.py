"""The values inside a column of objects, such as the id in a record's metadata. They help to line up files."""

import itertools
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from gist_select.data._table import Table, is_text
from gist_select.data._text import encodable

_SAMPLE_ROWS, _MOST_FIELDS, _DEPTH = 200, 64, 4
# Numbers stay text, so that ids keep their digits.
AS_TEXT = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


class Nested(Table):
    """A column's inner values as a table, with names such as "metadata.id". The first rows say which there are."""

    def __init__(self, outer: Table, column: int) -> None:
        self.outer, self.column = outer, column
        kind = outer.types[column]
        if pa.types.is_struct(kind):
            first = self._flat(pa.nulls(0, kind))
        elif column in outer.objects or (is_text(kind) and str(next(iter(outer.head(column)), "")).startswith("{")):
            first = self._flat(next(outer.inner_pieces(column))[:_SAMPLE_ROWS])
        else:
            first = {}
        super().__init__(outer.path, list(first)[:_MOST_FIELDS], [], True)
        self.types = [pa.string()] * len(self.names)

    def rows(self, column: int) -> int:
        return self.outer.rows(self.column)

    def pieces(self, columns: list[int]) -> Iterator[list[Any]]:
        for cells in self.outer.inner_pieces(self.column):
            found = self._flat(cells, {self.names[column] for column in columns})
            yield [found.get(self.names[column], pa.nulls(len(cells))) for column in columns]

    def _flat(self, cells: Any, wanted: set[str] | None = None) -> dict[str, Any]:
        prefix = self.outer.names[self.column]
        if pa.types.is_struct(cells.type):
            table = pa.table({prefix: cells})
            for _ in range(_DEPTH):
                table = table.flatten()
            columns = zip(table.column_names, table.columns, strict=True)
            return {name: inner.cast(pa.large_string()) for name, inner in columns if _may_be_a_name(inner.type)}
        rows = [{f"{prefix}.{name}": cell for name, cell in leaves(_parsed(text))} for text in cells.to_pylist()]
        names = wanted or itertools.islice(dict.fromkeys(itertools.chain(*rows)), _MOST_FIELDS)
        return {name: pa.array([row.get(name) for row in rows], pa.string()) for name in names}


def leaves(value: Any, depth: int = _DEPTH) -> Iterator[tuple[str, str]]:
    """Yield the texts and whole numbers in an object, each with its path."""
    for name, cell in value.items() if isinstance(value, dict) and depth else ():
        if isinstance(cell, str | int):
            yield encodable(name), encodable(cell)
        else:
            yield from ((f"{encodable(name)}.{path}", inner) for path, inner in leaves(cell, depth - 1))


def _may_be_a_name(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(is_text(kind) or pa.types.is_string_view(kind) or pa.types.is_integer(kind))


def _parsed(text: str | None) -> Any:
    with suppress(ValueError, RecursionError):
        return AS_TEXT.decode(text or "")
