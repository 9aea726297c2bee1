"""Greedy independent sets for all thresholds at once, in one pass over rows in a fixed order.

A mask has one bit a threshold. Each scanned row has a mask of the thresholds that `picked` it, and each row
of the current block one of those for which it is still `allowed`. A block is compared only with rows that a
live threshold picked, and only out to the radius that this threshold cares about. A pair has `cleared` as
many thresholds as are at most its distance, and conflicts under all higher ones.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch

from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors import _masks
from gist_select.selectors._goal import Goal, Leader
from gist_select.selectors._packing import Outlook, outlook
from gist_select.spaces._space import BYTES_PER_PAIR, Pairs, Space

FIRST_BLOCK, SMALL_BLOCK, LARGEST_BLOCK = 128, 1024, 49_152
STRIP = 4096


class _CrowdedBlock(Exception):
    """The rows of a block have more close pairs among them than the memory budget holds."""


class ThresholdScan:
    """`thresholds` ascend from 0, and `weights` descend along `order`."""

    def __init__(self, space: Space, order: Array, weights: Array, thresholds: Array, goal: Goal) -> None:
        self.space, self.order, self.weights, self.thresholds, self.goal = (space, order, weights, thresholds, goal)
        count = len(thresholds)
        self.bits_from = _masks.pack(np.arange(count)[None, :] >= np.arange(count + 1)[:, None])
        self.weight_before = np.concatenate([[0.0], np.cumsum(weights)])
        self.position = 0
        self.picked = np.zeros((len(order), self.bits_from.shape[1]), np.uint64)
        self.room = np.tile(goal.budget.caps, (count, 1))
        self.utility, self.minimum = np.zeros(count), np.full(count, np.inf)
        self.pruned, self.outlook = np.zeros(count, bool), Outlook.unknown(count)

    @property
    def sizes(self) -> Array:
        return self.goal.budget.k - self.room.sum(1)

    @property
    def live(self) -> Array:
        return ~self.pruned & self.room.any(1) & (self.position < len(self.order))

    def run(self, leader: Leader, monitor: Monitor) -> None:
        """Thresholds that are unlikely to win wait for the others, whose best set then rules them out at once."""
        self.space.watch(monitor)
        self._restore(monitor.restore())
        if self.position == 0 and self.goal.exact_k and self.thresholds[-1] > self.space.filter_radius:
            self.outlook = outlook(self.space, self.order, self.weights, self.thresholds, self.goal, monitor)
            self.pruned |= self.outlook.unlikely | (self.outlook.utility == -np.inf)
        self._scan(leader, monitor)
        if (waiting := self.outlook.unlikely & (self.outlook.utility > -np.inf)).any():
            rest = ThresholdScan(self.space, self.order, self.weights, self.thresholds[waiting], self.goal)
            rest.outlook.utility[:] = self.outlook.utility[waiting]
            rest._restore(monitor.within("rest").restore())
            rest._scan(leader, monitor.within("rest"))

    def _scan(self, leader: Leader, monitor: Monitor) -> None:
        largest = cap = LARGEST_BLOCK
        with monitor.task("Scanning", self.goal.budget.k) as advance:
            while self.live.any():
                size = min(cap, self._block_size())
                try:
                    self._take_block(min(self.position + size, len(self.order)))
                except _CrowdedBlock:
                    cap = size // 2
                except torch.OutOfMemoryError:
                    if not self.space.workspace.shrink():
                        raise
                    largest = cap = max(1, size // 2)
                else:
                    cap = min(largest, cap + cap // 2 + 1)
                    self._prune(leader.objective)
                    advance(int(self._share_done() * self.goal.budget.k))
                    monitor.keep(self._state)
        monitor.keep(self._state, final=True)
        self._report(leader)

    def _block_size(self) -> int:
        """Blocks grow with the rows behind them, but hardly beyond where the last threshold should be full."""
        size, live = self.position // 8, np.flatnonzero(self.live).tolist()
        if size <= SMALL_BLOCK:
            return min(max(self.position, FIRST_BLOCK), SMALL_BLOCK)
        if (room := self.room[live].sum(1)).max() < size:
            recent = self.picked[self.position - size : self.position]
            gained = np.array([1 + _masks.has_bit(recent, bit).sum() for bit in live])
            size = min(size, SMALL_BLOCK + int(1.2 * size * (room / gained).max()))
        return size

    def _share_done(self) -> float:
        """How near the slowest live threshold is to its end: a full budget, or too few rows left."""
        k, sizes = self.goal.budget.k, self.sizes[self.live]
        if self.goal.exact_k:
            used_up = (self.position - sizes) / max(1, len(self.order) - k)
        else:
            used_up = self.position / len(self.order)
        return float(np.maximum(sizes / k, used_up).min(initial=1))

    def _state(self) -> dict[str, Array]:
        names = ("room", "utility", "minimum", "pruned")
        # "held" is the name that stored checkpoints have for `picked`.
        state = {"held": self.picked[: self.position], **{name: getattr(self, name) for name in names}}
        return state | {"utility_bound": self.outlook.utility, "unlikely": self.outlook.unlikely}

    def _restore(self, state: dict[str, Array]) -> None:
        if state:
            self.position = len(state["held"])
            self.picked[: self.position] = state["held"]
            self.room, self.utility = state["room"].copy(), state["utility"].copy()
            self.minimum, self.pruned = state["minimum"].copy(), state["pruned"].copy()
        if "unlikely" in state:
            self.outlook = Outlook(state["utility_bound"], state["unlikely"])

    def _take_block(self, end: int) -> None:
        """Decide the rows up to `end`. Nothing changes until the last step, so a failed block can run again."""
        block, budget = slice(self.position, end), self.goal.budget
        rows, classes = self.order[block], budget.classes[self.order[block]]
        to_preselected = self.space.nearest(rows, budget.preselected)
        allowed = (
            _masks.pack(self.live) & ~self.bits_from[np.searchsorted(self.thresholds, to_preselected, side="right")]
        )
        if budget.has_quota:
            _masks.close_full_classes(allowed, classes, self.room)
        earlier = self._against_picks(rows, allowed)
        within, cleared = self._within(rows, allowed)
        room, utility, minimum = self.room.copy(), self.utility.copy(), self.minimum.copy()
        _masks.settle(
            allowed,
            within.row,
            within.target,
            cleared,
            self.bits_from,
            self.weights[block],
            classes,
            to_preselected,
            room,
            utility,
            minimum,
        )
        self._lower(minimum, earlier, allowed, self.picked, rows, self.order)
        self._lower(minimum, within, allowed, allowed, rows, rows)
        minimum = np.where(budget.k - room.sum(1) > 1, np.minimum(minimum, self.space.ceiling), minimum)
        self.picked[block], self.room, self.utility, self.minimum, self.position = (
            allowed,
            room,
            utility,
            minimum,
            end,
        )

    def _narrow_and_wide(self) -> tuple[Array, Array]:
        """The live thresholds that the space's filter serves, and the wider ones."""
        narrow = self.thresholds <= self.space.filter_radius
        return self.live & narrow, self.live & ~narrow

    def _search(
        self, bits: Array, rows: Array, allowed: Array, targets: Array, picked: Array, likely: bool = False
    ) -> Iterator[tuple[Pairs, Array]]:
        """Close pairs between the rows allowed for some thresholds and the targets that these picked."""
        if not bits.any():
            return
        wanted = _masks.pack(bits)
        radii = np.maximum.accumulate(np.where(bits, self.minimum, 0))
        tops = _masks.top_bits(picked, wanted)
        row_places = np.flatnonzero(_masks.top_bits(allowed, wanted) >= 0)
        target_places = np.flatnonzero((tops >= 0) & (radii[tops] > 0))
        if len(row_places) == 0 or len(target_places) == 0:
            return
        search = self.space.likely_pairs if likely else self.space.close_pairs
        within = picked is allowed
        # Within a block only earlier rows matter, so strips spare nearly half of the pairs.
        strips = -(-len(row_places) // (STRIP * self.space.workspace.pace)) if within else 1
        for mine in np.array_split(row_places, strips):
            met = target_places[target_places <= mine[-1]] if within else target_places
            for found in search(rows[mine], targets[met], radii[tops[met]]) if len(met) else ():
                pairs = found._replace(row=mine[found.row], target=met[found.target])
                pairs = pairs.where(pairs.target < pairs.row) if within else pairs
                cleared, doubtful = _masks.straddles(pairs.low, pairs.high, self.thresholds)
                self.space.refine(pairs, doubtful, rows, targets)
                cleared[doubtful] = np.searchsorted(self.thresholds, pairs.high[doubtful], side="right")
                yield pairs, cleared

    def _against_picks(self, rows: Array, allowed: Array) -> Pairs:
        """Close the rows that earlier picks block. Returns the pairs that may yet lower a minimum."""
        narrow, wide = self._narrow_and_wide()
        picked = self.picked[: self.position]
        kept = []
        # Most rows have a blocker for the wide thresholds nearby, which spares them the full comparison.
        for bits, likely in ((wide, True), (wide, False), (narrow, False)):
            for pairs, cleared in self._search(bits, rows, allowed, self.order, picked, likely):
                _masks.block_rows(allowed, picked, pairs.row, pairs.target, cleared, self.bits_from)
                kept.append(pairs.where(_masks.may_lower(allowed, picked, *pairs, self.minimum, False)))
        return Pairs.join(kept)

    def _within(self, rows: Array, allowed: Array) -> tuple[Pairs, Array]:
        chunks, cleared, count = [], [np.empty(0, np.int64)], 0
        for bits in self._narrow_and_wide():
            for chunk, chunk_cleared in self._search(bits, rows, allowed, rows, allowed):
                chunks.append(chunk)
                cleared.append(chunk_cleared)
                count += len(chunk_cleared)
                if count > self.space.memory // BYTES_PER_PAIR:
                    raise _CrowdedBlock
        pairs = Pairs.join(chunks)
        by_row = np.argsort(pairs.row)
        return pairs.where(by_row), np.concatenate(cleared)[by_row]

    def _lower(self, minimum: Array, pairs: Pairs, masks: Array, picked: Array, rows: Array, targets: Array) -> None:
        """Lower the minima by the picked pairs, recomputing only those that could be a new minimum."""
        bounds = minimum.copy()
        pairs = pairs.where(_masks.may_lower(masks, picked, *pairs, bounds, True))
        pairs = pairs.where(_masks.may_lower(masks, picked, *pairs, np.nextafter(bounds, np.inf), False))
        self.space.refine(pairs, np.ones(len(pairs.row), bool), rows, targets)
        _masks.may_lower(masks, picked, *pairs, minimum, True)

    def _prune(self, best: float) -> None:
        goal, live, sizes = self.goal, self.live, self.sizes
        for bit in np.flatnonzero(~self.pruned):
            if goal.competes(sizes[bit]):
                # A live set that already competes can only gain utility, and keeps its threshold.
                best = max(best, goal.value(self.utility[bit], (self.thresholds if live[bit] else self.minimum)[bit]))
        last_needed = self.position + goal.budget.k - sizes
        ahead = self.weight_before[np.minimum(last_needed, len(self.order))] - self.weight_before[self.position]
        too_few = goal.exact_k & (last_needed > len(self.order))
        bound = np.minimum(self.utility + ahead, self.outlook.utility)
        self.pruned |= live & (too_few | goal.hopeless(bound, self.minimum, best))

    def _report(self, leader: Leader) -> None:
        for bit, (threshold, size) in enumerate(zip(self.thresholds, self.sizes, strict=True)):
            utility, minimum = self.utility[bit], self.minimum[bit]
            leader.record(threshold, size, utility, minimum, self.pruned[bit])
            if (
                not self.pruned[bit]
                and leader.goal.competes(size)
                and self.goal.value(utility, minimum) >= leader.objective
            ):
                picks = self.order[np.flatnonzero(_masks.has_bit(self.picked[: self.position], bit))]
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
