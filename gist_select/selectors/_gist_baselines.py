"""The baselines that the GIST paper compares with, under GIST's own objective."""

import numpy as np

from gist_select._checks import NO_ROWS
from gist_select._progress import Monitor
from gist_select._result import Guarantee, SearchDetails, Selection
from gist_select._typing import Array
from gist_select.selectors._gist import offer_diameter_pair
from gist_select.selectors._goal import Goal, Leader
from gist_select.selectors._lazy_greedy import lazy_greedy, running_minimum, stochastic_greedy
from gist_select.spaces._space import Space
from gist_select.utilities._utility import Utility, all_gains, gains_in_turn

BASELINES = ("simple", "greedy", "random", "lazy_greedy", "stochastic_greedy")


def baseline(
    name: str,
    space: Space,
    utility: Utility,
    goal: Goal,
    mode: str,
    eps: float,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Selection:
    budget, leader = goal.budget, Leader(goal)
    if name == "greedy":
        picks = _greedy_on_objective(space, utility, goal, monitor)
    elif name == "random":
        picks = budget.first_in(rng.permutation(space.size))
    elif name == "stochastic_greedy":
        picks = stochastic_greedy(utility, budget, eps, rng, monitor)
    else:
        picks = lazy_greedy(space, utility, budget, monitor).picks
    minima = running_minimum(space, picks, budget.preselected)
    if name in ("greedy", "random") and not goal.exact_k:
        totals = np.cumsum(gains_in_turn(utility, picks, monitor))
        size = 1 + int(np.argmax([goal.value(*prefix) for prefix in zip(totals, minima, strict=True)]))
        picks, minima = picks[:size], minima[:size]
    leader.offer(picks, utility.value(picks), minima[-1], 0.0)
    if name == "simple":
        offer_diameter_pair(space, utility, space.diameter(mode), leader)
    exact = space.route == "exact" and (space.diameter(mode).exact or leader.minimum < np.inf)
    return Selection(
        leader.picks,
        leader.objective,
        leader.utility,
        goal.diversity(leader.minimum),
        exact,
        *_guarantee(name, space, utility, goal, mode, eps),
        name,
        space.route,
        SearchDetails(name),
    )


def _greedy_on_objective(space: Space, utility: Utility, goal: Goal, monitor: Monitor) -> Array:
    utility, picks, minimum = utility.copy(), NO_ROWS, np.inf
    everyone = np.arange(space.size)
    nearest = space.nearest(everyone, goal.budget.preselected)
    with monitor.task("Picking", goal.budget.k) as advance:
        while len(picks) < goal.budget.k:
            rows = np.flatnonzero(goal.budget.open_rows(picks))
            diversity = np.minimum(np.minimum(nearest[rows], minimum), goal.largest_distance)
            best = rows[(all_gains(utility, rows, monitor) + goal.lam * diversity).argmax()]
            utility.commit(int(best))
            picks, minimum = np.append(picks, best), min(minimum, nearest[best])
            np.minimum(nearest, space.matrix(picks[-1:], everyone)[0], out=nearest)
            advance(len(picks))
    return picks


def _guarantee(name: str, space: Space, utility: Utility, goal: Goal, mode: str, eps: float) -> Guarantee:
    if name in ("greedy", "random"):
        return Guarantee(None, "this baseline has no guarantee")
    if not (utility.monotone and utility.submodular):
        return Guarantee(None, "the utility is not known to be monotone and submodular")
    if goal.lam == 0 and name == "stochastic_greedy":
        return Guarantee(max(0.0, 1 - 1 / np.e - eps), "stochastic greedy, in expectation over the seed")
    if goal.lam == 0:
        return Guarantee(1 - 1 / np.e, "greedy on a monotone submodular utility")
    pair_competes = not goal.exact_k and len(goal.budget.preselected) == 0
    if name == "simple" and pair_competes and space.diameter(mode).exact:
        return Guarantee((np.e - 1) / (2 * np.e - 1), "the better of the greedy set and the diameter pair")
    return Guarantee(None, "this baseline ignores the distance term")
