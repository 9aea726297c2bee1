"""A budget in tokens, seconds or money."""

import math
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array


@dataclass(frozen=True)
class CostLimit:
    """The picks' `costs` may add up to `total`."""

    costs: Array
    total: float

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
