"""Greedy picks within a shortlist for the pairwise utility, whose gains are cheap enough for a compiled loop."""

import heapq

import numpy as np

from gist_select._typing import Array, compiled
from gist_select.selectors._shortlist import beats, leveled


@compiled
def pairwise_picks(
    rows: Array,
    rival: tuple[float, int],
    classes: Array,
    room: Array,
    conflicts: tuple[Array, Array],
    penalties: tuple[Array, Array, Array],
    gains: Array,
    bounds: Array,
) -> Array:
    """Pick from the ascending `rows` while the best beats the rival. Updates `room`, `gains` and `bounds`.

    `conflicts` (between places in `rows`) and `penalties` (between all rows) are in compressed sparse row form.
    """
    (conflict_starts, conflict_places), (starts, ends, amounts) = conflicts, penalties
    heap = [(-leveled(gains[rows[place]]), place) for place in range(len(rows))]
    heapq.heapify(heap)
    picked, blocked = np.zeros(len(rows), np.bool_), np.zeros(len(rows), np.bool_)
    picks, count = np.empty(len(rows), np.int64), 0
    while heap:
        negated, place = heapq.heappop(heap)
        row = rows[place]
        if blocked[place] or room[classes[place]] == 0:
            continue
        if leveled(gains[row]) < -negated:
            heapq.heappush(heap, (-leveled(gains[row]), place))
            continue
        if not beats(-negated, row, rival[0], rival[1]):
            break
        picks[count], picked[place], bounds[row] = row, True, gains[row]
        count += 1
        room[classes[place]] -= 1
        for edge in range(starts[row], starts[row + 1]):
            gains[ends[edge]] -= amounts[edge]
        for edge in range(conflict_starts[place], conflict_starts[place + 1]):
            blocked[conflict_places[edge]] = True
    for place in range(len(rows)):
        if not picked[place]:
            bounds[rows[place]] = gains[rows[place]]
    return picks[:count]
