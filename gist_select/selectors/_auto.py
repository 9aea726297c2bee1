"""The default for training subsets: sample by score, and keep the picks a modest distance apart.

The hardest rows alone teach badly when the budget is small, so scores only tilt a random order, and
tilt it harder as the budget grows. One threshold scan along that order then skips near-copies.
docs/choosing.md has the measurements behind the constants.
"""

from dataclasses import dataclass

import numpy as np

from gist_select._progress import Monitor
from gist_select._result import AutoDetails
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors._scan import widest_spread
from gist_select.spaces._space import Space

PROBES = 256
FALLBACKS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.05)  # For pools too crowded to fill the budget at the first.


@dataclass(frozen=True)
class AutoRule:
    sharpness_per_share: float = 40.0
    spacing_share: float = 0.7


def auto(
    space: Space, scores: Array | None, budget: Budget, diversity: float, rng: np.random.Generator,
    monitor: Monitor, rule: AutoRule = AutoRule(),  # noqa: B008
) -> tuple[Array, float, AutoDetails]:  # fmt: skip
    """The picks, their minimum distance, and the account of the rule."""
    share = (budget.k + len(budget.preselected)) / space.size
    priority = rng.gumbel(size=space.size)
    sharpness = 0.0
    if scores is not None and diversity == 0:
        priority, sharpness = scores, np.inf
    elif scores is not None:
        sharpness = rule.sharpness_per_share * share * (1 - diversity) / diversity
        priority += sharpness * _ranks(scores)
    spacing = _typical_spacing(space, budget.k + len(budget.preselected), rng)
    wanted = 2 * (diversity if scores is not None else max(diversity, 0.5)) * rule.spacing_share * spacing
    order = budget.candidates_in(np.argsort(-priority, kind="stable"))
    leader = widest_spread(
        space, order, [wanted * factor for factor in FALLBACKS], budget, monitor.within("auto")
    )
    threshold = leader.threshold or 0.0
    if scores is None:
        how = "in random order (no scores)"
    elif diversity == 0:
        how = "by score"
    else:
        how = f"at random with odds exp({sharpness:.3g} x score quantile), for a budget of {share:.1%}"
    account = (
        f"Rows were drawn {how}. Those nearer than {threshold:.3g} to an earlier pick were skipped;"
        f" neighbours in a random subset of this size are typically {spacing:.3g} apart."
    )
    return leader.picks, leader.minimum, AutoDetails(account, sharpness, spacing, threshold)


def _ranks(scores: Array) -> Array:
    """Quantiles in [0, 1], so that only the order of the scores matters. Ties share their middle rank."""
    ordered = np.sort(scores)
    return (np.searchsorted(ordered, scores) + np.searchsorted(ordered, scores, side="right")) / (
        2 * len(scores)
    )


def _typical_spacing(space: Space, size: int, rng: np.random.Generator) -> float:
    """The median distance from a row to a random subset of this size, leaving out near-copies."""
    if space.size == 1:
        return 0.0
    rows = rng.permutation(space.size)
    probes = min(PROBES, space.size // 2)
    gaps = space.nearest(rows[:probes], np.sort(rows[probes : probes + size]))
    return float(np.median(gaps[gaps >= np.quantile(gaps, 0.9) / 4]))
