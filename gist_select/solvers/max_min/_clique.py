"""Find mutually adjacent nodes, so many of each class, or prove that there are none: peeling, then a bit-set search."""

import numpy as np

from gist_select._progress import Advance, Deadline
from gist_select._typing import Array, compiled

_SEARCHING, _FOUND, _EXHAUSTED = 0, 1, 2
_WORK_PER_CALL = 20_000_000  # Word operations between two looks at the clock.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_OF = np.argsort([((0x03F79D71B4CB0A89 << bit) % 2**64) >> 58 for bit in range(64)])


@compiled
def _core_order(adjacent: Array, least: int) -> Array:
    """Remove the node of least degree again and again. Returns the `least`-core, last removed first."""
    size = len(adjacent)
    degrees = adjacent.sum(1).astype(np.int32)
    order, count = np.empty(size, np.int64), 0
    for _ in range(size):
        node = degrees.argmin()
        if count or degrees[node] >= least:
            order[count] = node
            count += 1
        for other in range(size):
            degrees[other] -= adjacent[node, other]
        degrees[node] = 4 * size
    return order[:count][::-1].copy()


@compiled
def _branches(neighbours: Array, candidates: Array, needed: int, out: Array) -> tuple[int, int]:
    """Colour the candidates greedily. A clique of `needed` has a node beyond the first `needed - 1` colours."""
    left, count, work = candidates.copy(), 0, 0
    for colour in range(needed):
        free = left.copy()
        for word in range(len(left)):
            while free[word]:
                lowest = free[word] & (~free[word] + np.uint64(1))
                node = 64 * word + _BIT_OF[(lowest * _DE_BRUIJN) >> np.uint64(58)]
                left[word] ^= lowest
                free[word] ^= lowest
                if colour == needed - 1:
                    out[count] = node
                    count += 1
                    continue
                for later in range(word, len(left)):
                    free[later] &= ~neighbours[node, later]
                work += len(left) - word + 8
    return count, work + needed * len(left) + 64


@compiled
def _fewest_branches(neighbours: Array, candidates: Array, members: Array, room: Array, out: Array) -> tuple[int, int]:
    """Each class must give a clique of its own `room`. Branch on the whole or on one class: on the fewest nodes."""
    count, work = _branches(neighbours, candidates, room.sum(), out)
    if len(room) > 1:
        options = np.empty_like(out)
        for label in range(len(room)):
            if count and room[label]:
                fewer, spent = _branches(neighbours, candidates & members[label], room[label], options)
                work += spent
                if fewer < count:
                    count, out[:fewer] = fewer, options[:fewer]
    return count, work


@compiled
def _advance(
    neighbours: Array,
    classes: Array,
    members: Array,
    candidates: Array,
    room: Array,
    branches: Array,
    counts: Array,
    depth: int,
    budget: int,
) -> tuple[int, int, int]:
    """Go on with a depth-first search, whose state at each depth is in the last four arrays.

    Returns the status, the depth and the work.
    """
    k, work = len(counts), 0
    while work < budget:
        if counts[depth] == 0:
            if depth == 0:
                return _EXHAUSTED, depth, work
            depth -= 1
            continue
        counts[depth] -= 1
        if depth == k - 1:
            return _FOUND, depth, work
        node = branches[depth, counts[depth]]
        candidates[depth, node >> 6] &= ~(np.uint64(1) << np.uint64(node & 63))
        candidates[depth + 1] = candidates[depth] & neighbours[node]
        depth += 1
        for label in range(room.shape[1]):
            room[depth, label] = room[depth - 1, label] - (label == classes[node])
        if room[depth, classes[node]] == 0:
            candidates[depth] &= ~members[classes[node]]
        counts[depth], spent = _fewest_branches(neighbours, candidates[depth], members, room[depth], branches[depth])
        work += spent
    return _SEARCHING, depth, work


def find_clique(
    adjacent: Array,
    k: int,
    budget: int,
    deadline: Deadline,
    before: int = 0,
    advance: Advance = lambda done: None,
    quota: tuple[Array, Array] | None = None,
) -> tuple[Array | None, bool, int]:
    """A clique or None, whether that answer is final, and the work spent, with that from `before`.

    The diagonal must be false. `quota` holds each node's class, and each class's positive share of the `k`.
    """
    budget -= before
    nodes = _core_order(adjacent, k - 1)
    if len(nodes) < k:
        return None, True, before + adjacent.size

    def bits(flags: Array) -> Array:
        return np.packbits(np.pad(flags, ((0, 0), (0, -len(nodes) % 64))), axis=1, bitorder="little").view("<u8")

    neighbours = bits(np.ascontiguousarray(adjacent[nodes][:, nodes]))
    candidates = bits(np.ones((k, len(nodes)), bool))
    branches, counts = np.empty((k, len(nodes)), np.int32), np.zeros(k, np.int64)
    classes, caps = quota or (np.zeros(len(adjacent), np.int64), np.array([k]))
    classes, room = classes[nodes], np.tile(caps, (k, 1))
    members = bits(classes == np.arange(len(caps))[:, None])
    counts[0], work = _fewest_branches(neighbours, candidates[0], members, caps, branches[0])
    status, depth = _SEARCHING, 0
    while status == _SEARCHING and work < budget and not deadline.passed:
        status, depth, spent = _advance(
            neighbours, classes, members, candidates, room, branches, counts, depth, min(budget, _WORK_PER_CALL)
        )
        work += spent
        advance(before + work)
    clique = nodes[branches[np.arange(k), counts]] if status == _FOUND else None
    return clique, status != _SEARCHING, before + work + adjacent.size
