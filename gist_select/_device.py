"""The device, the memory budget and the arithmetic mode: resolved here and nowhere else."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real

import numpy as np
import torch

from gist_select._errors import BudgetError, InputError
from gist_select._typing import Array

Device = str | torch.device | None
Memory = int | float | str | None

DEFAULT_MEMORY = 4 * 10**9
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
# From the top down. They are set through torch._C, because torch.backends.mkldnn.fp32_precision writes the top level.
_PRECISION_LEVELS = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"), ("cuda", "matmul"), ("mkldnn", "matmul"))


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
    return chosen


def resolve_memory(memory: Memory) -> int:
    """Bytes, from a number or from text such as '512MB' or '2GiB'."""
    if memory is None:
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
    """True float32 products and no autograd, whatever mode the caller's training code is in."""
    with ExitStack() as stack:
        for level in _PRECISION_LEVELS:
            # A level reads as what it inherits. With the levels above it exact already, a lower precision is its own.
            if (precision := torch._C._get_fp32_precision_getter(*level)) not in ("ieee", "none"):
                stack.callback(torch._C._set_fp32_precision_setter, *level, precision)
                torch._C._set_fp32_precision_setter(*level, "ieee")
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        stack.enter_context(torch.autocast("cuda", enabled=False))
        yield


def view_as_tensor(array: Array) -> torch.Tensor:
    """Share an array's memory, read-only or not. The caller must not write to the result."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)


def to_device(array: Array, device: torch.device, dtype: torch.dtype | None = None) -> torch.Tensor:
    return view_as_tensor(np.ascontiguousarray(array)).to(device=device, dtype=dtype)


def to_host(values: object) -> Array:
    """Anything array-like as a NumPy array. For a CUDA tensor this waits for the device."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.asarray(values)
