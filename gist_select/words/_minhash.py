"""Pairs of texts that may be copies, by MinHash: the rows of a bucket agree on their lowest hashes of phrases."""

import numpy as np

from gist_select._typing import Array, compiled
from gist_select.kernels._threads import in_parallel
from gist_select.words._corpus import Corpus, Counts, looked_up
from gist_select.words._tokens import mixed, phrases_of

# Bands over the rare phrases ignore boilerplate, and their buckets are small. So each has one hash, and two rows of a
# bucket are a pair if they agree in enough other bands. Bands over all phrases find bursts, in which no phrase is rare.
RARE_BANDS, AGREEING_BANDS = 32, 3
FULL_BANDS, FULL_HASHES = 8, 3
BANDS_AT_ONCE = 2  # Each takes 50 bytes a row.
_FACTORS = np.random.default_rng(0).integers(2**32, size=RARE_BANDS, dtype=np.uint32) | np.uint32(1)


@compiled
def _sign(phrases: Array, counted: Array, starts: Array, factors: Array, keys: Array) -> None:
    """Fill the (rows, bands) `keys`. A row without a counted phrase keeps its zeros."""
    hashes, values = len(factors) // keys.shape[1], np.empty(len(phrases), np.uint32)
    for row in range(len(starts) - 1):
        size = 0
        for place in range(starts[row], starts[row + 1]):
            values[size] = phrases[place] >> np.uint64(32)
            size += counted[place]
        for band in range(keys.shape[1] if size else 0):
            key = np.uint64(0)
            for factor in factors[band * hashes : (band + 1) * hashes]:
                least = np.uint32(2**32 - 1)
                for place in range(size):
                    least = min(least, np.uint32(values[place] * factor))
                key = mixed(key, np.uint64(least))
            keys[row, band] = key >> np.uint64(32)


def band_keys(corpus: Corpus, counts: Counts, rows: Array, match: Array) -> Array:
    """(rows of the corpus, bands): the bucket of each of these ascending rows in each band, or 0.

    Rows with different numbers in `match` get different buckets.
    """
    keys = np.zeros((len(corpus), RARE_BANDS + FULL_BANDS), np.uint32)
    for block in corpus.blocks(rows, "Hashing phrases"):
        phrases, found = phrases_of(block.words), np.zeros((len(block.rows), keys.shape[1]), np.uint32)
        rare = (looked_up(phrases, counts.phrases) <= counts.common) & (phrases != 0)
        _sign(phrases, rare, block.starts, _FACTORS, found[:, :RARE_BANDS])
        _sign(phrases, phrases != 0, block.starts, _FACTORS[: FULL_BANDS * FULL_HASHES], found[:, RARE_BANDS:])
        keys[block.rows] = found * (2 * match[block.rows, None] + 1).astype(np.uint32)
    return keys


@compiled
def _in_buckets(entries: Array, rows: Array, keys: Array, needed: int) -> Array:
    pairs, count, first = np.empty(2 * len(entries), np.int64), 0, 0
    for entry in range(1, len(entries)):
        if entries[entry] >> 32 != entries[first] >> 32:
            first = entry
            continue
        for partner in range(first, entry, max(1, entry - 1 - first)):
            row, other, agreeing = rows[entries[entry] & 0xFFFFFFFF], rows[entries[partner] & 0xFFFFFFFF], 0
            for band in range(RARE_BANDS):
                agreeing += keys[row, band] == keys[other, band]
            pairs[count] = row * len(keys) + other
            count += agreeing >= needed
    return pairs[:count]


def bucket_pairs(keys: Array, rows: Array) -> Array:
    """Pairs each of `rows` with the first of them in each of its buckets, and with the one before it there.

    So a bucket has at most twice as many pairs as rows. A pair is the number `row * len(keys) + other`.
    """

    def pairs_in(band: int) -> Array:
        own = keys[rows, band].view(np.int32).astype(np.int64)
        places = np.flatnonzero(own)
        return _in_buckets(np.sort(own[places] << 32 | places), rows, keys, AGREEING_BANDS * (band < RARE_BANDS))

    pairs, bands = np.empty(0, np.int64), range(keys.shape[1])
    for first in bands[::BANDS_AT_ONCE]:
        pairs = np.sort(np.concatenate([pairs, *in_parallel(pairs_in, bands[first : first + BANDS_AT_ONCE])]))
        pairs = pairs[np.diff(pairs, prepend=-1) != 0]
    return pairs
