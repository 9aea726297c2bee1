"""The rows that serve a set of targets: the targets take turns to name their nearest rows, and repeats are skipped."""

from typing import NamedTuple

import numpy as np
import torch

from gist_select._device import to_device, to_host
from gist_select._progress import SILENT
from gist_select._typing import Array
from gist_select.evidence._neighbourhood import distance_power
from gist_select.selectors._copies import CopyScan
from gist_select.selectors._copy_threshold import likely_copies
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._workspace import retried_smaller

# A row repeats an earlier one if it is nearer to it than this share of the usual length from a row to its target.
# The lower shares are for pools that would leave too few rows. Near-copies are repeats at any share.
REPEAT_SHARES = (0.0, 0.25, 0.5)
DEPTH, DEEPEST = 4, 256  # Rows looked at for each that is needed: at first, and at most to get past a burst of copies.
TARGETS_AT_ONCE = 256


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
def round_robin(space: EmbeddingSpace, open_rows: Array, count: int) -> tuple[Array, Array]:
    """The first `count` open rows that the targets name, and the target of each.

    `open_rows` is a mask over the pool, which the targets follow in the space.
    """
    size, targets = len(open_rows), np.arange(len(open_rows), space.size)
    turns, never = np.full(size, np.iinfo(np.int64).max), to_device(~open_rows, space.device)
    height, depth = min(TARGETS_AT_ONCE, 8 * space.tile // size), count
    for span in space.workspace.steps("Ranking for the target", len(targets), height):
        gaps = torch.cat([tile for _, tile in space.tiles(targets[span], upper=False)], 1)[:, :size]
        nearest = to_host(gaps.masked_fill_(never, torch.inf).topk(depth, largest=False).indices)
        np.minimum.at(turns, nearest, np.arange(depth) * len(targets) + (targets[span, None] - size))
        depth = min(depth, int(np.partition(turns, count - 1)[count - 1]) // len(targets) + 1)
    rows = np.argsort(turns, kind="stable")[:count]
    return rows, turns[rows] % len(targets)


def serving_rows(space: EmbeddingSpace, open_rows: Array, preselected: Array, demand: Demand) -> tuple[Array, Array]:
    """Rows that meet the demand, the most needed first, and the target that each serves."""
    size, available = len(open_rows), int(open_rows.sum())
    needed = max(1, len(demand.first_in(np.flatnonzero(open_rows))))
    count, fair_share = DEPTH * needed, needed // (space.size - size)
    copies = likely_copies(space, size)
    while True:
        rows, served = round_robin(space, open_rows, min(count, available))
        usual = np.median(space.paired(rows[:needed], size + served[:needed]))
        thresholds = np.unique([0.0, *np.maximum(usual * np.array(REPEAT_SHARES) ** distance_power(space), copies)])
        scan = CopyScan(space, np.concatenate([preselected, rows]), len(preselected), thresholds, SILENT)
        levels = [scan.kept(level) - len(preselected) for level in range(len(thresholds))]
        distinct, named = levels[min(1, len(levels) - 1)], np.bincount(served)
        starved = (np.bincount(served[distinct], minlength=len(named)) < np.minimum(named // 2, fair_share)).any()
        if count >= available or (demand.met_by(rows[distinct]) and (not starved or count >= DEEPEST * needed)):
            break
        count *= DEPTH
    kept = next((places for places in reversed(levels) if demand.met_by(rows[places])), distinct)
    # A target does not lose its turn by a row that was skipped. Skipped rows come last, in case they are needed.
    kept = kept[np.argsort(_totals_before(served[kept], np.ones(len(kept))), kind="stable")]
    order = np.concatenate([kept, np.delete(np.arange(len(rows)), kept)])
    order = order[demand.first_in(rows[order])]
    return rows[order], served[order]
