"""Where a space computes: the device, the size of a tile, and who watches the long loops."""

import functools
import gc
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch

from gist_select._device import UnstatedMemory, free_memory, require_memory
from gist_select._errors import BudgetError
from gist_select._progress import SILENT
from gist_select.spaces._source import spans

SMALLEST_TILE = 2**12
QUIET_SECONDS = 0.5  # Most loops end sooner, and are spared the cost of a bar.
FREE_SHARE = 0.8  # Of a GPU's free memory, which leaves the rest to fragments and to libraries.
ATTEMPTS = (1.0, 0.4, 0.1)  # Shares of the device's budget with which a call is tried.

_ADVICE = "free some of its memory, or use device='cpu'"
_LIBRARY_SHORTAGE = re.compile("CUDA error: out of memory|STATUS_ALLOC_FAILED")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_share = ContextVar("share", default=1.0)


class Workspace:
    """Shared by all parts of one space. Everything that differs between a CPU and a GPU is a number here.

    Attributes:
        memory, device_memory: the budgets of the host and of the device.
        tile: the number of entries that one step may compute. A CPU wants them to stay in its cache.
        pace: how many times as much arithmetic as on a CPU takes as long as starting a step and waiting for it.
        breadth: how many times as many rows as on a CPU the host should settle at once.
        largest_operand: the most entries of a sparse product's dense operand. cuSPARSE may count them in 32 bits.
    """

    def __init__(self, device: torch.device, memory: int) -> None:
        self.device, self.memory, self.monitor = device, memory, SILENT
        self.tensor_cores = on_gpu = device.type == "cuda"
        follows = on_gpu and isinstance(memory, UnstatedMemory) and torch.cuda.is_available()
        self.device_memory = int(_share.get() * (FREE_SHARE * free_memory(device) if follows else memory))
        self.tile = min(2**27, self.device_memory // 64, memory // 32) if on_gpu else min(2**21, memory // 128)
        self.pace, self.breadth = (100, 4) if on_gpu else (1, 1)
        self.largest_operand = 2**31 - 1 if on_gpu else 2**62
        self._smallest_tile = max(SMALLEST_TILE, self.tile // 64)
        self.tile = max(self.tile, SMALLEST_TILE)

    @property
    def pairs_at_once(self) -> int:
        """How many pairs cross to the host together."""
        return min(self.tile // 2, self.memory // 256)

    def require(self, needed: float, job: str) -> None:
        """Refuse a job that needs more than the device's budget."""
        if self.device_memory == self.memory:
            require_memory(needed, self.memory, job)
        elif needed > self.device_memory:
            room = f"{self.device} has room for {self.device_memory / 1e6:,.0f}MB"
            raise BudgetError(f"{job} needs {needed / 1e6:,.0f}MB, but {room}: {_ADVICE}")

    def shrink(self) -> bool:
        """False once smaller tiles cannot be the cure."""
        if self.tile // 2 < self._smallest_tile:
            return False
        self.tile //= 2
        return True

    def steps(self, name: str, length: int, step: int) -> Iterator[slice]:
        """`spans` for a loop that can be long, with a progress bar."""
        start, advance = time.monotonic(), None
        with ExitStack() as stack:
            for span in spans(length, step):
                yield span
                if advance is None and span.stop < length and time.monotonic() - start >= QUIET_SECONDS:
                    advance = stack.enter_context(self.monitor.task(name, length))
                if advance is not None:
                    advance(span.stop)


def retried_smaller(method: _Function) -> _Function:
    """When the device runs out of memory, call again with tiles of half the size.

    The first argument has the `workspace`.
    """

    @functools.wraps(method)
    def retrying(owner: Any, *arguments: Any) -> Any:
        while True:
            try:
                return method(owner, *arguments)
            except torch.OutOfMemoryError:
                if not owner.workspace.shrink():
                    raise

    return cast(_Function, retrying)


def restarted_smaller(function: _Function) -> _Function:
    """For public functions. If the device runs out of memory where no step can try again, start over with less."""

    @functools.wraps(function)
    def restarting(*arguments: Any, **options: Any) -> Any:
        used_up = any(isinstance(given, Iterator) for given in (*arguments, *options.values()))
        for share in ATTEMPTS[:1] if used_up else ATTEMPTS:
            token = _share.set(share * _share.get())
            try:
                return function(*arguments, **options)
            except RuntimeError as error:
                # CUDA's libraries allocate outside PyTorch, and have errors of their own.
                if not (isinstance(error, torch.OutOfMemoryError) or _LIBRARY_SHORTAGE.search(str(error))):
                    raise
                cause = str(error).partition("\n")[0]
            finally:
                _share.reset(token)
            gc.collect()  # The failed attempt's tensors hang in reference cycles.
            torch.cuda.empty_cache()
        raise BudgetError(f"the GPU ran out of memory: {_ADVICE}. {cause}")

    return cast(_Function, restarting)
