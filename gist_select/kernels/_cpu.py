"""The kernel on a CPU: blocks of pairs, shared out among threads."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array
from gist_select.kernels import _loops
from gist_select.kernels._instructions import Instructions
from gist_select.kernels._kernel import CROWDED, Block, Kernel, Operand, Rounded, Survivors, rotation
from gist_select.kernels._threads import in_parallel

PACKED_BYTES = 2**19  # One side of a block stays in a core's own cache, while the other streams by.
LEAST_WORK = 2**24  # Multiplications that repay a thread.
_NONE = np.empty(0, np.float32)
_rotation = functools.cache(rotation)


def _parts(length: int, count: int, multiple: int = 1) -> list[slice]:
    step = max(1, -(-length // (max(1, count) * multiple))) * multiple
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _shares(rows: int, work: int) -> list[slice]:
    return _parts(rows, min(torch.get_num_threads(), rows * work // LEAST_WORK))


class CpuKernel(Kernel):
    def __init__(self, instructions: Instructions) -> None:
        self.name, self.speedup = instructions.name, instructions.speedup

    def round_into(self, rounded: Rounded, rows: Array, vectors: Tensor) -> None:
        values, rows = vectors.contiguous().numpy(), np.ascontiguousarray(rows, np.int64)
        rest = *_rotation(rounded.codes.shape[1]), rounded.codes.numpy(), rounded.facts.numpy()
        shares = _shares(len(rows), 256 * values.shape[1])
        in_parallel(lambda part: _loops.round_rows(values[part], rows[part], *rest), shares)

    def survivors(self, rows: Operand, targets: Operand, radii: Array, most: int) -> Iterator[Survivors]:
        return self.survivors_within(rows, targets, radii, most, [(np.arange(len(rows.rows)), np.arange(len(radii)))])

    def survivors_within(
        self, rows: Operand, targets: Operand, radii: Array, most: int, meetings: Iterable[Block]
    ) -> Iterator[Survivors]:
        left, right = ([table.numpy() for table in side.rounded] for side in (rows, targets))
        vectors = [side.vectors.contiguous().numpy() for side in (rows, targets) if side.vectors is not None]
        radii, width, threads = np.asarray(radii, np.float64), left[0].shape[1], torch.get_num_threads()

        def compare(block: Block) -> Survivors:
            (some, met), found = block, np.empty((2, len(block[0]) * len(block[1]) // CROWDED + 256), np.int32)
            mine, theirs = rows.rows[some].astype(np.int64, copy=False), targets.rows[met].astype(np.int64, copy=False)
            sides: Any = (*left, mine, np.zeros(len(some))), (*right, theirs, radii[met])
            order = -1 if len(met) < len(some) else 1  # The shorter side is packed.
            count = _loops.list_pairs(sides[order < 0], sides[order > 0], found)
            row, target = found[::order, : max(count, 0)]
            products = (
                _loops.paired_products(vectors[0], mine[row], vectors[1], theirs[target])
                if len(vectors) == 2
                else _NONE
            )
            return Survivors(some[row], met[target], products, [block] if count < 0 else [])

        def compared(blocks: list[Block]) -> Survivors:
            *columns, crowded = zip(*in_parallel(compare, blocks), strict=True)
            row, target, products = map(np.concatenate, columns)
            return Survivors(row, target, products, [block for some in crowded for block in some])

        blocks, pairs, room = list[Block](), 0, most * CROWDED
        for block in (block for meeting in meetings for block in _cut(*meeting, width, threads, room // threads)):
            if pairs + len(block[0]) * len(block[1]) > room and blocks:
                yield compared(blocks)
                blocks, pairs = [], 0
            blocks.append(block)
            pairs += len(block[0]) * len(block[1])
        if blocks:
            yield compared(blocks)


def _cut(rows: Array, targets: Array, width: int, threads: int, pairs: int) -> Iterator[Block]:
    """Blocks of at most about so many `pairs`, in equal numbers for each thread."""
    turned = len(targets) < len(rows)
    short, long = (targets, rows) if turned else (rows, targets)
    threads = max(1, min(threads, len(short) * len(long) * width // LEAST_WORK))
    lanes = max(_loops.PANEL, min(PACKED_BYTES // width, pairs // 256))
    for across in _parts(len(short), -(-len(short) // lanes), _loops.PANEL):
        turns = -(-(across.stop - across.start) * len(long) // (max(pairs, 1) * threads))
        for down in _parts(len(long), turns * threads):
            yield (long[down], short[across]) if turned else (short[across], long[down])
