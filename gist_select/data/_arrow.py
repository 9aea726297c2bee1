"""Parquet and Arrow files. Only the columns that are asked for are read, a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._errors import FormatError
from gist_select.data import _limits, _sizes
from gist_select.data._table import Table, is_text

_BATCH_ROWS = 1024  # Of text and nested columns, whose dictionaries expand beyond what the metadata says.


def mapped(path: Path) -> pa.Buffer:
    """The file's bytes, without holding it open."""
    with pa.memory_map(str(path)) as file:
        return file.read_buffer()


class _Columnar(Table):
    """`constants` are the columns that Hive keeps in the names of folders."""

    format = ""

    def __init__(self, path: Path, constants: dict[str, str | None], memory: int) -> None:
        self.path, self.batch_values = path, min(2**20, memory // 256)
        with self._reading():
            self.schema, self.size = self._open()
            _limits.check_expansion(path, self.size)
            self.constants = {name: value for name, value in constants.items() if name not in self.schema.names}
            super().__init__(path, [*self.schema.names, *self.constants], [], True)
            self.types = [_plain_type(kind) for kind in self.schema.types] + [pa.string()] * len(self.constants)
            self.partitioned_by = constants
            for index in (self.schema.pandas_metadata or {}).get("index_columns", ()):
                self._note_index(index)

    def _note_index(self, index: str | dict[str, Any]) -> None:
        """pandas stores its index as a column, or only as the bounds of a range."""
        if isinstance(index, str):
            self.saved_index.append(index)
        elif len(numbers := range(index["start"], index["stop"], index["step"])) == self.size:
            self.range_index = (index["name"] or "", numbers)

    def _open(self) -> tuple[pa.Schema, int]:
        raise NotImplementedError

    def _batches(self, columns: list[int]) -> Iterator[pa.RecordBatch]:
        raise NotImplementedError

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (FormatError, PermissionError):
            raise
        except (pa.ArrowException, OSError, EOFError, ValueError, *_sizes.DAMAGED) as error:
            raise FormatError(f"{self.path} is not a readable {self.format} file: {error}") from None

    def rows(self, column: int) -> int:
        return self.size

    def pieces(self, columns: list[int]) -> Iterator[list[Any]]:
        names = [self.names[column] for column in columns]
        stored = sorted({column for column in columns if column < len(self.schema)})
        if not stored:
            yield [pa.repeat(pa.scalar(self.constants[name], pa.string()), self.size) for name in names]
            return
        with self._reading():
            for batch in self._checked(stored):
                found = dict(zip(batch.schema.names, map(_plain, batch.columns), strict=True))
                yield [found[name] if name in found else pa.repeat(self.constants[name], len(batch)) for name in names]

    def _checked(self, columns: list[int]) -> Iterator[pa.RecordBatch]:
        size = rows = 0
        for batch in self._batches(columns):
            batch.validate(full=True)
            size, rows = size + sum(map(_expanded_size, batch.columns)), rows + len(batch)
            _limits.check_expansion(self.path, size)
            if len(batch):
                yield batch
        if rows != self.size:
            raise ValueError(f"it declares {self.size} rows, and holds {rows}")

    def whole(self, wanted: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """The columns in their stored types, and Hive's as text. With `wanted`, the others may be left out."""
        stored = [column for column, name in enumerate(self.schema.names) if wanted is None or name in wanted] or [0]
        schema = pa.schema([self.schema.field(column) for column in stored], self.schema.metadata)
        with self._reading():
            for batch in self._checked(stored) if self.size else ():
                batch = pa.record_batch([batch[name] for name in schema.names], schema=schema)
                for name, value in self.constants.items():
                    batch = batch.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
                yield batch


class ParquetTable(_Columnar):
    format = "Parquet"

    def _open(self) -> tuple[pa.Schema, int]:
        import pyarrow.parquet

        with pyarrow.parquet.ParquetFile(self.path) as file:
            self.metadata = file.metadata
            self.leaves = [file.schema.column(leaf).path for leaf in range(file.metadata.num_columns)]
            groups = [file.metadata.row_group(number) for number in range(file.metadata.num_row_groups)]
            _limits.check_expansion(self.path, sum(group.total_byte_size for group in groups))
            return file.schema_arrow, file.metadata.num_rows

    def _batches(self, columns: list[int]) -> Iterator[pa.RecordBatch]:
        import pyarrow.parquet

        names = [self.names[column] for column in columns]
        values, most = self.size * len(columns), 2**16
        if nested := tuple(f"{self.names[column]}." for column in columns if pa.types.is_nested(self.types[column])):
            counts = np.sum(_sizes.parquet_values(mapped(self.path)), 0, float)
            values += sum(count for count, leaf in zip(counts, self.leaves, strict=True) if leaf.startswith(nested))
            most = _BATCH_ROWS
        _limits.check_expansion(self.path, 4 * values if nested else values)
        flat = (column for column in columns if not pa.types.is_nested(self.schema.field(column).type))
        words = [self.names[column] for column in flat if _is_words(self.types[column])]
        with pyarrow.parquet.ParquetFile(
            self.path, metadata=self.metadata, read_dictionary=words, buffer_size=2**16, pre_buffer=False
        ) as file:
            for number in range(self.metadata.num_row_groups):  # One reader for all would keep what it has read.
                rows = min(most, self.batch_values * self.size / values)
                if words:
                    group = self.metadata.row_group(number)
                    rows = min(rows, _BATCH_ROWS, 8 * self.batch_values * group.num_rows / (group.total_byte_size or 1))
                yield from file.iter_batches(max(1, int(rows)), [number], names, use_threads=False)


class ArrowTable(_Columnar):
    format = "Arrow"

    def _open(self) -> tuple[pa.Schema, int]:
        self.content = mapped(self.path)
        _limits.check_expansion(self.path, _sizes.arrow_bytes(self.content))
        return self._reader([]).schema, sum(map(len, self._stored([0])))

    def _reader(self, columns: list[int]) -> Any:
        opener = pa.ipc.open_file if _sizes.is_arrow_file(self.content) else pa.ipc.open_stream
        return opener(self.content, options=pa.ipc.IpcReadOptions(included_fields=columns))

    def _stored(self, columns: list[int]) -> Iterator[pa.RecordBatch]:
        reader = self._reader(columns)
        return map(reader.get_batch, range(reader.num_record_batches)) if hasattr(reader, "get_batch") else iter(reader)

    def _batches(self, columns: list[int]) -> Iterator[pa.RecordBatch]:
        for batch in self._stored(columns):
            batch.validate(full=True)
            step = max(1, 4 * self.batch_values * len(batch) // max(1, batch.nbytes))
            yield from (batch.slice(start, step) for start in range(0, len(batch), step))


def _is_words(kind: pa.DataType) -> bool:
    return bool(is_text(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _expanded_size(cells: pa.Array) -> int:
    if pa.types.is_dictionary(cells.type) and _is_words(cells.type.value_type):
        return int(pc.sum(pc.binary_length(_plain(cells.dictionary)).take(cells.indices)).as_py() or 0)
    return int(cells.nbytes)


def _plain(cells: pa.Array) -> pa.Array:
    """Without the wrappings that do not change what a cell holds."""
    kind = cells.type
    if isinstance(kind, pa.BaseExtensionType) and pa.types.is_nested(kind.storage_type):
        return _plain(cells.storage)
    if pa.types.is_dictionary(kind):
        return _plain(cells.dictionary).take(cells.indices)
    if pa.types.is_struct(kind) and kind.num_fields == 1:
        return _plain(cells.flatten()[0])
    return cells.cast(pa.large_string()) if pa.types.is_string_view(kind) else cells


def _plain_type(kind: pa.DataType) -> pa.DataType:
    return _plain(pa.nulls(0, kind)).type
