"""The tensor code that touches every pair. It runs unchanged on the CPU and on CUDA.

With h = (|x|^2 - slack) / 2 for each row, `x.y - h_x - h_y` is at least minus half the squared
distance, whatever float32 rounding did. So one product gives a lower bound for a tile of pairs.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from gist_select._device import to_host
from gist_select._typing import Array

FOLD = 32  # Rows whose maximum is tested together, before any one of them is looked at.


def rounding_factor(dimensions: int, device: torch.device) -> float:
    """Bounds the error of a float32 squared distance, as a share of the two squared norms.

    This is the worst case, except on a CPU beyond 64 dimensions. Its products sum in blocks, whose errors add like a
    random walk, and the factor is some ten times the largest that they show. A GPU may sum in one chain.
    """
    return ((min(dimensions, 8 * dimensions**0.5) if device.type == "cpu" else dimensions) + 16) * 2.0**-24


def padded(vectors: Tensor, halves: Tensor, multiple: int) -> tuple[Tensor, Tensor]:
    """Append rows that are infinitely far from everything."""
    missing = -len(vectors) % multiple
    if missing == 0:
        return vectors, halves
    pad = torch.nn.functional.pad
    return pad(vectors, (0, 0, 0, missing)), pad(halves, (0, missing), value=torch.inf)


def closeness(rows: Tensor, halves: Tensor, targets: Tensor) -> Tensor:
    """(rows, targets) `x.y - h_x`. The caller takes the targets' own term off afterwards."""
    if _onednn_is_quicker(rows, targets):
        return quick_product(rows, targets).sub_(halves[:, None])
    return torch.addmm(-halves[:, None], rows, targets.T)


@functools.cache
def _is_amd_with_avx512() -> bool:
    import llvmlite.binding

    wide = torch.backends.cpu.get_cpu_capability() == "AVX512" and torch.backends.mkldnn.is_available()
    return wide and llvmlite.binding.get_host_cpu_name().startswith("znver")


def _onednn_is_quicker(rows: Tensor, targets: Tensor) -> bool:
    """PyTorch multiplies by MKL, which leaves half of such a processor unused."""
    large = min(*rows.shape, len(targets)) >= 64 and rows.numel() * len(targets) >= 2**25
    return large and rows.device.type == "cpu" and rows.dtype == torch.float32 and _is_amd_with_avx512()


def quick_product(rows: Tensor, targets: Tensor) -> Tensor:
    """(rows, targets) `x.y`, for bounds. Its rounding depends on the processor, so no pick may."""
    if _onednn_is_quicker(rows, targets):
        return torch.nn.functional.linear(rows.to_mkldnn(), targets.to_mkldnn()).to_dense()
    return rows @ targets.T


def upper_squares(rows: Tensor, row_norms: Tensor, targets: Tensor, target_norms: Tensor) -> Tensor:
    """`squared_distances` of `upper_operands`, by the quickest product."""
    if _onednn_is_quicker(rows, targets):
        return torch.add(row_norms[:, None], quick_product(rows, targets), alpha=-2).add_(target_norms)
    return squared_distances(rows, row_norms, targets, target_norms)


def entries_above(tile: Tensor, limits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Row, column and value of each entry above its column's limit. The height is a multiple of FOLD."""
    # Long slices keep the maximum vectorised whatever the width, and parts keep each thread to the rows that it wrote.
    slices, width, entries = tile.view(math.gcd(8, len(tile) // FOLD), FOLD, -1), tile.shape[1], tile.view(-1)
    length = slices.shape[2]
    places = torch.nonzero((slices.amax(1).view(-1, width) > limits).view(-1))[:, 0]
    places.add_(places // length, alpha=(FOLD - 1) * length)
    folds = (places + torch.arange(0, FOLD * length, length, device=tile.device)[:, None]).view(-1)
    above = entries.index_select(0, folds).view(FOLD, len(places)) > limits.index_select(0, places % width)
    places = folds.index_select(0, torch.nonzero(above.view(-1))[:, 0])
    return places // width, places % width, entries.index_select(0, places)


def gathered(hits: Iterable[tuple[Tensor, ...]], enough: float) -> Iterator[Tensor]:
    """(columns, hits), whenever there are more than `enough`, and at the end.

    They wait in one tensor and not in a list, for the reason that `joined` gives.
    """
    pending, count = torch.empty(0, 0), 0
    for columns in itertools.chain(hits, [()]):
        if columns and len(columns[0]):
            end = count + len(columns[0])
            if end > pending.shape[1]:
                larger = columns[-1].new_empty((len(columns), end + count))  # The last column has the widest type.
                if count:
                    larger[:, :count] = pending[:, :count]
                pending = larger
            for kept, column in zip(pending, columns, strict=True):
                kept[count:end] = column
            count = end
        if count > (enough if columns else 0):
            yield pending[:, :count]
            pending, count = torch.empty(0, 0), 0


def on_host(hits: Iterable[tuple[Tensor, ...]], most: int) -> Iterator[Array]:
    """(columns, at most `most` hits). They cross from the device only when there are many, or at the end."""
    return (to_host(part) for many in gathered(hits, most // 2) for part in many.split(most, 1))


def product(rows: Tensor, targets: Tensor, scratch: Tensor) -> Tensor:
    """(rows, targets) `x.y`, written into `scratch`."""
    return torch.mm(rows, targets.T, out=scratch[: len(rows) * len(targets)].view(len(rows), len(targets)))


def listed_products(rows: Tensor, targets: Tensor, starts: Tensor, columns: Tensor) -> Tensor:
    """`x.y` of only the pairs that are listed in compressed sparse row form."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta", UserWarning)
        shape, zeros = (len(rows), len(targets)), rows.new_zeros(len(columns))
        pattern = torch.sparse_csr_tensor(starts, columns, zeros, shape, device=rows.device, check_invariants=False)
    return torch.sparse.sampled_addmm(pattern, rows, targets.T).values()


def squared_distances(rows: Tensor, row_norms: Tensor, targets: Tensor, target_norms: Tensor) -> Tensor:
    """(rows, targets) in product form, from squared norms; may be slightly negative."""
    return torch.add(row_norms[:, None], target_norms).addmm_(rows, targets.T, alpha=-2)


def running_best(tile: Tensor, gains: Tensor, weight: float) -> Tensor:
    """Add the (picks, rows) distances to the rows' gains, one pick after another.

    Returns the best gain after each pick, and overwrites the tile.
    """
    if tile.device.type != "cpu":  # One launch, and not one for each pick. A CPU is quicker row by row.
        return tile.cumsum_(0).mul_(weight).add_(gains).amax(1)
    previous = gains
    for distances in tile.unbind(0):
        previous = torch.add(previous, distances, alpha=weight, out=distances)
    return tile.amax(1)
