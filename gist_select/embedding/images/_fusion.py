"""Convolutions on a CPU: channels last, with the batch norm and the ReLU that follow them done in the same step.

The network is neither changed nor compiled. Its calls of PyTorch's functions are intercepted, so its hooks and its
control flow work as they did.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from gist_select.embedding.images import _winograd

_RELUS = (nn.functional.relu, torch.relu, torch.relu_, Tensor.relu, Tensor.relu_)
_SHAPE_METHODS = (Tensor.size, Tensor.dim, Tensor.stride, Tensor.numel, Tensor.__len__, Tensor.is_floating_point)


@dataclass(frozen=True, eq=False)
class _Norm:
    """The arguments of a batch norm in evaluation mode."""

    mean: Tensor
    variance: Tensor
    weight: Tensor | None
    bias: Tensor | None
    eps: float


@dataclass(eq=False)
class Chain:
    """A call of a convolution, and the steps after it whose input nothing else reads: a norm, then "relu"."""

    weight: Tensor
    bias: Tensor | None
    geometry: tuple[Any, ...]  # Stride, padding, dilation and groups.
    steps: list[_Norm | str] = field(default_factory=list)
    open: bool = True

    def identity(self) -> list[Any]:
        steps = (
            [*map(id, (s.mean, s.variance, s.weight, s.bias)), s.eps] if isinstance(s, _Norm) else s for s in self.steps
        )
        return [id(self.weight), id(self.bias), self.geometry, *steps]


class FusedConvolution:
    """Does all the steps of a chain. `batch` is the number of items that the weights are laid out for."""

    def __init__(self, chain: Chain, batch: int) -> None:
        self.chain, self._batch = chain, batch
        weight, bias = chain.weight.detach(), None if chain.bias is None else chain.bias.detach()
        if chain.steps and isinstance(norm := chain.steps[0], _Norm):
            folded = nn.utils.fuse_conv_bn_weights(
                weight, bias, norm.mean, norm.variance, norm.eps, norm.weight, norm.bias
            )
            weight, bias = (part.detach() for part in folded)
        self._weight, self._bias = weight.contiguous(memory_format=torch.channels_last), bias
        self._relu, self._packed = "relu" in chain.steps, None
        self._tiled: Tensor | None = None

    def __call__(self, inputs: Tensor, packed: bool) -> Tensor:
        inputs = inputs.contiguous(memory_format=torch.channels_last)
        if not packed or torch.is_autocast_enabled("cpu"):
            made = torch.conv2d(inputs, self._weight, self._bias, *self.chain.geometry)
            return made.relu_() if self._relu else made
        if self.chain.geometry == _winograd.GEOMETRY and _winograd.pays(self._weight, self._batch, *inputs.shape[2:]):
            if self._tiled is None:
                self._tiled = _winograd.tile_filters(self._weight)
            return _winograd.convolve(inputs, self._tiled, self._bias, self._relu)
        stride, padding, dilation, groups = self.chain.geometry
        geometry, onednn = (padding, stride, dilation, groups), torch.ops.mkldnn
        if self._packed is None:  # Else oneDNN rearranges the weights in every call, which small batches cannot afford.
            self._packed = onednn._reorder_convolution_weight(self._weight, *geometry, [self._batch, *inputs.shape[1:]])
        after = "relu" if self._relu else "none"
        return onednn._convolution_pointwise(inputs, self._packed, self._bias, *geometry, after, [], "")


class Fusion(TorchFunctionMode):
    """Watches one forward pass, and runs it with the convolutions of `plan`, which come from an earlier pass.

    Args:
        plan: one for each convolution, in the order of their calls. Empty to watch only.
        packed: use the private operators that PyTorch's compiler calls oneDNN with.

    Attributes:
        chains: those of this pass.
        largest: the bytes of the largest tensor that a convolution or a linear layer made.
    """

    def __init__(self, plan: list[FusedConvolution], packed: bool = False) -> None:
        super().__init__()
        self._plan, self._packed = plan, packed
        self.chains: list[Chain] = []
        self.largest = 0
        self._places = WeakTensorKeyDictionary()  # For a tensor, the number of its chain and of the steps behind it.

    def went_as_planned(self) -> bool:
        """Whether the pass made the planned calls. If it took another branch, its results are wrong."""
        return [chain.identity() for chain in self.chains] == [fused.chain.identity() for fused in self._plan]

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if (step := _as_step(func, args, kwargs)) and (place := self._extend(args[0], step)):
            number, depth = place
            done = number < len(self._plan) and depth <= len(self._plan[number].chain.steps)
            in_place = kwargs.get("inplace") or func.__name__.endswith("_")
            # A new object for the same values, so that a later use of the step's input is still noticed.
            made = (args[0] if in_place else args[0].detach()) if done else func(*args, **kwargs)
            self._places[made] = place
            return made
        made = self._convolve(args) if func is torch.conv2d and _is_plain(args) else func(*args, **kwargs)
        if func in (torch.conv2d, nn.functional.linear):
            self.largest = max(self.largest, made.nbytes)
        reads_shape = func in _SHAPE_METHODS or (func.__name__ == "__get__" and not isinstance(made, Tensor))
        if not reads_shape:
            self._note_reads([args, list(kwargs.values())])
        return made

    def _convolve(self, args: tuple[Any, ...]) -> Tensor:
        number = len(self.chains)
        self.chains.append(Chain(args[1], args[2], args[3:]))
        made = self._plan[number](args[0], self._packed) if number < len(self._plan) else torch.conv2d(*args)
        self._places[made] = number, 0
        return made

    def _extend(self, given: Tensor, step: _Norm | str) -> tuple[int, int] | None:
        """Add the step to the chain that ends in `given`, if there is one, and return the place of its result."""
        if (place := self._places.get(given)) is None:
            return None
        number, depth = place
        chain = self.chains[number]
        if not chain.open or depth != len(chain.steps) or "relu" in chain.steps or (step != "relu" and depth):
            return None
        chain.steps.append(step)
        return number, depth + 1

    def _note_reads(self, values: Any) -> None:
        """End the chain of each tensor that something else reads, since it must have its own values."""
        for value in values:
            if isinstance(value, list | tuple):
                self._note_reads(value)
            elif isinstance(value, Tensor) and (place := self._places.get(value)):
                chain = self.chains[place[0]]
                chain.steps, chain.open = chain.steps[: place[1]], False


def _is_plain(args: tuple[Any, ...]) -> bool:
    """Whether a convolution is called as `nn.Conv2d` does, on a batch and with stored float32 weights."""
    if len(args) != 7 or args[0].ndim != 4 or not all(isinstance(sides, tuple) for sides in args[3:6]):
        return False
    return type(args[1]) is nn.Parameter and args[1].dtype == torch.float32 and isinstance(args[2], nn.Parameter | None)


def _as_step(func: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> _Norm | str | None:
    if func in _RELUS and args:
        return "relu"
    if func is nn.functional.batch_norm and len(args) == 3 and not kwargs["training"]:
        return _Norm(args[1], args[2], kwargs["weight"], kwargs["bias"], kwargs["eps"])
    return None
