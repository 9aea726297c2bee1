"""How many rows to pick, from which classes, beside which preselected rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._classes import encode_labels
from gist_select._errors import InputError
from gist_select._typing import Array

Quota = str | Mapping[Any, float] | None
QUOTAS = ("proportional", "balanced", "equal")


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
        groups: Any = None,
        quota: Quota = None,
        left_out: Array = _checks.NO_ROWS,
    ) -> "Budget":
        """Rows that are `left_out` do not count as candidates. The caller takes them out of the pool."""
        fixed = _checks.row_numbers(preselected, "preselected", rows)
        closed = np.union1d(fixed, left_out)
        count = _checks.budget(k, rows, rows - len(closed))
        if quota is None:
            return Budget.plain(rows, count, fixed)
        names, classes = quota_groups(groups, rows, quota)
        available = np.bincount(np.delete(classes, closed), minlength=len(names))
        return Budget(count, fixed, classes, _quota_counts(quota, names, available, count))

    @property
    def has_quota(self) -> bool:
        return len(self.caps) > 1

    def room(self, picks: Array) -> Array:
        """The picks that each class still lacks."""
        return self.caps - np.bincount(self.classes[picks], minlength=len(self.caps))

    def after(self, picks: Array) -> "Budget":
        """What is left once these picks are made. They then count as preselected."""
        k, caps = self.k - len(picks), self.room(picks).clip(0)
        # Rounding can have given a class more under a smaller budget than it is due under this one.
        caps = apportion(caps, k) if caps.sum() > k else caps
        return Budget(k, np.concatenate([self.preselected, picks]), self.classes, caps)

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


def quota_groups(groups: Any, rows: int, quota: Quota) -> tuple[list[Hashable], Array]:
    """The names of what a quota shares the budget among, and each row's place in them."""
    if not isinstance(quota, Mapping) and not (isinstance(quota, str) and quota in QUOTAS):
        raise InputError(
            "quota must be 'proportional', 'balanced', 'equal' or a mapping from label to count or share,"
            f" not {quota!r}"
        )
    if groups is None:
        raise InputError(f"quota={quota!r} needs labels or groups")
    return encode_labels(groups, rows)


def mapped_amounts(quota: Mapping[Any, float], names: list[Hashable], whole: bool) -> tuple[Array, bool]:
    """Each group's amount, and whether those are shares, which are floats that add up to 1."""
    numbers, amounts = {name: number for number, name in enumerate(names)}, np.zeros(len(names))
    shares = all(isinstance(each, Real) and each <= 1 for each in quota.values())
    shares = shares and not all(isinstance(each, Integral) for each in quota.values())
    for label, amount in quota.items():
        if label not in numbers:
            raise InputError(f"quota names class {label!r}, which no row has; labels has {names[:8]}")
        allowed = Integral if whole and not shares else Real
        if not isinstance(amount, allowed) or isinstance(amount, bool) or not 0 <= amount < np.inf:
            raise InputError(f"quota for class {label!r} must be a count of at least 0 or a share, not {amount!r}")
        amounts[numbers[label]] = amount
    if shares and abs(amounts.sum() - 1) > 0.011:  # Thirds may be written as 0.33.
        raise InputError(f"the shares in quota add up to {amounts.sum():g}, not 1")
    return (amounts / amounts.sum() if shares else amounts), shares


def _quota_counts(quota: Quota, names: list[Hashable], available: Array, k: int) -> Array:
    if isinstance(quota, Mapping):
        amounts, shares = mapped_amounts(quota, names, whole=True)
        counts = apportion((amounts * 10**9).round().astype(np.int64), k) if shares else amounts.astype(np.int64)
        if counts.sum() != k:
            raise InputError(f"quota adds up to {counts.sum()}, but k is {k}")
    elif quota == "equal":
        counts = np.full(len(names), k // len(names))
        counts[np.argsort(-available, kind="stable")[: k % len(names)]] += 1
    else:
        counts = (apportion if quota == "proportional" else level)(available, k)
    for short in np.flatnonzero(counts > available)[:1]:
        raise InputError(
            f"quota asks for {counts[short]} rows of class {names[short]!r}, which has {available[short]} candidates"
        )
    return counts
