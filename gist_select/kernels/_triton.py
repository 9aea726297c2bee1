"""The kernel on a GPU: 8-bit tensor cores through Triton. Pairs are appended on the device."""

from collections.abc import Iterator

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gist_select._device import to_device, to_host
from gist_select._typing import Array
from gist_select.kernels import _kernel
from gist_select.kernels._kernel import CROWDED, Kernel, Operand, Rounded, Survivors, rotation

LEVELS = 127
TILE, STEP = 128, 32  # Every padded width is a multiple of the step.
PAIRED_ENTRIES = 2**24


@triton.jit
def list_pairs(  # type: ignore[no-untyped-def]
    left, rows, row_terms, row_count, right, targets, target_terms, target_count, found, count, capacity,
    WIDTH: tl.constexpr, TILE: tl.constexpr, STEP: tl.constexpr,
):  # fmt: skip
    """The terms are (places, 3): scale, a and h. `count` goes on rising once `found` is full."""
    down, across = tl.program_id(0) * TILE + tl.arange(0, TILE), tl.program_id(1) * TILE + tl.arange(0, TILE)
    row, target = tl.minimum(down, row_count - 1), tl.minimum(across, target_count - 1)
    lefts = left + tl.load(rows + row)[:, None] * WIDTH + tl.arange(0, STEP)[None, :]
    rights = right + tl.load(targets + target)[None, :] * WIDTH + tl.arange(0, STEP)[:, None]
    sums = tl.zeros((TILE, TILE), tl.int32)
    for start in range(0, WIDTH, STEP):
        sums = tl.dot(tl.load(lefts + start), tl.load(rights + start), sums, out_dtype=tl.int32)
    mine, theirs = row_terms + 3 * row[:, None], target_terms + 3 * target[None, :]
    near = sums.to(tl.float32) * tl.load(mine) * tl.load(theirs) + tl.load(mine + 1) * tl.load(theirs + 1)
    close = (near > tl.load(mine + 2) + tl.load(theirs + 2)) & (down[:, None] < row_count)
    flags = (close & (across[None, :] < target_count)).to(tl.int32)
    each = tl.sum(flags, 1)
    if tl.sum(each, 0) > 0:
        first = tl.atomic_add(count, tl.sum(each, 0).to(tl.int64))
        places = first + (tl.cumsum(each, 0) - each)[:, None] + tl.cumsum(flags, 1) - 1
        pairs = down[:, None].to(tl.int64) * target_count + across[None, :]
        tl.store(found + places, pairs, (flags > 0) & (places < capacity))


class TritonKernel(Kernel):
    name, speedup = "Triton, 8-bit tensor cores", 4.0

    def round_into(self, rounded: Rounded, rows: Array, vectors: Tensor) -> None:
        width = rounded.codes.shape[1]
        (signs, shortest), stride = rotation(width), width // 2
        values = torch.nn.functional.pad(vectors, (0, width - vectors.shape[1])) * to_device(signs, vectors.device)
        while stride >= shortest:
            first, second = values.view(len(rows), -1, 2, stride).unbind(2)
            values, stride = torch.stack([first + second, first - second], 2).view(len(rows), width), stride // 2
        scale = (values.abs().amax(1) / LEVELS).clamp_min_(1e-30)
        codes = values.div_(scale[:, None]).round()
        length, lost = codes.double().norm(dim=1), values.sub_(codes).norm(dim=1)
        error = scale * (1.01 * lost + _kernel.ROTATION_ERROR * length) + 1e-30
        index = to_device(rows, vectors.device)
        rounded.codes[index] = codes.to(torch.int8)
        rounded.facts[index] = torch.stack([scale, error, (scale * length) ** 2, codes.sum(1)], 1).float()

    def survivors(self, rows: Operand, targets: Operand, radii: Array, most: int) -> Iterator[Survivors]:
        device = rows.rounded.codes.device
        left, right = (to_device(side.rows, device, torch.int64) for side in (rows, targets))
        row_terms = _terms(rows.rounded.facts[left], 0.0)
        target_terms = _terms(targets.rounded.facts[right], to_device(np.minimum(radii, _kernel.FARTHEST), device))
        waiting = [slice(start, min(start + 2**22, len(right))) for start in range(0, len(right), 2**22)]
        while waiting:
            span = waiting.pop()
            length = span.stop - span.start
            useful = len(left) * length // CROWDED + 256
            found, count = left.new_empty(min(most, useful)), left.new_zeros(1)
            sides = (
                rows.rounded.codes,
                left,
                row_terms,
                len(left),
                targets.rounded.codes,
                right[span],
                target_terms[span],
            )
            with torch.cuda.device(device if device.type == "cuda" else -1):
                launch = list_pairs[triton.cdiv(len(left), TILE), triton.cdiv(length, TILE)]
                launch(*sides, length, found, count, len(found), rows.rounded.codes.shape[1], TILE, STEP, num_warps=8)
            if (total := int(to_host(count)[0])) <= len(found):
                pairs = found[:total].sort().values  # Tiles finish in no fixed order.
                row, target = pairs // length, pairs % length + span.start
                products = _products(rows.vectors, left[row], targets.vectors, right[target])
                places = to_host(torch.stack([row, target]))
                yield Survivors(places[0], places[1], products, [])
            elif total > useful or length == 1:
                yield Survivors(
                    np.empty(0, int),
                    np.empty(0, int),
                    np.empty(0),
                    [(np.arange(len(left)), np.arange(span.start, span.stop))],
                )
            else:
                waiting += [slice(span.start + length // 2, span.stop), slice(span.start, span.start + length // 2)]


def _terms(facts: Tensor, radii: Tensor | float) -> Tensor:
    scale, error, norm, _ = facts.double().unbind(1)
    reach = error + radii
    half = (norm - reach**2) / 2 - _kernel.TEST_SLACK * (norm + reach**2) - _kernel.UNDERFLOW
    return torch.stack([scale, reach, half], 1).float()


def _products(left: Tensor | None, rows: Tensor, right: Tensor | None, others: Tensor) -> Array:
    if left is None or right is None or len(rows) == 0:
        return np.empty(0, np.float32)
    products, step = left.new_empty(len(rows)), max(1, PAIRED_ENTRIES // left.shape[1])
    for start in range(0, len(rows), step):
        span = slice(start, start + step)
        products[span] = left[rows[span]].mul_(right[others[span]]).sum(1)
    return to_host(products)
