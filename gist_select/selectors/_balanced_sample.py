"""Picks that are spread as a weighted pool is, more evenly than independent draws would be.

Weights become each row's chance of a pick. Each cell gets the sum of its rows' chances, and kernel herding
(Chen, Welling and Smola, 2010) spends that: every pick goes where the picks so far fall shortest of the chances.
"""

import numpy as np

from gist_select._device import each_to_host
from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.constraints._budget import Budget
from gist_select.evidence._features import Features, squared_distances

BANDWIDTH = 0.3  # Of the kernel, as a share of the mean squared distance within the cell.
RELUCTANCE = 0.05  # What a row loses for each factor of e by which it is less wanted than the best of its cell.
JITTER = 1e-3  # Breaks ties by the seed, and not by rounding.
LEAST_WEIGHT, COPY_WEIGHT = 1e-6, 1e-9


class Allotment:
    """How the budget falls on rows and cells, for `weights` times exp(`tilt`), where the tilt is at most 0.

    Attributes:
        wanted: each row's weight on the scale of a probability.
        chances: the same, but near-copies share one pick unless nothing else is left.
        shares: the picks that each cell is due, beyond its preselected rows.
    """

    def __init__(self, weights: Array, tilt: Array, copies: Array, cells: list[Array], budget: Budget) -> None:
        self.cells, owner, cell_of = cells, budget.classes[[rows[0] for rows in cells]], np.empty(len(tilt), np.int64)
        cell_of[np.concatenate(cells)] = np.repeat(np.arange(len(cells)), [len(rows) for rows in cells])
        had = np.bincount(cell_of[budget.preselected], minlength=len(cells))
        weights = np.maximum(weights / weights.max(), LEAST_WEIGHT)
        # Bisects, for each class of the quota, the logarithm of the factor from weights to chances.
        low, high = np.full(len(budget.caps), -30.0), np.full(len(budget.caps), 36.0 - tilt.min())
        while (high - low).max() > 2e-8:
            middle = (low + high) / 2
            wanted = weights * np.exp(np.clip(tilt + middle[budget.classes], -600, 600))
            self.chances = np.maximum(np.minimum(wanted, 1 / copies), np.minimum(COPY_WEIGHT * wanted, 1))
            self.shares = np.maximum(np.bincount(cell_of, self.chances) - had, 0)
            enough = np.bincount(owner, self.shares, len(low)) >= budget.caps
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        self.wanted = np.minimum(wanted, 1)


@compiled
def _herded(kernel: Array, target: Array, handicap: Array, taken: Array) -> Array:
    """The places of the rows that are not `taken`, in the order in which herding adds them."""
    count = taken.sum()
    order, covered, handicap = np.empty(len(target) - count, np.int64), np.zeros(len(target)), handicap.copy()
    for had in np.flatnonzero(taken):
        covered += kernel[had]
        handicap[had] = np.inf
    for turn in range(len(order)):
        best, best_need = 0, -np.inf
        for place in range(len(target)):
            need = (count + turn + 1) * target[place] - covered[place] - handicap[place]
            if need > best_need:
                best, best_need = place, need
        order[turn], handicap[best] = best, np.inf
        covered += kernel[best]
    return order


def _cell_order(squares: Array, chances: Array, handicap: Array, taken: Array) -> Array:
    shares = (chances / chances.sum()).astype(np.float32)
    spread = max(float(np.einsum("i,ij,j", shares, squares, shares)), 1e-30)
    # Clipped, since numbers near zero slow a processor down.
    kernel = np.exp(np.minimum(squares, 40 * BANDWIDTH * spread, out=squares) / np.float32(-BANDWIDTH * spread))
    return _herded(kernel, np.einsum("ij,j", kernel, shares), handicap, taken)


def balanced_order(
    features: Features | None,
    allotment: Allotment,
    preference: Array | None,
    sure: Array,
    budget: Budget,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Array:
    """All open rows, so that each cell has its share among the first k. Without features, cells draw at random.

    `preference`, from 0 to 1, decides between rows that are about equally needed.
    The cells marked `sure` have a row at the very front.
    """
    size, done = len(allotment.chances), 0
    noise, turns, taken = rng.gumbel(size=size), np.full(size, np.inf), np.zeros(size, bool)
    taken[budget.preselected] = True
    leanings = noise if preference is None else noise + 2 * preference
    squares = each_to_host(
        (None, squared_distances(features.fetch(rows))) for rows in allotment.cells if features and len(rows) > 1
    )
    with monitor.task("Picking", size) as advance:
        for rows, share, first in zip(allotment.cells, allotment.shares, sure, strict=True):
            dislike = -np.log(allotment.wanted[rows])
            if features is None or len(rows) == 1:
                queue = rows[np.argsort(dislike - noise[rows])]
                queue = queue[~taken[queue]]
            else:
                handicap = RELUCTANCE * dislike - JITTER * leanings[rows]
                queue = rows[_cell_order(next(squares)[1], allotment.chances[rows], handicap, taken[rows])]
            # Sainte-Laguë's rule for seats, which favours neither large cells nor small ones.
            turns[queue] = (np.arange(len(queue)) + 0.5) / (share + 1e-9) * (1 + 1e-6 * noise[rows[0]])
            if first and len(queue) == len(rows):
                turns[queue[0]] = 0
            done += len(rows)
            advance(done)
    return budget.candidates_in(np.argsort(turns, kind="stable"))
