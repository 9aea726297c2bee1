"""Line up the files of one pool: by id where they have ids, else by position."""

import re
from typing import Any

import numpy as np

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.io._columns import is_shuffled_range
from gist_select.io._data import Field
from gist_select.io._text import shown


def positions(ids: list[str], source: str) -> dict[str, int]:
    places: dict[str, int] = {}
    for row, name in enumerate(ids):
        if places.setdefault(name, row) != row:
            raise FormatError(f"{source} repeats the id {shown(name)}, in rows {places[name]} and {row}")
    return places


def pool_ids(embeddings: Field, ids: Field | None, others: list[Field]) -> list[str] | None:
    """The id of each row of the embeddings. Without ids of their own, the first file that has some lends them."""
    lender = next((field for field in (embeddings, *others) if field.ids is not None), None)
    if ids is not None:
        names, source = ids.values, ids.source
        _require_rows(ids, embeddings)
        if embeddings.ids is not None and embeddings.ids != names:
            raise FormatError(
                f"{embeddings.source} has ids of its own, which differ from {source}: drop one, or set id_column=none"
            )
    elif lender is None or lender.ids is None:
        return None
    else:
        names, source = lender.ids, lender.source
        if lender is not embeddings:
            _require_rows(lender, embeddings)
            if is_shuffled_range(names):
                raise FormatError(
                    f"{source} numbers its rows out of order, and {embeddings.source} has no ids to join them by:"
                    " give the embeddings' ids as data.ids, or set id_column=none to go by position"
                )
            log.warning("%s has no ids, so its rows are taken to be in the order of %s", embeddings.source, source)
    positions(names, source)
    return list(names)


def _require_rows(field: Field, embeddings: Field) -> None:
    found, rows = len(field.values), len(embeddings.values)
    if found != rows:
        hint = "; if a first line was misjudged, set the option header" if abs(found - rows) == 1 else ""
        raise FormatError(f"{field.source} has {found} rows, but {embeddings.source} has {rows}{hint}")


def aligned(field: Field, embeddings: Field, ids: list[str] | None) -> Any:
    """The field's values in the order of the embeddings."""
    if field.ids is None or ids is None or field.ids == ids:
        _require_rows(field, embeddings)
        return field.values
    places = positions(field.ids, field.source)
    for name in ids:
        if name not in places:
            raise FormatError(f"{field.source} lacks the id {shown(name)}; its ids look like {shown(field.ids[0])}")
    if len(places) > len(ids):
        known = set(ids)
        extra = next(name for name in places if name not in known)
        raise FormatError(f"{field.source} has the id {shown(extra)}, which {embeddings.source} lacks")
    order = [places[name] for name in ids]
    return [field.values[row] for row in order] if isinstance(field.values, list) else field.values[np.array(order)]


def preselected_rows(field: Field, ids: list[str] | None, by: str | None, rows: Array | None) -> Array:
    """Positions in the pool from a mask, row numbers or ids. `rows` numbers the pool, if it skips some."""
    if not isinstance(field.values, list):
        return np.asarray(field.values if rows is None or len(field.values) <= rows[-1] else field.values[rows])
    cells = field.values
    numbers = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", cell) for cell in cells)
    places = positions(ids or [], "the pool")
    by = by or {"ids": "id" if ids or not numbers else "index", "index": "index"}.get(field.columns[0])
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
