"""Greedy max-sum diversification: pick the largest `share * utility gain + lam * summed distance`."""

import numpy as np
import torch

from gist_select._device import to_device, to_host
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.constraints._budget import Budget
from gist_select.constraints._matroids import Matroid
from gist_select.selectors._shortlist import SHORTLIST, all_leveled, leveled, shortlist
from gist_select.spaces._kernels import running_best
from gist_select.spaces._space import Space
from gist_select.spaces._workspace import retried_smaller
from gist_select.utilities._utility import Utility, all_gains, checked_gains, with_rows

LONGEST_GUESS = 256
ROUNDING = 2.0**-22  # Of one float32 addition to a running sum, with room to spare.


@compiled
def _guess(gains: Array, between: Array, lam: float, classes: Array, room: Array, count: int) -> tuple[Array, Array]:
    """The greedy picks if only the shortlist existed, and the gain of each."""
    places, values = np.empty(count, np.int64), np.empty(count)
    for step in range(count):
        best, best_value = -1, -np.inf
        for place in range(len(gains)):
            if room[classes[place]] > 0 and leveled(gains[place]) > best_value:
                best, best_value = place, leveled(gains[place])
        if best < 0:
            return places[:step], values[:step]
        places[step], values[step] = best, best_value
        room[classes[best]] -= 1
        gains += lam * between[best]
        gains[best] = -np.inf
    return places, values


@retried_smaller
def _rival_bounds(space: Space, guesses: Array, outside: Array, lam: float) -> tuple[Array, Array]:
    """Bounds on the best outside gain after each guess, and on every row's summed distance to the guesses."""
    scale = max(float(outside.max()), lam * space.unit) or 1.0
    gains = to_device(outside / scale, space.device, torch.float32)
    rivals = torch.full((len(guesses),), -torch.inf, dtype=torch.float32, device=space.device)
    sums = torch.empty_like(gains)
    for span, tile in space.tiles(guesses, upper=True):
        sums[span] = tile.sum(0)
        rivals = torch.maximum(rivals, running_best(tile, gains[span], lam * space.unit / scale))
    found = to_host(torch.cat([rivals, sums])).astype(np.float64) * (1 + ROUNDING * (len(guesses) + 2))
    return found[: len(guesses)] * scale, found[len(guesses) :] * space.unit


def _verified(space: Space, guesses: Array, values: Array, outside: Array, lam: float) -> tuple[Array, Array]:
    """The prefix of the guesses that no outside row can beat, and bounds on all rows' distances to it."""

    def beaten(rivals: Array) -> int:
        return 1 + int(np.append(values[1:] <= rivals[:-1], True).argmax())

    count, wobble = 0, space.sums_wobble(guesses)
    if wobble is not None:
        # Gains stay near a straight line between their two ends, so a matrix-vector product often does.
        added = space.sums_bound(guesses)
        if outside.max() == -np.inf:
            return guesses, added
        line = np.linspace(outside.max(), (outside + lam * added).max(), len(guesses) + 1)[1:]
        count = beaten(line + lam * wobble)
    if count < min(len(guesses), LONGEST_GUESS // 8):
        rivals, added = _rival_bounds(space, guesses, outside, lam)
        count = beaten(rivals)
    return guesses[:count], added if count == len(guesses) else space.sums_bound(guesses[:count])


def linear_greedy(space: Space, bonus: Array, lam: float, budget: Budget, picks: Array, monitor: Monitor) -> Array:
    """Extend `picks`. Guesses a run of picks from a shortlist, and keeps the prefix that one product verifies."""
    space.watch(monitor)
    picks = monitor.restore().get("picks", picks)
    sums = space.sums_bound(np.concatenate([budget.preselected, picks]))
    exact, counted = np.zeros(space.size), np.zeros(space.size, np.int64)
    length = 8
    with monitor.task("Picking", budget.k) as advance:
        while len(picks) < budget.k:
            outside = np.where(budget.open_rows(picks), all_leveled(bonus + lam * sums), -np.inf)
            rows, rival_value, rival_row = shortlist(outside, SHORTLIST)
            chosen = np.concatenate([budget.preselected, picks])
            _bring_up_to_date(space, rows, chosen, exact, counted)
            sums[rows], outside[rows] = exact[rows], -np.inf
            places, values = _guess(
                bonus[rows] + lam * exact[rows],
                space.matrix(rows, rows),
                lam,
                budget.classes[rows],
                budget.room(picks),
                length,
            )
            if (values[0], -rows[places[0]]) < (rival_value, -rival_row):
                continue  # The shortlist's bounds are exact now, so the next one is better.
            fresh, added = _verified(space, rows[places], values, outside, lam)
            length = min(LONGEST_GUESS, len(fresh) if len(fresh) < len(places) else len(fresh) * 3 // 2 + 1)
            picks, sums = np.concatenate([picks, fresh]), sums + added
            advance(len(picks))
            monitor.keep({"picks": picks}.copy)
    return picks


def _bring_up_to_date(space: Space, rows: Array, chosen: Array, exact: Array, counted: Array) -> None:
    """Make `exact[rows]` the summed distance to all of `chosen`; `counted` says how far each row had got."""
    latest = counted[rows].max()
    behind, current = rows[counted[rows] < latest], rows[counted[rows] == latest]
    exact[behind] = space.sums(behind, chosen)
    exact[current] += space.sums(current, chosen[latest:])
    counted[rows] = len(chosen)


def submodular_greedy(
    space: Space,
    utility: Utility,
    share: float,
    lam: float,
    budget: Budget,
    picks: Array,
    monitor: Monitor,
    matroid: Matroid | None = None,
) -> Array:
    """Extend `picks` under any utility and matroid, with lazy gains and distance rows fetched ahead of need."""
    space.watch(monitor)
    picks = monitor.restore().get("picks", picks)
    utility = with_rows(utility, picks)
    everyone = np.arange(space.size)
    sums = space.sums(everyone, np.concatenate([budget.preselected, picks]))
    gains = all_gains(utility, everyone, monitor)
    feasible = np.ones(space.size, bool)
    fetched: dict[int, Array] = {}
    with monitor.task("Picking", budget.k) as advance:
        while len(picks) < budget.k:
            stale = budget.open_rows(picks) & feasible
            if not utility.submodular:
                gains[stale] = all_gains(utility, everyone[stale], monitor)
            values = np.where(stale, all_leveled(share * gains + lam * sums), -np.inf)
            while utility.submodular and stale[values.argmax()]:
                rows = shortlist(np.where(stale, values, -np.inf), utility.batch)[0]
                gains[rows], stale[rows] = checked_gains(utility, rows), False
                values[rows] = all_leveled(share * gains[rows] + lam * sums[rows])
            best = int(values.argmax())
            if values[best] == -np.inf:
                raise InputError(f"k={budget.k}, but the constraint allows at most {len(picks)} picks")
            if matroid and not matroid.independent([*budget.preselected.tolist(), *picks.tolist(), best]):
                feasible[best] = False
                continue
            if best not in fetched:
                likely = shortlist(values, max(1, min(32, space.tile // space.size)))[0]
                fetched = dict(zip(likely.tolist(), space.matrix(likely, everyone), strict=True))
            utility.commit(best)
            picks, sums = np.append(picks, best), sums + fetched[best]
            advance(len(picks))
            monitor.keep({"picks": picks}.copy)
    return picks


def summed_distance(space: Space, picks: Array, preselected: Array) -> float:
    """Over unordered pairs with at least one pick in them."""
    return float(space.sums(picks, picks).sum() / 2 + space.sums(picks, preselected).sum())
