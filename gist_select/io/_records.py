"""Parquet and JSON Lines as tables."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gist_select._errors import FormatError
from gist_select.io import _limits
from gist_select.io._table import Table
from gist_select.io._text import at_line, numbered_lines, shown

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')


def read_parquet(path: Path) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(path)
        groups = [file.metadata.row_group(number) for number in range(file.metadata.num_row_groups)]
        # Not by column: PyArrow aborts the process when asked about a damaged one.
        _limits.check_expansion(
            path, sum(max(group.num_rows * group.num_columns, group.total_byte_size) for group in groups)
        )
        batches, size = [], 0
        for batch in file.iter_batches(1024):  # Dictionaries expand beyond what the metadata says.
            batches.append(batch)
            size += batch.nbytes
            _limits.check_expansion(path, size)
        table = pa.Table.from_batches(batches, file.schema_arrow)
        table.validate(full=True)
        if table.num_rows == 0 or table.num_columns == 0:
            raise FormatError(f"{path} holds no rows")
        columns = [
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
            for column in table.columns
        ]
        return Table(path, table.column_names, columns, True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FormatError(f"{path} is not a readable Parquet file: {error}") from None


def _too_deep(line: str) -> bool:
    if line.count("[") + line.count("{") <= _limits.NESTING:
        return False
    codes = np.frombuffer(_STRING.sub("", line).encode(errors="replace"), np.uint8) | 32  # Folds [] onto {}.
    return bool(
        np.cumsum((codes == ord("{")).astype(np.int8) - (codes == ord("}")), dtype=np.int32).max(initial=0)
        > _limits.NESTING
    )


def _json_records(path: Path, encoding: str | None) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in numbered_lines(path, encoding, marking=True):
        if not line.strip():
            continue
        if _too_deep(line):
            raise at_line(path, number, f"it nests deeper than the limit of {_limits.NESTING}")
        try:
            # Numbers stay as written, so that ids keep their digits.
            record = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
        except ValueError as error:
            raise at_line(path, number, f"not one JSON value ({error}); JSON Lines has one record a line") from None
        yield number, record if isinstance(record, dict) else {"value": record}


def _cell(value: Any, is_list: bool) -> Any:
    if value is None or isinstance(value, list) != is_list:
        return None
    if is_list:
        return [item if isinstance(item, str) else str(item) for item in value]
    return (value if isinstance(value, str) else json.dumps(value)).encode(errors="backslashreplace").decode()


def read_json_lines(path: Path, encoding: str | None) -> Table:
    """The first record's keys are the columns."""
    records = _json_records(path, encoding)
    first = next(records, None)
    if first is None or not first[1]:
        raise FormatError(f"{path} holds no records")
    lists = {name: isinstance(value, list) for name, value in first[1].items()}
    numbers, chunks, records = [], [], itertools.chain([first], records)
    while batch := list(itertools.islice(records, 512)):
        for number, record in batch:
            if 2 * len(record) < len(lists) - 16:
                raise at_line(path, number, f"it has {len(record)} keys, where the first record has {len(lists)}")
        numbers += [number for number, _ in batch]
        try:
            chunks.append(
                [
                    pa.array(
                        [_cell(record.get(name), is_list) for _, record in batch],
                        pa.list_(pa.string()) if is_list else pa.string(),
                    )
                    for name, is_list in lists.items()
                ]
            )
        except UnicodeError as error:
            raise at_line(
                path, batch[0][0], f"a list here or below holds {shown(error.args[1])}, which is no number"
            ) from None
    columns = [pa.chunked_array(column) for column in zip(*chunks, strict=True)]
    return Table(path, list(lists), columns, True, np.array(numbers), ".")
