"""Greedy independent sets for all thresholds at once, in one pass over rows in a fixed order.

Each scanned row carries a mask of the thresholds that picked it. A block of new rows is compared
only with rows that a live threshold holds, and only out to the distance that threshold cares about.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch

from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors import _masks
from gist_select.selectors._goal import Goal, Leader
from gist_select.selectors._packing import too_high
from gist_select.spaces._space import Pairs, Space

FIRST_BLOCK, SMALL_BLOCK, LARGEST_BLOCK = 128, 1024, 49_152


class _CrowdedBlock(Exception):
    """The rows of a block have more close pairs among them than the memory budget holds."""


class ThresholdScan:
    """`thresholds` ascend from 0, and `weights` descend along `order`."""

    def __init__(self, space: Space, order: Array, weights: Array, thresholds: Array, goal: Goal) -> None:
        self.space, self.order, self.weights, self.thresholds, self.goal = (space, order, weights, thresholds, goal)
        count = len(thresholds)
        self.above = _masks.pack(np.arange(count)[None, :] >= np.arange(count + 1)[:, None])
        self.weight_before = np.concatenate([[0.0], np.cumsum(weights)])
        self.position = 0
        self.held = np.zeros((len(order), self.above.shape[1]), np.uint64)
        self.room = np.tile(goal.budget.caps, (count, 1))
        self.utility, self.minimum = np.zeros(count), np.full(count, np.inf)
        self.pruned = np.zeros(count, bool)

    @property
    def sizes(self) -> Array:
        return self.goal.budget.k - self.room.sum(1)

    @property
    def live(self) -> Array:
        return ~self.pruned & self.room.any(1) & (self.position < len(self.order))

    def run(self, leader: Leader, monitor: Monitor) -> None:
        self._restore(monitor.restore())
        if self.position == 0 and self.goal.exact_k and self.thresholds[-1] > self.space.filter_reach:
            self.pruned |= too_high(self.space, self.order, self.thresholds, self.goal.budget.k, monitor)
        largest = cap = LARGEST_BLOCK
        with monitor.task("Scanning", len(self.order)) as advance:
            while self.live.any():
                size = min(cap, max(min(max(self.position, FIRST_BLOCK), SMALL_BLOCK), self.position // 8))
                try:
                    self._take_block(min(self.position + size, len(self.order)))
                except _CrowdedBlock:
                    cap = size // 2
                except torch.OutOfMemoryError:
                    if not self.space.shrink():
                        raise
                    largest = cap = max(1, size // 2)
                else:
                    cap = min(largest, cap + cap // 2 + 1)
                    self._prune(leader.objective)
                    advance(self.position)
                    monitor.keep(self._state)
        monitor.keep(self._state, final=True)
        self._report(leader)

    def _state(self) -> dict[str, Array]:
        names = ("room", "utility", "minimum", "pruned")
        return {"held": self.held[: self.position], **{name: getattr(self, name) for name in names}}

    def _restore(self, state: dict[str, Array]) -> None:
        if state:
            self.position = len(state["held"])
            self.held[: self.position] = state["held"]
            self.room, self.utility = state["room"].copy(), state["utility"].copy()
            self.minimum, self.pruned = state["minimum"].copy(), state["pruned"].copy()

    def _take_block(self, end: int) -> None:
        """Decide the rows up to `end`. Nothing changes until the last step, so a failed block can run again."""
        block, budget = slice(self.position, end), self.goal.budget
        rows, classes = self.order[block], budget.classes[self.order[block]]
        floors = self.space.nearest(rows, budget.preselected)
        open_ = _masks.pack(self.live) & ~self.above[np.searchsorted(self.thresholds, floors, side="right")]
        if budget.has_quota:
            _masks.close_full_classes(open_, classes, self.room)
        earlier = self._against_held(rows, open_)
        within, levels = self._within(rows, open_)
        room, utility, minimum = self.room.copy(), self.utility.copy(), self.minimum.copy()
        _masks.settle(
            open_,
            within.row,
            within.target,
            levels,
            self.above,
            self.weights[block],
            classes,
            floors,
            room,
            utility,
            minimum,
        )
        self._lower(minimum, earlier, open_, self.held, rows, self.order)
        self._lower(minimum, within, open_, open_, rows, rows)
        minimum = np.where(budget.k - room.sum(1) > 1, np.minimum(minimum, self.space.ceiling), minimum)
        self.held[block], self.room, self.utility, self.minimum, self.position = (open_, room, utility, minimum, end)

    def _bands(self) -> tuple[Array, Array]:
        """The live thresholds that the space's filter serves, and the wider ones."""
        narrow = self.thresholds <= self.space.filter_reach
        return self.live & narrow, self.live & ~narrow

    def _search(
        self, band: Array, rows: Array, open_: Array, targets: Array, held: Array, likely: bool = False
    ) -> Iterator[tuple[Pairs, Array]]:
        """Close pairs between the rows open for a band and the targets that it holds, with their levels."""
        if not band.any():
            return
        wanted = _masks.pack(band)
        reach = np.maximum.accumulate(np.where(band, self.minimum, 0))
        tops = _masks.top_bits(held, wanted)
        row_places = np.flatnonzero(_masks.top_bits(open_, wanted) >= 0)
        target_places = np.flatnonzero((tops >= 0) & (reach[tops] > 0))
        if len(row_places) == 0 or len(target_places) == 0:
            return
        search = self.space.likely_pairs if likely else self.space.close_pairs
        for found in search(rows[row_places], targets[target_places], reach[tops[target_places]]):
            pairs = found._replace(row=row_places[found.row], target=target_places[found.target])
            if held is open_:
                pairs = pairs.where(pairs.target < pairs.row)
            levels, doubtful = _masks.straddles(pairs.low, pairs.high, self.thresholds)
            self.space.refine(pairs, doubtful, rows, targets)
            levels[doubtful] = np.searchsorted(self.thresholds, pairs.high[doubtful], side="right")
            yield pairs, levels

    def _against_held(self, rows: Array, open_: Array) -> Pairs:
        """Close the rows that earlier picks block. Returns the pairs that may yet lower a minimum."""
        narrow, wide = self._bands()
        held = self.held[: self.position]
        kept = []
        # Most rows have a blocker for the wide thresholds nearby, which spares them the full comparison.
        for band, likely in ((wide, True), (wide, False), (narrow, False)):
            for pairs, levels in self._search(band, rows, open_, self.order, held, likely):
                _masks.block_rows(open_, held, pairs.row, pairs.target, levels, self.above)
                kept.append(pairs.where(_masks.may_lower(open_, held, *pairs, self.minimum, False)))
        return Pairs.join(kept)

    def _within(self, rows: Array, open_: Array) -> tuple[Pairs, Array]:
        chunks, levels, count = [], [np.empty(0, np.int64)], 0
        for band in self._bands():
            for chunk, chunk_levels in self._search(band, rows, open_, rows, open_):
                chunks.append(chunk)
                levels.append(chunk_levels)
                count += len(chunk_levels)
                if count > self.space.memory // 1024:
                    raise _CrowdedBlock
        pairs = Pairs.join(chunks)
        by_row = np.argsort(pairs.row)
        return pairs.where(by_row), np.concatenate(levels)[by_row]

    def _lower(self, minimum: Array, pairs: Pairs, masks: Array, held: Array, rows: Array, targets: Array) -> None:
        """Lower the minima by the picked pairs, recomputing only those that could be a new minimum."""
        bounds = minimum.copy()
        pairs = pairs.where(_masks.may_lower(masks, held, *pairs, bounds, True))
        pairs = pairs.where(_masks.may_lower(masks, held, *pairs, np.nextafter(bounds, np.inf), False))
        self.space.refine(pairs, np.ones(len(pairs.row), bool), rows, targets)
        _masks.may_lower(masks, held, *pairs, minimum, True)

    def _prune(self, best: float) -> None:
        goal, live, sizes = self.goal, self.live, self.sizes
        for bit in np.flatnonzero(~self.pruned):
            if goal.competes(sizes[bit]):
                # A live set that already competes can only gain utility, and keeps its threshold.
                best = max(best, goal.value(self.utility[bit], (self.thresholds if live[bit] else self.minimum)[bit]))
        last_needed = self.position + goal.budget.k - sizes
        ahead = self.weight_before[np.minimum(last_needed, len(self.order))] - self.weight_before[self.position]
        too_few = goal.exact_k & (last_needed > len(self.order))
        self.pruned |= live & (too_few | goal.hopeless(self.utility + ahead, self.minimum, best))

    def _report(self, leader: Leader) -> None:
        for bit, (threshold, size) in enumerate(zip(self.thresholds, self.sizes, strict=True)):
            utility, minimum = self.utility[bit], self.minimum[bit]
            leader.record(threshold, size, utility, minimum, self.pruned[bit])
            if (
                not self.pruned[bit]
                and leader.goal.competes(size)
                and self.goal.value(utility, minimum) >= leader.objective
            ):
                picks = self.order[np.flatnonzero(_masks.has_bit(self.held[: self.position], bit))]
                leader.offer(picks, utility, minimum, float(threshold))


def widest_spread(space: Space, order: Array, thresholds: Iterable[float], budget: Budget, monitor: Monitor) -> Leader:
    """Of the thresholds that fill the budget along `order`, the one whose picks lie farthest apart."""
    space.prepare(budget.k)
    leader = Leader(Goal(budget, 1.0, True, 0.0, np.finfo(float).max))
    ThresholdScan(space, order, np.zeros(len(order)), np.unique([0.0, *thresholds]), leader.goal).run(leader, monitor)
    return leader


def min_distance(space: Space, picks: Array, preselected: Array, monitor: Monitor) -> float:
    """The smallest distance from a pick to another or to a preselected row; infinite if there is no such pair."""
    budget = Budget.plain(space.size, len(picks), preselected)
    return float(widest_spread(space, picks, (), budget, monitor.within("minimum")).minimum)
