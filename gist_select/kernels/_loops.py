"""The compiled loops of the CPU's kernel. Numba keys its cache by the processor's features, as CHOSEN is."""

from typing import Any

import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from gist_select._typing import Array, compiled, compiled_sums
from gist_select.kernels._instructions import AVX2, best_for, emit_tile
from gist_select.kernels._kernel import ERROR, FARTHEST, NORM, ROTATION_ERROR, SCALE, SUM, TEST_SLACK, UNDERFLOW

CHOSEN = best_for(cpu_target.target_context.codegen().magic_tuple()[2])
_SHAPE = CHOSEN or AVX2
HEIGHT, PANEL, LEVELS, OFFSET = _SHAPE.height, _SHAPE.panel, _SHAPE.levels, _SHAPE.offset


@intrinsic
def _tile(typing: Any, panel: Any, lanes: Any, rows: Any, starts: Any, terms: Any, masks: Any, steps: Any) -> Any:
    signature = types.uint64(*[types.int64] * 7)
    return signature, lambda context, builder, _, arguments: emit_tile(builder, _SHAPE, *arguments)


@compiled_sums
def _dot(left: Array, right: Array) -> Any:
    total = np.float32(0)
    for place in range(len(left)):
        total += left[place] * right[place]
    return total


@compiled
def _butterflies(source: Array, result: Array, stride: int) -> None:
    for start in range(0, len(source), 2 * stride):
        low, high = np.uint64(start), np.uint64(start + stride)  # Unsigned indexes let the loop be vectorised.
        for place in range(np.uint64(stride)):
            first, second = source[low + place], source[high + place]
            result[low + place], result[high + place] = first + second, first - second


@compiled_sums
def _round_row(row: Array, codes: Array, facts: Array) -> None:
    bits, largest = row.view(np.int32), np.int32(0)
    for place in range(len(row)):
        largest = max(largest, np.int32(bits[place] & 0x7FFFFFFF))
    scale = np.float32(max(float(np.int32(largest).view(np.float32)) / LEVELS, 1e-30))
    inverse, lost, squares, total = np.float32(1) / scale, np.float32(0), np.int32(0), np.int32(0)
    for place in range(len(row)):
        exact = row[place] * inverse
        nearest = np.rint(exact)
        code = np.int32(nearest)
        codes[place] = code
        lost += (exact - nearest) ** 2
        squares, total = np.int32(squares + code * code), np.int32(total + code)
    facts[SCALE], facts[NORM], facts[SUM] = scale, np.float64(scale) ** 2 * squares, total
    facts[ERROR] = scale * (1.01 * np.sqrt(lost) + ROTATION_ERROR * np.sqrt(squares)) + 1e-30


@compiled
def round_rows(vectors: Array, rows: Array, signs: Array, shortest: int, codes: Array, facts: Array) -> None:
    row, spare = np.empty(len(signs), np.float32), np.empty(len(signs), np.float32)
    for number in range(len(rows)):
        vector = vectors[number]
        for place in range(len(vector)):
            row[place] = vector[place] * signs[place]
        row[len(vector) :] = 0
        stride = len(signs) // 2
        while stride >= shortest:
            _butterflies(row, spare, stride)
            row, spare, stride = spare, row, stride // 2
        _round_row(row, codes[rows[number]], facts[rows[number]])


@compiled
def _terms(facts: Array, row: int, radius: float) -> tuple[float, float, float]:
    """A row's scale, a and h."""
    reach, norm = np.float64(facts[row, ERROR]) + min(radius, FARTHEST), np.float64(facts[row, NORM])
    return facts[row, SCALE], reach, (norm - reach**2) / 2 - TEST_SLACK * (norm + reach**2) - UNDERFLOW


@compiled
def _packed(codes: Array, facts: Array, rows: Array, radii: Array) -> tuple[Array, Array]:
    """The rows as panels in which the same four codes of all lanes lie side by side, and the lanes' terms."""
    count, steps = -(-len(rows) // PANEL), codes.shape[1] // 4
    space = np.empty(count * steps * PANEL + 16, np.uint32)
    first = -np.int64(space.ctypes.data) % 64 // 4  # A load that straddles two cache lines takes twice as long.
    panels = space[first : first + count * steps * PANEL].reshape(count, steps, PANEL)
    terms, raised = np.zeros((count, 3, PANEL), np.float32), np.empty(4 * steps, np.uint8)
    terms[:, 2], words = np.inf, raised.view(np.uint32)
    for place in range(len(rows)):
        panel, lane, own = place // PANEL, place % PANEL, codes[rows[place]]
        for column in range(len(own)):
            raised[column] = own[column] + OFFSET
        for step in range(steps):
            panels[panel, step, lane] = words[step]
        terms[panel, 0, lane], terms[panel, 1, lane], terms[panel, 2, lane] = _terms(facts, rows[place], radii[place])
    return panels, terms


@compiled
def list_pairs(
    packed: tuple[Array, Array, Array, Array], streamed: tuple[Array, Array, Array, Array], found: Array
) -> int:
    """Each side is (codes, facts, rows, radii). Fills `found` with places on both, and returns their number or -1."""
    (panels, lane_terms), (codes, facts, rows, radii) = _packed(*packed), streamed
    addresses, starts = np.empty(HEIGHT, np.int64), np.empty(HEIGHT, np.int32)
    terms, masks, count = np.empty((HEIGHT, 3), np.float32), np.empty(HEIGHT, np.uint64), 0
    for first in range(0, len(rows), HEIGHT):
        for down in range(HEIGHT):
            place = min(first + down, len(rows) - 1)
            addresses[down] = np.int64(codes.ctypes.data) + rows[place] * codes.shape[1]
            starts[down] = -OFFSET * np.int64(facts[rows[place], SUM])
            terms[down, 0], terms[down, 1], terms[down, 2] = _terms(facts, rows[place], radii[place])
        for panel in range(len(panels)):
            if _tile(
                np.int64(panels.ctypes.data) + panel * panels.strides[0],
                np.int64(lane_terms.ctypes.data) + panel * lane_terms.strides[0],
                np.int64(addresses.ctypes.data),
                np.int64(starts.ctypes.data),
                np.int64(terms.ctypes.data),
                np.int64(masks.ctypes.data),
                panels.shape[1],
            ):
                for down in range(min(HEIGHT, len(rows) - first)):
                    mask = masks[down]
                    while mask:
                        if count == found.shape[1]:
                            return -1
                        found[0, count], found[1, count] = panel * PANEL + np.int64(trailing_zeros(mask)), first + down
                        mask, count = mask & (mask - np.uint64(1)), count + 1
    return count


@compiled
def paired_products(left: Array, rows: Array, right: Array, others: Array) -> Array:
    products = np.empty(len(rows), np.float32)
    for pair in range(len(rows)):
        products[pair] = _dot(left[rows[pair]], right[others[pair]])
    return products
