"""One kind of per-row data (embeddings, scores, labels, ...) from a file, or from a folder or glob of shards."""

import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._classes import MISSING, label_text, missing_words
from gist_select._device import DEFAULT_MEMORY, Memory, resolve_memory
from gist_select._errors import FormatError
from gist_select._frames import lopsided_columns
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data import _layout
from gist_select.data._field import Field
from gist_select.data._location import Location
from gist_select.data._names import CATEGORIES, MATRICES, NUMBERS, is_prose, stem
from gist_select.data._source import Source
from gist_select.data._table import INTEGER, NUMBER, ReadOptions, Table, is_text
from gist_select.data._text import shown
from gist_select.data.formats._arrays import OBJECTS, ArrayTable
from gist_select.data.formats._open import open_source
from gist_select.spaces._source import Shards, SparseRows


def read_embeddings(
    path: Location,
    *,
    key: Any = None,
    id_column: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    memory: Memory = None,
) -> tuple[Any, list[str] | None]:
    """Read embeddings that any selector takes, and their ids if the file has some.

    Reads every format that the command line does. Shards of .npy stay on disk, and a sparse matrix stays sparse.
    The options settle what a file leaves ambiguous; errors say which one to set.

    Args:
        path: a file, a folder, a glob or a brace range of shards, or a list of those. Each may be a URL.
        key: the column or array of the embeddings: a name, a pattern, a position, a range such as "1:", or a list.
        id_column: the column of the ids, or "none".
        encoding: of a text file, where it is not UTF-8 or marked.
        delimiter: "comma", "semicolon", "tab", "pipe" or "space".
        decimal: "point" or "comma".
        header: whether the first row names the columns.
        memory: a table's matrix goes to a temporary file if it needs over a quarter of this.
    """
    options = ReadOptions(key, id_column, encoding, delimiter, decimal, header)
    field = read_field(path, "embeddings", options, resolve_memory(memory))
    return field.values.matrix if isinstance(field.values, SparseRows) else field.values, field.ids


def read_field(
    location: Location,
    role: str,
    options: ReadOptions,
    memory: int = DEFAULT_MEMORY,
    scratch: Path | None = None,
    rows: int | None = None,
) -> Field:
    """Read one role's values from a location. Every matrix has its rows first, even a stack of logits.

    `rows` is the pool's size, which tells whether a first line is a header, and whether empty lines are rows.
    """
    source = open_source(location, options, memory, scratch)
    field = _field(source.value_tables(role), source.location, role, options, memory, scratch)
    table, *others = field.tables
    if rows is None or len(field.values) == rows or others or table.lines is None:
        return field
    if role in CATEGORIES and len(table.names) == 1 and len(table.body) == rows:  # Its empty lines have no label.
        found = dict(zip(table.lines.tolist(), field.values, strict=True))
        return replace(field, values=[found.get(line) for line in table.body], given_id="none")
    if len(field.values) == rows + 1 and options.header is None and not table.named and _opens_with_a_name(field):
        return read_field(location, role, replace(options, header=True), memory, scratch)
    return field


def records_field(records: Source) -> Field:
    """Make a field of the records' row numbers, to join with other files. It has ids only where those are certain."""
    tables, given, ids = records.tables, records.options.id_column, None
    try:
        named = _layout.id_column(tables[0], given, [])
        if named is not None and (given is not None or tables[0].roles[named] in ("ids", "index")):
            ids = _column_texts(tables, named)
    except FormatError:
        if given is not None:
            raise
    if ids is None or (given is None and len(set(ids)) < len(ids)):
        ids = named = None
    return Field(records.location, np.arange(len(records)), ids, "records", tables, [], named, given)


def distinct_names(records: Source) -> list[str] | None:
    """Read the first column of texts that is named like ids and tells the rows apart. It may be one of several."""
    first = records.tables[0]
    for column, role in enumerate(first.roles if records.options.id_column is None else ()):
        if role == "ids" and first.kind(column) == "text":
            with suppress(FormatError):
                names = _column_texts(records.tables, column)
                if len(set(names)) == len(names):
                    return names
    return None


def _column_texts(tables: list[Table], column: int, gaps: bool = False) -> list[Any]:
    """Read from all shards what the first has in this column."""
    return [cell for table in tables for cell in table.texts(table.counterparts(tables[0], [column])[0], gaps)]


def records_column(records: Source, role: str, key: Any) -> Field:
    """Read scores, costs or labels that stand in the records themselves."""
    options = replace(records.options, key=key, id_column="none")
    return _field(records.tables, records.location, role, options, DEFAULT_MEMORY, None)


def mixed_columns(records: Source, names: list[str]) -> dict[str, Array]:
    """Read some columns of the records, as `TableEncoding` takes them."""
    first, found = records.tables[0], {}
    for name, column in zip(names, _layout.named_columns(first, names, "embeddings_key"), strict=True):
        parts = [(table, table.counterparts(first, [column])) for table in records.tables]
        if first.kind(column) not in ("number", "text"):
            raise FormatError(f"{first.path}: column {first.title(column)} must hold one value a row, to be encoded")
        # Codes such as 12 and 12b are categories.
        if first.kind(column) == "number" and not (is_text(first.types[column]) and _has_words(first.head(column))):
            blocks = [block for table, own in parts for block in table.numbers(own, gaps=True)]
            found[name] = np.concatenate(blocks, dtype=np.float64)[:, 0]
        else:
            found[name] = np.array([cell or "" for table, (own,) in parts for cell in table.cells(own)], object)
    return found


def _has_words(cells: list[str]) -> bool:
    return 20 * sum(not NUMBER.fullmatch(cell) for cell in cells) > len(cells)


def _opens_with_a_name(field: Field) -> bool:
    """Tell whether the first cell is the 0 that pandas writes above a Series, or the only label that occurs once."""
    first, *rest = field.tables[0].head(field.columns[0]) or [""]
    if field.role in CATEGORIES and not NUMBER.fullmatch(first):
        return [label for label, count in Counter(field.values).items() if count == 1] == [first]
    alone = len(field.tables[0].names) == 1 and field.role != "preselected"
    return alone and first == "0" and not any(map(INTEGER.fullmatch, rest))


def _field(
    tables: list[Table], location: str, role: str, options: ReadOptions, memory: int, scratch: Path | None
) -> Field:
    """Read the role's values and ids from all shards, by the columns chosen in the first."""
    first, source = tables[0], location if len(tables) > 1 else str(tables[0].path)
    columns = _layout.value_columns(first, role, options.key, options.id_column)
    parts = [(table, table.counterparts(first, columns)) for table in tables]
    for table in tables[1:]:
        if _outline(table, len(columns) > 1) != _outline(first, len(columns) > 1):
            raise table.differs_from(first)
    named = None if role in ("ids", "preselected") else _layout.id_column(first, options.id_column, columns)
    values: Any
    if role in (*MATRICES, *NUMBERS):
        values = _numbers(parts, role, options.key is None, memory, scratch)
    else:
        values = _texts(parts, role)
    ids = unread = None
    if named is not None:
        prose = options.id_column is None and is_prose(first.names[named], first.head(named))
        ids = _column_texts(tables, named, gaps=prose)
        if len(ids) != len(values):
            raise FormatError(f"{source} has {len(ids)} {first.names[named]} for {len(values)} rows of the {role}")
        ids, named = (None, None) if None in ids else (ids, named)
    elif isinstance(first, ArrayTable):
        for name, other, array in zip(first.names, first.roles, first.arrays, strict=True):
            if other == "ids" and array.dtype.hasobject:
                log.warning("%s is read without ids: %s %s", source, name, OBJECTS)
                unread = name
    return Field(source, values, ids, role, tables, columns, named, options.id_column, unread)


def _outline(table: Table, wide: bool) -> set[str]:
    """Return the names that all shards must share: those of ids, and of numbered features."""
    named = zip(table.names, table.roles, strict=True)
    return {name.lower() for name, role in named if role == "ids" or (wide and stem(name) is not None)}


def _texts(parts: list[tuple[Table, list[int]]], role: str) -> Any:
    cells: list[Any] = []
    for table, (column, *others) in parts:
        if role == "labels" and (others or table.kind(column) == "list" or table.is_listing(column)):
            cells += _label_lists(table, [column, *others])
            continue
        if isinstance(table, ArrayTable) and table.array(column).dtype == bool and role == "preselected":
            return np.concatenate(
                [other.array(place).ravel() for other, (place,) in parts if isinstance(other, ArrayTable)]
            )
        if table.kind(column) not in ("number", "text"):
            raise FormatError(f"{table.path} must hold one value a row for the {role}, unlike {table.title(column)}")
        cells += table.texts(column, gaps=role in CATEGORIES)
    return _labels(cells, parts[0][0]) if role in CATEGORIES else cells


def _label_lists(table: Table, columns: list[int]) -> list[str | None]:
    """Spell each row's labels as a list, from a column of lists or from a column of 0 and 1 for each label."""
    if len(columns) == 1:
        rows = table.array(columns[0])[:] if isinstance(table, ArrayTable) else table.cells(columns[0])
        return [None if row is None else label_text(row) for row in rows]
    flags = np.empty((table.rows(columns[0]), len(columns)), bool)
    for place, column in enumerate(columns):
        for row, cell in enumerate(table.texts(column)):
            if cell.lower() not in _layout.FLAGS:
                raise table.at(row, column, f"{shown(cell)} is neither 0 nor 1")
            flags[row, place] = _layout.FLAGS[cell.lower()]
    names = np.array([table.names[column] for column in columns])
    return [label_text(names[row]) for row in flags]


def _labels(cells: list[str | None], table: Table) -> list[str | None]:
    spelled = {cell: label_text(cell) for cell in set(cells) if cell is not None}
    words = sorted(label for label in spelled.values() if label.lower() in MISSING)
    if missing_words(spelled.values()) or all(map(NUMBER.fullmatch, spelled.values())):
        spelled = {cell: label for cell, label in spelled.items() if label not in words}
        # pandas writes whole numbers as fractions once one is missing.
        if words or None in cells or len(table.body) > len(cells):
            whole = all(INTEGER.fullmatch(label.removesuffix(".0")) for label in spelled.values())
            spelled = {cell: label.removesuffix(".0") if whole else label for cell, label in spelled.items()}
    elif doubtful := [word for word in words if re.fullmatch(r"#?n/?a|nan|null|none", word.lower())]:
        log.warning("%s: the label %r counts as a class; leave the cell empty for no label", table.path, doubtful[0])
    return [None if cell is None else spelled.get(cell) for cell in cells]


def _numbers(parts: list[tuple[Table, list[int]]], role: str, guessed: bool, memory: int, scratch: Path | None) -> Any:
    first, columns = parts[0]
    if isinstance(first, ArrayTable):
        arrays = [_shaped(_array(table, own, role), table, own, role) for table, own in parts]
        for (table, _), array in zip(parts, arrays, strict=True):
            if array.shape[1:] != arrays[0].shape[1:] or isinstance(array, SparseRows) != isinstance(
                arrays[0], SparseRows
            ):
                raise table.differs_from(first)
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays) if role in NUMBERS else _stacked(arrays)
    in_cells = (
        len(columns) == 1 and first.kind(columns[0]) != "number" and (role not in NUMBERS or first.wraps(columns[0]))
    )

    def blocks() -> Iterator[tuple[Table, Array]]:
        for table, own in parts:
            for block in table.vectors(own[0]) if in_cells else table.numbers(own):
                yield table, _shaped(block, table, own, role)

    dtype = np.result_type(*{table.number_type(own) for table, own in parts})
    may_be_mixed = (
        role == "embeddings"
        and not in_cells
        and first.named
        and not all(stem(first.names[c]) is not None for c in columns)
    )
    try:
        values = _gathered(blocks(), sum(table.rows(own[0]) for table, own in parts), dtype, memory, scratch)
        if guessed and not in_cells and role not in NUMBERS:
            _layout.refuse_odd_features(first, columns, values, role)
    except FormatError as error:
        raise (
            FormatError(f"{error}. For a table of mixed columns, {_layout.ENCODE}") if may_be_mixed else error
        ) from None
    if role == "embeddings" and not in_cells and (large := [columns[place] for place in lopsided_columns(values)]):
        log.warning("%s: the scale of %s decides all distances; %s", first.path, first.listed(large), _layout.ENCODE)
    return values


def _array(table: Any, columns: list[int], role: str) -> Any:
    arrays = [table.array(column) for column in columns]
    if len(arrays) > 1 and len({array.shape for array in arrays}) > 1:
        raise FormatError(f"{table.path}: {table.listed(columns)} differ in length")
    array = np.column_stack(arrays) if len(arrays) > 1 else arrays[0]
    return np.moveaxis(array, 1, 0) if role == "logits" and array.ndim == 3 else array


def _shaped(values: Any, table: Table, columns: list[int], role: str) -> Any:
    """Drop the axes of length one, such as those that pooling leaves."""
    shape, size = values.shape, math.prod(values.shape[1:])
    if values.dtype.kind in "fiub":
        if role in NUMBERS and size == 1:
            return values[:].reshape(-1)
        if role not in NUMBERS and (len(shape) == 2 or (role == "logits" and len(shape) == 3)):
            return values
        if role not in NUMBERS and (size in shape[1:] or (role == "logits" and len(shape) == 1)):
            return values.reshape(shape[0], size)
    wanted = "one number a row" if role in NUMBERS else "a matrix of numbers"
    found = f"{values.dtype} of shape {(table.rows(columns[0]), *shape[1:])} in {shown(table.names[columns[0]])}"
    raise FormatError(f"{table.path} must hold {wanted} for the {role}, not {found}")


def _stacked(arrays: list[Any]) -> Shards | SparseRows:
    if not isinstance(arrays[0], SparseRows):
        return Shards(arrays)
    from scipy.sparse import vstack

    return SparseRows(vstack([array.matrix for array in arrays], "csr"))


def _gathered(blocks: Iterator[tuple[Table, Array]], rows: int, dtype: Any, memory: int, scratch: Path | None) -> Array:
    """Join blocks into one array. Beyond a quarter of the memory, it is mapped from a file that has no name."""
    first, opening = next(blocks)
    shape = (rows, *opening.shape[1:])

    def checked() -> Iterator[Array]:
        yield opening
        for table, block in blocks:
            if block.shape[1:] != shape[1:]:
                raise table.differs_from(first)
            yield block

    if len(shape) == 1 or math.prod(shape) * dtype.itemsize <= memory // 4:
        values, start = np.empty(shape, dtype), 0
        for block in checked():
            values[start : start + len(block)] = block
            start += len(block)
        return values
    if scratch is not None:
        scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=scratch) as file:
        for block in checked():
            file.write(np.ascontiguousarray(block, dtype).data)
        file.flush()
        return np.memmap(file, dtype, "r", shape=shape)
