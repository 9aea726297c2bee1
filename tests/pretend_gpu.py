"""Fake `cuda` tensors that hold real values, so that whole selectors run on them without a GPU.

PyTorch's own fake tensors have no values, and so stop at the first decision. These live on the CPU
and keep CUDA's rules: no mixing with host tensors, and no NumPy without `.cpu()`.
"""

import contextlib
import weakref
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA = torch.device("cuda")
WAITS = {"nonzero", "cpu", "item", "tolist", "bincount", "__bool__", "__int__", "__float__", "__index__"}
WAITS |= {"unique", "masked_select", "repeat_interleave", "linalg_eigh", "linalg_cholesky", "linalg_solve", "equal"}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device, is_cuda = CUDA, True

    def numpy(self):
        raise TypeError("a cuda tensor cannot become an array without .cpu()")

    __array__ = numpy

    def record_stream(self, stream):
        stream.uses(self.shape)


def marked(tensor, kind):
    """A sparse tensor cannot change its class, so it gets a label."""
    if tensor.layout == torch.strided:
        return tensor.as_subclass(kind)
    tensor.kind = kind
    return tensor


def is_on_gpu(tensor):
    return getattr(tensor, "kind", type(tensor)) is OnGpu


class PretendGpu(TorchFunctionMode):
    """Counts the calls that would wait for the device (`crossings`), the `uploads` with their bytes, and allocations.

    An upload waits unless it is non-blocking and from pinned memory. `peak` is the most bytes held at once.
    The allocation numbered `fail_at` runs out of memory, and so does any beyond `capacity`.
    """

    def __init__(self, capacity=16 * 10**9, fail_at=None):
        super().__init__()
        self.capacity, self.fail_at, self.called = capacity, fail_at, set()
        self.crossings = self.uploads = self.uploaded = self.allocations = self.held = self.peak = 0

    def __enter__(self):
        self._driver = contextlib.ExitStack()
        for name, stand_in in self._driver_calls().items():
            self._driver.enter_context(mock.patch.object(torch.cuda, name, stand_in))
        return super().__enter__()

    def __exit__(self, *failure):
        self._driver.close()
        return super().__exit__(*failure)

    def _driver_calls(self):
        """Without any, PyTorch sees no GPU, and only tensors that are on it already lead there."""
        return {}

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, leaves = getattr(function, "__name__", ""), tree_leaves((arguments, options))
        self.called.add(name)
        if name == "pin_memory":
            pinned = arguments[0].clone()
            pinned.pinned = True
            return pinned
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        devices = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        on_gpu = any(is_on_gpu(tensor) for tensor in tensors)
        if on_gpu and any(not is_on_gpu(tensor) and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{name} mixes cuda and cpu tensors")
        to_gpu = devices[0].type == "cuda" if devices else on_gpu and name != "cpu"
        upload = to_gpu and not on_gpu and name in ("to", "tensor", "as_tensor")
        masked = name in ("__getitem__", "__setitem__") and self._masked(arguments[1])
        self.crossings += on_gpu and (name in WAITS or masked or not to_gpu)
        self.crossings += upload and not self._in_background(arguments[0], options or {})
        arguments, options = tree_map(
            lambda leaf: "cpu" if isinstance(leaf, torch.device) else leaf, (arguments, options or {})
        )
        if name == "mm" and "out" in options and tensors[0].dtype == torch.float16:  # A CPU's own way is slow.
            result = options["out"].copy_(arguments[0].float() @ arguments[1].float())
        else:
            result = function(*arguments, **options)
        if upload:
            result = result.clone()
            self.uploads, self.uploaded = self.uploads + 1, self.uploaded + result.nbytes
        elif on_gpu and not to_gpu and isinstance(result, torch.Tensor):
            result = result.clone()
        if to_gpu:
            self._allocate(result, tensors)
        kind = OnGpu if to_gpu else torch.Tensor
        return tree_map(lambda leaf: marked(leaf, kind) if isinstance(leaf, torch.Tensor) else leaf, result)

    @staticmethod
    def _masked(index):
        """A mask is counted on the device, and a list is uploaded."""
        parts = index if isinstance(index, tuple) else (index,)
        return any(isinstance(part, list) or getattr(part, "dtype", None) is torch.bool for part in parts)

    @staticmethod
    def _in_background(source, options):
        return options.get("non_blocking", False) and (hasattr(source, "pinned") or not torch.cuda.is_available())

    def _allocate(self, result, operands):
        def storages(leaves):
            dense = (leaf for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.layout == torch.strided)
            return {storage.data_ptr(): storage for storage in (leaf.untyped_storage() for leaf in dense)}

        known = storages(operands)
        for address, storage in storages(tree_leaves(result)).items():
            if address and address not in known:
                self.allocations += 1
                if self.allocations == self.fail_at or self.held + storage.nbytes() > self.capacity:
                    raise torch.OutOfMemoryError("CUDA out of memory")
                self.held += storage.nbytes()
                self.peak = max(self.peak, self.held)
                weakref.finalize(storage, self._free, storage.nbytes())

    def _free(self, size):
        self.held -= size


class PretendCard(PretendGpu):
    """With a driver, so that PyTorch sees one GPU. `streams` records what was asked of its streams and events."""

    def _driver_calls(self):
        self.streams = mock.MagicMock()
        return {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "current_device": lambda: 0,
            "mem_get_info": lambda device=None: (self.capacity - self.held, self.capacity),
            "memory_reserved": lambda device=None: self.held,
            "memory_allocated": lambda device=None: self.held,
            **{name: getattr(self.streams, name) for name in ("Stream", "stream", "current_stream")},
        }


def on_gpu(array):
    return torch.from_numpy(array).as_subclass(OnGpu)
