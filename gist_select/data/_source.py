"""A source of records: a file, a series of shards or data in memory. Each format is a subclass."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from gist_select._classes import label_text
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data import _limits
from gist_select.data._location import File, file_at, stamp_of
from gist_select.data._names import role_of
from gist_select.data._nested import leaves
from gist_select.data._table import DECIMALS, ReadOptions, Table, comparable, named_option
from gist_select.data._text import encodable

_LISTED = 100  # A list of up to this many words or whole numbers may be labels.


@dataclass(slots=True)  # A frozen one takes four times as long to make.
class Record:
    """One row. The cells of a CSV are text, and those of other formats Python's values."""

    cells: dict[str, Any]
    path: File | None  # None for data in memory.
    unit: str  # "line", counted from 1, or "row", counted from 0.
    number: int
    written: str | None = None  # As a text file spells it.

    @property
    def place(self) -> str:
        return f"{self.path}, " * (self.path is not None) + f"{self.unit} {self.number}"

    def place_as(self, row: int) -> str:
        """Name the record in a message, given its row in the whole source."""
        return self.place if (self.unit, self.number) == ("row", row) else f"row {row} ({self.place})"


class Source:
    """Records in a fixed order, read one at a time and with no cell changed. A subclass must supply `rows`."""

    named = True  # False where the columns have no names but their positions.
    reader: type | None = None  # Of each file, where those are text.

    def __init__(self, location: str, files: list[File], options: ReadOptions | None = None) -> None:
        self.location, self.files, self.options = location, files, options or ReadOptions()
        self._stamps = list(map(stamp_of, files))

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        """Yield every record in order. With `columns`, the others may be left unread."""
        raise NotImplementedError

    def class_names(self, column: str) -> list[str] | None:
        """Return the names that the source declares for a column's class numbers."""
        return None

    def check_unchanged(self) -> None:
        if [stamp_of(file_at(str(file))) for file in self.files] != self._stamps:  # A remote file remembers its own.
            raise FormatError(f"{self.location} has changed since it was first read: run the command again")

    def __len__(self) -> int:
        return self._survey[0]

    @property
    def names(self) -> list[str]:
        """The columns that any record has."""
        return self._survey[1]

    @cached_property
    def _survey(self) -> tuple[int, list[str]]:
        """Count the records and columns in one pass, which also finds any damage before long work starts."""
        size, names = 0, dict[str, Any]()
        for record in self.rows():
            size += 1
            names |= record.cells
            if len(names) > _limits.COLUMNS:
                raise FormatError(f"{record.place}: the records have over {_limits.COLUMNS:,} different keys")
        if not size:
            raise FormatError(f"{self.location} holds no records")
        return size, list(names)

    def value_tables(self, role: str) -> list[Table]:
        """Read the files as tables of the role's values, with their vectors whole."""
        return self.tables

    @cached_property
    def tables(self) -> list[Table]:
        """The records as tables, to find ids and numbers in. A long text is shortened, so that it only compares."""
        whole = {name for name in self.names if role_of(name) == "ids" or name == self.options.id_column}

        def short(record: Record, name: str) -> str | None:
            value = record.cells.get(name)
            if isinstance(value, list) and len(value) <= _LISTED and all(isinstance(item, str | int) for item in value):
                return label_text(value)
            if value is None or isinstance(value, dict | list):
                return None
            text = encodable(value).strip()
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
        path, decimal = file_at(self.location), named_option(self.options.decimal, "decimal", DECIMALS)
        table = Table(path, self.names, columns, self.named, np.array(lines) if lines else None, decimal)
        table.objects = {self.names.index(name): pa.chunked_array(parts) for name, parts in objects.items()}
        return [table]


class ShardedSource(Source):
    """Files of one format. Each of `shards` has a `path`, a `size` and `records(rows, columns)`."""

    shards: list[Any]

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        return itertools.chain.from_iterable(shard.records(None, columns) for shard in self.shards)

    def split(self, wanted: Array) -> list[tuple[Any, Array]]:
        """Return each shard that has rows in a mask, with its own numbers for them."""
        parts = np.split(wanted[: len(self)], np.cumsum([shard.size for shard in self.shards]))
        return [(shard, np.flatnonzero(part)) for shard, part in zip(self.shards, parts, strict=False) if part.any()]
