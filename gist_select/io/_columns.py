"""Which columns of a table hold the features, the scores, the labels and the ids."""

import re
from collections import Counter
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.io._names import role_of, stem
from gist_select.io._table import Table, plain_name


def named_columns(table: Table, key: Any, option: str) -> list[int]:
    """By name, pattern ("e*"), position from 0, range of positions ("1:"), or a list of those."""
    if isinstance(key, list | tuple):
        return [column for part in key for column in named_columns(table, part, option)]
    everything, text = list(range(len(table.names))), str(key)
    found = [column for column in everything if table.names[column] == text]
    found = found or [column for column in everything if fnmatchcase(plain_name(table.names[column]), plain_name(text))]
    if span := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text):
        found = found or everything[slice(*(int(end) if end else None for end in span.groups()))]
    elif isinstance(key, int) and -len(everything) <= key < len(everything):
        found = found or [everything[key]]
    if not found:
        raise FormatError(f"{table.path} has no column {key!r} for {option}; it has {table.listed()}")
    return found


def only(table: Table, columns: list[int], role: str, option: str) -> int:
    if len(columns) != 1:
        found = (
            f"several candidates ({table.listed(columns)})" if columns else f"no candidate (it has {table.listed()})"
        )
        raise FormatError(f"{table.path} has {found} for the {role}: name one with {option}")
    return columns[0]


def roles(table: Table) -> list[str | None]:
    found = [role_of(name) if table.named else None for name in table.names]
    plain = [plain_name(name) for name in table.names]
    return [None if name == "y" and "x" in plain else role for name, role in zip(plain, found, strict=True)]


def id_column(table: Table, given: Any, taken: list[int]) -> int | None:
    """A column named as ids, else a leading column of text, else a saved index that is out of order."""
    if given is not None:
        return None if given == "none" else _given_id(table, given)
    found = roles(table)
    named = [column for column, role in enumerate(found) if role == "ids" and column not in taken]
    if named:
        exact = [column for column in named if plain_name(table.names[column]) in ("id", "ids")]
        return only(table, exact or named, "ids", "the option id_column")
    first = next((column for column, role in enumerate(found) if role != "index" or table.kind(column) == "text"), None)
    if first is not None and first not in taken and found[first] in (None, "index") and table.kind(first) == "text":
        cells = table.columns[first].to_pylist()
        if 2 * len(set(map(str, cells))) > len(cells):
            return first
    if (
        found[0] == "index"
        and 0 not in taken
        and plain_name(table.names[0]) != "rank"
        and is_shuffled_range(table.texts(0))
    ):
        return 0
    return None


def _given_id(table: Table, given: Any) -> int | None:
    if len(table.names) == 1:
        return None  # The option is meant for the other files of the job.
    return only(table, named_columns(table, given, "id_column"), "ids", "the option id_column")


def is_shuffled_range(ids: list[str]) -> bool:
    in_order = [str(row) for row in range(len(ids))]
    return ids != in_order and set(ids) == set(in_order)


def vector_column(table: Table, role: str, key: Any, ids: Any) -> int:
    option = f"{role}_key"
    if key is not None:
        return only(table, named_columns(table, key, option), role, option)
    found = roles(table)
    usable = [
        column
        for column in range(len(found))
        if table.kind(column) in (("number",) if role == "scores" else ("number", "text"))
    ]
    if len(found) == 1 and (role == "ids" or found[0] not in ("ids", "index")):
        return 0
    wanted = [column for column in usable if found[column] == role]
    if role == "ids" and (column := id_column(table, ids, [])) is not None:
        return column
    spoken_for = None if wanted else id_column(table, ids, [])
    return only(
        table, wanted or [column for column in usable if found[column] is None and column != spoken_for], role, option
    )


def feature_columns(table: Table, role: str, key: Any, ids: Any) -> tuple[list[int], Array]:
    """The columns and their matrix: one column of lists, or many of numbers."""
    option, found = f"{role}_key", roles(table)
    if key is not None:
        columns = named_columns(table, key, option)
    else:
        given = [] if ids is None else [id_column(table, ids, [])]
        columns = [column for column, other in enumerate(found) if other in (None, role) and column not in given]
        columns = [column for column in columns if role == "logits" and found[column]] or columns
    lists = [column for column in columns if table.kind(column) == "list"]
    if lists:
        column = only(table, lists, role, option)
        return [column], table.vectors(column)
    if key is not None:
        return columns, table.numbers(columns)
    families = Counter(
        stem(table.names[column]) for column in columns if table.named and table.kind(column) == "number"
    )
    # A column of a numbered family is a feature even if its cells are bad: that is an error, not a skip.
    columns = [
        c
        for c in columns
        if table.kind(c) == "number" or (stem(table.names[c]) is not None and families[stem(table.names[c])])
    ]
    if not columns:
        raise FormatError(
            f"{table.path} has no numeric columns for the {role} (it has {table.listed()});"
            f" see the options delimiter and {option}"
        )
    values = table.numbers(columns)
    if suspects := _suspects(table, columns, values):
        rest = [column for column in columns if column not in suspects]
        example = f"'{rest[0]}:{rest[-1] + 1}'" if rest else "'0:'"
        raise FormatError(
            f"{table.path}: column {table.listed(suspects)} may be an id, a label or an index, not a feature."
            f" Say which columns are features with {option}, such as {example} (positions) or a pattern of names"
        )
    return columns, values


def _suspects(table: Table, columns: list[int], values: Array) -> list[int]:
    """Columns that stand out from the rest by name, by being whole numbers, or by counting the rows."""
    varied = values.min(0) < values.max(0)
    stems = [stem(table.names[column]) if table.named else None for column in columns]
    family, members = Counter(stems).most_common(1)[0]
    if table.named and members > 1 and family is not None:
        odd = np.array([other != family for other in stems]) & varied
        if odd.any() or family:
            return [columns[place] for place in np.flatnonzero(odd)]
    whole = (values % 1 == 0).all(0) & varied
    odd = whole & (whole.sum() < varied.sum())
    if not table.named or family == "":
        odd[2:-1] = False
    if len(values) > 3 and len(columns) > 1:
        odd |= (np.diff(values, axis=0) == 1).all(0)
    return [columns[place] for place in np.flatnonzero(odd)]
