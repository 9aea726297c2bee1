"""`DynamicMaxSum`: a max-sum selection that is kept up as weights and distances change."""

from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import Memory, exact_math
from gist_select._errors import InputError
from gist_select._result import Guarantee, SearchDetails, Selection
from gist_select.api._inputs import Points
from gist_select.api._max_sum import max_sum
from gist_select.api._runtime import Runtime
from gist_select.solvers.max_sum._dynamic import SwapKeeper
from gist_select.spaces._matrix import TOLERANCE
from gist_select.spaces._workspace import restarted_smaller


class DynamicMaxSum:
    """Starts from greedy `max_sum` and stays within a third of the optimum, mostly by one swap a change.

    It keeps its own copy of the weights and of all distances.

    Args:
        points: (rows, features) embeddings, a neighbour graph, or a matrix with `metric="precomputed"`.
        utility: one non-negative weight a row, or None.
        k: a count, or a share of the rows.
        lam: the weight of the distance term.
        metric: "euclidean", "cosine" or "precomputed".
        memory: the working memory, such as "8GB". Default 4GB.
    """

    @restarted_smaller
    @exact_math()
    def __init__(
        self,
        points: Any,
        utility: Any,
        k: int | float,
        *,
        lam: float = 1.0,
        metric: str = "euclidean",
        memory: Memory = None,
    ) -> None:
        pool = Points(points, "points", metric, Runtime.checked(device="cpu", memory=memory))
        weights = np.zeros(pool.size) if utility is None else _checks.vector(utility, "utility", pool.size)
        start = max_sum(points, weights, k, lam=lam, metric=metric, device="cpu", memory=memory)
        self._keeper = SwapKeeper(pool.space().full_matrix("DynamicMaxSum"), weights, float(lam), start.indices)
        self._guarantee = (
            Guarantee(1 / 3, "swaps after each change") if start.guarantee else Guarantee(None, start.guarantee_reason)
        )
        self._swaps = 0

    def set_weight(self, row: int, weight: float) -> Selection:
        """Raise or lower one row's weight, and return the selection after it.

        Args:
            row: a row's number.
            weight: its new weight, at least 0.
        """
        self._swaps += self._keeper.set_weight(self._row(row, "row"), _checks.number(weight, "weight"))
        return self.selection

    def set_distance(self, row: int, other: int, distance: float) -> Selection:
        """Raise or lower one distance. The guarantee lapses if that breaks the triangle inequality.

        Args:
            row: a row's number.
            other: another row's number.
            distance: their new distance.
        """
        row, other, distance = (self._row(row, "row"), self._row(other, "other"), _checks.number(distance, "distance"))
        if row == other:
            raise InputError(f"row and other are both {row}: a row's distance to itself stays 0")
        near, far = np.delete(self._keeper.distances[[row, other]], [row, other], axis=1)
        slack = TOLERANCE * max(distance, near.max(initial=0))
        if (distance > near + far + slack).any() or (distance < np.abs(near - far) - slack).any():
            self._guarantee = Guarantee(None, "a changed distance broke the triangle inequality")
        self._swaps += self._keeper.set_distance(row, other, distance)
        return self.selection

    @property
    def selection(self) -> Selection:
        keeper = self._keeper
        worth, spread = float(keeper.weights[keeper.picks].sum()), float(keeper.sums[keeper.picks].sum() / 2)
        details = SearchDetails("dynamic", iterations=self._swaps)
        return Selection(
            keeper.picks.copy(),
            keeper.value,
            worth,
            spread,
            True,
            *self._guarantee,
            "max_sum",
            details=details,
            pool_size=len(keeper.weights),
        )

    def _row(self, row: int, name: str) -> int:
        return _checks.integer(row, name, 0, len(self._keeper.weights) - 1)
