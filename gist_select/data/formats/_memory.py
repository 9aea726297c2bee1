"""Lists, data frames and data sets that a program holds, as records like those of a file."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa

from gist_select._classes import is_missing
from gist_select._errors import InputError
from gist_select.data._source import Record, Source

Cells = dict[str, Any]
_BATCH_ROWS = 1024


class MemorySource(Source):
    """Data that a program holds. `cells` yields at least the columns that it is asked for."""

    def __init__(self, data: Any, size: int, names: list[str], cells: Callable[[list[str]], Iterable[Cells]]) -> None:
        super().__init__(f"the {type(data).__name__}", [])
        self._survey, self._cells, self._features = (size, names), cells, getattr(data, "features", None)

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        found = self._cells(self.names if columns is None else columns)
        return (Record(cells, None, "row", number) for number, cells in enumerate(found))

    def class_names(self, column: str) -> list[str] | None:
        feature: Any = self._features.get(column) if isinstance(self._features, Mapping) else None
        return feature.names if hasattr(feature, "int2str") else None


def memory_source(data: Any) -> MemorySource:
    """Read a list, a table or a data set by position, whatever index it has."""
    if hasattr(data, "select_columns") and hasattr(data, "__len__") and not isinstance(data, Mapping):
        return _of_hugging_face(data)
    if hasattr(data, "iloc") and data.ndim == 2:
        if data.columns.has_duplicates:
            raise InputError(f"the table has two columns named {data.columns[data.columns.duplicated()][0]!r}")
        return _of_columns(data, {str(name): data[name] for name in data.columns})
    if hasattr(data, "iter_rows"):  # polars
        return _of_columns(data, data.to_dict())
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _of_columns(data, dict(zip(data.column_names, data.columns, strict=True)))
    if isinstance(data, Mapping):
        if not all(_is_column(values) for values in data.values()) or {"train", "test"} & set(data):
            raise InputError(f"the texts must be one data set, but have the keys {list(data)[:10]}: choose one")
        return _of_columns(data, {str(name): values for name, values in data.items()})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _of_columns(data, {name: data[name] for name in data.dtype.names})
    if isinstance(data, Iterator | ValuesView):
        data = list(data)
    if isinstance(data, bytes) or not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
        raise InputError(
            f"the texts must be a file, a list, a table or a data set with a length, not {type(data).__name__}"
        )
    return _of_items(data)


def _is_column(values: Any) -> bool:
    return isinstance(values, list | tuple | pa.Array | pa.ChunkedArray) or getattr(values, "ndim", 0) == 1


def _values(column: Any) -> Iterable[Any]:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return (
            cell for start in range(0, len(column), _BATCH_ROWS) for cell in column[start:][:_BATCH_ROWS].to_pylist()
        )
    if hasattr(column, "to_list") and not hasattr(column, "iloc"):  # polars would give its lists as series.
        return (cell for start in range(0, len(column), _BATCH_ROWS) for cell in column[start:][:_BATCH_ROWS].to_list())
    return column if hasattr(column, "__iter__") else (column[row] for row in range(len(column)))


def _of_items(data: Any) -> MemorySource:
    first = list(itertools.islice(_values(data), _BATCH_ROWS))
    if first and all(isinstance(item, Real) and not is_missing(item) for item in first):
        raise InputError(f"the texts are all numbers, such as {first[0]}")
    fields = _fields(first)

    def record(item: Any) -> Cells:
        if isinstance(item, Mapping):
            return {str(name): cell for name, cell in item.items()}
        is_row = fields and _is_row(item) and len(item) == len(fields)
        return dict(zip(fields, item, strict=True)) if is_row else {"text": item}

    def rows(_: list[str]) -> Iterator[Cells]:
        return map(record, _values(data))

    return MemorySource(data, len(data), list(dict.fromkeys(name for cells in rows([]) for name in cells)), rows)


def _is_row(item: Any) -> bool:
    """Tell whether an item holds the cells of a row. A list of dicts is a chat."""
    is_list = isinstance(item, tuple | list) or (isinstance(item, np.ndarray) and item.ndim == 1)
    return is_list and len(item) > 0 and not isinstance(item[0], Mapping)


def _fields(items: list[Any]) -> list[str]:
    """Name the columns, if the items are rows of one width. A pair is a text and a label of a few words."""
    rows = [item for item in items if _is_row(item)]
    if len({len(row) for row in rows}) != 1:
        return []
    if names := getattr(rows[0], "_fields", None):
        return list(names)
    is_pair = len(rows[0]) == 2 and not isinstance(rows[0][0], Integral)
    if is_pair and 2 * sum(len(str(row[1]).split()) > 3 for row in rows) <= len(rows):
        return ["text", "label"]
    return [str(place) for place in range(len(rows[0]))]


def _of_columns(data: Any, columns: dict[str, Any]) -> MemorySource:
    if len(lengths := {len(values): name for name, values in columns.items()}) > 1:
        found = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise InputError(f"the columns of the texts differ in their number of rows: {found}")

    def rows(names: list[str]) -> Iterator[Cells]:
        for cells in zip(*(_values(columns[name]) for name in names), strict=True):
            yield dict(zip(names, cells, strict=True))

    return MemorySource(data, max(lengths, default=0), list(columns), rows)


def _of_hugging_face(dataset: Any) -> MemorySource:
    """Read a Hugging Face data set without its format or transform, and without decoding pictures or sound."""
    features, plain = dataset.features, dataset.with_format(None)

    def rows(names: list[str]) -> Iterator[Cells]:
        wanted = [name for name in names if not hasattr(features[name], "decode_example") or _is_json(features[name])]
        for batch in plain.select_columns(wanted).iter(_BATCH_ROWS) if wanted else ():
            yield from (dict(zip(batch, cells, strict=True)) for cells in zip(*batch.values(), strict=True))

    return MemorySource(dataset, len(dataset), list(features), rows)


def _is_json(feature: Any) -> bool:
    return type(feature).__name__ == "Json"
