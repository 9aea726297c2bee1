"""A budget in tokens, seconds or money."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.constraints._budget import Quota, mapped_amounts, quota_groups


@dataclass(frozen=True)
class CostLimit:
    """The picks' `costs` may add up to `total`. Under a quota, those of each of the `groups` add up to its `totals`."""

    costs: Array
    total: float
    groups: Array | None = None
    totals: tuple[float, ...] = ()

    @staticmethod
    def checked(rows: int, k: Any, costs: Any) -> "CostLimit":
        """A float `k` of at most 1 is a share of all costs."""
        costs, total = _checks.vector(costs, "costs", rows), _checks.number(k, "k", strict=True)
        with np.errstate(over="ignore"):
            if not 0 < costs.sum() < np.inf:
                raise InputError(f"costs must add up to a finite number above 0, not {costs.sum()}")
        if total <= 1 and not isinstance(k.item() if hasattr(k, "item") else k, Integral):
            # 0.29 x 100 rounds to just below 29, which would cost a pick.
            total = float(Decimal(math.fsum(costs)) * _checks.count_or_share(k))
        return CostLimit(costs, total)

    def affordable(self, candidates: Array) -> Array:
        """Those of a mask of rows that fit the limit on their own. Raises if it is too low or too high for them."""
        costs = self.costs[candidates]
        if self.total > (whole := math.fsum(costs)) * (1 + 1e-12):
            raise InputError(f"k asks for a total cost of {self.total:.12g}, but all candidates cost only {whole:.12g}")
        if self.total < costs.min():
            raise InputError(
                f"k allows a total cost of {self.total:.12g}, but the cheapest row costs {costs.min():.12g}"
            )
        return candidates & (self.costs <= self.total)

    def shared(self, groups: Any, quota: Quota, candidates: Array) -> "CostLimit":
        """With the total shared out by a quota, among a mask of rows."""
        names, classes = quota_groups(groups, len(self.costs), quota)
        available = np.bincount(classes, self.costs * candidates, len(names))
        if isinstance(quota, Mapping):
            totals, shares = mapped_amounts(quota, names, whole=False)
            if not shares and not math.isclose(totals.sum(), self.total):
                raise InputError(f"quota adds up to {totals.sum():.12g}, but k is a cost of {self.total:.12g}")
        elif quota == "balanced":
            ascending = np.sort(available)
            levels = (self.total - np.cumsum(ascending) + ascending) / np.arange(len(names), 0, -1)
            totals = np.minimum(available, levels.max())
        else:
            totals = available if quota == "proportional" else np.ones(len(names))
        totals = totals * (self.total / totals.sum())
        for short in np.flatnonzero(totals > available * (1 + 1e-9))[:1]:
            raise InputError(
                f"quota asks for a cost of {totals[short]:.12g} from {names[short]!r}, whose candidates cost only"
                f" {available[short]:.12g}; quota='balanced' takes what there is"
            )
        return replace(self, groups=classes, totals=tuple(totals.tolist()))

    def after(self, picks: Array) -> "CostLimit":
        """What is left once these picks are paid for."""
        left = self.total - self.spent(picks)
        while len(picks) and left > 0 and math.fsum([left, *self.costs[picks]]) > self.total:  # By rounding.
            left = math.nextafter(left, 0)
        if self.groups is None:
            return replace(self, total=left)
        spent = np.bincount(self.groups[picks], self.costs[picks], len(self.totals))
        return replace(self, total=left, totals=tuple((self.totals - spent).clip(0).tolist()))

    def fits(self) -> Array:
        """A mask of the rows that the limit, and their group's part of it, could pay for."""
        if self.groups is None:
            return self.costs <= self.total
        totals = np.array(self.totals)[self.groups]
        return (self.costs <= self.total) & (self.costs <= totals * (1 + 1e-12)) & (totals > 0)

    def spent(self, rows: Array) -> float:
        return math.fsum(self.costs[rows])

    def fitting(self, had: Array, order: Array) -> Array:
        """A mask over `order`: each row is taken if it fits beside those that we `had` and those taken before it."""
        taken, left = np.zeros(len(order), bool), self.total - self.spent(had)
        if self.spent(np.concatenate([had, order])) <= self.total:
            return ~taken
        for place, cost in enumerate(self.costs[order].tolist()):
            if cost <= left:
                taken[place], left = True, left - cost
        while self.spent(np.concatenate([had, order[taken]])) > self.total:  # By rounding.
            taken[np.flatnonzero(taken)[-1]] = False
        return taken
