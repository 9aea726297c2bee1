"""The kernel on a CPU: blocks of pairs, shared out among threads."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array
from gist_select.kernels import _loops
from gist_select.kernels._instructions import Instructions
from gist_select.kernels._kernel import CROWDED, Kernel, Operand, Rounded, Survivors, rotation
from gist_select.kernels._threads import in_parallel

PACKED_BYTES = 2**19  # One side of a block stays in a core's own cache, while the other streams by.
LEAST_WORK = 2**24  # Multiplications that repay a thread.
_rotation = functools.cache(rotation)


def _parts(length: int, count: int, multiple: int = 1) -> list[slice]:
    step = max(1, -(-length // (max(1, count) * multiple))) * multiple
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _shares(rows: int, work: int) -> list[slice]:
    return _parts(rows, min(torch.get_num_threads(), rows * work // LEAST_WORK))


def paired_products(left: Tensor, rows: Array, right: Tensor, others: Array) -> Array:
    """Float32 `left[rows[i]] . right[others[i]]`."""
    lefts, rights = left.contiguous().numpy(), right.contiguous().numpy()
    shares = _shares(len(rows), 64 * left.shape[1])
    parts = in_parallel(lambda part: _loops.paired_products(lefts, rows[part], rights, others[part]), shares)
    return np.concatenate([np.empty(0, np.float32), *parts])


class CpuKernel(Kernel):
    def __init__(self, instructions: Instructions) -> None:
        self.name, self.speedup = instructions.name, instructions.speedup

    def round_into(self, rounded: Rounded, rows: Array, vectors: Tensor) -> None:
        values, rows = vectors.contiguous().numpy(), np.ascontiguousarray(rows, np.int64)
        rest = *_rotation(rounded.codes.shape[1]), rounded.codes.numpy(), rounded.facts.numpy()
        shares = _shares(len(rows), 256 * values.shape[1])
        in_parallel(lambda part: _loops.round_rows(values[part], rows[part], *rest), shares)

    def survivors(self, rows: Operand, targets: Operand, radii: Array, most: int) -> Iterator[Survivors]:
        turned = len(targets.rows) < len(rows.rows)  # The shorter side is packed.
        sides = [(rows, np.zeros(len(rows.rows))), (targets, np.ascontiguousarray(radii, np.float64))]
        short, long = (
            (*(table.numpy() for table in side.rounded), np.ascontiguousarray(side.rows, np.int64), reach)
            for side, reach in sides[:: -1 if turned else 1]
        )
        vectors = [side.vectors.contiguous().numpy() for side, _ in sides if side.vectors is not None]

        def compare(block: tuple[slice, slice]) -> Survivors:
            across, down = block
            found = np.empty((2, (across.stop - across.start) * (down.stop - down.start) // CROWDED + 256), np.int32)
            count = _loops.list_pairs(
                (*short[:2], short[2][across], short[3][across]), (*long[:2], long[2][down], long[3][down]), found
            )
            places = found[:, : max(count, 0)] + np.array([[across.start], [down.start]])
            (row, target), crowded = (places[::-1], block[::-1]) if turned else (places, block)
            products = np.empty(0, np.float32)
            if len(vectors) == 2:
                products = _loops.paired_products(vectors[0], rows.rows[row], vectors[1], targets.rows[target])
            return Survivors(row, target, products, [crowded] if count < 0 else [])

        for blocks in _rounds(len(short[2]), len(long[2]), short[0].shape[1], most * CROWDED):
            *columns, crowded = zip(*in_parallel(compare, blocks), strict=True)
            row, target, products = map(np.concatenate, columns)
            yield Survivors(row, target, products, [block for some in crowded for block in some])


def _rounds(short: int, long: int, width: int, pairs: int) -> Iterator[list[tuple[slice, slice]]]:
    """Lists of blocks that hold about so many `pairs`, and keep all threads busy."""
    threads = max(1, min(torch.get_num_threads(), short * long * width // LEAST_WORK))
    lanes = max(_loops.PANEL, min(PACKED_BYTES // width, pairs // threads // 256))
    groups = _parts(short, -(-short // lanes), _loops.PANEL)
    for across in groups:
        rounds = -(-(across.stop - across.start) * long // pairs)
        blocks = [(across, down) for down in _parts(long, rounds * threads, _loops.HEIGHT)]
        yield from (blocks[start : start + threads] for start in range(0, len(blocks), threads))
