"""How many rows to pick, from which classes, beside which preselected rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select._spellings import warn_of_spellings
from gist_select._typing import Array

Quota = str | Mapping[Any, int] | None


@dataclass(frozen=True)
class Budget:
    """Exactly `caps[c]` of the `k` picks come from class `c`. Without a quota there is one class."""

    k: int
    preselected: Array
    classes: Array
    caps: Array

    @staticmethod
    def plain(rows: int, k: int, preselected: Array = _checks.NO_ROWS) -> "Budget":
        return Budget(k, preselected, np.zeros(rows, np.int64), np.array([k]))

    @staticmethod
    def checked(
        rows: int,
        k: Any,
        preselected: Any = None,
        labels: Any = None,
        quota: Quota = None,
        left_out: Array = _checks.NO_ROWS,
    ) -> "Budget":
        """Rows that are `left_out` do not count as candidates. The caller takes them out of the pool."""
        fixed = _checks.row_numbers(preselected, "preselected", rows)
        closed = np.union1d(fixed, left_out)
        count = _checks.budget(k, rows, rows - len(closed))
        if labels is not None:
            names, classes = encode_labels(labels, rows, partial=quota is None)
            if len(left_out) == 0:  # Rows are left out only after a first check.
                warn_of_spellings(names)
        if quota is None:
            return Budget.plain(rows, count, fixed)
        if labels is None:
            raise InputError(f"quota={quota!r} needs labels")
        available = np.bincount(np.delete(classes, closed), minlength=len(names))
        return Budget(count, fixed, classes, _quota_counts(quota, names, available, count))

    @property
    def has_quota(self) -> bool:
        return len(self.caps) > 1

    def room(self, picks: Array) -> Array:
        """The picks that each class still lacks."""
        return self.caps - np.bincount(self.classes[picks], minlength=len(self.caps))

    def open_rows(self, picks: Array = _checks.NO_ROWS) -> Array:
        """A mask of the rows that may come next."""
        mask = (self.room(picks) > 0)[self.classes]
        mask[self.preselected] = mask[picks] = False
        return mask

    def candidates_in(self, order: Array) -> Array:
        return order[self.open_rows()[order]]

    def first_in(self, order: Array) -> Array:
        """The earliest rows of `order` that fill every class."""
        order = self.candidates_in(order)
        classes = self.classes[order]
        by_class = np.argsort(classes, kind="stable")
        rank = np.empty(len(order), np.int64)
        rank[by_class] = np.arange(len(order)) - np.searchsorted(classes[by_class], classes[by_class])
        return order[rank < self.caps[classes]]


def encode_labels(labels: Any, rows: int | None = None, *, partial: bool = False) -> tuple[list[Hashable], Array]:
    """The distinct labels in order of first appearance, and each row's number in that list.

    With `partial`, NaN and pandas' NA count as None.
    """
    if isinstance(labels, torch.Tensor) or hasattr(labels, "__array__"):
        labels = to_host(labels)
        if labels.ndim == 2 and labels.shape[1] == 1:
            labels = labels[:, 0]
        if labels.ndim != 1:
            raise InputError(f"labels must hold one label a row, but has shape {labels.shape}")
        if labels.dtype.kind in "iub":
            _checks.same_length(len(labels), "labels", rows)
            values, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
            return values[np.argsort(firsts)].tolist(), np.argsort(np.argsort(firsts))[places]
        labels = labels.tolist()
    if isinstance(labels, str | Mapping | set) or not hasattr(labels, "__len__"):
        raise InputError(f"labels must hold one label a row, not a {type(labels).__name__}")
    _checks.same_length(len(labels), "labels", rows)
    numbers: dict[Hashable, int] = {}
    classes = np.empty(len(labels), np.int64)
    for row, label in enumerate(labels):
        if isinstance(label, torch.Tensor | np.generic):
            label = label.tolist()
        if partial and (type(label).__name__ == "NAType" or (isinstance(label, float) and np.isnan(label))):
            label = None
        if not isinstance(label, Hashable) or (isinstance(label, float) and np.isnan(label)):
            raise InputError(f"labels must be hashable and not NaN, but row {row} holds {label!r}")
        classes[row] = numbers.setdefault(label, len(numbers))
    return list(numbers), classes


def apportion(sizes: Array, total: int) -> Array:
    """Shares of `total` in proportion to `sizes`, by largest remainder, in exact arithmetic."""
    counts, remainders = np.divmod(sizes.astype(np.int64) * total, sizes.sum())
    counts[np.argsort(-remainders, kind="stable")[: total - counts.sum()]] += 1
    return counts


def level(sizes: Array, total: int) -> Array:
    """Shares of `total` that are as equal as `sizes` allow. The largest get what does not divide."""
    counts, left = np.zeros(len(sizes), np.int64), total
    for served, place in enumerate(np.argsort(-sizes, kind="stable")[::-1]):
        counts[place] = min(sizes[place], left // (len(sizes) - served))
        left -= counts[place]
    return counts


def _quota_counts(quota: Quota, names: list[Hashable], available: Array, k: int) -> Array:
    if isinstance(quota, Mapping):
        counts = _mapped_counts(quota, names)
        if counts.sum() != k:
            raise InputError(f"quota adds up to {counts.sum()}, but k is {k}")
    elif isinstance(quota, str) and quota == "proportional":
        counts = apportion(available, k)
    elif isinstance(quota, str) and quota == "balanced":
        counts = level(available, k)
    elif isinstance(quota, str) and quota == "equal":
        counts = np.full(len(names), k // len(names))
        counts[np.argsort(-available, kind="stable")[: k % len(names)]] += 1
    else:
        raise InputError(
            f"quota must be 'proportional', 'balanced', 'equal' or a mapping from label to count, not {quota!r}"
        )
    for short in np.flatnonzero(counts > available)[:1]:
        raise InputError(
            f"quota asks for {counts[short]} rows of class {names[short]!r}, which has {available[short]} candidates"
        )
    return counts


def _mapped_counts(quota: Mapping[Any, int], names: list[Hashable]) -> Array:
    numbers = {name: number for number, name in enumerate(names)}
    counts = np.zeros(len(names), np.int64)
    for label, count in quota.items():
        if label not in numbers:
            raise InputError(f"quota names class {label!r}, which no row has; labels has {names[:8]}")
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 0:
            raise InputError(f"quota for class {label!r} must be a count of at least 0, not {count!r}")
        counts[numbers[label]] = count
    return counts
