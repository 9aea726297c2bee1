"""What the formats of text share."""

import itertools
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from gist_select._typing import Array
from gist_select.data._location import File
from gist_select.data._source import Record, ShardedSource
from gist_select.data._table import ReadOptions, Table
from gist_select.data._text import Encoding, decoded_lines, find_encoding


class TextFile:
    """One file of text. Its `opening` and the `written` of any of its records make a file of the same layout."""

    size = 0  # Known after a pass.
    named, semicolons = True, False
    opening = ""  # What stands above the first record.

    def __init__(self, path: File, options: ReadOptions) -> None:
        self.path, self.options = path, options

    def read(self) -> Iterator[Record]:
        raise NotImplementedError

    def table(self, role: str) -> Table:
        """Read the file as a table of the role's values."""
        raise NotImplementedError

    @property
    def layout(self) -> Any:
        """What files must share for their records to be copied into one. None if records cannot be copied."""
        return self.encoding.name

    @cached_property
    def encoding(self) -> Encoding:
        return find_encoding(self.path, self.options.encoding)

    @cached_property
    def line_end(self) -> str:
        return re.sub(r"^[^\r\n]*", "", next(self.lines(True), (1, ""))[1]) or "\n"

    def lines(self, any_length: bool = False, marking: bool = False) -> Iterator[tuple[int, str]]:
        return decoded_lines(self.path, self.encoding.name, marking, any_length)

    def records(self, rows: Array | None, columns: list[str] | None = None) -> Iterator[Record]:
        """Yield the records of ascending rows, or all."""
        wanted, size = None if rows is None else set(rows.tolist()), 0
        for size, record in enumerate(itertools.islice(self.read(), None if rows is None else rows[-1] + 1), 1):
            if wanted is None or size - 1 in wanted:
                yield record
        self.size = max(self.size, size)


class TextSource(ShardedSource):
    def __init__(self, location: str, files: list[File], options: ReadOptions, reader: type[TextFile]) -> None:
        super().__init__(location, files, options)
        self.reader, self.shards = reader, [reader(file, options) for file in files]

    @property
    def named(self) -> bool:  # type: ignore[override]
        return len(self) > 0 and any(shard.named for shard in self.shards)

    @cached_property
    def tables(self) -> list[Table]:
        (table,) = super().tables
        table.semicolons = any(shard.semicolons for shard in self.shards)
        return [table]

    def value_tables(self, role: str) -> list[Table]:
        return [shard.table(role) for shard in self.shards]
