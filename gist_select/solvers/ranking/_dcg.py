"""Ranking for discounted cumulative gain: the instance, greedy, local search and an exact search.

A set is covered once `need` of its elements are ranked; covering it at place t is worth 1 / log2(t + 1).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gist_select._progress import SILENT, Advance, Deadline, Monitor
from gist_select._typing import Array, compiled

_WORK_PER_CALL = 2e7  # Entries that the compiled loop reads between two chances for Ctrl-C.


def worth(places: Array) -> Array:
    return 1 / np.log2(places + 1)


@dataclass(frozen=True)
class Instance:
    """`members` is a boolean matrix of elements by sets. Orders may list only the first elements."""

    members: Array
    needs: Array

    @cached_property
    def useful(self) -> Array:
        """Elements that some best order is made of: in a set, and not a spare copy of another."""
        rows = np.flatnonzero(self.members.any(1))
        kinds = np.unique(np.packbits(self.members[rows], axis=1), axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(kinds, kind="stable")
        copy = np.empty(len(rows), np.int64)
        copy[order] = np.arange(len(rows)) - np.searchsorted(kinds[order], kinds[order])
        return rows[copy < (self.members[rows] * self.needs).max(1, initial=0)]

    @cached_property
    def horizon(self) -> int:
        """Some best order covers every set by this place."""
        return min(len(self.useful), int(self.needs.sum()))

    def reduced(self) -> "Instance":
        return Instance(self.members[self.useful], self.needs)

    def completed(self, order: Array) -> Array:
        return np.concatenate([order, np.setdiff1d(np.arange(len(self.members)), order)]).astype(np.int64)

    def cover_times(self, order: Array) -> Array:
        return 1 + (self.members[self.completed(order)].cumsum(0) >= self.needs).argmax(0)

    def value(self, order: Array) -> float:
        return float(worth(self.cover_times(order)).sum())

    def optimistic(self, lacking: Array, free: Array, placed: int) -> float:
        """A bound on the open sets: none is covered before its need, or sooner than the richest elements allow."""
        needs = np.sort(lacking[lacking > 0])
        supply = np.sort(self.members[free][:, lacking > 0].sum(1))[::-1].cumsum()
        return float(worth(placed + np.maximum(needs, 1 + np.searchsorted(supply, needs.cumsum()))).sum())


def greedy(instance: Instance, prefix: Array) -> Array:
    """Next comes the element with the largest sum, over its open sets, of one over the set's remaining need."""
    members, order = instance.members, prefix.tolist()
    lacking = instance.needs - members[prefix].sum(0)
    shares = np.where(lacking > 0, 1 / np.maximum(lacking, 1), 0)
    gains = members @ shares
    while (lacking > 0).any():
        gains[order] = -np.inf
        order.append(int(np.round(gains, 9).argmax()))
        touched = np.flatnonzero(members[order[-1]] & (lacking > 0))
        lacking[touched] -= 1
        fresh = np.where(lacking[touched] > 0, 1 / np.maximum(lacking[touched], 1), 0)
        gains += members[:, touched] @ (fresh - shares[touched])
        shares[touched] = fresh
    return instance.completed(np.array(order, np.int64))


@compiled
def _evaluate(
    starts: Array, sets: Array, needs: Array, order: Array, worths: Array, lacking: Array
) -> tuple[float, int]:
    """The value of an order, and the places that it takes to cover everything."""
    lacking[:] = needs
    value, open_sets, place = 0.0, len(needs), 0
    while open_sets:
        for entry in range(starts[order[place]], starts[order[place] + 1]):
            lacking[sets[entry]] -= 1
            if lacking[sets[entry]] == 0:
                value, open_sets = value + worths[place], open_sets - 1
        place += 1
    return value, place


@compiled
def _move(order: Array, source: int, target: int, swap: bool) -> None:
    element, step = order[source], 1 if target > source else -1
    if swap:
        order[source] = order[target]
    else:
        for place in range(source, target, step):
            order[place] = order[place + step]
    order[target] = element


@compiled
def _anneal(
    starts: Array,
    sets: Array,
    needs: Array,
    order: Array,
    best: Array,
    worths: Array,
    first: int,
    last: int,
    moves: int,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Swap or shift elements into the places that count, accepting losses that shrink to nothing.

    Makes the moves from `first` to `last` of a round of `moves`, and updates `order` and `best` in place.
    """
    lacking = needs.copy()
    best_value = _evaluate(starts, sets, needs, best, worths, lacking)[0]
    value, used = _evaluate(starts, sets, needs, order, worths, lacking)
    for move in range(first, last):
        target = int(rng.random() * used)
        source = int(rng.random() * (used if move % 4 < 2 else len(order)))
        _move(order, source, target, move % 2 == 0)
        new_value, new_used = _evaluate(starts, sets, needs, order, worths, lacking)
        if new_value >= value + heat * (1 - move / moves) ** 3 * np.log(1 - rng.random()):
            value, used = new_value, new_used
            if value > best_value + 1e-12:
                best[:], best_value = order, value
        else:
            _move(order, target, source, move % 2 == 0)


def polished(
    instance: Instance,
    order: Array,
    moves: int | None,
    deadline: Deadline,
    rng: np.random.Generator,
    monitor: Monitor = SILENT,
) -> Array:
    """Local search in a few rounds, each from the best order so far. Never returns a worse one."""
    elements, sets = np.nonzero(instance.members)
    starts = np.searchsorted(elements, np.arange(len(order) + 1))
    cost = len(order) / 8 + len(instance.needs) + len(sets) * instance.horizon / len(order)
    moves = moves or int(min(400 * len(order) * instance.horizon, 5e8 / cost))
    worths = worth(np.arange(1, len(order) + 1))
    sets, best = np.ascontiguousarray(sets), order.copy()
    per_round, per_call = moves // 8 + 1, max(1, int(_WORK_PER_CALL / cost))
    with monitor.task("Local search", 8 * per_round) as advance:
        for number, heat in enumerate((0.3, 0.1, 0.03, 0.01, 0.1, 0.03, 0.003, 0.0)):
            order = best.copy()
            for first in range(0, per_round, per_call):
                if deadline.passed:
                    return best
                last = min(per_round, first + per_call)
                _anneal(starts, sets, instance.needs, order, best, worths, first, last, per_round, heat, rng)
                advance(number * per_round + last)
    return best


def search(instance: Instance, start: Array, nodes: int, deadline: Deadline, advance: Advance) -> tuple[Array, float]:
    """Branch and bound over prefixes. Returns the best order and a bound, which is its value if the search ended."""
    members, best, best_value = instance.members, start, instance.value(start)
    everyone = np.ones(len(members), bool)
    stack = [(instance.optimistic(instance.needs, everyone, 0), 0.0, list[int]())]
    reached: dict[tuple[int, bytes], float] = {}
    visited = 0
    while stack and visited < nodes and not deadline.passed:
        advance(visited)
        bound, value, prefix = stack.pop()
        if bound <= best_value + 1e-12:
            continue
        lacking, free = np.maximum(instance.needs - members[prefix].sum(0), 0), everyone.copy()
        free[prefix] = False
        children = []
        for element in _distinct_moves(members, lacking, free):
            visited += 1
            after, order = np.maximum(lacking - members[element], 0), [*prefix, element]
            gained = value + float(((lacking > 0) & (after == 0)).sum() / np.log2(len(order) + 1))
            free[element] = False
            state = (len(order), after.tobytes() + np.packbits(free & members[:, after > 0].any(1)).tobytes())
            if not after.any() and gained > best_value:
                best, best_value = instance.completed(np.array(order)), gained
            elif after.any() and gained > reached.get(state, -1.0):
                reached[state] = gained
                children.append((gained + instance.optimistic(after, free, len(order)), gained, order))
            free[element] = True
        stack += sorted(children)
    return best, max([best_value, *(entry[0] for entry in stack)])


def _distinct_moves(members: Array, lacking: Array, free: Array) -> list[int]:
    """One element for each way of helping the open sets."""
    helps = np.packbits(members[:, lacking > 0], axis=1)
    firsts = {helps[element].tobytes(): element for element in np.flatnonzero(free & helps.any(1))[::-1].tolist()}
    return list(firsts.values())
