"""A max-sum solution that follows changing weights and distances (Borodin et al., section 6)."""

import math

import numpy as np

from gist_select._typing import Array


class SwapKeeper:
    """Owns its arrays. `sums` holds every row's summed distance to the picks."""

    def __init__(self, distances: Array, weights: Array, lam: float, picks: Array) -> None:
        self.distances, self.weights, self.lam, self.picks = distances, weights, lam, picks
        self.sums = distances[picks].sum(0)

    @property
    def value(self) -> float:
        return float(self.weights[self.picks].sum() + self.lam * self.sums[self.picks].sum() / 2)

    def set_weight(self, row: int, weight: float) -> int:
        """One swap suffices, except after a large fall of a pick's weight (Theorem 6.6)."""
        before, k = self.value, len(self.picks)
        self.weights[row] = weight
        swaps = 1
        if k > 3 and self.value < before:
            swaps = math.ceil(math.log(before / max(self.value, before * 1e-300)) / math.log((k - 2) / (k - 3)))
        return self._improve(max(1, swaps))

    def set_distance(self, row: int, other: int, distance: float) -> int:
        self.distances[row, other] = self.distances[other, row] = distance
        self.sums[[row, other]] = self.distances[[row, other]][:, self.picks].sum(1)
        return self._improve(1)

    def _improve(self, most: int) -> int:
        """The oblivious rule: make the best swap, if it gains. Returns the swaps made."""
        for made in range(most):
            worth = self.weights + self.lam * self.sums
            gains = worth - worth[self.picks, None] - self.lam * self.distances[self.picks]
            gains[:, self.picks] = 0
            place, row = np.unravel_index(gains.argmax(), gains.shape)
            if gains[place, row] <= 1e-12 * self.value:
                return made
            self.picks[place] = row
            self.sums = self.distances[self.picks].sum(0)
        return most
