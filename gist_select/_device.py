"""The device, the memory budget and the arithmetic mode: resolved here and nowhere else."""

import re
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import TypeVar

import numpy as np
import torch

from gist_select._errors import BudgetError, InputError
from gist_select._internals import require_internals
from gist_select._typing import Array

Device = str | torch.device | None
Memory = int | float | str | None


class UnstatedMemory(int):
    """The host's budget where the caller gave none. A GPU's then follows its free memory."""


DEFAULT_MEMORY = UnstatedMemory(4 * 10**9)
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
# From the top down. They are set through torch._C, because torch.backends.mkldnn.fp32_precision writes the top level.
_PRECISION_LEVELS = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"), ("cuda", "matmul"), ("mkldnn", "matmul"))
_Key = TypeVar("_Key")
_FLOAT16_SUMS = ("allow_fp16_reduced_precision_reduction", "allow_fp16_accumulation")


def resolve_device(device: Device, data: object = None) -> torch.device:
    """`None` follows a tensor's device, and otherwise takes CUDA when there is one."""
    if device is None:
        if isinstance(data, torch.Tensor):
            return data.device if data.is_cuda else torch.device("cpu")
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={device!r}, but PyTorch sees {torch.cuda.device_count()} GPUs")
    if chosen.type == "cuda" and not torch.cuda.is_available():  # Cards are counted even if their driver is too old.
        raise InputError(f"device={device!r}, but PyTorch cannot use this machine's GPUs: run `gist-select check`")
    return chosen


def same_device(one: torch.device, other: torch.device) -> bool:
    """A GPU without a number is the current one."""
    if one.type != other.type or one.index == other.index:
        return one.type == other.type
    numbers = {torch.cuda.current_device() if device.index is None else device.index for device in (one, other)}
    return len(numbers) == 1


def free_memory(device: torch.device) -> int:
    """A GPU's free bytes, with those that PyTorch holds and does not use."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def resolve_memory(memory: Memory) -> int:
    """Bytes, from a number or from text such as '512MB' or '2GiB'."""
    if memory is None or isinstance(memory, UnstatedMemory):
        return DEFAULT_MEMORY
    size = 0.0
    if isinstance(memory, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?|)b?\s*", memory.lower())
        size = float(match[1]) * _UNITS[match[2]] if match else 0
    elif isinstance(memory, Real):
        size = float(memory)
    if not 1 <= size < np.inf:
        raise InputError(f"memory must be a number of bytes or a size such as '4GB', not {memory!r}")
    return int(size)


def require_memory(needed: float, budget: int, job: str) -> None:
    if needed > budget:
        size = f"{-(-int(needed) // 10**6)}MB"
        raise BudgetError(f"{job} needs {size}, but memory is {budget / 1e6:g}MB: set memory='{size}' or more")


@contextmanager
def exact_math() -> Iterator[None]:
    """Products that sum in true float32, and no autograd, whatever mode the caller's training code is in."""
    require_internals("torch", torch, "_C._get_fp32_precision_getter", "_C._set_fp32_precision_setter")
    with ExitStack() as stack:
        for level in _PRECISION_LEVELS:
            # A level reads as what it inherits. With the levels above it exact already, a lower precision is its own.
            if (precision := torch._C._get_fp32_precision_getter(*level)) not in ("ieee", "none"):
                stack.callback(torch._C._set_fp32_precision_setter, *level, precision)
                torch._C._set_fp32_precision_setter(*level, "ieee")
        for flag in _FLOAT16_SUMS:
            if getattr(torch.backends.cuda.matmul, flag):
                stack.callback(setattr, torch.backends.cuda.matmul, flag, True)
                setattr(torch.backends.cuda.matmul, flag, False)
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        stack.enter_context(torch.autocast("cuda", enabled=False))
        yield


def view_as_tensor(array: Array) -> torch.Tensor:
    """Share an array's memory, read-only or not. The caller must not write to the result."""
    if min(array.strides, default=0) < 0:  # NumPy calls one row of a reversed array contiguous.
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)


def each_to_host(parts: Iterable[tuple[_Key, torch.Tensor]], entries: int = 2**24) -> Iterator[tuple[_Key, Array]]:
    """`to_host` of many small tensors of one type, each with a key. A device is waited for once in so many entries."""
    waiting, held = list[tuple[_Key, torch.Tensor]](), 0

    def crossed() -> Iterator[tuple[_Key, Array]]:
        flat = to_host(torch.cat([part.reshape(-1) for _, part in waiting]))
        pieces = np.split(flat, np.cumsum([part.numel() for _, part in waiting])[:-1])
        return ((key, piece.reshape(part.shape)) for (key, part), piece in zip(waiting, pieces, strict=True))

    for key, part in parts:
        if part.device.type == "cpu":
            yield key, to_host(part)
            continue
        waiting.append((key, part))
        if (held := held + part.numel()) >= entries:
            yield from crossed()
            waiting, held = [], 0
    if waiting:
        yield from crossed()


def to_device(array: Array, device: torch.device, dtype: torch.dtype | None = None) -> torch.Tensor:
    return moved(view_as_tensor(np.ascontiguousarray(array)).to(dtype=dtype), device)


def moved(values: torch.Tensor, device: torch.device) -> torch.Tensor:
    """On the device. An upload goes through pinned memory, since any other waits for the device."""
    if device.type == "cpu" or values.is_cuda:
        return values.to(device)
    if torch.cuda.is_available():
        values = values.contiguous().pin_memory()  # Pinning keeps the strides, and takes all that they span.
    return values.to(device, non_blocking=True)


class Conveyor:
    """Uploads large pieces on a stream of their own, while the device works on the piece before."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" and torch.cuda.is_available() else None
        self._marks: deque[torch.cuda.Event] = deque()

    def carry(self, values: torch.Tensor) -> torch.Tensor:
        if self._stream is None or values.is_cuda:
            return moved(values, self._device)
        working = torch.cuda.current_stream(self._device)
        self._marks.append(working.record_event())
        if len(self._marks) > 2:  # The host stays two pieces ahead at most, or its buffers would pile up.
            self._marks.popleft().synchronize()
        with torch.cuda.stream(self._stream):
            values = moved(values, self._device)
        working.wait_stream(self._stream)
        values.record_stream(working)
        return values


def to_host(values: object) -> Array:
    """Anything array-like as a NumPy array. For a CUDA tensor this waits for the device."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.asarray(values)
