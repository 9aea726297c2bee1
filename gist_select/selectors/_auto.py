"""The default for training subsets: sample by score, and keep the picks a modest distance apart.

The hardest rows alone teach badly when the budget is small, so scores only tilt a random order, and
tilt it harder as the budget grows. One threshold scan along that order then skips near-copies.
docs/choosing.md has the measurements behind the constants.
"""

from dataclasses import dataclass

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._device import to_host
from gist_select._progress import Monitor
from gist_select._result import AutoDetails
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors._scan import widest_spread
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._sketch import nearest_centre, principal_basis, project, sample_rows
from gist_select.spaces._space import Space

PROBES = 256
ROWS_PER_SEED = 64
FALLBACKS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.05)  # For pools too crowded to fill the budget at the first.


@dataclass(frozen=True)
class AutoRule:
    """Sharpness at a budget of 100%, the threshold as a share of the spacing, and the largest centred budget."""

    sharpness: float = 400.0
    spacing_share: float = 0.8
    centred_up_to: float = 0.03


def auto(
    space: Space,
    scores: Array | None,
    budget: Budget,
    diversity: float,
    rng: np.random.Generator,
    monitor: Monitor,
    rule: AutoRule = AutoRule(),
) -> tuple[Array, float, AutoDetails]:
    """The picks, their minimum distance, and the account of the rule."""
    share = (budget.k + len(budget.preselected)) / space.size
    priority = rng.gumbel(size=space.size)
    sharpness = 0.0
    if scores is not None and diversity == 0:
        priority, sharpness = scores, np.inf
    elif scores is not None:
        sharpness = rule.sharpness * share**2 * (1 - diversity) / diversity
        priority += sharpness * _ranks(scores)
    # Cosine distance is a squared length, so shares of it are squared too.
    power = 2 if isinstance(space, EmbeddingSpace) and space.frame.cosine else 1
    spacing = _typical_spacing(space, budget.k + len(budget.preselected), power, rng)
    wanted = 2 * (diversity if scores is not None else max(diversity, 0.5)) * rule.spacing_share
    order = budget.candidates_in(np.argsort(-priority, kind="stable"))
    typical = NO_ROWS
    if share <= rule.centred_up_to and sharpness < 1 and isinstance(space, EmbeddingSpace):
        typical = _typical_rows(space, order, budget)
        order = np.concatenate([typical, order[~np.isin(order, typical)]])
    leader = widest_spread(
        space, order, [spacing * (wanted * factor) ** power for factor in FALLBACKS], budget, monitor.within("auto")
    )
    threshold = leader.threshold or 0.0
    if scores is None:
        how = "in random order (no scores)"
    elif diversity == 0:
        how = "by score"
    else:
        how = f"at random with odds exp({sharpness:.3g} x score quantile), for a budget of {share:.1%}"
    if len(typical):
        how += ", and each was replaced by the most typical row around it"
    account = (
        f"Rows were drawn {how}. Those nearer than {threshold:.3g} to an earlier pick were skipped;"
        f" neighbours in a random subset of this size are typically {spacing:.3g} apart."
    )
    return leader.picks, leader.minimum, AutoDetails(account, sharpness, spacing, threshold)


def _ranks(scores: Array) -> Array:
    """Quantiles in [0, 1], so that only the order of the scores matters. Ties share their middle rank."""
    ordered = np.sort(scores)
    return (np.searchsorted(ordered, scores) + np.searchsorted(ordered, scores, side="right")) / (2 * len(scores))


def _typical_rows(space: EmbeddingSpace, order: Array, budget: Budget) -> Array:
    """One k-means step from the first picks of `order`: the row nearest the mean of each pick's cell."""
    seeds = budget.first_in(order)
    rows = np.sort(np.union1d(seeds, order[: ROWS_PER_SEED * budget.k]))
    basis = principal_basis(space.vectors(sample_rows(space.size, 4096)), min(64, space.dimensions))
    centres = project(space.vectors, np.concatenate([seeds, budget.preselected]), basis)
    projected = project(space.vectors, rows, basis)
    cells, points = to_host(nearest_centre(projected, centres)), to_host(projected).astype(np.float64)
    sums = np.zeros((len(centres), points.shape[1]))
    np.add.at(sums, cells, points)
    gaps = np.square(points - sums[cells] / np.bincount(cells)[cells, None]).sum(1)
    # Rounded, because the two rows of a cell of two are tied.
    by_cell = np.lexsort((np.round(gaps / (gaps.mean() or 1), 4), cells))
    first = by_cell[np.diff(cells[by_cell], prepend=-1) > 0]
    return rows[first[cells[first] < len(seeds)]]


def _typical_spacing(space: Space, size: int, power: int, rng: np.random.Generator) -> float:
    """The median distance from a row to a random subset of this size, leaving out near-copies."""
    if space.size == 1:
        return 0.0
    rows = rng.permutation(space.size)
    probes = min(PROBES, space.size // 2)
    gaps = space.nearest(rows[:probes], np.sort(rows[probes : probes + size]))
    return float(np.median(gaps[gaps >= np.quantile(gaps, 0.9) / 4**power]))
