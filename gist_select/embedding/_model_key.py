"""The keys by which stored embeddings know their model."""

import hashlib
import re
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gist_select._device import to_host

# Their code changes with each release, and their results do not.
_LIBRARIES = ("builtins", "torch", "torchvision", "timm", "transformers", "sentence_transformers")


def lasting_repr(*values: Any) -> bytes:
    """Print values without their memory addresses, which change from one process to the next."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(values)).encode(errors="backslashreplace")


def job_of(network: nn.Module, *settings: Any) -> str:
    """Digest a network's weights and some settings. Stored folders depend on it, so it must never change."""
    summary = hashlib.sha256(lasting_repr(*settings))
    for tensor in network.state_dict().values():
        if isinstance(tensor, Tensor):
            summary.update(_content(tensor))
    return summary.hexdigest()


def cache_key(network: nn.Module, *settings: Any) -> str:
    """Like `job_of`, with what else tells two networks apart in a cache that all models share."""
    return job_of(network, *settings, [[*_traits(module)] for module in network.modules()])


def _traits(module: nn.Module) -> Iterator[Any]:
    """Yield what neither weights nor a repr need show: a number of heads, a mean to subtract, an edited `forward`."""
    yield type(module).__name__
    own = {name: value for name, value in vars(module).items() if not name.startswith("_") and name != "name_or_path"}
    for name, value in sorted((own | dict(module.named_buffers(recurse=False))).items()):
        if (described := _described(value)) is not None:
            yield name, described
    if isinstance(module, torch.jit.ScriptModule):
        yield getattr(module, "code", None)
    for kind in type(module).__mro__:
        if not _is_of_a_library(kind):
            yield [_described(method) for method in vars(kind).values() if isinstance(method, FunctionType)]


def _described(value: Any) -> Any:
    """Describe a plain value, a tensor or a function in a way that another process repeats. Else return None."""
    if isinstance(value, FunctionType | MethodType):
        return value.__name__ if _is_of_a_library(value) else _described(getattr(value, "__code__", None))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _described(value.co_consts)
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.is_meta:
        return hashlib.sha256(_content(value)).hexdigest()
    if type(value) in (list, tuple):
        return [*map(_described, value)]
    return value if isinstance(value, int | float | str) else None


def _is_of_a_library(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in _LIBRARIES


def _content(tensor: Tensor) -> memoryview:
    return np.ascontiguousarray(to_host(tensor)).data
