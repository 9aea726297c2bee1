"""Which kernel a device gets: the best that passes a short trial."""

import functools
import os
import time

import numpy as np
import torch

from gist_select._device import to_device, to_host
from gist_select._progress import log
from gist_select.kernels._kernel import Kernel


def kernel_for(device: torch.device) -> Kernel | None:
    """None stands for float32 products, which GIST_SELECT_KERNEL=float32 asks for."""
    return None if os.environ.get("GIST_SELECT_KERNEL") == "float32" else _tried(device)


@functools.cache
def _tried(device: torch.device) -> Kernel | None:
    try:
        if (kernel := _candidate(device)) is None:
            return None
        if not agrees(kernel, device):
            raise ArithmeticError("it disagrees with float64")
        # A CPU with these instructions is always quicker, and a busy one would make the trial a lottery.
        if device.type != "cpu" and (found := rates(kernel, device))[0] < found[1]:
            raise ArithmeticError("it is slower")
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Compilers and drivers have many kinds.
        log.warning("Using float32 on %s, not the 8-bit kernel: %s", device, str(error).strip().partition("\n")[0])
        return None
    return kernel


def _candidate(device: torch.device) -> Kernel | None:
    if device.type == "cpu":
        from gist_select.kernels import _cpu, _loops

        return _cpu.CpuKernel(_loops.CHOSEN) if _loops.CHOSEN else None
    if device.type != "cuda" or not torch.cuda.is_available():
        return None
    from gist_select.kernels._triton import TritonKernel

    return TritonKernel()


def agrees(kernel: Kernel, device: torch.device) -> bool:
    """Whether it lists every close pair of a small sample, and none that is far."""
    points = np.sin(np.arange(1, 150 * 70 + 1) ** 2.0).reshape(150, 70)
    gaps = np.linalg.norm(points[:81, None] - points[81:], axis=2)
    radii, listed = np.sort(gaps, 0)[2], np.zeros(gaps.shape, bool)
    rows, targets = (kernel.operand(part) for part in to_device(points, device, torch.float32).split(81))
    for found in kernel.survivors(rows, targets, radii, 2**16):
        listed[found.row, found.target] = True
        if not np.allclose(found.products, (points[found.row] * points[81 + found.target]).sum(1), atol=1e-3):
            return False
    return bool(listed[gaps <= radii].all() and not listed[gaps > 1.1 * radii].any())


def rates(kernel: Kernel, device: torch.device, width: int = 512) -> tuple[float, float]:
    """Operations a second of the kernel, and of a float32 product."""
    count = 2048 if device.type == "cpu" else 8192
    vectors = to_device(np.random.default_rng(0).standard_normal((count, width), np.float32), device)
    operand = kernel.operand(vectors)

    def fused() -> object:
        return list(kernel.survivors(operand, operand, np.ones(count), 2**22))

    def plain() -> object:
        return to_host((vectors @ vectors.T)[0, 0])

    seconds = np.empty((2, 4))
    for side, work in enumerate((fused, plain)):
        for repeat in range(4):
            start = time.perf_counter()
            work()
            seconds[side, repeat] = time.perf_counter() - start
    ours, theirs = 2 * count**2 * width / seconds.min(1)
    return float(ours), float(theirs)
