"""Images whose bytes stand in a column of Parquet or Arrow shards, as on the Hugging Face Hub."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from gist_select._typing import Array
from gist_select.data.formats._arrow import ColumnarSource, Shard
from gist_select.data.images._images import Images, Wanted
from gist_select.data.images._parts import EncodedImage, Part, file_content, shard_stamps


@dataclass
class _ShardPart(Part):
    shard: Shard
    column: str
    rows: Array
    stamps: Array

    def __post_init__(self) -> None:
        self.size, self.sample = len(self.rows), self.shard.path

    def images(self) -> Iterator[EncodedImage]:
        cells = self.shard.values(self.column, self.rows)
        for row, stamp, cell in zip(self.rows.tolist(), self.stamps.tolist(), cells, strict=True):
            content, path = (cell.get("bytes"), cell.get("path")) if isinstance(cell, dict) else (cell, None)
            name = f"image {path + ' ' if path else ''}in {self.shard.path}, row {row},"
            if content is None:
                content = file_content(path) if path else f"{self.shard.path}, row {row} has no image"
            yield EncodedImage(stamp, name, content)


class ColumnImages(Images):
    source: ColumnarSource

    @cached_property
    def _stamps(self) -> list[Array]:
        return [shard_stamps(shard.path, self.column, shard.size) for shard in self.source.shards]

    @cached_property
    def stamps(self) -> Array:
        return np.concatenate(self._stamps)

    def name(self, row: int) -> str:
        ((shard, rows),) = self.source.split(np.arange(len(self)) == row)
        return f"the image in {shard.path}, row {rows[0]},"

    def parts(self, wanted: Wanted, most_files: int) -> list[Part]:
        stamps = dict(zip(map(id, self.source.shards), self._stamps, strict=True))
        found = self.source.split(wanted(self.stamps))
        return [_ShardPart(shard, self.column, rows, stamps[id(shard)][rows]) for shard, rows in found]

    def own_names(self) -> list[str] | None:
        shards = [shard for shard in self.source.shards if shard.size]
        kinds = [shard.schema.field(self.column).type for shard in shards]
        if not all(pa.types.is_struct(kind) and kind.get_field_index("path") >= 0 for kind in kinds):
            return None
        names = [name for shard in shards for name in shard.values(f"{self.column}.path", range(shard.size))]
        return names if all(names) else None
