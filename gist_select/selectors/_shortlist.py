"""Shortlists: the few rows among which the next picks are settled on the host."""

import numpy as np

from gist_select._typing import Array, compiled

SHORTLIST = 512


@compiled
def leveled(value: float) -> float:
    """Round to about ten digits, so that values which only rounding separates are ties. Keeps their order."""
    bits = np.float64(value).view(np.int64)
    return np.int64((bits + 2**17) & ~(2**18 - 1)).view(np.float64)


@compiled
def all_leveled(values: Array) -> Array:
    result = np.empty(len(values))
    for place in range(len(values)):
        result[place] = leveled(values[place])
    return result


@compiled
def beats(value: float, row: int, rival_value: float, rival_row: int) -> bool:
    return value > rival_value or (value == rival_value and row < rival_row)


def shortlist(bounds: Array, count: int) -> tuple[Array, float, int]:
    """The `count` rows with the highest bounds, ascending, and the bound and row of the best one left out.

    Ties go to the lowest row, and rows at minus infinity are out of the race.
    """
    edge = np.partition(bounds, len(bounds) - count - 1)[-count - 1] if count < len(bounds) else -np.inf
    higher = np.flatnonzero(bounds > edge)
    if edge == -np.inf:
        return higher, -np.inf, len(bounds)
    level, missing = np.flatnonzero(bounds == edge), count - len(higher)
    return np.sort(np.concatenate([higher, level[:missing]])), float(edge), int(level[missing])
