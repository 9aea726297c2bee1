"""Data frames as arguments: what their index says of the order of rows, and whether their columns are features."""

import warnings
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select._typing import Array

LOPSIDED = 100  # A column stands out from this many times the usual variance.
_ENCODE = "gs.encode_table(table) scales numbers, encodes categories and fills gaps"


def refuse_text_columns(table: Any, name: str) -> None:
    for column in getattr(table, "column_names", None) or getattr(table, "columns", ()):
        cells = np.asarray(table[column])
        if cells.ndim == 1 and cells.dtype.kind not in "fiub" and not any(map(np.ndim, cells[:99])):
            try:
                cells.astype(str).astype(np.float64)
            except ValueError:
                raise InputError(f"column {column!r} of {name} holds more than numbers: {_ENCODE}") from None


def check_columns(values: Any, names: list[Any], name: str) -> None:
    """Refuses gaps, and warns of columns whose scale decides all distances."""
    if not isinstance(values, np.ndarray) or values.shape[1] != len(names):
        return
    if np.isnan(values.min()):
        row, column = np.argwhere(np.isnan(values))[0]
        raise InputError(f"{name} must be finite, but row {row} has a gap in column {names[column]!r}: {_ENCODE}")
    if large := [names[column] for column in lopsided_columns(values)]:
        warnings.warn(
            f"the scale of {', '.join(map(repr, large))} in {name} decides all distances: {_ENCODE}", stacklevel=2
        )


def lopsided_columns(values: Array) -> list[int]:
    """The columns that are far larger than the usual one, if they hold nine tenths of the variance."""
    sample = np.asarray(values[:: len(values) // 2048 + 1], np.float64)
    with np.errstate(all="ignore"):
        variances, binary = sample.var(0), np.isin(sample, (0, 1)).all(0)
        if not (varied := variances > 0).any():
            return []
        large = variances > LOPSIDED * np.quantile(np.where(binary, 1, variances)[varied], 0.5, method="lower")
        return np.flatnonzero(large & (variances[large].sum() > 0.9 * variances.sum())).tolist()


def in_order_of(embeddings: Any, values: Any, name: str) -> Any:
    """`values` (scores, labels, logits, costs) in the order of the embeddings.

    Two indexes that name the same rows are joined. Where one side only counts its rows, nothing tells whether
    it was made before or after the other was reordered. Both are common, so that gets a warning.
    """
    own, wanted = _index(values), _index(embeddings)
    if own is None or (wanted is not None and own.equals(wanted)):
        return values
    if _counts(own):
        if wanted is not None and len(own) == len(wanted) and _is_shuffled(wanted):
            _warn_of_order("embeddings", name)
        return values
    if wanted is None or _counts(wanted):
        if _is_shuffled(own) or (name == "scores" and _is_sorted(values) and not own.is_monotonic_increasing):
            _warn_of_order(name, "embeddings")
        return values
    known = wanted.isin(own)
    if not known.any() or len(own) != len(wanted):  # Indexes of different kinds say nothing of each other.
        return values
    if not (known.all() and own.is_unique and wanted.is_unique):
        problem = "repeats a row" if known.all() else f"lacks {wanted[~known].tolist()[0]!r}"
        raise InputError(
            f"the index of {name} differs from that of embeddings, and {problem}:"
            f" pass {name}.to_numpy() to go by position"
        )
    return values.iloc[own.get_indexer(wanted)]


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def _counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _is_shuffled(index: Any) -> bool:
    return index.dtype.kind in "iu" and not _counts(index) and _counts(index.sort_values())


def _is_sorted(scores: Any) -> bool:
    return (
        scores.ndim == 1 and scores.nunique() > 8 and (scores.is_monotonic_increasing or scores.is_monotonic_decreasing)
    )


def _warn_of_order(reordered: str, other: str) -> None:
    warnings.warn(
        f"the index of {reordered} is out of order, and {other} has none to join it by, so rows go by position. Pass"
        f" {reordered}.sort_index() if {other} is in the original order, or else {reordered}.to_numpy()",
        stacklevel=2,
    )
