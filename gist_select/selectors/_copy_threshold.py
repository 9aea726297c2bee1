"""How near is a copy? The data says so itself.

Among unrelated rows, close pairs get rarer the closer one looks. Copies break that trend: they pile up at small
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

    def ladder(self, lowest: float, highest: float = 0.0) -> Array:
        """0, and thresholds from `lowest` to where unrelated rows meet, or to `highest` if that is more."""
        top = max(self.reach * self.spacing, WIDEST_GROUP * STEP**GAP_RUNGS * self.width, highest ** (1 / self.power))
        rungs = (top * STEP ** -np.arange(124.0)) ** self.power
        return np.unique([0.0, lowest, *rungs[rungs > lowest]])

    def gap(self, thresholds: Array, kept: Array) -> int | None:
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
            widest = max(self.spacing / STEP**GAP_RUNGS, self.width * min(WIDEST_GROUP, GROUP_WIDTH * kept[rung]))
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


def surely_copies(space: EmbeddingSpace, scales: Scales) -> tuple[float, bool]:
    """A threshold below which all are copies, and whether it lies in a gap that a sample shows already.

    Starting the ladder there spares it from comparing all the rows of a large burst with each other.
    """
    never = scales.rarely_within((CHANCE / 10 / scales.size) ** 1.5, 0.01)
    rows = np.sort(np.random.default_rng(1).permutation(scales.size)[:SAMPLE])
    scan = CopyScan(space, rows, 0, scales.ladder(never), SILENT)
    rung = scales.gap(scan.thresholds, kept_counts(scan))
    return (never, False) if rung is None else (float(scan.thresholds[rung]), True)


def likely_copies(space: EmbeddingSpace, size: int) -> float:
    """A generous threshold, for where a copy does more harm than a lost row. The pool is the first `size` rows."""
    with space.workspace.monitor.task("Sampling"):
        scales = Scales.of(space, size)
        return max(surely_copies(space, scales)[0], scales.rarely_within(0.01, 0.5))


def chosen_level(scales: Scales, thresholds: Array, kept: Array, in_gap: bool) -> tuple[int, str]:
    """The rung for a ladder that starts at `surely_copies`, and the reason in words."""
    rung = scales.gap(thresholds, kept)
    level = rung or min(1, len(thresholds) - 1)
    if rung is None and not in_gap:
        finding = (
            "No pile of near-copies stands apart from the other rows, so only rows that are all but equal count as"
            f" copies: those nearer than {thresholds[level]:.3g}."
        )
    else:
        higher = min(level + GAP_RUNGS - 1, len(thresholds) - 1)
        finding = (
            f"Copies pile up at small distances, and the threshold {thresholds[level]:.3g} lies in the gap above them."
            f" It drops {scales.size - kept[level]:,} rows, and raising it to {thresholds[higher]:.3g} would drop"
            f" {max(0, kept[level] - kept[higher]):,} more."
        )
    return level, (
        f"{finding} For comparison, a row is typically {scales.spacing**scales.power:.3g} from the nearest in a random"
        " tenth of the pool. To drop rows that are merely similar, such as reworded texts, give a threshold."
    )
