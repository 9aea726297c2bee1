"""What a pandas index says about the order of an argument's rows."""

import warnings
from typing import Any

import numpy as np

from gist_select._errors import InputError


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
