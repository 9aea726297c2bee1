"""The compiled loops of the threshold scan. A mask is a row of words with one bit a threshold."""

import numpy as np

from gist_select._typing import Array, compiled


def pack(flags: Array) -> Array:
    """Masks from booleans along the last axis."""
    packed = np.packbits(flags, axis=-1, bitorder="little")
    masks = np.zeros((*flags.shape[:-1], -(-flags.shape[-1] // 64) * 8), np.uint8)
    masks[..., : packed.shape[-1]] = packed
    return masks.view("<u8")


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
def close_full_classes(allowed: Array, classes: Array, room: Array) -> None:
    for row in range(len(allowed)):
        for bit in range(len(room)):
            if room[bit, classes[row]] == 0:
                allowed[row, bit >> 6] &= ~(np.uint64(1) << np.uint64(bit & 63))


@compiled
def straddles(low: Array, high: Array, thresholds: Array) -> tuple[Array, Array]:
    """For each pair, the number of thresholds up to `high`, and whether one of them is above `low`."""
    cleared = np.searchsorted(thresholds, high, side="right")
    doubtful = np.empty(len(low), np.bool_)
    for pair in range(len(low)):
        doubtful[pair] = thresholds[cleared[pair] - 1] > low[pair]
    return cleared, doubtful


@compiled
def block_rows(allowed: Array, picked: Array, row: Array, target: Array, cleared: Array, bits_from: Array) -> None:
    """Close each pair's row for the thresholds that picked its target and exceed its distance."""
    for pair in range(len(row)):
        for word in range(allowed.shape[1]):
            allowed[row[pair], word] &= ~(picked[target[pair], word] & bits_from[cleared[pair], word])


@compiled
def may_lower(
    masks: Array, picked: Array, row: Array, target: Array, low: Array, high: Array, minimum: Array, tighten: bool
) -> Array:
    """Flag the pairs that share a threshold whose minimum distance they may be under.

    With `tighten`, also lower those minima to the pairs' upper bounds.
    """
    flagged = np.zeros(len(row), np.bool_)
    for pair in range(len(row)):
        for word in range(masks.shape[1]):
            shared, bit = masks[row[pair], word] & picked[target[pair], word], 64 * word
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
    allowed: Array,
    row: Array,
    target: Array,
    cleared: Array,
    bits_from: Array,
    weights: Array,
    classes: Array,
    to_preselected: Array,
    room: Array,
    utility: Array,
    minimum: Array,
) -> None:
    """Walk a block in order, turning `allowed` into the masks of its picks.

    The pairs lie within the block, sorted by row, with each target before its row.
    """
    pair = 0
    for position in range(len(allowed)):
        while pair < len(row) and row[pair] == position:
            for word in range(allowed.shape[1]):
                allowed[position, word] &= ~(allowed[target[pair], word] & bits_from[cleared[pair], word])
            pair += 1
        for bit in range(len(room)):
            if not is_set(allowed, position, bit):
                continue
            if room[bit, classes[position]] == 0:
                allowed[position, bit >> 6] &= ~(np.uint64(1) << np.uint64(bit & 63))
            else:
                room[bit, classes[position]] -= 1
                utility[bit] += weights[position]
                minimum[bit] = min(minimum[bit], to_preselected[position])
