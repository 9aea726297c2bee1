"""Farthest-first traversal (greedy k-center) and maximal marginal relevance, many picks to a search.

Both pick the row with the largest `bonus + weight * distance to the nearest pick`. That distance only
ever falls, so an old one is an upper bound, and a row needs work only once its bound is among the best.
A round takes those rows, lowers their bounds cheaply, measures the ones that are still ahead exactly,
and picks among them while the best beats the first row left out.
"""

import contextlib
import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._errors import BudgetError
from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.constraints._budget import Budget
from gist_select.selectors._shortlist import SHORTLIST, all_leveled, beats, leveled, shortlist
from gist_select.spaces._source import growing
from gist_select.spaces._space import Pairs, Space

FIRST_TARGETS = 64  # Picks that every row meets at the start, so that no bound is infinite.
LEAST_PAIRS = 2**24  # Among the chosen rows. With fewer, old bounds alone spare more than a projection would.
LONGEST_SHORTLIST = 32_768
DENSE_SHARE = 1 / 32  # Of a shortlist's pairs, beyond which one product measures them sooner than each alone.


class Rival(NamedTuple):
    """The best row outside a shortlist."""

    value: float
    row: int


@compiled
def _pick_from_shortlist(
    rows: Array,
    nearest: Array,
    pairs: tuple[Array, Array, Array],
    bonus: Array,
    weight: float,
    classes: Array,
    room: Array,
    rival: tuple[float, int],
) -> Array:
    """Places in the ascending `rows` of the picks. Lowers `nearest`; a pick's entry stays as it was picked.

    `pairs` holds, in compressed sparse row form, the places that each pick would lower, and to what.
    """
    starts, others, distances = pairs
    heap = [(-leveled(bonus[place] + weight * nearest[place]), place) for place in range(len(rows))]
    heapq.heapify(heap)
    places, free, count = np.empty(len(rows), np.int64), np.ones(len(rows), np.bool_), 0
    while heap:
        negated, place = heapq.heappop(heap)
        value = leveled(bonus[place] + weight * nearest[place])
        if room[classes[place]] == 0 or not beats(value, rows[place], rival[0], rival[1]):
            continue
        if value < -negated:
            heapq.heappush(heap, (-value, place))
            continue
        places[count], free[place] = place, False
        count += 1
        room[classes[place]] -= 1
        for pair in range(starts[place], starts[place + 1]):
            if free[others[pair]]:
                nearest[others[pair]] = min(nearest[others[pair]], distances[pair])
    return places[:count]


class _Traversal:
    """`chosen` lists the preselected rows and then the picks.

    `bounds` are never below a row's distance to them. A row has had a quick look at the first `skimmed[row]`
    of them, and its bound is at most its exact distance to the first `measured[row]`.
    """

    def __init__(self, space: Space, budget: Budget, bonus: Array, weight: float, picks: Array) -> None:
        self.space, self.budget, self.bonus, self.weight = space, budget, bonus, weight
        self.chosen = np.concatenate([budget.preselected, picks])
        first = self.chosen[:: -(-len(self.chosen) // FIRST_TARGETS)]
        self.bounds = space.nearest_bound(np.arange(space.size), first)
        self.skimmed = np.full(space.size, len(first) if len(first) == len(self.chosen) else 0)
        self.measured = np.zeros(space.size, np.int64)
        self.skim_count = self.shortlist_count = self.least_count = SHORTLIST * space.workspace.breadth

    @property
    def picks(self) -> Array:
        return self.chosen[len(self.budget.preselected) :]

    def advance(self) -> Array:
        """One round. Returns each new pick's distance to the nearest before it; there may be none."""
        values = np.where(self.budget.open_rows(self.picks), self._values(slice(None), self.bounds), -np.inf)
        rows, rival_value, rival_row = shortlist(values, self.skim_count)
        if self.space.bounds_are_cheap:
            for due, unseen in self._behind(rows, self.skimmed):
                self.bounds[due] = np.minimum(self.bounds[due], self.space.nearest_bound(due, unseen))
        else:
            self._measure(rows)
        rows, rival = self._leading(rows, Rival(rival_value, rival_row))
        # Skim about as many rows as leave a full shortlist.
        if len(rows) < self.shortlist_count:
            self.skim_count = min(self.space.size, 2 * self.skim_count)
        else:
            self.skim_count = max(len(rows), self.skim_count * 3 // 4)
        self._measure(rows)
        return self._pick(*self._leading(rows, rival))

    def _measure(self, rows: Array) -> None:
        for due, unseen in self._behind(rows, self.measured):
            seen = len(self.chosen) - (0 if self.space.bounds_are_cheap else len(unseen))
            for span in growing(len(unseen), 3 * max(seen, FIRST_TARGETS)):
                self.bounds[due] = self.space.nearest_within(due, unseen[span], self.bounds[due])

    def _values(self, rows: Array | slice, distances: Array) -> Array:
        return all_leveled(self.bonus[rows] + self.weight * distances)

    def _ahead(self, rows: Array, distances: Array, rival: Rival) -> Array:
        values = self._values(rows, distances)
        return (values > rival.value) | ((values == rival.value) & (rows < rival.row))

    def _leading(self, rows: Array, rival: Rival) -> tuple[Array, Rival]:
        """The rows that still beat the rival, cut to the length of a shortlist, and their rival then."""
        rows = rows[self._ahead(rows, self.bounds[rows], rival)]
        if len(rows) <= self.shortlist_count:
            return rows, rival
        places, value, place = shortlist(self._values(rows, self.bounds[rows]), self.shortlist_count)
        return rows[places], Rival(value, int(rows[place]))

    def _behind(self, rows: Array, seen: Array) -> Iterator[tuple[Array, Array]]:
        """Rows that lag about equally far, with the chosen rows that they have not `seen`. Marks those as seen."""
        rows = rows[(seen[rows] < len(self.chosen)) & (self.bounds[rows] > 0)]
        negligible = FIRST_TARGETS * self.space.workspace.pace
        lags = np.log2(np.maximum(len(self.chosen) - seen[rows], negligible)).astype(np.int64)
        for lag in np.unique(lags):
            due = rows[lags == lag]
            yield due, self.chosen[seen[due].min() :]
        seen[rows] = len(self.chosen)

    def _pick(self, rows: Array, rival: Rival) -> Array:
        if len(rows) == 0:
            return np.empty(0)
        nearest = self.bounds[rows]
        pairs = self._close_pairs(rows, nearest)
        if pairs is None:
            self.shortlist_count = len(rows) // 2
            return np.empty(0)
        starts = np.searchsorted(pairs.row, np.arange(len(rows) + 1))
        places = _pick_from_shortlist(
            rows,
            nearest,
            (starts, pairs.target, self._distances(pairs, rows, rival)),
            self.bonus[rows],
            float(self.weight),
            self.budget.classes[rows],
            self.budget.room(self.picks),
            (float(rival.value), rival.row),
        )
        self.bounds[rows], self.chosen = nearest, np.concatenate([self.chosen, rows[places]])
        # Longer shortlists pay while most of their rows become picks.
        count = 2 * self.shortlist_count if 2 * len(places) > len(rows) else self.shortlist_count * 3 // 4
        self.shortlist_count = max(self.least_count, min(count, LONGEST_SHORTLIST, len(self.chosen) // 4))
        return nearest[places]

    def _close_pairs(self, rows: Array, nearest: Array) -> Pairs | None:
        """Short lists come early, when most of their rows are close, so they are measured whole."""
        if len(rows) > self.least_count:
            return self.space.pairs_among(rows, nearest)
        between = self.space.matrix(rows, rows)
        close = between < nearest
        row, target = np.divmod(np.flatnonzero(close), len(rows))
        distances = between[close]
        return Pairs(row, target, distances, distances)

    def _distances(self, pairs: Pairs, rows: Array, rival: Rival) -> Array:
        """Exact where the pair's target could still be picked in this round; an upper bound serves the others."""
        doubtful = pairs.low < pairs.high
        doubtful[doubtful] = self._ahead(rows[pairs.target[doubtful]], pairs.high[doubtful], rival)
        if doubtful.sum() > DENSE_SHARE * len(rows) ** 2:
            return np.where(doubtful, self.space.matrix(rows, rows)[pairs.row, pairs.target], pairs.high)
        self.space.refine(pairs, doubtful, rows, rows)
        return pairs.high


def farthest_first(
    space: Space,
    budget: Budget,
    monitor: Monitor,
    *,
    start: int | None = None,
    bonus: Array | None = None,
    weight: float = 1.0,
) -> tuple[Array, float]:
    """The picks, and their smallest distance to each other or to a preselected row."""
    space.watch(monitor)
    bonus = np.zeros(space.size) if bonus is None else bonus
    if start is None and len(budget.preselected) == 0:
        start = int(np.where(budget.open_rows(), bonus, -np.inf).argmax())
    picks = NO_ROWS if start is None else np.array([start], np.int64)
    minimum = float(space.nearest(picks, budget.preselected).min(initial=np.inf))
    if saved := monitor.restore():
        picks, minimum = saved["picks"], float(saved["minimum"])
    # Without room for a projection the picks are the same, only slower.
    if (len(budget.preselected) + budget.k) * budget.k >= LEAST_PAIRS:
        with contextlib.suppress(BudgetError):
            space.prepare(budget.k)
    traversal = _Traversal(space, budget, bonus, weight, picks)
    with monitor.task("Picking", budget.k) as advance:
        while len(traversal.picks) < budget.k:
            minimum = float(traversal.advance().min(initial=minimum))
            advance(len(traversal.picks))
            monitor.keep({"picks": traversal.picks, "minimum": minimum}.copy)
    return traversal.picks, minimum
