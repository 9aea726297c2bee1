"""The few numbers a row in which its losses add up, and which rows they make worth a visit."""

from typing import NamedTuple

import numpy as np

from gist_select._typing import Array, compiled
from gist_select.evidence._visits import Visits

KEPT_LOSSES = 3
HALF_BELIEVED = 4.0  # A row is half believed this many spreads above the median loss.
STEEPNESS = 2.0


class LossTally(NamedTuple):
    """Each row's visits so far. `recent` is (rows, KEPT_LOSSES): its last losses, in a ring."""

    visits: Array
    loss_sum: Array
    recent: Array

    @staticmethod
    def empty(size: int) -> "LossTally":
        return LossTally(np.zeros(size, np.int32), np.zeros(size), np.zeros((size, KEPT_LOSSES), np.float32))

    def belief(self, rows: Array) -> Array:
        """From 1 down to 0, the further the latest losses of these rows stand out above the others'.

        A loss has no natural unit, so the unit is the distance from the median to the upper quartile.
        """
        losses = self.recent[rows].sum(1, np.float64) / np.minimum(self.visits[rows], KEPT_LOSSES)
        median, upper = np.quantile(losses, [0.5, 0.75])
        if upper == median:
            return np.ones(len(rows))
        return 1 / (1 + (np.maximum(losses - median, 0) / (HALF_BELIEVED * (upper - median))) ** STEEPNESS)


@compiled
def add_losses(tally: LossTally, visits: Visits) -> None:
    for place, row in enumerate(visits.rows):
        tally.recent[row, tally.visits[row] % KEPT_LOSSES] = visits.measures[place, 0]
        tally.loss_sum[row] += visits.measures[place, 0]
        tally.visits[row] += 1
