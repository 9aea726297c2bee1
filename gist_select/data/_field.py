"""What was read for one role, and the facts about its other columns that tell which row is which."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from gist_select._typing import Array
from gist_select.data._files import natural
from gist_select.data._location import File
from gist_select.data._names import MATRICES, is_anonymous, is_prose, plain_name, role_of
from gist_select.data._nested import Nested
from gist_select.data._table import INTEGER, Table, comparable
from gist_select.data._text import shown
from gist_select.data.formats._arrays import ArrayTable

_RUNS = re.compile(r"(shard|part|partition|chunk|batch)_?(id|idx|index|number)?")


@dataclass
class Key:
    """A column that may name the rows. It is read when first asked about.

    `role` is "ids", "index", "values" for scores and labels, or None. An `assumed` key comes from a file that was
    itself matched by position.
    """

    source: str
    name: str
    role: str | None
    load: Callable[[], Iterable[str | None]]
    sample: Callable[[], list[Any]] = list
    assumed: bool = False
    parent: str = ""  # The path of the object that holds it.
    of_images: bool = False  # The names of images, which other files may spell as other paths.

    @cached_property
    def plain(self) -> str:
        name = "" if is_anonymous(self.name) else plain_name(self.name).replace("_", "")
        return "label" if re.fullmatch("labels|targets?|class|category", name) else name

    @property
    def title(self) -> str:
        return shown(self.parent + self.name) if self.plain else "the saved index"

    @cached_property
    def cells(self) -> list[Any]:
        """Spelled alike for all formats, and short even where the column holds whole documents."""
        cells = [cell and comparable(cell) for cell in self.load()]
        return [cell[:-2] for cell in cells if cell] if all(cell and cell.endswith(".0") for cell in cells) else cells

    @cached_property
    def places(self) -> dict[str, int]:
        return {cell: row for row, cell in enumerate(self.cells) if cell is not None}

    @property
    def unique(self) -> bool:
        return len(self.places) == len(self.cells)

    @cached_property
    def may_name_rows(self) -> bool:
        """By its first cells: distinct, and no fractions."""
        sample = [] if self.role == "values" else [str(cell).removesuffix(".0") for cell in self.sample()]
        fractions = any(re.fullmatch(r"-?\d*[.,]\d+(e-?\d+)?", cell) for cell in sample)
        return self.role in ("ids", "index") or (0 < len(sample) == len(set(sample)) and not fractions)

    @property
    def prose(self) -> bool:
        """Whether it holds the examples' own text, which may repeat and need not be in other files."""
        return is_prose(self.name, self.sample())

    @property
    def _first(self) -> int:
        return int("0" not in self.places)  # R and spreadsheets count from 1.

    @cached_property
    def dense(self) -> bool:
        """Whether it holds each row's number once."""
        return all(str(self._first + row) in self.places for row in range(len(self.cells)))

    @cached_property
    def counts(self) -> bool:
        return self.dense and all(cell == str(row) for row, cell in enumerate(self.cells, self._first))

    @property
    def shuffled(self) -> bool:
        return self.dense and not self.counts

    @property
    def fresh(self) -> bool:
        """The index that pandas gives any new table says nothing of where the rows came from."""
        return not self.plain and self.counts

    @property
    def ascending(self) -> bool:
        orders: tuple[Callable[[Any], Any], ...] = (str, natural)
        return any(all(one <= other for one, other in itertools.pairwise(map(by, self.cells))) for by in orders)

    @property
    def scrambled(self) -> bool:
        """Whether its numbers fall too often to be those of tables that were filtered and stacked."""
        numbers = [int(cell) for cell in self.cells if cell and len(cell) < 19 and INTEGER.fullmatch(cell)]
        return 4 * sum(one > other for one, other in itertools.pairwise(numbers)) > len(numbers)

    def numbers_rows(self, rows: int) -> bool:
        """Tell whether it holds row numbers of a table so long, other than simply the first few."""
        if len(self.cells) == rows:
            return self.shuffled
        numbers = self.unique and all(len(cell) < 19 and INTEGER.fullmatch(cell) for cell in self.cells)
        return numbers and not self.counts and all(0 <= int(cell) < rows for cell in self.cells)

    def counter(self, other: "Field") -> "Key":
        """Make a key of the other field's row numbers, counted as this key does."""
        first = self._first if self.dense else 0
        return Key(other.source, "", "index", lambda: map(str, range(first, first + len(other.values))))

    def reordered(self, order: Array | None, assumed: bool) -> "Key":
        def load() -> list[Any]:
            return self.cells if order is None else [self.cells[row] if row >= 0 else None for row in order.tolist()]

        return replace(self, load=load, assumed=assumed)


@dataclass
class Pair:
    """A column of a file, and one of the pool that it is compared with."""

    mine: Key
    theirs: Key

    @property
    def declared(self) -> bool:
        return all(key.role == "ids" and not key.prose for key in (self.mine, self.theirs))

    @property
    def alike(self) -> bool:
        """Whether their names say that they hold the same thing."""
        return self.declared or self.mine.plain == self.theirs.plain or self.mine.role == self.theirs.role == "index"

    @cached_property
    def shared(self) -> int:
        return len(self.mine.places.keys() & self.theirs.places.keys())

    @property
    def share(self) -> float:
        return self.shared / max(1, min(len(self.mine.places), len(self.theirs.places)))

    @property
    def in_place(self) -> int:
        return sum(one == other for one, other in zip(self.mine.cells, self.theirs.cells, strict=True))

    @property
    def title(self) -> str:
        same = (self.mine.parent, self.mine.plain) == (self.theirs.parent, self.theirs.plain)
        other = "" if same else f", as {self.theirs.title} of {self.theirs.source}"
        return f"by {self.mine.title}{other}"


@dataclass(frozen=True)
class Field:
    """`values` is a matrix, a vector of numbers, or a list of texts. Columns are those of the first table."""

    source: str
    values: Any
    ids: list[str] | None = None
    role: str = "embeddings"
    tables: list[Table] = dataclasses.field(default_factory=list)
    columns: list[int] = dataclasses.field(default_factory=list)
    id_column: int | None = None
    given_id: Any = None
    unread_ids: str | None = None  # The name of an array of ids that is pickled.
    may_have_more: bool = False  # Rows that the pool lacks, such as images that were skipped.

    @property
    def paths(self) -> list[File]:
        return [table.path.resolve() for table in self.tables]

    @property
    def has_ids(self) -> bool:
        return self.ids is not None and (self.keys[0].unique or not self.keys[0].prose)

    @cached_property
    def keys(self) -> list[Key]:
        """The ids first. Where the user named those, nothing else counts."""
        own = self.ids is not None and (not self.tables or self.id_column is None)
        keys = [Key(self.source, "id", "ids", lambda: self.ids or (), of_images=self.role == "images")] if own else []
        if not self.tables:
            return keys
        table = self.tables[0]
        role: str | None
        named = self.columns[0] if self.role == "ids" else self.id_column
        if named is not None:
            role = "index" if table.roles[named] == "index" and table.kind(named) == "number" else "ids"
            keys.append(self._key(named, role if self.given_id is None else "ids"))
        if self.given_id == "none" or (self.given_id is not None and keys):
            return keys
        skipped = {named, *(self.columns if self.role in MATRICES or not table.named else ())}
        for column, (name, role) in enumerate(zip(table.names, table.roles, strict=True)):
            if (
                column in skipped
                or "rank" in plain_name(name).split("_")
                or table.rows(column) != table.rows(self.columns[0] if self.columns else 0)
            ):
                continue
            if table.kind(column) in ("number", "text") and all(other.find(name) is not None for other in self.tables):
                is_value = (column in self.columns and self.role != "images") or role not in ("ids", "index", None)
                keys.append(self._key(column, "values" if is_value else role if role == "index" else None))
        ranges = [other.range_index[1] for other in self.tables if other.range_index]
        if table.range_index and len(ranges) == len(self.tables):
            keys.append(Key(self.source, table.range_index[0], "index", lambda: map(str, itertools.chain(*ranges))))
        if not isinstance(table, ArrayTable):
            others = sorted(set(range(len(table.names))) - set(self.columns))
            keys += [key for column in others for key in self._nested_keys(column)]
        return keys

    def _nested_keys(self, column: int) -> Iterator[Key]:
        first = self.tables[0]

        def load(path: str) -> Iterator[str | None]:
            for table in self.tables:
                inner = None if (outer := table.find(first.names[column])) is None else Nested(table, outer)
                found = None if inner is None else inner.find(path)
                yield from [None] * table.rows(0) if inner is None or found is None else inner.cells(found)

        nested = Nested(first, column)
        for place, path in enumerate(nested.names):
            parent, _, name = path.rpartition(".")
            if name and "rank" not in plain_name(name).split("_"):
                role = None if role_of(name) in ("ids", "index", None) else "values"
                yield Key(
                    self.source, name, role, partial(load, path), partial(nested.head, place), parent=f"{parent}."
                )

    def _key(self, column: int, role: str | None) -> Key:
        table = self.tables[0]
        name = table.names[column] if table.named else f"column {column} of {table.path.name}"
        of_images = self.role == "images" and (role == "ids" or column in self.columns)
        return Key(
            self.source, name, role, partial(self._cells, column), partial(table.head, column), of_images=of_images
        )

    def _cells(self, column: int) -> Iterable[str | None]:
        for table in self.tables:
            yield from table.cells(table.counterparts(self.tables[0], [column])[0])

    @property
    def partitioned(self) -> bool:
        return len({tuple(table.partitioned_by.values()) for table in self.tables}) > 1

    @property
    def grouping(self) -> list[tuple[tuple[Any, ...], int]]:
        """Hive's partitions and their sizes, unless they only cut the rows into numbered runs."""
        sizes: dict[tuple[Any, ...], int] = {}
        for table in self.tables:
            group = tuple(item for item in table.partitioned_by.items() if not _RUNS.fullmatch(item[0]))
            sizes[group] = sizes.get(group, 0) + table.rows(0)
        return list(sizes.items()) if len(sizes) > 1 else []
