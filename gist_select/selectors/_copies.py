"""Walk the rows in order, and keep each one unless an earlier kept row is nearer than a threshold."""

from collections.abc import Iterator

import numpy as np
import torch

from gist_select._device import to_device, to_host
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors import _masks
from gist_select.selectors._goal import Goal, Leader
from gist_select.selectors._scan import ThresholdScan
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import growing
from gist_select.spaces._space import Pairs
from gist_select.spaces._workspace import retried_smaller

ROWS_AT_ONCE = 16_384


@retried_smaller
def first_twins(space: EmbeddingSpace, order: Array) -> Array:
    """For each place in `order`, the first place of a row at distance 0, which is mostly its own."""
    factors = to_device(np.random.default_rng(0).integers(2**62, size=space.dimensions) * 2 + 1, space.device)
    keys = torch.empty(len(order), dtype=torch.int64, device=space.device)
    for span in space.workspace.steps("Finding exact copies", len(order), space.rows_per_fetch // 16):
        bits = space.rows.placed(order[span], torch.float64).add_(0.0).view(torch.int64)  # Adding 0 turns -0 into 0.
        keys[span] = bits.bitwise_xor_(bits >> 32).mul_(factors).sum(1)
    hashes, twins, unsettled = to_host(keys), np.arange(len(order)), np.arange(len(order))
    while len(unsettled):  # Once, unless different rows share a hash.
        _, firsts, groups = np.unique(hashes[unsettled], return_index=True, return_inverse=True)
        heads = unsettled[firsts[groups]]
        later, heads = unsettled[heads != unsettled], heads[heads != unsettled]
        same = space.paired(order[later], order[heads]) == 0
        twins[later[same]], unsettled = heads[same], later[~same]
    return twins


class CopyScan:
    """Which rows each of some thresholds keeps. They ascend from 0, which drops exact copies only.

    The first `fixed` rows of `order` are another set, which is never dropped. Everything counts places in `order`.
    """

    def __init__(self, space: EmbeddingSpace, order: Array, fixed: int, thresholds: Array, monitor: Monitor) -> None:
        self.space, self.order, self.fixed, self.thresholds = space, order, fixed, thresholds
        self._twins = first_twins(space, order)
        # No threshold keeps the later of two equal rows, so these need no search.
        self._distinct = np.flatnonzero(self._twins == np.arange(len(order)))
        self._picked = self._scanned(order[self._distinct], int((self._distinct < fixed).sum()), monitor)

    def _scanned(self, rows: Array, start: int, monitor: Monitor) -> Array:
        everywhere = _masks.pack(np.ones(len(self.thresholds), bool))
        if self.thresholds[-1] == 0:
            return np.tile(everywhere, (len(rows), 1))
        self.space.prepare(len(rows), self.thresholds[-1])
        goal = Goal(Budget.plain(self.space.size, len(rows)), 0.0, False, 0.0, 0.0)
        scan = ThresholdScan(self.space, rows, np.zeros(len(rows)), self.thresholds, goal)
        # The scan looks as far as the smallest distance between its picks, which is of no interest here.
        scan.minimum = self.thresholds.copy()
        scan.picked[:start], scan.position = everywhere, start
        scan.run(Leader(goal), monitor)
        return scan.picked

    def _held(self, level: int) -> Array:
        return self._distinct[_masks.has_bit(self._picked, level)]

    def kept(self, level: int) -> Array:
        """The places that the threshold of this number keeps, without the fixed ones."""
        held = self._held(level)
        return held[held >= self.fixed]

    def originals(self, level: int) -> tuple[Array, Array, Array]:
        """The dropped places, the place that each one copies, and their distance."""
        held = self._held(level)
        dropped = np.setdiff1d(np.arange(self.fixed, len(self.order)), held, assume_unique=True)
        originals, distances = self._twins[dropped], np.zeros(len(dropped))
        due = np.flatnonzero(~np.isin(originals, held))
        for targets in (held[held < self.fixed], held[held >= self.fixed]):  # A leak counts first.
            found, gaps = nearest_earlier(self.space, self.order, dropped[due], targets, self.thresholds[level])
            originals[due], distances[due] = found, gaps
            due = due[found < 0]
        return dropped, originals, distances

    def near_misses(self, level: int, count: int) -> tuple[Array, Array, Array]:
        """Kept places that the next thresholds drop first, the earlier place nearest to each, and their distance."""
        places = self.kept(level)
        survived = np.zeros(len(places), np.int64)
        for higher in range(level + 1, len(self.thresholds)):
            survived += np.isin(places, self._held(higher), kind="table")
        places, held = np.sort(places[np.argsort(survived, kind="stable")[:count]]), self._held(level)
        found, gaps = nearest_earlier(self.space, self.order, places, held, np.inf)
        return places[found >= 0], found[found >= 0], gaps[found >= 0]


def copies_of_fixed(space: EmbeddingSpace, order: Array, fixed: int, threshold: float) -> Array:
    """The later places in `order` that copy one of its first `fixed` rows."""
    twins = first_twins(space, order)
    copying, distinct = np.arange(len(order)) < fixed, np.flatnonzero(twins == np.arange(len(order)))
    if threshold > 0:
        space.prepare(fixed, threshold)
        places = distinct[distinct >= fixed]
        copying[places] = nearest_earlier(space, order, places, distinct[distinct < fixed], threshold)[0] >= 0
    return fixed + np.flatnonzero(copying[twins[fixed:]])


def _within(space: EmbeddingSpace, rows: Array, targets: Array, radii: Array) -> Iterator[Pairs]:
    """The pairs within each row's radius, which the caller lowers on the way."""
    for span in growing(len(targets), 64 if np.isinf(radii).any() else len(targets)):
        for target, row, low, high in space.close_pairs(targets[span], rows, np.nextafter(radii, np.inf)):
            yield Pairs(row, target + span.start, low, high)


@retried_smaller
def nearest_earlier(
    space: EmbeddingSpace, order: Array, places: Array, targets: Array, radius: float
) -> tuple[Array, Array]:
    """For each place in `order`, the nearest earlier target within `radius`, or -1, and its distance. Both ascend."""
    found, best = np.full(len(places), -1), np.full(len(places), radius)
    for span in space.workspace.steps("Finding originals", len(places) if len(targets) else 0, ROWS_AT_ONCE):
        mine, earlier = places[span], targets[targets < places[span][-1]]
        rows, others = order[mine], order[earlier]
        for pairs in _within(space, rows, others, best[span]):
            pairs, bounds = pairs.where(earlier[pairs.target] < mine[pairs.row]), best[span].copy()
            np.minimum.at(bounds, pairs.row, pairs.high)
            pairs = pairs.where(pairs.low <= bounds[pairs.row])
            space.refine(pairs, np.ones(len(pairs.row), bool), rows, others)
            pairs = pairs.where(np.lexsort((pairs.target, pairs.high)))
            pairs = pairs.where(np.unique(pairs.row, return_index=True)[1])
            row, target = pairs.row + span.start, earlier[pairs.target]
            better = (pairs.high < best[row]) | ((pairs.high == best[row]) & (target < found[row]))
            found[row[better]], best[row[better]] = target[better], pairs.high[better]
    return found, best
