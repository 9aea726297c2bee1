"""One threshold for the bursts of a pool: groups of copies so large that they fill a row's neighbourhood.

Among unrelated rows, close pairs get rarer the closer one looks. Bursts break that trend: they pile up at small
distances, with a gap above them. So rows are counted along a ladder of thresholds, and the threshold goes into the
highest gap that has a pile below it. Everything here is in lengths, of which cosine distances are squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gist_select._progress import SILENT
from gist_select._typing import Array
from gist_select.evidence._neighbourhood import PROBES, distance_power
from gist_select.selectors._copies import CopyScan
from gist_select.spaces._embedding import EmbeddingSpace

STEP = 2**0.25  # From one rung of the ladder to the next.
GAP_RUNGS = 5  # A gap spans a factor of more than 2, so that rows on a grid leave none.
GAP_KEEPS = 0.85  # At least this share of the kept rows is still kept across a gap.
CHANCE = 1e-3  # A pile that unrelated rows would form more often than this is none.
SAMPLE = 1024
FULL_LADDER_WORK = 2**37  # rows^2 x dimensions, up to which the ladder reaches the spacing itself.
SHORT_REACH = 0.6  # Of the spacing, for larger pools.
# Large groups of copies look like clusters. They count as copies if they are no wider than this share of the pool
# for each group, up to the second share.
GROUP_WIDTH, WIDEST_GROUP = 1 / 2000, 0.08
# Or than a share of the spacing, which is smaller for a burst of so many rows that it could be a tight cluster.
LOOSE, TIGHT, LARGE_BURST = STEP**-GAP_RUNGS, 0.2, 100


@dataclass(frozen=True)
class Scales:
    """What a sample says of a pool of `size` rows.

    Attributes:
        spacing: the typical length from a row to a random tenth of the pool, which seldom holds its copies.
        width: the length between two rows that are far apart.
        dimension: the power of the radius with which the number of a row's neighbours grows.
    """

    size: int
    power: int
    spacing: float
    width: float
    dimension: float
    reach: float

    @staticmethod
    def of(space: EmbeddingSpace, size: int) -> "Scales":
        """The pool is the first `size` rows of the space."""
        rows, power = np.random.default_rng(0).permutation(size), distance_power(space)
        tenth, probes = np.sort(rows[: max(1, size // 10)]), rows[max(1, size // 10) :][:PROBES]
        apart = space.matrix(rows[:PROBES], rows[:PROBES]) ** (1 / power)
        width = float(np.quantile(apart[apart > 0], 0.9)) if apart.any() else 0.0
        gaps = space.nearest(probes, tenth) ** (1 / power)
        spacing, sparse = np.quantile(gaps[gaps > 0], [0.5, 0.9]) if gaps.any() else (width, width)
        # If neighbours grow as radius^dimension, these two quantiles are log2(10)^(1 / dimension) apart.
        dimension = np.log(np.log2(10)) / np.log(sparse / spacing) if sparse > spacing else np.inf
        reach = 1.0 if size * space.size * space.dimensions <= FULL_LADDER_WORK else SHORT_REACH
        return Scales(size, power, float(spacing), width, float(min(dimension, space.dimensions)), reach)

    def rarely_within(self, chance: float, most: float) -> float:
        """The distance at which a row has this chance of a neighbour in a tenth, up to `most` times the spacing."""
        return float((self.spacing * min(most, chance ** (1 / self.dimension))) ** self.power)

    @property
    def never(self) -> float:
        """A distance so small that no two unrelated rows of the pool are nearer."""
        return self.rarely_within((CHANCE / 10 / self.size) ** 1.5, 0.01)

    def ladder(self, lowest: float, highest: float = 0.0) -> Array:
        """0, and thresholds from `lowest` to where unrelated rows meet, or to `highest` if that is more."""
        top = max(self.reach * self.spacing, WIDEST_GROUP * STEP**GAP_RUNGS * self.width, highest ** (1 / self.power))
        rungs = (top * STEP ** -np.arange(124.0)) ** self.power
        return np.unique([0.0, lowest, *rungs[rungs > lowest]])

    def widest_burst(self, share: float, groups: int) -> float:
        """The length that a burst may have, in a pool of so many groups."""
        return max(share * self.spacing, self.width * min(WIDEST_GROUP, GROUP_WIDTH * groups))

    def gap(self, thresholds: Array, kept: Array, share: float) -> int | None:
        """The rung in the highest gap above a pile of copies, given the rows that each rung keeps."""
        lengths, kept = thresholds ** (1 / self.power), np.minimum.accumulate(kept)
        # Counted by the share that is left, since a rung cannot drop what the one below it dropped.
        losses = np.log((kept[0] + 1) / (kept + 1))
        # Unrelated rows get rarer at least this fast: tails are heavier than the bulk that was measured.
        volumes = (lengths / (lengths[-1] or 1.0)) ** min(self.dimension / 2, 3)
        found = None
        for rung in range(1, len(lengths) - GAP_RUNGS):
            drops = kept[found or 0] * losses  # In rows of the pool that the last gap left.
            pile, beyond = drops[rung] - drops[found or 0], drops[rung + GAP_RUNGS :] - drops[rung]
            widest = self.widest_burst(share, kept[rung])
            ahead = drops[rung : rung + GAP_RUNGS + 3]
            windows = ahead[3:] - ahead[:-3]  # What three rungs in a row drop.
            calm = 4 * windows.min() < pile and kept[rung + GAP_RUNGS] >= GAP_KEEPS * kept[rung]
            if not calm or lengths[rung] > widest * (1 + 1e-9):
                continue
            # The chance that so many of the rows dropped up to some higher rung fall below this one.
            if special.betainc(pile, beyond + 1, volumes[rung] / volumes[rung + GAP_RUNGS :]).min() < CHANCE:
                found = rung + 2 + int(windows.argmin())
        return found


def kept_counts(scan: CopyScan) -> Array:
    return np.array([len(scan.kept(level)) for level in range(len(scan.thresholds))])


def surely_copies(space: EmbeddingSpace, scales: Scales, share: float = LOOSE) -> float:
    """A threshold below which all are copies. It lies in a gap, if a sample shows one already.

    Starting the ladder there spares it from comparing all the rows of a large burst with each other.
    """
    rows = np.sort(np.random.default_rng(1).permutation(scales.size)[:SAMPLE])
    scan = CopyScan(space, rows, 0, scales.ladder(scales.never), SILENT)
    rung = scales.gap(scan.thresholds, kept_counts(scan), share)
    return scales.never if rung is None else float(scan.thresholds[rung])


def likely_copies(space: EmbeddingSpace, size: int) -> float:
    """A generous threshold, for where a copy does more harm than a lost row. The pool is the first `size` rows."""
    with space.workspace.monitor.task("Sampling"):
        scales = Scales.of(space, size)
        return max(surely_copies(space, scales), scales.rarely_within(0.01, 0.5))


def burst_heads(space: EmbeddingSpace, scales: Scales, rows: Array, reach: Array) -> tuple[Array, float]:
    """For each of the pool's distinct rows in turn, the first row of its burst or itself; and the threshold.

    `reach` is the distance from each row to the edge of its neighbourhood. Only crowded rows are scanned.
    """
    heads, threshold = rows, scales.never
    if not (reach ** (1 / scales.power) < scales.widest_burst(LOOSE, len(rows))).any():
        return heads, threshold
    for share in (LOOSE, TIGHT):
        ladder = scales.ladder(surely_copies(space, scales, share))
        crowded = np.flatnonzero(reach < ladder[-1])
        scan = CopyScan(space, rows[crowded], 0, ladder, space.workspace.monitor)
        kept = kept_counts(scan) + len(rows) - len(crowded)
        level = scales.gap(ladder, kept, share) or min(1, len(ladder) - 1)
        dropped, originals, distances = scan.originals(level)
        heads, threshold = rows.copy(), float(ladder[level])
        heads[crowded[dropped]] = rows[crowded[originals]]
        loose = distances ** (1 / scales.power) > scales.widest_burst(TIGHT, kept[level])
        if np.bincount(originals[loose]).max(initial=0) < LARGE_BURST:
            break
    return heads, threshold
