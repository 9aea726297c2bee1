"""Fake `cuda` tensors that hold real values, so that whole selectors run on them without a GPU.

PyTorch's own fake tensors have no values, and so stop at the first decision. These live on the CPU
and keep CUDA's rules: no mixing with host tensors, and no NumPy without `.cpu()`.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA = torch.device("cuda")
WAITS = {"nonzero", "cpu", "item", "tolist", "bincount", "__bool__", "__int__", "__float__", "__index__"}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device, is_cuda = CUDA, True

    def numpy(self):
        raise TypeError("a cuda tensor cannot become an array without .cpu()")

    __array__ = numpy


def marked(tensor, kind):
    """A sparse tensor cannot change its class, so it gets a label."""
    if tensor.layout == torch.strided:
        return tensor.as_subclass(kind)
    tensor.kind = kind
    return tensor


def is_on_gpu(tensor):
    return getattr(tensor, "kind", type(tensor)) is OnGpu


class PretendGpu(TorchFunctionMode):
    """`crossings` counts the calls that would wait for the device."""

    def __init__(self):
        super().__init__()
        self.crossings, self.called = 0, set()

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, leaves = getattr(function, "__name__", ""), tree_leaves((arguments, options))
        self.called.add(name)
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        devices = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        on_gpu = any(is_on_gpu(tensor) for tensor in tensors)
        if on_gpu and any(not is_on_gpu(tensor) and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{name} mixes cuda and cpu tensors")
        masked = name == "__getitem__" and any(tensor.dtype == torch.bool for tensor in tensors[1:])
        self.crossings += on_gpu and (name in WAITS or masked)
        arguments, options = tree_map(
            lambda leaf: "cpu" if isinstance(leaf, torch.device) else leaf, (arguments, options or {})
        )
        kind = OnGpu if (devices[0].type == "cuda" if devices else on_gpu and name != "cpu") else torch.Tensor
        result = function(*arguments, **options)
        return tree_map(lambda leaf: marked(leaf, kind) if isinstance(leaf, torch.Tensor) else leaf, result)


def on_gpu(array):
    return torch.from_numpy(array).as_subclass(OnGpu)
