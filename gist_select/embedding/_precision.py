"""Half precision on a GPU, for as long as it gives the results of full precision."""

from collections.abc import Callable

import torch
from torch import Tensor

from gist_select._progress import log
from gist_select.embedding._outputs import Reading

HALF_DEVICES = ("cuda",)
_TOLERANCE = 0.01  # Of a row's length. Sound networks are off by about a tenth of this.


class Precision:
    """The first batch runs both ways. After one that differs or overflows, all run in full precision."""

    def __init__(self) -> None:
        self.half_works: bool | None = None

    def run(self, read: Callable[[], Reading], device: torch.device) -> Reading:
        if device.type not in HALF_DEVICES or self.half_works is False:
            return _in_full(read, device)
        half = _in_half(read, device)
        if half is not None and self.half_works:
            return half
        try:
            full = _in_full(read, device)
        except (RuntimeError, ValueError):  # Only autocast fits the batch on the card, or joins layers of two types.
            if half is None:
                raise
            full = half
        self.half_works = half is not None and _agree(half, full)
        if not self.half_works:
            log.info("The model needs more than float16, and runs in its own precision")
        return full


def _in_full(read: Callable[[], Reading], device: torch.device) -> Reading:
    with torch.autocast(device.type, enabled=False):
        return read()


def _in_half(read: Callable[[], Reading], device: torch.device) -> Reading | None:
    try:
        with torch.autocast(device.type, torch.float16):
            reading = read()
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError):  # A fault that is not float16's shows again in full precision.
        return None
    return reading if all(part.isfinite().all() for part in _tensors(reading)) else None


def _tensors(reading: Reading) -> list[Tensor]:
    return [part.float() for part in (reading.embeddings, reading.logits) if part is not None]


def _agree(half: Reading, full: Reading) -> bool:
    ours, exact = _tensors(half), _tensors(full)
    if half.kind != full.kind or [part.shape for part in ours] != [part.shape for part in exact]:
        return False
    return all(
        ((one - other).norm(dim=1) <= _TOLERANCE * other.norm(dim=1).mean()).all()
        for one, other in zip(ours, exact, strict=True)
    )
