"""Decide which column of a table is what: a key decides, else a name, else being the only candidate."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data._field import Key
from gist_select.data._names import MATRICES, NUMBERS, is_cost, is_group, is_prediction, is_prose, plain_name, stem
from gist_select.data._table import INTEGER, Table
from gist_select.data.formats._arrays import ArrayTable
from gist_select.spaces._source import spans

FLAGS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}
ENCODE = "data.encode_table=true scales numbers, encodes categories and fills gaps"


def named_columns(table: Table, key: Any, option: str) -> list[int]:
    """Find columns by name, pattern ("e*"), position from 0, range of positions ("1:"), or a list of those."""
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
        found = "several candidates" if columns else "no candidate"
        raise FormatError(
            f"{table.path} has {found} for the {role}: name one with {option}"
            f" ({'they are' if columns else 'it has'} {table.listed(columns or None)})"
        )
    return columns[0]


def value_columns(table: Table, role: str, key: Any, given_id: Any) -> list[int]:
    """Choose the column that holds the role's values; for a matrix, possibly a column for each feature."""
    option, roles = f"{role}_key", table.roles
    if key is not None:
        columns = named_columns(table, key, option)
        if role == "labels" and len(columns) > 1 and all(_holds_flags(table, column) for column in columns):
            return columns
        if role not in MATRICES:
            return [only(table, columns, role, option)]
        lists = [column for column in columns if table.kind(column) == "list"]
        return [only(table, lists, role, option)] if lists else columns
    if role in MATRICES:
        return _features(table, role, given_id)
    if len(roles) == 1 and (roles[0] not in ("ids", "index") or role in ("ids", "preselected")):
        return [0]
    if role == "preselected":
        if table.names[:3] == ["rank", "index", "id"]:  # A run's own selection.csv, whose ids may be escaped.
            return [1]
        likeliest = (None, "ids") if isinstance(table, ArrayTable) else ("ids", None)
        by_role = (_scalars(table, _having(table, wanted)) for wanted in (role, *likeliest, "index"))
        return [only(table, next(filter(None, by_role), []), "preselected rows", option)]
    if role == "ids" and (column := id_column(table, given_id, [])) is not None:
        return [column]
    # A column with the role's name is taken even if its cells are bad: that is an error, not a reason to guess.
    kinds = ("number",) if role in NUMBERS else ("number", "text")
    fits = {"costs": is_cost, "groups": is_group}.get(role)
    named = [column for column, name in enumerate(table.names) if fits(name)] if fits else _having(table, role)
    columns = [column for column in named if table.kind(column) in kinds] or named
    if role == "labels":
        columns = given_labels(table, columns, table.head)
    if not columns:
        spoken_for = id_column(table, given_id, [])
        columns = [column for column in _having(table, None) if table.kind(column) in kinds and column != spoken_for]
    return [only(table, columns, role, option)]


def _holds_flags(table: Table, column: int) -> bool:
    return all(str(cell).lower() in FLAGS for cell in table.head(column))


def given_labels(table: Table, named: list[int], first_cells: Callable[[int], list[Any]]) -> list[int]:
    """List the candidates for the labels. Predictions count only if no other column has the same classes."""
    if given := [column for column in named if not is_prediction(table.names[column])]:
        return given
    classes = {str(cell) for column in named for cell in first_cells(column)}
    others = (column for column in _having(table, None) if classes and not is_prediction(table.names[column]))
    found = ((column, {str(cell) for cell in first_cells(column)}) for column in others)
    return named + [column for column, cells in found if 2 * len(cells & classes) > max(len(cells), len(classes))]


def _having(table: Table, *roles: str | None) -> list[int]:
    return [column for column, role in enumerate(table.roles) if role in roles]


def _scalars(table: Table, columns: list[int]) -> list[int]:
    return [column for column in columns if table.kind(column) in ("number", "text")]


def _features(table: Table, role: str, given_id: Any) -> list[int]:
    option = f"{role}_key"
    if isinstance(table, ArrayTable) and len(table.names) == 1:
        return [0]
    spoken_for = None if given_id is None else id_column(table, given_id, [])
    columns = [c for c in _having(table, role, None) if c != spoken_for and table.names[c] not in table.partitioned_by]
    named = [column for column in columns if table.roles[column]]
    if named and role == "logits":
        beside = [column for column in columns if column not in named and table.kind(column) == "number"]
        if len(beside) > 1 and [plain_name(table.names[column]) for column in named] == ["prob"]:
            only(table, named + beside, role, option)  # It may be the largest of the classes' probabilities.
        columns = named
    kinds = {column: table.kind(column) for column in columns}
    if isinstance(table, ArrayTable):
        arrays = [column for column in columns if kinds[column] != "text"]
        matrices = [column for column in arrays if len(table.arrays[column].shape) == 2]
        deeper = [column for column in arrays if kinds[column] == "list" or role == "logits"]
        claimed = [column for column in arrays if column in named]
        if len(claimed) == 1 and "_" in table.names[claimed[0]]:  # Such as class_embeddings, which has other rows.
            claimed += [column for column in matrices if table.rows(column) > table.rows(claimed[0])]
        return [only(table, claimed or matrices or deeper, role, option)]
    families = Counter(stem(table.names[column]) for column in columns if kinds[column] == "number")
    family = max((members for name, members in families.items() if name is not None and table.named), default=0)
    lists = [column for column in columns if kinds[column] == "list"]
    unread = [column for column in columns if kinds[column] in ("text", "other")]
    claimed = [column for column in named if column in lists] or [
        column for column in named if column in unread and family < 2 and _may_hold_numbers(table, column, bool(lists))
    ]
    if claimed or lists:
        column = only(table, claimed or lists, role, option)
        numbered = [other for other in columns if kinds[other] == "number" and stem(table.names[other]) is not None]
        if not claimed and len(numbered) > 1 and next(table.vectors(column))[0].size <= len(numbered):
            only(table, [column, *numbered], role, option)
        if not claimed and unread and all(INTEGER.fullmatch(str(item)) for item in table.head(column)):
            log.warning(
                "%s: the %s are the whole numbers in %s, which may be tokens", table.path, role, table.title(column)
            )
        return [column]
    # A column of a numbered family is a feature even if its cells are bad: that is an error, not a skip.
    numbers = [
        column
        for column in columns
        if kinds[column] == "number"
        or (table.named and stem(table.names[column]) is not None and families[stem(table.names[column])])
    ]
    if not numbers:
        raise FormatError(
            f"{table.path} has no numeric columns for the {role} (it has {table.listed()});"
            f" see the options delimiter and {option}" + (f". {ENCODE}" if role == "embeddings" else "")
        )
    if len(numbers) == 1 and numbers != named:
        names = id_column(table, given_id, numbers)
        rivals = [c for c in unread if c != names or is_prose(table.names[c], table.head(c))]
        only(table, numbers + rivals, role, option)
    elif family < 2:
        # Beside height and age, a weight may be a feature.
        measures = [c for c in _having(table, "scores") if plain_name(table.names[c]) not in ("score", "scores")]
        if doubtful := measures + [column for column in unread if kinds[column] == "other"]:
            taken, left = table.listed(numbers), table.listed(doubtful)
            log.warning("%s: the %s are %s, and %s is not read; see %s", table.path, role, taken, left, option)
        names = id_column(table, given_id, numbers)
        if role == "embeddings" and (texts := [c for c in unread if kinds[c] == "text" and c != names]):
            log.warning("%s: the text in %s is not read; %s", table.path, table.listed(texts), ENCODE)
    return numbers


def _may_hold_numbers(table: Table, column: int, beside_vectors: bool) -> bool:
    if table.kind(column) == "other":
        return True
    described = beside_vectors and plain_name(table.names[column]).endswith("features")  # Such as those of a product.
    return not described and any(re.search(r"\d", str(cell)) for cell in table.head(column))


def refuse_odd_features(table: Table, columns: list[int], values: Array, role: str) -> None:
    """Refuse a guessed feature that stands out by name, by being whole numbers, or by counting the rows."""
    varied, whole, counting = np.zeros(len(columns), bool), np.ones(len(columns), bool), np.ones(len(columns), bool)
    for span in spans(len(values), 2**18 // len(columns)):
        varied |= (values[span] != values[0]).any(0)
        whole &= (values[span] == values[span].round()).all(0)
        counting &= (values[span] - values[0] == np.arange(span.start, span.stop)[:, None]).all(0)
    stems = [stem(table.names[column]) if table.named else None for column in columns]
    family, members = Counter(stems).most_common(1)[0]
    is_family = members > 1 and family is not None
    odd = np.array([is_family and other != family for other in stems]) & varied
    if not odd.any() and not (is_family and family):
        odd = whole & varied & ((whole & varied).sum() < varied.sum())
        if not table.named or family == "":
            odd[2:-1] = False
        odd |= counting & (len(values) > 3 and len(columns) > 1)
    if odd.any():
        rest = list(itertools.compress(columns, ~odd))
        example = f"'{rest[0]}:{rest[-1] + 1}'" if rest else "'0:'"
        raise FormatError(
            f"{table.path}: column {table.listed(itertools.compress(columns, odd))} may be an id, a label or an index,"
            f" not a feature. Say which columns are features with {role}_key, such as {example} (positions)"
            " or a pattern of names"
        )


def id_column(table: Table, given: Any, taken: list[int]) -> int | None:
    """Choose a column named as ids, else a saved index or leading column of text, else row numbers out of order."""
    arrays = isinstance(table, ArrayTable)
    if given == "none" or (given is not None and (given not in table.names if arrays else len(table.names) == 1)):
        return None  # Or the option is meant for the other files of the job.
    if given is not None:
        return only(table, named_columns(table, given, "id_column"), "ids", "the option id_column")
    free = [c for c in range(len(table.names)) if c not in taken and table.names[c] not in table.partitioned_by]
    named = _scalars(table, [column for column in free if table.roles[column] == "ids"])
    exact = [column for column in named if plain_name(table.names[column]) in ("id", "ids")]
    fitting = [c for c in named if (not taken or table.rows(c) == table.rows(taken[0])) and _varies(table, c)]
    if exact or fitting:
        return only(table, exact or fitting, "ids", "the option id_column")
    indexes = [
        column for column in free if table.roles[column] == "index" and "rank" not in plain_name(table.names[column])
    ]
    leading = next(([column] for column, role in enumerate(table.roles) if role != "index"), [])
    for column in [] if arrays else indexes + [c for c in leading if c in free and table.roles[c] is None]:
        if table.kind(column) == "text" and _varies(table, column):
            return column
    shuffled = indexes[:1] == [0] and not arrays and Key("", "", "index", lambda: table.cells(0)).shuffled
    return 0 if shuffled else None


def _varies(table: Table, column: int) -> bool:
    """Tell whether most cells differ, as ids do even with a few repeats."""
    return 2 * len(Key("", "", None, lambda: table.cells(column)).places) > table.rows(column)
