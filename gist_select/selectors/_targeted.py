"""The rows that serve a set of targets.

The targets take turns to name their nearest rows. Among those, they prefer the rows that are more like the targets
than like the pool at large, and pass over rows that repeat an earlier one or that belong to a class of no interest.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from gist_select._checks import NO_ROWS
from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.evidence._neighbourhood import distance_power
from gist_select.selectors._copies import CopyScan
from gist_select.selectors._copy_threshold import likely_copies
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._workspace import retried_smaller

# A row repeats an earlier one if it is nearer to it than this share of the usual length from a row to its target.
REPEAT_SHARE = 0.55
DEPTH, DEEPEST = 4, 256  # Rows looked at for each that is needed: at first, and at most to get past a burst of copies.
TARGETS_AT_ONCE = 256
TARGET_NEIGHBOURS, POOL_NEIGHBOURS, POOL_SAMPLE = 3, 20, 8192  # From which the two densities are judged.
VOTERS = 5


class Demand(NamedTuple):
    """The `amounts` of the rows of each class are to add up to what is `wanted` of it."""

    classes: Array
    amounts: Array
    wanted: Array

    def first_in(self, order: Array) -> Array:
        """The places of the earliest rows that meet the demand, as far as there are any."""
        classes = self.classes[order]
        return np.flatnonzero(_totals_before(classes, self.amounts[order]) < self.wanted[classes])

    def met_by(self, rows: Array) -> bool:
        return bool((np.bincount(self.classes[rows], self.amounts[rows], len(self.wanted)) >= self.wanted).all())


def _totals_before(groups: Array, amounts: Array) -> Array:
    """The sum of the earlier amounts in each one's group."""
    order, result = np.argsort(groups, kind="stable"), np.empty(len(groups))
    before = np.cumsum(amounts[order]) - amounts[order]
    result[order] = before - before[np.searchsorted(groups[order], groups[order])]
    return result


@retried_smaller
def round_robin(space: EmbeddingSpace, handicaps: Array, count: int) -> tuple[Array, Array]:
    """The first `count` rows that the targets name, and the target of each.

    The targets follow the pool in the space. A row's handicap adds to its squared length, in the space's unit.
    """
    size, targets = len(handicaps), np.arange(len(handicaps), space.size)
    turns, added = np.full(size, np.iinfo(np.int64).max), to_device(handicaps, space.device, torch.float32)
    height, depth = min(TARGETS_AT_ONCE, 8 * space.tile // size), count
    for span in space.workspace.steps("Ranking for the target", len(targets), height):
        gaps = torch.cat([tile for _, tile in space.tiles(targets[span], upper=False)], 1)[:, :size]
        nearest = to_host(gaps.pow_(2 // distance_power(space)).add_(added).topk(depth, largest=False).indices)
        np.minimum.at(turns, nearest, np.arange(depth) * len(targets) + (targets[span, None] - size))
        depth = min(depth, int(np.partition(turns, count - 1)[count - 1]) // len(targets) + 1)
    rows = np.argsort(turns, kind="stable")[:count]
    return rows, turns[rows] % len(targets)


@retried_smaller
def _nearest_squares(space: EmbeddingSpace, rows: Array, others: Array, count: int) -> Array:
    """(rows, count) squared lengths to the nearest others, ascending, in the space's unit."""
    best = torch.full((len(rows), min(count, len(others))), torch.inf, dtype=torch.float64, device=space.device)
    for down, _, block in space.blocks(rows, others):
        best[down] = torch.cat([best[down], block], 1).topk(best.shape[1], largest=False).values
    return (to_host(best) / space.unit) ** (2 // distance_power(space))


def _handicaps(space: EmbeddingSpace, size: int, rows: Array) -> Array:
    """Low for those of these rows around which targets are denser than the pool is. Infinite for all other rows."""
    sample = np.sort(np.random.default_rng(0).permutation(size)[:POOL_SAMPLE])
    to_targets = _nearest_squares(space, rows, np.arange(size, space.size), TARGET_NEIGHBOURS)
    to_pool = _nearest_squares(space, rows, sample, POOL_NEIGHBOURS + 1)
    to_pool = np.where(np.isin(rows, sample)[:, None], to_pool[:, 1:], to_pool[:, :-1])  # Without the row itself.
    handicaps = np.full(size, np.inf)
    # Targets that are far away all count alike, so that they do not pull a lone target's picks toward them.
    to_targets = np.minimum(to_targets, to_targets[:, 0].max())
    handicaps[rows] = to_targets.mean(1) - to_pool.sum(1) / max(1, to_pool.shape[1])
    return handicaps


def _off_topic(classes: Array, served: Array) -> Array:
    """A mask of the rows whose class is neither their own target's nor a common one among the targets.

    A target's class is what most of its first rows have, and its very first row is never off topic. -1 is no class.
    """
    voting = (classes >= 0) & (_totals_before(served, classes >= 0) < VOTERS)
    votes = sparse.csr_array(
        (np.ones(voting.sum()), (served[voting], classes[voting])), (served.max() + 1, classes.max() + 1)
    )
    totals = votes.sum(0)
    common = totals >= np.median(totals[classes[voting]]) / 4
    later = _totals_before(served, np.ones(len(served))) > 0
    return later & (classes >= 0) & ~common[classes] & (classes != votes.argmax(1)[served])


def _unrepeated(space: EmbeddingSpace, preselected: Array, rows: Array, threshold: float) -> Array:
    """A mask of the rows that are at least this far from the preselected ones and from earlier ones in the mask."""
    order, thresholds = np.concatenate([preselected, rows]), np.unique([0.0, threshold])
    scan = CopyScan(space, order, len(preselected), thresholds, space.workspace.monitor)
    return np.isin(np.arange(len(preselected), len(order)), scan.kept(len(thresholds) - 1))


def _neighbourhood(space: EmbeddingSpace, open_rows: Array, preselected: Array, demand: Demand) -> tuple[Array, Array]:
    """Ample rows near the targets, and the near-copies that were passed over on the way."""
    size, handicaps, copies = len(open_rows), np.where(open_rows, 0, np.inf), NO_ROWS
    needed, closest = max(1, len(demand.first_in(np.flatnonzero(open_rows)))), likely_copies(space, size)
    count, fair_share = DEPTH * needed, needed // (space.size - size)
    while True:
        available = int(np.isfinite(handicaps).sum())
        rows, served = round_robin(space, handicaps, min(count, available))
        fresh, named = _unrepeated(space, preselected, rows, closest), np.bincount(served)
        copies, handicaps[rows[~fresh]] = np.concatenate([copies, rows[~fresh]]), np.inf
        starved = (np.bincount(served[fresh], minlength=len(named)) < np.minimum(named // 2, fair_share)).any()
        enough = demand.met_by(rows[fresh]) and (not starved or count >= DEEPEST * needed)
        if enough or count >= available:
            return rows[fresh], copies
        count *= DEPTH


def serving_rows(
    space: EmbeddingSpace, open_rows: Array, preselected: Array, classes: Array | None, demand: Demand
) -> tuple[Array, Array]:
    """Open rows that meet the demand, the most needed first, and the target that each serves.

    Near-copies serve no target, and have the number after the last one's.
    """
    size = len(open_rows)
    rows, copies = _neighbourhood(space, open_rows, preselected, demand)
    served = NO_ROWS
    if len(rows):
        rows, served = round_robin(space, _handicaps(space, size, rows), len(rows))
        first = demand.first_in(rows)
        usual = float(np.median(space.paired(rows[first], size + served[first]))) if len(first) else 0.0
        repeats = ~_unrepeated(space, preselected, rows, usual * REPEAT_SHARE ** distance_power(space))
        off_topic = classes is not None and (classes[rows] >= 0).any() and _off_topic(classes[rows], served)
        # A target does not lose its turn by a row that is passed over. Such rows come last, in case they are needed.
        lateness = repeats + 2 * off_topic
        order = np.lexsort((_totals_before(4 * served + lateness, np.ones(len(rows))), lateness))
        rows, served = rows[order], served[order]
    rows, served = np.concatenate([rows, copies]), np.concatenate([served, np.full(len(copies), space.size - size)])
    chosen = demand.first_in(rows)
    return rows[chosen], served[chosen]
