"""The type that a model computes in, and how far a narrower one moves its embeddings."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gist_select import _checks
from gist_select._progress import log
from gist_select.embedding._modules import private_copy, weight_type
from gist_select.embedding.images._outputs import Reading

PRECISIONS = ("float32", "bfloat16", "float16", "fast")
HALF_DEVICES = ("cuda",)
_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}
# Of a row's length. Sound networks in float16 are off by about a tenth of the first. A named type has no limit.
_TOLERANCES = {None: 0.01, "fast": 0.05}
_CPU_FEATURES = {torch.bfloat16: ("avx512_bf16", "amx_bf16", "bf16"), torch.float16: ("amx_fp16", "fp16_arith")}


class Precision:
    """Runs the first batch both ways. After one that overflows or differs too much, all run in full precision.

    Attributes:
        name: one of `PRECISIONS`, or None for float16 on a GPU and the model's own type elsewhere.
        moved: how far the half type moved the first batch's rows on average, as a share of a row's length.
    """

    def __init__(self, name: str | None = None) -> None:
        self.name = None if name is None else _checks.choice(name, "precision", PRECISIONS)
        self.half_works: bool | None = None
        self.moved: float | None = None
        self._widened: nn.Module | None = None

    def settings(self) -> list[Any]:
        """List what a cache must know. Nothing by default, so that earlier folders keep their keys."""
        return [] if self.name is None else [("precision", self.name)]

    def running(self, network: nn.Module, device: torch.device, widen: bool = False) -> nn.Module:
        """Return the network in the type that it runs in. Another type needs a copy, as caches know the weights.

        Autocast narrows float32 where that is safe. With `widen`, a CPU by default avoids float16, which is slow there.
        """
        stored = weight_type(network)
        if self.name is None:
            is_kept = not (widen and stored == torch.float16 and device.type == "cpu")
        else:
            is_kept = stored == self._half_type(device) or (self.name == "fast" and device.type != "cpu")
        if is_kept or stored in (None, torch.float32):
            return network
        if self._widened is None:
            self._widened = private_copy(network).float()
        return self._widened

    def run(self, read: Callable[[], Reading], device: torch.device) -> Reading:
        """Call `read` in the chosen precision."""
        dtype = self._half_type(device)
        if dtype is None or self.half_works is False:
            return in_full(read, device)
        half = _in_half(read, device, dtype)
        if half is not None and self.half_works:
            return half
        try:
            full = in_full(read, device)
        except (RuntimeError, ValueError):  # Only autocast fits the batch on the card, or joins layers of two types.
            if half is None:
                raise
            self.half_works = True
            return half
        shifts = [] if half is None else _shifts(half, full)
        limit = _TOLERANCES.get(self.name, torch.inf)
        self.half_works = bool(shifts) and all((shift <= limit).all() for shift in shifts)
        self._report(dtype, shifts, device)
        return half if half is not None and self.half_works and self.name else full

    def _half_type(self, device: torch.device) -> torch.dtype | None:
        if self.name not in _TOLERANCES:
            return _HALVES.get(str(self.name))
        if device.type in HALF_DEVICES:
            return torch.float16
        return torch.bfloat16 if self.name == "fast" and _cpu_has(torch.bfloat16) else None

    def _report(self, dtype: torch.dtype, shifts: list[Tensor], device: torch.device) -> None:
        name = str(dtype).removeprefix("torch.")
        if not self.half_works:
            say = log.warning if self.name in _HALVES else log.info
            say("The model needs more than %s, and runs in its own precision", name)
        elif self.name is not None:
            self.moved = report_shift(name, shifts[0])
            if device.type == "cpu" and not _cpu_has(dtype):
                log.warning("This processor has no instructions for %s, so float32 is likely to be faster", name)


def row_shifts(rows: Tensor, exact: Tensor) -> Tensor:
    """Measure each row's distance from its exact value, as a share of the exact rows' mean length."""
    rows, exact = rows.float(), exact.float()
    return (rows - exact).norm(dim=1) / exact.norm(dim=1).mean().clamp_min(torch.finfo().tiny)


def report_shift(cause: str, shifts: Tensor) -> float:
    """Log how far the first embeddings moved, and return the mean."""
    mean, most = float(shifts.mean()), float(shifts.max())
    say = log.warning if mean > _TOLERANCES["fast"] else log.info
    message = "With %s, the first %d embeddings moved by %.2f%% of their length on average, and %.2f%% at most"
    say(message, cause, len(shifts), 100 * mean, 100 * most)
    return mean


def in_full(read: Callable[[], Reading], device: torch.device) -> Reading:
    """Call `read` without autocast, even within the caller's own."""
    with torch.autocast(device.type, enabled=False):
        return read()


def _in_half(read: Callable[[], Reading], device: torch.device, dtype: torch.dtype) -> Reading | None:
    try:
        with torch.autocast(device.type, dtype):
            reading = read()
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError):  # A fault that is not the type's shows again in full precision.
        return None
    return reading if all(part.isfinite().all() for part in reading.tensors) else None


def _shifts(half: Reading, full: Reading) -> list[Tensor]:
    """Measure the shifts of the embeddings and of the logits. Empty if the readings differ in form."""
    if not half.has_form_of(full):
        return []
    return [row_shifts(one, other) for one, other in zip(half.tensors, full.tensors, strict=True)]


def _cpu_has(dtype: torch.dtype) -> bool:
    """Whether the processor multiplies this type itself. Without that, PyTorch emulates it slowly."""
    features: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()  # Older versions do not say.
    return any(features.get(name) for name in _CPU_FEATURES[dtype])
