"""Line up the rows of several files.

Files that share a column of distinct values are joined by it. The others go by position, unless something shows that
they are in another order.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data._field import Field, Key, Pair
from gist_select.data._paths import matching_rows
from gist_select.data._text import shown

MATCHES = ("auto", "position", "row_number")
_BY_POSITION = "data.match_by=position if the files are in the same order"
_CHANCE_ROWS = 8  # So few rows may be sorted, or hold each row's number, by chance.


class FewerRowsError(FormatError):
    """A file has fewer rows than the pool."""


def line_up(pool: Field, others: list[Field], by: str) -> tuple[list[str] | None, dict[str, Any], dict[str, str]]:
    """Return the pool's ids, each other field's values in the pool's order, and how each was matched."""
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
    """Find the field's row for each row of the pool (-1 if it has none), or None to keep its order."""
    same_file = bool(pool.tables) and field.paths == pool.paths
    if same_file or by == "position" or field.given_id == "none":
        _require_rows(field, pool)
        return None, "from the same file" if same_file else "by position"
    if joined := _joined_by_path(field, known) or _joined(field, known):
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
    """Yield columns of two files that may name the same rows, the likeliest first."""
    by_name: dict[str, list[Key]] = {}
    for key in known:
        by_name.setdefault(key.plain, []).append(key)
    own, theirs = ([key for key in keys if key.role in ("ids", "index")] for keys in (field.keys, known))
    yield from ((mine, other) for mine in own for other in theirs if mine.role == other.role == "ids")
    yield from ((mine, other) for mine in field.keys if mine.plain for other in by_name.get(mine.plain, ()))
    yield from itertools.product(own, theirs)
    yield from ((mine, other) for mine in field.keys if mine.may_name_rows for other in known if other.may_name_rows)


def _joined_by_path(field: Field, known: list[Key]) -> tuple[Array | None, str] | None:
    """Join a file that spells the images' names in another way: from another folder, or without their endings."""
    pairs = [Pair(mine, theirs) for mine in field.keys for theirs in known if mine.of_images != theirs.of_images]
    pairs = [
        pair for pair in pairs if all(key.role != "index" and key.may_name_rows for key in (pair.mine, pair.theirs))
    ]
    if any(pair.share > 0.5 for pair in pairs):
        return None
    for pair in sorted(pairs, key=lambda pair: pair.declared):  # A manifest's paths come before its ids.
        images, other = (pair.mine, pair.theirs) if pair.mine.of_images else (pair.theirs, pair.mine)
        rows = matching_rows(list(other.load()), list(images.load()))
        if (rows >= 0).sum() > (0.5 if pair.declared else 0.9) * min(len(rows), len(images.cells)):
            names = [images.cells[row] if row >= 0 else cell for row, cell in zip(rows, other.cells, strict=True)]
            respelled = replace(other, load=names.copy)
            keys = (images, respelled) if images is pair.mine else (respelled, images)
            return _order(field, *keys), f"by the paths in {other.title}"
    return None


def _joined(field: Field, known: list[Key]) -> tuple[Array | None, str] | None:
    """Join by the first pair of columns that names the same rows. Ids that only count the rows are the last resort."""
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
        elif pair.declared and not (_is_among(mine, known) or _is_among(theirs, field.keys)):
            doubt = doubt or _lacks(mine, theirs)
        elif pair.alike and _is_rearranged(pair):
            doubt = doubt or FormatError(
                f"{files} hold the same {mine.title} in another order, and it does not tell the rows apart:"
                f" give both an id column, or set {_BY_POSITION}"
            )
    if doubt:
        raise doubt
    return None if counted is None else (None, counted.title)


def _is_among(key: Key, others: list[Key]) -> bool:
    """Tell whether the other file has this very column too, beside the one that it takes for its ids."""
    return any(other.plain == key.plain and other.cells == key.cells for other in others)


def _name_same_rows(pair: Pair) -> bool:
    """Tell whether two columns that differ share more values than chance explains, and in other places."""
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
    """Tell whether two columns hold the same cells, or nearly the same varied ones, with few in the same row."""
    varied = 2 * len(pair.mine.places) > len(pair.mine.cells) == len(pair.theirs.cells)
    moved = varied and pair.share > 0.9 and 2 * pair.in_place < pair.shared and not pair.mine.unique
    # A reader may have taken 007 for a number on the way.
    mine, theirs = ([cell and cell.lstrip("0").lower() for cell in key.cells] for key in (pair.mine, pair.theirs))
    return moved or (mine != theirs and Counter(mine) == Counter(theirs))


def _lacks(mine: Key, theirs: Key) -> FormatError:
    name = next((name for name in theirs.cells if name not in mine.places), theirs.cells[0])
    return (FewerRowsError if mine.places.keys() < theirs.places.keys() else FormatError)(
        f"{mine.source} lacks the id {shown(name)} of {theirs.source}; its column {mine.title}"
        f" starts with {shown(mine.cells[0])}. See the option id_column"
    )


def _order(field: Field, mine: Key, theirs: Key) -> Array:
    places, wanted = _positions(mine.cells, mine.source), _positions(theirs.cells, theirs.source)
    order = np.array([places.get(name, -1) for name in theirs.cells])
    if order.min() < 0 and field.role != "labels":
        raise _lacks(mine, theirs)
    if extra := [name for name in places if name and name not in wanted]:
        problem = f"{mine.source} has the id {shown(extra[0])}, which {theirs.source} lacks"
        if not field.may_have_more:
            raise FormatError(problem)
        log.warning("%s. %d such rows are left out", problem, len(extra))
    if order.min() < 0:
        log.warning("%s does not mention %d of the rows: they have no label", field.source, (order < 0).sum())
    return order


def _require_rows(field: Field, pool: Field) -> None:
    found, rows = len(field.values), len(pool.values)
    if found != rows:
        hint = "; if a first line was misjudged, set the option header" if abs(found - rows) == 1 else ""
        hint = "; a stack has the shape (passes, rows, classes)" if getattr(field.values, "ndim", 1) > 2 else hint
        raise (FewerRowsError if found < rows else FormatError)(
            f"{field.source} has {found} rows, but {pool.source} has {rows}{hint}"
        )


def _doubt_position(field: Field, pool: Field) -> None:
    """Refuse what points to another order, and warn of what only might."""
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
