"""The compiled loops of the threshold scan. A mask is a row of words with one bit a threshold."""

import numpy as np

from gist_select._typing import Array, compiled


def pack(flags: Array) -> Array:
    """Masks from booleans along the last axis."""
    padding = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % 64)]
    return np.packbits(np.pad(flags, padding), axis=-1, bitorder="little").view("<u8")


def has_bit(masks: Array, bit: int) -> Array:
    return (masks[:, bit // 64] >> np.uint64(bit % 64)) & np.uint64(1) == 1


@compiled
def is_set(masks: Array, row: int, bit: int) -> bool:
    return bool((masks[row, bit >> 6] >> np.uint64(bit & 63)) & np.uint64(1))


@compiled
def top_bits(masks: Array, wanted: Array) -> Array:
    """The highest wanted bit of each mask, or -1."""
    tops = np.full(len(masks), -1)
    for row in range(len(masks)):
        for word in range(len(wanted)):
            bits = masks[row, word] & wanted[word]
            if bits:
                top = 0
                for step in (32, 16, 8, 4, 2, 1):
                    if bits >> np.uint64(top + step):
                        top += step
                tops[row] = 64 * word + top
    return tops


@compiled
def close_full_classes(open_: Array, classes: Array, room: Array) -> None:
    for row in range(len(open_)):
        for bit in range(len(room)):
            if room[bit, classes[row]] == 0:
                open_[row, bit >> 6] &= ~(np.uint64(1) << np.uint64(bit & 63))


@compiled
def straddles(low: Array, high: Array, thresholds: Array) -> tuple[Array, Array]:
    """For each pair, the number of thresholds up to `high`, and whether one of them is above `low`."""
    levels = np.searchsorted(thresholds, high, side="right")
    doubtful = np.empty(len(low), np.bool_)
    for pair in range(len(low)):
        doubtful[pair] = thresholds[levels[pair] - 1] > low[pair]
    return levels, doubtful


@compiled
def block_rows(open_: Array, held: Array, row: Array, target: Array, levels: Array, above: Array) -> None:
    """Close each pair's row for the thresholds that hold its target and exceed its distance."""
    for pair in range(len(row)):
        for word in range(open_.shape[1]):
            open_[row[pair], word] &= ~(held[target[pair], word] & above[levels[pair], word])


@compiled
def may_lower(
    masks: Array, held: Array, row: Array, target: Array, low: Array, high: Array, minimum: Array, tighten: bool
) -> Array:
    """Flag the pairs that share a threshold whose minimum distance they may be under.

    With `tighten`, also lower those minima to the pairs' upper bounds.
    """
    flagged = np.zeros(len(row), np.bool_)
    for pair in range(len(row)):
        for word in range(masks.shape[1]):
            shared, bit = masks[row[pair], word] & held[target[pair], word], 64 * word
            while shared:
                if shared & np.uint64(1) and low[pair] < minimum[bit]:
                    flagged[pair] = True
                    if tighten:
                        minimum[bit] = min(minimum[bit], high[pair])
                shared >>= np.uint64(1)
                bit += 1
    return flagged


@compiled
def settle(
    open_: Array,
    row: Array,
    target: Array,
    levels: Array,
    above: Array,
    weights: Array,
    classes: Array,
    floors: Array,
    room: Array,
    utility: Array,
    minimum: Array,
) -> None:
    """Walk a block in order, turning `open_` into the masks of its picks.

    The pairs lie within the block, sorted by row, with each target before its row. `floors` are the
    distances to the preselected rows.
    """
    pair = 0
    for position in range(len(open_)):
        while pair < len(row) and row[pair] == position:
            for word in range(open_.shape[1]):
                open_[position, word] &= ~(open_[target[pair], word] & above[levels[pair], word])
            pair += 1
        for bit in range(len(room)):
            if not is_set(open_, position, bit):
                continue
            if room[bit, classes[position]] == 0:
                open_[position, bit >> 6] &= ~(np.uint64(1) << np.uint64(bit & 63))
            else:
                room[bit, classes[position]] -= 1
                utility[bit] += weights[position]
                minimum[bit] = min(minimum[bit], floors[position])
