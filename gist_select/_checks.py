"""Checks of plain arguments. Every error names the argument, the value and the first bad row."""

import math
from collections.abc import Collection
from decimal import ROUND_HALF_UP, Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select._progress import Deadline
from gist_select._typing import Array

NO_ROWS = np.empty(0, np.int64)


def number(value: Any, name: str, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """A finite number from `low` to `high`, ends excluded if `strict`."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and (low < result < high if strict else low <= result <= high):
            return result
    left, right = "()" if strict else "[]"
    interval = f"{left}{low:g}, {high:g}{')' if high == math.inf else right}"
    raise InputError(f"{name} must be a finite number in {interval}, not {value!r}")


def integer(value: Any, name: str, low: int = 0, high: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    raise InputError(f"{name} must be an integer {limits}, not {value!r}")


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value


def deadline(time_limit: float | None) -> Deadline:
    return Deadline(None if time_limit is None else number(time_limit, "time_limit", strict=True))


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(integer(seed, "seed"))


def count_or_share(k: Any) -> int | Decimal:
    """An int is a count; a float in (0, 1] is a share, read as it was written."""
    if not isinstance(k, Real) and getattr(k, "ndim", None) == 0:
        k = k.item()
    if isinstance(k, Integral) and not isinstance(k, bool) and int(k) >= 1:
        return int(k)
    if isinstance(k, float | np.floating) and 0 < k <= 1:
        return Decimal(str(k))
    raise InputError(f"k must be a count (an int of at least 1) or a share (a float in (0, 1]), not {k!r}")


def budget(k: Any, rows: int, candidates: int | None = None) -> int:
    """A share is of all rows, and rounds to nearest."""
    candidates, given = rows if candidates is None else candidates, count_or_share(k)
    count = given if isinstance(given, int) else int((given * rows).to_integral_value(ROUND_HALF_UP))
    if count == 0:
        raise InputError(f"k={k} of {rows} rows rounds to no picks")
    if count > candidates:
        raise InputError(f"k={k} asks for {count} picks, but there are only {candidates} candidates")
    return count


def numeric(values: Any, name: str) -> Array:
    """Also takes a column of vectors, as pandas, polars, Arrow and datasets hold them."""
    try:
        array = to_host(_arrow_column(values))
        if array.dtype == object and array.ndim > 0:
            cells = array[:, 0] if array.shape[1:] == (1,) else array
            array = _stacked(cells) if cells.ndim == 1 and any(map(np.ndim, cells[:99])) else array.astype(np.float64)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        found = type(values).__name__ if array.ndim == 0 else array.dtype
        raise InputError(f"{name} must be an array of real numbers, not {found}")
    return array


def _arrow_column(values: Any) -> Any:
    """A column of `datasets` would otherwise make a Python object of every number."""
    dataset, name = getattr(values, "source", None), getattr(values, "column_name", None)
    if (
        isinstance(name, str)
        and dataset is not None
        and getattr(dataset, "format", {"type": "custom"})["type"] != "custom"
    ):
        return dataset.select_columns(name).with_format("arrow")[:].column(name)
    return values


def _stacked(cells: Array) -> Array:
    vectors = [to_host(cell) for cell in cells]
    for row, found in enumerate(vectors):
        if found.ndim == 0:
            raise ValueError(f"row {row} holds {cells[row]!r}, not a vector")
        if found.shape != vectors[0].shape:
            raise ValueError(f"row {row} has shape {found.shape}, but row 0 has {vectors[0].shape}")
    return np.stack(vectors)


def refuse(bad: Array, values: Array, name: str, rule: str, first_row: int = 0) -> None:
    """Raise for the first true entry of `bad`."""
    if bad.any():
        where = np.unravel_index(int(bad.argmax()), bad.shape)
        column = f", column {where[1]}" if len(where) > 1 else ""
        raise InputError(f"{name} must {rule}, but row {where[0] + first_row}{column} holds {values[where]}")


def vector(values: Any, name: str, rows: int | None = None, *, signed: bool = False) -> Array:
    """A float64 copy of one finite number a row."""
    array = numeric(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must hold one number a row, but has shape {array.shape}")
    same_length(len(array), name, rows)
    array = np.array(array, np.float64)
    refuse(~np.isfinite(array), array, name, "be finite")
    if not signed:
        refuse(array < 0, array, name, "not be negative")
    return array


def same_length(length: int, name: str, rows: int | None) -> None:
    if rows is not None and length != rows:
        raise InputError(f"{name} has {length} entries, but there are {rows} rows")


def row_numbers(values: Any, name: str, rows: int) -> Array:
    """Distinct row numbers, from a sequence, a set, a boolean mask or an earlier Selection."""
    if values is None:
        return NO_ROWS
    if hasattr(values, "guarantee"):
        values = values.indices
    array = numeric(sorted(values) if isinstance(values, set | frozenset) else values, name)
    if array.size == 0:
        return NO_ROWS
    if array.ndim != 1 or array.dtype.kind == "f":
        raise InputError(f"{name} must list integer row numbers, not {array.dtype} of shape {array.shape}")
    if array.dtype == bool:
        same_length(len(array), name, rows)
        return np.flatnonzero(array)
    refuse((array < 0) | (array >= rows), array, name, f"hold row numbers from 0 to {rows - 1}")
    repeated = np.ones(len(array), bool)
    repeated[np.unique(array, return_index=True)[1]] = False
    refuse(repeated, array, name, "not repeat a row")
    return array.astype(np.int64)
