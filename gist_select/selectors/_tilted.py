"""A core of typical rows, then a sample by score, all a modest distance apart.

The hardest rows alone teach badly when the budget is small, since they leave easy classes with no
example. So the core covers every region, and scores only tilt the random order of the other picks,
harder as the budget grows. One threshold scan along that order then skips near-copies.
The constants were fitted to pools of ten classes.
"""

import zlib

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._progress import Monitor
from gist_select._result import AutoDetails
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.evidence._neighbourhood import distance_power, typical_spacing
from gist_select.selectors._scan import widest_spread
from gist_select.selectors._typical import typical_rows
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._space import Space

SHARPNESS = 400.0  # At a budget of 100%.
SPACING_SHARE = 0.8  # The threshold, as a share of the spacing.
CORE_ROWS = 600
CORE_TILT = 0.25  # The share of the sharpness that acts within a cell of the core.
CORE_SHARE = 0.01  # Of the pool; larger pools tend to have more classes to cover.
FALLBACKS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.05)  # For pools too crowded to fill the budget at the first.


def tilted(
    space: Space,
    scores: Array | None,
    budget: Budget,
    diversity: float,
    rng: np.random.Generator,
    monitor: Monitor,
    pool_share: float,
) -> tuple[Array, float, AutoDetails]:
    """The picks, their minimum distance, and the account of the rule. A part of a pool gets its share of the core."""
    size = budget.k + len(budget.preselected)
    share, chance = size / space.size, rng.gumbel(size=space.size)
    if scores is None:
        diversity, sharpness, tilt = max(diversity, 0.5), 0.0, np.zeros(space.size)
        how = "in random order (no scores)"
    elif diversity == 0:
        sharpness, tilt, chance = np.inf, scores, np.zeros(space.size)
        how = "by score"
    else:
        sharpness = SHARPNESS * share**2 * (1 - diversity) / diversity
        tilt = sharpness * quantiles(scores)
        how = f"at random with odds exp({sharpness:.3g} x score quantile), for a budget of {share:.1%}"
    power, spacing = distance_power(space), typical_spacing(space, size, rng)
    thresholds = [spacing * (2 * diversity * SPACING_SHARE * factor) ** power for factor in FALLBACKS]
    order = budget.candidates_in(np.argsort(-(chance + tilt), kind="stable"))
    core_size = min(size, max(CORE_ROWS * pool_share, CORE_SHARE * space.size)) * min(1, 2 * diversity)
    core, kind = _core(space, budget, round(core_size) - len(budget.preselected), chance, CORE_TILT * tilt)
    order = order[np.argsort(~np.isin(order, core), kind="stable")]
    # A saved scan holds only for its own order, which another device may round differently.
    leader = widest_spread(space, order, thresholds, budget, monitor.within(f"auto{zlib.crc32(order.tobytes())}"))
    threshold = leader.threshold or 0.0
    account = (
        (f"First came {len(core):,} {kind}, to cover the pool. Further rows" if len(core) else "Rows")
        + f" were drawn {how}. Those nearer than {threshold:.3g} to an earlier pick were skipped;"
        f" neighbours in a random subset of this size are typically {spacing:.3g} apart."
    )
    return leader.picks, leader.minimum, AutoDetails(account, sharpness, spacing, threshold)


def _core(space: Space, budget: Budget, count: int, chance: Array, bonus: Array) -> tuple[Array, str]:
    """Up to `count` rows that cover the pool whatever its scores, and what they are."""
    if count <= 0:
        return NO_ROWS, ""
    shuffled = budget.candidates_in(np.argsort(-chance))
    seeds = budget.first_in(shuffled)[:count]
    if isinstance(space, EmbeddingSpace):
        return typical_rows(space, seeds, shuffled, budget.preselected, bonus), "typical rows of k-means cells"
    # Without cells, scores have no say in the core, so half of the budget is left to them.
    return seeds[: budget.k // 2], "uniform draws"


def quantiles(scores: Array) -> Array:
    """Quantiles in [0, 1], so that only the order of the scores matters. Ties share their middle rank."""
    ordered = np.sort(scores)
    return (np.searchsorted(ordered, scores) + np.searchsorted(ordered, scores, side="right")) / (2 * len(scores))
