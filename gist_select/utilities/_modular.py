"""Utilities that add up one weight a row."""

import copy
from typing import Any, Self

import numpy as np

from gist_select import _checks
from gist_select._typing import Array
from gist_select.spaces._space import Space
from gist_select.utilities._utility import Utility


class BudgetAdditive(Utility):
    """The sum of the picks' non-negative weights, capped at `cap`.

    Args:
        weights: one non-negative number a row.
        cap: the most that a set can be worth.
    """

    monotone = True
    batch = 4096

    def __init__(self, weights: Any, cap: float) -> None:
        self.weights = _checks.vector(weights, "utility")
        self._room = _checks.number(cap, "cap")

    def gains(self, rows: Array) -> Array:
        return np.minimum(self.weights[rows], self._room)

    def commit(self, row: int) -> None:
        self._room = max(0.0, self._room - self.weights[row])

    def copy(self) -> Self:
        return copy.copy(self)

    def value(self, rows: Any) -> float:
        return float(min(self.weights[np.asarray(rows, np.int64)].sum(), self._room))

    def _bound(self, space: Space) -> Utility:
        _checks.same_length(len(self.weights), "utility", space.size)
        return self.copy()


class Linear(BudgetAdditive):
    """The sum of the picks' non-negative weights. A plain vector as `utility` means this.

    Args:
        weights: one non-negative number a row.
    """

    def __init__(self, weights: Any) -> None:
        super().__init__(weights, 0.0)
        self._room = np.inf
