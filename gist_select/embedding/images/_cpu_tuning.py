"""The quickest way to run an image network on a CPU that still gives its own values."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gist_select._progress import log
from gist_select.embedding._precision import row_shifts
from gist_select.embedding.images._fusion import FusedConvolution, Fusion
from gist_select.embedding.images._outputs import Reading, joined

LEAST_VALUES = 2**17  # A batch with fewer takes less time than tuning would.
# Of one layer's output. Much more leaves the cache, and above 32 MiB glibc takes fresh pages for every tensor.
LAYER_BYTES = 30 * 2**20
_TOLERANCE = 1e-4  # Of a row's length. Rounding differs by about a hundredth of this.

Read = Callable[[Tensor], Reading]


class CpuTuning:
    """Splits batches and fuses convolutions, as far as the first two items then give the values of a plain pass.

    Attributes:
        piece: the items of one forward pass. None if batches stay whole.
        plan: the fused convolutions. Empty if the network runs as it is.
    """

    def __init__(self) -> None:
        self.piece: int | None = None
        self.plan: list[FusedConvolution] = []
        self._packed = self._tried = False

    def __reduce__(self) -> tuple[Any, ...]:
        return CpuTuning, ()  # The plan refers to this process's tensors, and suits this processor.

    def run(self, read: Read, inputs: Tensor) -> Reading:
        """Return what `read(inputs)` does, but for rounding."""
        if not self._tried and inputs.ndim == 4 and len(inputs) > 1 and inputs.numel() >= LEAST_VALUES:
            self._tried = True
            with torch.autocast("cpu", enabled=False):
                self._tune(read, inputs)
        if self.piece is None:
            return read(inputs)
        return joined([self._read_piece(read, piece) for piece in inputs.split(self.piece)])

    def _read_piece(self, read: Read, inputs: Tensor) -> Reading:
        if self.plan and inputs.sum().isfinite():  # oneDNN's ReLU turns NaN into 0, which would hide a bad item.
            if reading := _fused(read, self.plan, self._packed, inputs):
                return reading
            self.plan = []
        return read(inputs)

    def _tune(self, read: Read, inputs: Tensor) -> None:
        pair = inputs[:2]
        try:
            with Fusion([]) as watched:
                exact = read(pair.clone())  # A network may write to its input.
        except Exception:  # A fault of the network's own shows again in the plain pass.
            return
        fitting = max(2 * LAYER_BYTES // max(watched.largest, pair.nbytes), torch.get_num_threads(), 2)
        piece = 2 ** (fitting.bit_length() - 1)  # So that it divides the usual batch sizes.
        # A transformer's one convolution is not worth the cost of watching all its other calls.
        chains = watched.chains if len(watched.chains) > 1 else []
        plan = [FusedConvolution(chain, min(piece, len(inputs))) for chain in chains]
        for packed in (True, False) if plan else ():
            if _agrees(functools.partial(_fused, read, plan, packed), pair, exact):
                self.piece, self.plan, self._packed = piece, plan, packed
                break
        else:
            self.piece = piece if _agrees(read, pair, exact) else None
        log.debug("The model takes %s items at a time, with %d fused convolutions", self.piece or "all", len(self.plan))


def _fused(read: Read, plan: list[FusedConvolution], packed: bool, inputs: Tensor) -> Reading | None:
    """Read with the fused convolutions. None if that fails, as when the network calls `view` on a map."""
    try:
        with Fusion(plan, packed) as fusion:
            reading = read(inputs.clone())
    except Exception:  # The operators are private, and the network is anybody's.
        return None
    return reading if fusion.went_as_planned() else None


def _agrees(read: Callable[[Tensor], Reading | None], pair: Tensor, exact: Reading) -> bool:
    """Whether each item alone gives what it gave in the pair. Not if the network mixes items, or draws numbers."""
    try:
        parts = [part for item in pair.split(1) if (part := read(item.clone())) and part.has_form_of(exact)]
    except Exception:
        return False
    if len(parts) != len(pair):
        return False
    both = zip(joined(parts).tensors, exact.tensors, strict=True)
    return all((row_shifts(ours, theirs) <= _TOLERANCE).all() for ours, theirs in both)
