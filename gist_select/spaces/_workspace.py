"""Where a space computes: the device, the size of a tile, and who watches the long loops."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import torch

from gist_select._progress import SILENT
from gist_select.spaces._source import spans

SMALLEST_TILE = 2**12
QUIET_SECONDS = 0.5  # Most loops end sooner, and are spared the cost of a bar.

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Workspace:
    """Shared by all parts of one space. `tile` is the number of entries that one step may compute."""

    def __init__(self, device: torch.device, memory: int) -> None:
        self.device, self.memory, self.monitor = device, memory, SILENT
        # A CPU wants a tile to stay in its cache; a GPU wants few, large launches.
        self.tile = min(2**27 if device.type == "cuda" else 2**21, memory // 128)

    def shrink(self) -> bool:
        self.tile //= 2
        return self.tile >= SMALLEST_TILE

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


def retried_smaller(method: _Method) -> _Method:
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

    return cast(_Method, retrying)
