"""Farthest-first traversal (greedy k-center) and maximal marginal relevance, many picks to a product.

Both pick the row with the largest `bonus + weight * distance to the nearest pick`, which only ever
falls. So picks are made within a shortlist while its best beats the first row left out.
"""

import numpy as np

from gist_select._progress import Monitor
from gist_select._typing import Array, compiled
from gist_select.constraints._budget import Budget
from gist_select.selectors._shortlist import SHORTLIST, all_leveled, beats, leveled, shortlist
from gist_select.spaces._space import Space


@compiled
def _pick_from_shortlist(
    rows: Array,
    nearest: Array,
    between: Array,
    bonus: Array,
    weight: float,
    classes: Array,
    room: Array,
    rival_value: float,
    rival_row: int,
) -> Array:
    """Places in `rows` of the picks. Lowers `nearest` as it goes; a pick's entry stays as it was picked."""
    places = np.empty(len(rows), np.int64)
    free = np.ones(len(rows), np.bool_)
    for count in range(len(rows) + 1):
        best, best_value = -1, -np.inf
        for place in range(len(rows)):
            if free[place] and room[classes[place]] > 0:
                value = leveled(bonus[place] + weight * nearest[place])
                if value > best_value:
                    best, best_value = place, value
        if best < 0 or not beats(best_value, rows[best], rival_value, rival_row):
            break
        places[count], free[best] = best, False
        room[classes[best]] -= 1
        for place in range(len(rows)):
            if free[place]:
                nearest[place] = min(nearest[place], between[best, place])
    return places[:count]


def farthest_first(
    space: Space,
    budget: Budget,
    monitor: Monitor,
    *,
    start: int | None = None,
    bonus: Array | None = None,
    weight: float = 1.0,
) -> tuple[Array, float]:
    """The picks, and their smallest distance to each other or to a preselected row."""
    bonus = np.zeros(space.size) if bonus is None else bonus
    if start is None and len(budget.preselected) == 0:
        start = int(np.where(budget.open_rows(), bonus, -np.inf).argmax())
    picks = np.array([] if start is None else [start], np.int64)
    minimum = float(space.nearest(picks, budget.preselected).min(initial=np.inf))
    if saved := monitor.restore():
        picks, minimum = saved["picks"], float(saved["minimum"])
    fresh = np.concatenate([budget.preselected, picks])
    bounds = np.full(space.size, np.inf)
    with monitor.task("Picking", budget.k) as advance:
        while len(picks) < budget.k:
            if len(fresh):
                np.minimum(bounds, space.nearest_bound(fresh), out=bounds)
            values = np.where(budget.open_rows(picks), all_leveled(bonus + weight * bounds), -np.inf)
            rows, rival_value, rival_row = shortlist(values, SHORTLIST)
            bounds[rows] = space.nearest(rows, np.concatenate([budget.preselected, picks]))
            nearest = bounds[rows]
            places = _pick_from_shortlist(
                rows,
                nearest,
                space.matrix(rows, rows),
                bonus[rows],
                weight,
                budget.classes[rows],
                budget.room(picks),
                rival_value,
                rival_row,
            )
            bounds[rows], fresh = nearest, rows[places]
            picks, minimum = np.concatenate([picks, fresh]), float(nearest[places].min(initial=minimum))
            advance(len(picks))
            monitor.keep({"picks": picks, "minimum": minimum}.copy)
    return picks, minimum
