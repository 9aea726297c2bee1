"""Parquet and Arrow files. Only the columns that are asked for are read, a batch at a time."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data import _files, _limits
from gist_select.data._location import File
from gist_select.data._source import Record, ShardedSource
from gist_select.data._table import ReadOptions, Table, is_text
from gist_select.data.formats import _sizes

ColumnPath = tuple[str, ...]  # A column's name, and perhaps that of a field inside it.
_JSON_TYPE = "extension<arrow.json>"
_BLOB_ROWS = 64  # Of columns with bytes, such as images.
_BATCH_ROWS = 1024  # Of text and nested columns, whose dictionaries expand beyond what the metadata says.


class ColumnarSource(ShardedSource):
    """Parquet or Arrow files, whose records keep their stored types."""

    def __init__(self, location: str, files: list[File], options: ReadOptions, memory: int) -> None:
        super().__init__(location, files, options)
        reader = ArrowShard if _files.suffix_of(files[0]) in _files.ARROW else ParquetShard
        self.shards: list[Shard] = [reader(file, _files.partitions(file, location), memory) for file in files]
        self.tables = [shard for shard in self.shards if shard.size]  # Spark and Dask write empty ones too.
        if not self.tables:
            raise FormatError(f"{location} holds no rows")
        names = dict.fromkeys(name for shard in self.shards for name in shard.names)
        self._survey = sum(shard.size for shard in self.shards), list(names)

    def class_names(self, column: str) -> list[str] | None:
        """Return the names of a ClassLabel, which `datasets` keeps in dataset_info.json and in each file."""
        beside = {folder: _names_beside(folder, column) for folder in {file.parent for file in self.files}}
        declared = [(beside[shard.path.parent] or _names_inside(shard, column), shard.path) for shard in self.shards]
        longest, its_file = max(declared, key=lambda found: len(found[0]))
        for names, file in declared:
            if names != longest[: len(names)]:
                raise FormatError(
                    f"{file} and {its_file} number the classes of {column!r} differently: give both one ClassLabel"
                )
        return longest or None


def _names_beside(folder: File, column: str) -> list[str]:
    with suppress(OSError, LookupError, TypeError, ValueError), (folder / "dataset_info.json").open("rb") as stream:
        return list(map(str, json.load(stream)["features"][column]["names"]))
    return []


def _names_inside(shard: "Shard", column: str) -> list[str]:
    with suppress(LookupError, TypeError, ValueError):
        return list(map(str, json.loads(shard.schema.metadata[b"huggingface"])["info"]["features"][column]["names"]))
    return []


class Shard(Table):
    """One file, which can be sent to a worker. `constants` are the columns that Hive keeps in the names of folders."""

    format = ""

    def __init__(self, path: File, constants: dict[str, str | None], memory: int) -> None:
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
        """Note the index of pandas, which it stores as a column or only as the bounds of a range."""
        if isinstance(index, str):
            self.saved_index.append(index)
        elif len(numbers := range(index["start"], index["stop"], index["step"])) == self.size:
            self.range_index = (index["name"] or "", numbers)

    def _open(self) -> tuple[pa.Schema, int]:
        raise NotImplementedError

    def _batches(self, paths: list[ColumnPath], rows: Array | None) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield batches of at least these columns and rows, each with its first row."""
        raise NotImplementedError

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (FormatError, PermissionError, ConnectionError):
            raise
        except (pa.ArrowException, OSError, EOFError, ValueError, *_sizes.DAMAGED) as error:
            raise FormatError(f"{self.path} is not a readable {self.format} file: {error}") from None

    def rows(self, column: int) -> int:
        return self.size

    def pieces(self, columns: list[int]) -> Iterator[list[Any]]:
        names = [self.names[column] for column in columns]
        for batch in self.take(None, names):
            found = dict(zip(batch.schema.names, batch.columns, strict=True))
            yield [_plain(found[name]) for name in names]

    def inner_pieces(self, column: int) -> Iterator[Any]:
        kind, name = self.types[column], self.names[column]
        mixed = holds_bytes(kind) and pa.types.is_struct(kind) and kind == self.schema.field(column).type
        light: list[ColumnPath] = [(name, field.name) for field in kind if not holds_bytes(field.type)] if mixed else []
        return (batch[name] for batch in self._read(light, None)) if light else super().inner_pieces(column)

    def values(self, column: str, rows: Iterable[int]) -> Iterator[Any]:
        """Yield a column's cells in ascending rows. A name such as "image.path" reads only that field of a struct."""
        name, *fields = [column] if column in self.names else column.rsplit(".", 1)
        chosen = np.fromiter(rows, np.int64)
        for batch in self._read([(name, *fields)], chosen) if fields else self.take(chosen, [name]):
            yield from self.python(pc.struct_field(batch[name], fields) if fields else batch[name])

    def records(self, rows: Array | None, columns: list[str] | None = None) -> Iterator[Record]:
        cells = (row for batch in self.take(rows, columns) for row in self._as_rows(batch))
        numbers = range(self.size) if rows is None else rows.tolist()
        return (Record(row, self.path, "row", number) for number, row in zip(numbers, cells, strict=True))

    def _as_rows(self, batch: pa.RecordBatch) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{} for _ in range(len(batch))]
        for field, column in zip(batch.schema, batch.columns, strict=True):
            cells = self.python(column)
            if _JSON_TYPE in str(field.type):
                cells = [_with_json_parsed(cell, field.type) for cell in cells]
            for row, cell in zip(rows, cells, strict=True):
                row[field.name] = cell
        return rows

    def take(self, rows: Array | None, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield ascending rows, or all, in their stored types. With `columns`, the others may be left out."""
        wanted = set(self.names if columns is None else columns)
        stored: list[ColumnPath] = [(name,) for name in self.schema.names if name in wanted]
        nothing = pa.record_batch({"": pa.nulls(self.size if rows is None else len(rows))}).select([])
        for batch in self._read(stored, rows) if stored else [nothing]:
            for name, value in self.constants.items():
                batch = batch.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
            yield batch

    def _read(self, paths: list[ColumnPath], rows: Array | None) -> Iterator[pa.RecordBatch]:
        size = end = 0
        with self._reading():
            for start, batch in self._batches(paths, rows) if self.size else ():
                batch.validate(full=True)
                # Chosen rows are passed on a batch at a time, so their total is not limited.
                size, end = size * (rows is None) + sum(map(_expanded_size, batch.columns)), start + len(batch)
                _limits.check_expansion(self.path, size)
                if len(batch := batch if rows is None else _rows_of(batch, _between(rows, start, end) - start)):
                    yield batch
            if end != self.size if rows is None else (rows >= end).any():
                raise ValueError(f"it declares {self.size} rows, and holds {end}")


class ParquetShard(Shard):
    format = "Parquet"

    def _open(self) -> tuple[pa.Schema, int]:
        import pyarrow.parquet

        with self.path.open("rb") as stream, pyarrow.parquet.ParquetFile(stream) as file:
            self.metadata = file.metadata
            self.leaves = [file.schema.column(leaf).path for leaf in range(file.metadata.num_columns)]
            groups = [file.metadata.row_group(number) for number in range(file.metadata.num_row_groups)]
            _limits.check_expansion(self.path, sum(group.total_byte_size for group in groups))
            return file.schema_arrow, file.metadata.num_rows

    def _batches(self, paths: list[ColumnPath], rows: Array | None) -> Iterator[tuple[int, pa.RecordBatch]]:
        import pyarrow.parquet

        names, stored = list(map(".".join, paths)), {path[0]: self.schema.field(path[0]).type for path in paths}
        nested = tuple(f"{name}." for name, kind in stored.items() if pa.types.is_nested(_plain_type(kind)))
        words = [name for name, kind in stored.items() if not pa.types.is_nested(kind) and _is_words(_plain_type(kind))]
        values, end = self.size * len(names), 0
        with self.path.open("rb") as stream:
            if nested:
                counts = np.sum(_sizes.parquet_values(stream), 0, float)
                values += sum(count for count, leaf in zip(counts, self.leaves, strict=True) if leaf.startswith(nested))
            _limits.check_expansion(self.path, 4 * values if nested else values)
            most = _BLOB_ROWS if any(map(holds_bytes, stored.values())) else _BATCH_ROWS if nested or words else 2**16
            buffer = max(2**16, 4 * self.batch_values // len(names))  # For each column.
            file = pyarrow.parquet.ParquetFile(
                stream, metadata=self.metadata, read_dictionary=words, buffer_size=buffer, pre_buffer=False
            )
            for number in range(self.metadata.num_row_groups):  # One reader for all would keep what it has read.
                group, step = self.metadata.row_group(number), min(most, self.batch_values * self.size / values)
                start, end = end, end + group.num_rows
                if rows is not None and not len(_between(rows, start, end)):
                    continue
                if nested or words:
                    step = min(step, 8 * self.batch_values * group.num_rows / (group.total_byte_size or 1))
                for batch in file.iter_batches(max(1, int(step)), [number], names, use_threads=False):
                    yield start, batch
                    start += len(batch)


class ArrowShard(Shard):
    format = "Arrow"

    def _open(self) -> tuple[pa.Schema, int]:
        with self._content() as content:
            rows, expanded = _sizes.arrow_sizes(content)
            _limits.check_expansion(self.path, expanded)
            return _reader(content, []).schema, rows

    def _content(self) -> pa.NativeFile:
        return pa.memory_map(str(self.path)) if isinstance(self.path, Path) else pa.PythonFile(self.path.open("rb"))

    def _batches(self, paths: list[ColumnPath], rows: Array | None) -> Iterator[tuple[int, pa.RecordBatch]]:
        first, wanted = 0, {path[0] for path in paths}
        with self._content() as content:
            for batch in _stored(content, [place for place, name in enumerate(self.schema.names) if name in wanted]):
                if rows is None or len(_between(rows, first, first + len(batch))):
                    batch.validate(full=True)
                    step = max(1, 4 * self.batch_values * len(batch) // max(1, bytes_in(batch)))
                    yield from ((first + start, batch.slice(start, step)) for start in range(0, len(batch), step))
                first += len(batch)


def _reader(content: pa.NativeFile, columns: list[int]) -> Any:
    content.seek(0)
    opener = pa.ipc.open_file if _sizes.is_arrow_file(content) else pa.ipc.open_stream
    return opener(content, options=pa.ipc.IpcReadOptions(included_fields=columns))


def _stored(content: pa.NativeFile, columns: list[int]) -> Iterator[pa.RecordBatch]:
    reader = _reader(content, columns)
    return map(reader.get_batch, range(reader.num_record_batches)) if hasattr(reader, "get_batch") else iter(reader)


def _between(rows: Array, start: int, end: int) -> Array:
    return rows[slice(*np.searchsorted(rows, [start, end]))]


def _rows_of(batch: pa.RecordBatch, rows: Array) -> pa.RecordBatch:
    try:
        return batch if np.array_equal(rows, np.arange(len(batch))) else batch.take(rows)
    except pa.ArrowNotImplementedError:  # Such as the string views of polars.
        columns = [pa.concat_arrays([cells[:0], *(cells.slice(row, 1) for row in rows)]) for cells in batch.columns]
        return pa.record_batch(columns, schema=batch.schema)


def _with_json_parsed(cell: Any, kind: pa.DataType) -> Any:
    """Parse the parts of a cell that have Arrow's JSON type, which `datasets` gives to objects of mixed keys."""
    if isinstance(cell, list) and not pa.types.is_map(kind) and hasattr(kind, "value_field"):
        return [_with_json_parsed(item, kind.value_type) for item in cell]
    if isinstance(cell, dict) and pa.types.is_struct(kind):
        return {field.name: _with_json_parsed(cell[field.name], field.type) for field in kind}
    with suppress(ValueError, RecursionError):
        return json.loads(cell) if isinstance(cell, str) and str(kind) == _JSON_TYPE else cell
    return cell


def holds_bytes(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return holds_bytes(kind.value_type)
    inner = [kind.field(place).type for place in range(kind.num_fields)]
    return any(map(holds_bytes, inner)) if inner else "binary" in str(kind)


def _is_words(kind: pa.DataType) -> bool:
    return bool(is_text(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _expanded_size(cells: pa.Array) -> int:
    if pa.types.is_dictionary(cells.type) and _is_words(cells.type.value_type):
        return int(pc.sum(pc.binary_length(_plain(cells.dictionary)).take(cells.indices)).as_py() or 0)
    return bytes_in(cells)


def bytes_in(cells: pa.Array | pa.RecordBatch | pa.Table) -> int:
    try:
        return int(cells.nbytes)
    except pa.ArrowTypeError:  # Older releases of PyArrow cannot measure a part of a string view.
        return int(cells.get_total_buffer_size())


def _plain(cells: pa.Array) -> pa.Array:
    """Remove the wrappings that do not change what a cell holds."""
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
