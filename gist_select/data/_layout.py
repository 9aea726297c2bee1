"""Which column is what, and which row is which. Every format comes here as a `Table`.

Columns: a key decides, else a name, else being the only candidate. Rows: files that share a column of distinct
values are joined by it, and the others go by position unless something shows that they are in another order.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data._field import Field, Key, Pair
from gist_select.data._names import MATRICES, NUMBERS, is_cost, is_group, is_prediction, is_prose, plain_name, stem
from gist_select.data._table import INTEGER, Table
from gist_select.data._text import shown
from gist_select.data.formats._arrays import ArrayTable
from gist_select.spaces._source import spans

MATCHES = ("auto", "position", "row_number")
_BY_POSITION = "data.match_by=position if the files are in the same order"
FLAGS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}
ENCODE = "data.encode_table=true scales numbers, encodes categories and fills gaps"
_CHANCE_ROWS = 8  # So few rows may be sorted, or hold each row's number, by chance.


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
        found = "several candidates" if columns else "no candidate"
        raise FormatError(
            f"{table.path} has {found} for the {role}: name one with {option}"
            f" ({'they are' if columns else 'it has'} {table.listed(columns or None)})"
        )
    return columns[0]


def value_columns(table: Table, role: str, key: Any, given_id: Any) -> list[int]:
    """The column that holds the role's values; for a matrix, possibly a column for each feature."""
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
    """The candidates for the labels. Predictions count only alone: any column with the same classes is their rival."""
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
    """Of guessed features, none may stand out by name, by being whole numbers, or by counting the rows."""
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
    """A column named as ids, else a saved index or leading column of text, else row numbers out of order."""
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
    """Whether most cells differ, as ids do even with a few repeats."""
    return 2 * len(Key("", "", None, lambda: table.cells(column)).places) > table.rows(column)


def line_up(pool: Field, others: list[Field], by: str) -> tuple[list[str] | None, dict[str, Any], dict[str, str]]:
    """The ids of the pool's rows, and for each other field its values in that order and how they were matched."""
    ids, values, matches, known = pool.ids if pool.has_ids else None, {}, {}, list(pool.keys)
    if ids is not None:
        _positions(ids, pool.source)
    for field in others:
        order, matches[field.role] = _match(field, pool, known, by)
        values[field.role] = _reordered(field.values, order)
        assumed = matches[field.role] == "by position" and field.role != "ids"
        known += [key.reordered(order, assumed) for key in field.keys]
        if field.role == "ids":
            if ids is not None and ids != values["ids"] and not pool.keys[0].prose:
                raise FormatError(
                    f"{pool.source} has ids of its own, which differ from {field.source}:"
                    " drop one, or set id_column=none"
                )
            ids = list(_positions(values["ids"], field.source))
        elif ids is None and field.has_ids and len(field.values) == len(pool.values):
            ids = list(_positions(_reordered(field.ids, order), field.source))
    return ids, values, matches


def _reordered(values: Any, order: Array | None) -> Any:
    if order is None:
        return values
    return [values[row] if row >= 0 else None for row in order.tolist()] if isinstance(values, list) else values[order]


def _positions(ids: list[Any], source: str) -> dict[str, int]:
    places: dict[str, int] = {}
    for row, name in enumerate(ids):
        if places.setdefault(name, row) != row:
            raise FormatError(
                f"{source} repeats the id {shown(name)}, in rows {places[name]} and {row};"
                " if these are no ids, name others or none with the option id_column"
            )
    return places


def _match(field: Field, pool: Field, known: list[Key], by: str) -> tuple[Array | None, str]:
    """The field's row for each row of the pool (-1 if it has none), or None to keep its order."""
    same_file = bool(pool.tables) and field.paths == pool.paths
    if same_file or by == "position" or field.given_id == "none":
        _require_rows(field, pool)
        return None, "from the same file" if same_file else "by position"
    if joined := _joined(field, known):
        return joined
    partial = field.role == "labels" and len(field.values) < len(pool.values)
    if by == "row_number" or partial:
        roles = ("index", "ids", None) if by == "row_number" else ("index",)
        for key in field.keys:
            if key.role in roles and key.numbers_rows(len(pool.values)) and (key.role or key.shuffled):
                return _order(field, key, key.counter(pool)), f"by the row numbers in {key.title}"
        for key in pool.keys:
            if by == "row_number" and key.role in ("index", "ids") and key.shuffled:
                return _order(field, key.counter(field), key), f"by the row numbers in {key.title} of {pool.source}"
    _require_rows(field, pool)
    if field.role != "ids":  # Naming a file of ids says that they are in the pool's order.
        _doubt_position(field, pool)
    return None, "by position"


def _pairs(field: Field, known: list[Key]) -> Iterator[tuple[Key, Key]]:
    """Columns of two files that may name the same rows, the likeliest first."""
    by_name: dict[str, list[Key]] = {}
    for key in known:
        by_name.setdefault(key.plain, []).append(key)
    own, theirs = ([key for key in keys if key.role in ("ids", "index")] for keys in (field.keys, known))
    yield from ((mine, other) for mine in own for other in theirs if mine.role == other.role == "ids")
    yield from ((mine, other) for mine in field.keys if mine.plain for other in by_name.get(mine.plain, ()))
    yield from itertools.product(own, theirs)
    yield from ((mine, other) for mine in field.keys if mine.may_name_rows for other in known if other.may_name_rows)


def _joined(field: Field, known: list[Key]) -> tuple[Array | None, str] | None:
    """The first pair of columns that names the same rows decides. Ids that only count the rows are the last resort."""
    counted, doubt = None, None
    for mine, theirs in _pairs(field, known):
        if mine.fresh or theirs.fresh:
            continue
        pair, files = Pair(mine, theirs), f"{field.source} and {theirs.source}"
        if mine.cells == theirs.cells:
            if mine.unique and not mine.counts and not theirs.assumed:
                return None, pair.title
            counted = counted or (pair if pair.declared and mine.unique else None)
        elif _name_same_rows(pair):
            if theirs.assumed and not theirs.ascending:
                raise FormatError(
                    f"{files} differ in the order of {mine.title}, and the embeddings have no ids to tell which is"
                    " theirs: give those as data.ids"
                )
            if counted is None:
                return _order(field, mine, theirs), pair.title
            if pair.alike:
                raise FormatError(
                    f"{files} agree in the order of {counted.mine.title}, but differ in the order of {mine.title}:"
                    " name the ids with data.id_column"
                )
        elif pair.declared:
            doubt = doubt or _lacks(mine, theirs)
        elif pair.alike and _is_rearranged(pair):
            doubt = doubt or FormatError(
                f"{files} hold the same {mine.title} in another order, and it does not tell the rows apart:"
                f" give both an id column, or set {_BY_POSITION}"
            )
    if doubt:
        raise doubt
    return None if counted is None else (None, counted.title)


def _name_same_rows(pair: Pair) -> bool:
    """Whether two columns that differ share more values than chance explains, and in other places."""
    mine, theirs = pair.mine, pair.theirs
    if pair.declared:
        return pair.share > 0.5
    if "values" in (mine.role, theirs.role) or not (mine.unique or theirs.unique):
        return False
    if pair.share <= (0.5 if pair.alike else 0.9):
        return False
    if not pair.alike:
        # Any two ways to number the rows share their values. An index and ids that count from 0 mean the same.
        index, ids = (mine, theirs) if mine.role == "index" else (theirs, mine)
        same = (index.role, ids.role) == ("index", "ids") and ids.counts and ids.cells[0] == "0"
        numbering = mine.dense or theirs.dense or mine.numbers_rows(len(theirs.cells))
        if not (mine.unique and theirs.unique) or (numbering and not same):
            return False
    if len(mine.cells) != len(theirs.cells):
        return True
    return pair.in_place < pair.shared and not (pair.share < 1 and (mine.counts or theirs.counts))


def _is_rearranged(pair: Pair) -> bool:
    """For columns that join nothing: the same cells, or nearly the same varied ones, and few in the same row."""
    varied = 2 * len(pair.mine.places) > len(pair.mine.cells) == len(pair.theirs.cells)
    moved = varied and pair.share > 0.9 and 2 * pair.in_place < pair.shared and not pair.mine.unique
    # A reader may have taken 007 for a number on the way.
    mine, theirs = ([cell and cell.lstrip("0").lower() for cell in key.cells] for key in (pair.mine, pair.theirs))
    return moved or (mine != theirs and Counter(mine) == Counter(theirs))


def _lacks(mine: Key, theirs: Key) -> FormatError:
    name = next((name for name in theirs.cells if name not in mine.places), theirs.cells[0])
    return FormatError(
        f"{mine.source} lacks the id {shown(name)} of {theirs.source}; its column {mine.title}"
        f" starts with {shown(mine.cells[0])}. See the option id_column"
    )


def _order(field: Field, mine: Key, theirs: Key) -> Array:
    places, wanted = _positions(mine.cells, mine.source), _positions(theirs.cells, theirs.source)
    order = np.array([places.get(name, -1) for name in theirs.cells])
    if order.min() < 0 and field.role != "labels":
        raise _lacks(mine, theirs)
    for extra in itertools.islice((name for name in places if name not in wanted), 1):
        raise FormatError(f"{mine.source} has the id {shown(extra)}, which {theirs.source} lacks")
    if order.min() < 0:
        log.warning("%s does not mention %d of the rows: they have no label", field.source, (order < 0).sum())
    return order


def _require_rows(field: Field, pool: Field) -> None:
    found, rows = len(field.values), len(pool.values)
    if found != rows:
        hint = "; if a first line was misjudged, set the option header" if abs(found - rows) == 1 else ""
        hint = "; a stack has the shape (passes, rows, classes)" if getattr(field.values, "ndim", 1) > 2 else hint
        raise FormatError(f"{field.source} has {found} rows, but {pool.source} has {rows}{hint}")


def _doubt_position(field: Field, pool: Field) -> None:
    """Refuses what points to another order, and warns of what only might."""
    steps = np.diff(field.values.astype(float)) if field.role == "scores" else np.zeros(0)
    is_sorted = np.count_nonzero(steps) > _CHANCE_ROWS and ((steps >= 0).all() or (steps <= 0).all())
    own = [
        key
        for key in field.keys
        if key.role in ("ids", "index") or (key.may_name_rows and len(field.values) > _CHANCE_ROWS)
    ]
    for key in own:
        if key.shuffled:
            raise FormatError(
                f"{key.source} numbers its rows out of order in {key.title}, and {pool.source} has no ids to join"
                f" them by: set data.match_by=row_number if these are its row numbers, or {_BY_POSITION}"
            )
    unordered = [key for key in own if key.unique and not key.ascending]
    if is_sorted and unordered:
        raise FormatError(
            f"{field.source} is in the order of its scores, and {pool.source} has nothing to join {unordered[0].title}"
            f" with: give the embeddings' ids as data.ids, or set {_BY_POSITION}"
        )
    for one, other in ((field, pool), (pool, field)):
        if one.unread_ids and (other.has_ids or other.unread_ids):
            raise FormatError(
                f"{one.source} cannot be joined with {other.source}, because {one.unread_ids} holds Python objects:"
                f" save the ids with dtype=str, or set {_BY_POSITION}"
            )
    if field.grouping != pool.grouping:
        parted, other = (field, pool) if field.grouping else (pool, field)
        raise FormatError(
            f"{parted.source} is partitioned, which changes the order of rows, and shares no ids with {other.source}:"
            f" give both an id column, or set {_BY_POSITION}"
        )
    if is_sorted:
        log.warning("%s is sorted: its rows are matched by position all the same", field.source)
    elif any(key.role == "index" and key.shuffled for key in pool.keys):  # Most likely scored after the shuffle.
        log.warning(
            "%s numbers its rows out of order, and %s has no ids, so rows go by position. If it is in the order of"
            " those numbers, set data.match_by=row_number",
            pool.source,
            field.source,
        )
    elif (
        any(not key.prose for key in unordered)
        or (field.has_ids and not field.keys[0].prose)
        or any(key.role == "index" and key.scrambled for key in (*own, *pool.keys))
    ):
        log.warning(
            "%s shares no ids with %s, so their rows are taken to be in the same order", pool.source, field.source
        )
    elif any(key.role == "ids" and key.shuffled for key in pool.keys) or (pool.partitioned and not field.partitioned):
        log.warning("%s has no ids, so its rows are taken to be in the order of %s", field.source, pool.source)


def preselected_rows(field: Field, ids: list[str] | None, by: str | None, rows: Array | None) -> Array:
    """Positions in the pool from a mask, row numbers or ids. `rows` numbers the pool, if it skips some."""
    if not isinstance(field.values, list):
        return np.asarray(field.values if rows is None or len(field.values) <= rows[-1] else field.values[rows])
    cells = field.values
    numbers = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", cell) for cell in cells)
    places = _positions(ids or [], "the pool")
    meaning = "index" if field.paths[0].name == "indices.npy" else field.tables[0].roles[field.columns[0]]
    by = by or {"ids": "id" if ids or not numbers else "index", "index": "index"}.get(meaning or "")
    if by is None and numbers and any(cell in places and places[cell] != int(cell) for cell in cells):
        raise FormatError(f"{field.source} may hold row numbers or ids: set data.preselected_by to index or id")
    if by == "index" or (by is None and numbers):
        if not numbers:
            raise FormatError(f"{field.source} must hold row numbers from 0")
        chosen = np.array(cells, np.int64)
        if rows is not None and not np.isin(chosen, rows).all():
            raise FormatError(f"{field.source} holds row {np.setdiff1d(chosen, rows)[0]}, which is no readable image")
        return chosen if rows is None else np.searchsorted(rows, chosen)
    for cell in cells:
        if cell not in places:
            raise FormatError(
                f"{field.source} holds {shown(cell)}, which is not "
                + ("an id of the pool" if ids else "a row number, and the pool has no ids")
            )
    return np.array([places[cell] for cell in cells], np.int64)
