"""GIST (Fahrbach et al., Algorithm 1): the thresholds, the sweep over them and its guarantee."""

import math
from collections.abc import Callable

import numpy as np

from gist_select._device import require_memory
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._result import GistDetails, Guarantee, Selection
from gist_select._typing import Array
from gist_select.constraints._budget import Budget
from gist_select.selectors._goal import Goal, Leader
from gist_select.selectors._lazy_greedy import sweep_lazily
from gist_select.selectors._scan import ThresholdScan
from gist_select.spaces._space import BYTES_PER_ROW, Diameter, Space
from gist_select.utilities._modular import Linear
from gist_select.utilities._utility import Utility

MOST_THRESHOLDS = 10_000
TINY = float(np.finfo(float).tiny)  # The threshold that rules out exact copies and nothing else.

Sweep = Callable[[Array, Monitor], None]


def threshold_steps(eps: float) -> int:
    """The number of i >= 0 with (1 + eps)^i <= 2 / eps."""
    estimate = math.log(2 / eps) / math.log1p(eps)
    if estimate >= MOST_THRESHOLDS:
        raise InputError(f"eps={eps:g} makes {estimate:.3g} thresholds; the limit is {MOST_THRESHOLDS:,} (eps=0.0008)")
    return sum((1 + eps) ** step <= 2 / eps for step in range(int(estimate) + 2))


def gist(
    space: Space, utility: Utility, budget: Budget, lam: float, eps: float, exact_k: bool, mode: str, monitor: Monitor
) -> Selection:
    """`utility` is bound to the space and holds the preselected rows. `mode` says how to find the diameter."""
    steps = threshold_steps(eps)
    needed = space.size * (BYTES_PER_ROW + steps // 8) + 8 * steps * len(budget.caps)
    require_memory(needed, space.memory, f"a sweep of {steps} thresholds")
    space.prepare(budget.k)
    diameter = space.diameter(mode)
    leader = Leader(Goal.on(space, diameter, budget, lam, exact_k))
    sweep = _sweeper(space, utility, leader)
    offer_diameter_pair(space, utility, diameter, leader)

    def grid(first: int, last: int) -> Array:
        return np.array([(1 + eps) ** step * eps * diameter.value / 2 for step in range(first, last)])

    sweep(np.unique([0.0, *grid(0, steps)]), monitor.within("sweep"))
    if exact_k or len(budget.preselected):
        # A full set may exist only below the paper's lowest threshold, so the grid continues downward.
        top_utility, lowest = _top_utility(utility, leader), 0
        while _lower_may_help(leader, float(grid(lowest, lowest + 1)[0]), top_utility):
            lowest -= steps
            sweep(np.unique([0.0, TINY, *grid(lowest, lowest + steps)]), monitor.within(f"sweep{lowest}"))
    frontier = tuple(point for threshold, point in sorted(leader.frontier.items()) if threshold != TINY)
    return Selection(
        leader.picks,
        leader.objective,
        leader.utility,
        leader.goal.diversity(leader.minimum),
        space.route == "exact" and (diameter.exact or leader.minimum < np.inf),
        *_guarantee(space, utility, leader.goal, diameter, eps),
        method="gist",
        route=space.route,
        details=GistDetails(leader.threshold, frontier, diameter.value, diameter.exact),
    )


def _sweeper(space: Space, utility: Utility, leader: Leader) -> Sweep:
    if not isinstance(utility, Linear):
        return lambda thresholds, monitor: sweep_lazily(space, utility, thresholds, leader, monitor)
    order = leader.goal.budget.candidates_in(np.argsort(-utility.weights, kind="stable"))
    weights = utility.weights[order]
    return lambda thresholds, monitor: ThresholdScan(space, order, weights, thresholds, leader.goal).run(
        leader, monitor
    )


def offer_diameter_pair(space: Space, utility: Utility, diameter: Diameter, leader: Leader) -> None:
    budget, pair = leader.goal.budget, np.array(diameter.pair)
    if leader.goal.competes(2) and budget.k >= 2 and budget.open_rows()[pair].all() and budget.room(pair).min() >= 0:
        minimum = min(space.paired(pair[:1], pair[1:])[0], space.nearest(pair, budget.preselected).min())
        leader.offer(pair, utility.value(pair), minimum, None)


def _top_utility(utility: Utility, leader: Leader) -> float:
    """The utility of the plain greedy set, which only the linear scan ever prunes."""
    if not isinstance(utility, Linear):
        return leader.frontier[0.0].utility
    return utility.value(leader.goal.budget.first_in(np.argsort(-utility.weights, kind="stable")))


def _lower_may_help(leader: Leader, lowest: float, top_utility: float) -> bool:
    """Whether thresholds below `lowest` could give a new set that wins."""
    if leader.objective >= top_utility + leader.goal.lam * lowest:
        return False
    distinct = leader.frontier.get(TINY)
    if distinct is None:
        return leader.frontier[0.0].min_distance < lowest
    # Thresholds up to this set's minimum distance repeat it, and so share its fate.
    return distinct.min_distance < lowest


def _guarantee(space: Space, utility: Utility, goal: Goal, diameter: Diameter, eps: float) -> Guarantee:
    if goal.budget.has_quota:
        return Guarantee(None, "GIST's analysis does not cover class quotas")
    if not (utility.monotone and utility.submodular):
        return Guarantee(None, "the utility is not known to be monotone and submodular")
    if not isinstance(utility, Linear):
        ratio, source = 1 / 2, "GIST with a monotone submodular utility"
    elif goal.exact_k or len(goal.budget.preselected):
        ratio, source = (1 / 2, "GIST where the diameter pair cannot compete (exactly k rows, or preselected rows)")
    elif diameter.exact:
        ratio, source = 2 / 3, "GIST with a linear utility"
    else:
        share = max(0.5, diameter.value / diameter.upper_bound)
        ratio = 2 * share / (2 * share + 1)
        source = f"GIST with a linear utility and an estimated diameter, at least {share:.2f} of the true one"
    if eps >= ratio:
        return Guarantee(None, f"eps={eps:g} leaves nothing of the ratio {ratio:.2f} - eps")
    return space.metric_guarantee(ratio - eps, source)
