"""One forward pass, watched. A tensor does not say what it means, but the modules that made it do."""

import dataclasses
import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gist_select._errors import InputError
from gist_select.embedding.images._weights import unwrapped

_CHANNELS_LAST = (nn.Linear, nn.LayerNorm, nn.RMSNorm, nn.Embedding)
_CHANNELS_FIRST = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)
_ACTIVATIONS = (
    nn.ReLU,
    nn.ReLU6,
    nn.LeakyReLU,
    nn.ELU,
    nn.GELU,
    nn.SiLU,
    nn.Hardswish,
    nn.Tanh,
    nn.Sigmoid,
    nn.Softmax,
)


class Step(NamedTuple):
    """A call of a module whose kind tells which axis of its output holds the features."""

    module: nn.Module
    given: Tensor
    made: Tensor
    version: int  # Of `made`: it rises when a later step writes in place.

    @property
    def axis(self) -> int:
        first = isinstance(self.module, _CHANNELS_FIRST) or type(self.module).__name__.endswith("2d")
        return 1 if first else -1

    @property
    def width(self) -> int:
        return self.made.shape[self.axis]


def named_tensors(output: Any) -> dict[str | int, Tensor]:
    """Collect the tensors in what a module returned, by name or else by position."""
    if hasattr(output, "_asdict"):
        output = output._asdict()
    elif dataclasses.is_dataclass(output) and not isinstance(output, Mapping):
        output = {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    if not isinstance(output, Mapping):
        output = dict(enumerate(output if isinstance(output, tuple | list) else [output]))
    return {name: value for name, value in output.items() if isinstance(value, Tensor) and value.ndim > 0}


def find_layer(network: nn.Module, layer: str) -> nn.Module:
    modules = dict(network.named_modules(remove_duplicate=False))
    found = modules.get(layer, {unwrapped(name): module for name, module in modules.items()}.get(unwrapped(str(layer))))
    if found is None:
        raise InputError(f"layer {layer!r} is not a module of the model; it has {list(dict(network.named_children()))}")
    if isinstance(found, torch.jit.ScriptModule):
        raise InputError("layer cannot be used with a TorchScript model, whose layers cannot be watched")
    return found


class Trace:
    """Runs the network.

    Attributes:
        outputs: what it returned.
        heads: the calls of linear layers on one vector an item, in order.
        last: the last step of all.
        activated: the output of the last activation.
        tapped: the output of `layer`, and the last step before it.
    """

    def __init__(self, network: nn.Module, inputs: Tensor, layer: str | None) -> None:
        self.inputs = inputs
        self.heads: list[Step] = []
        self.last: Step | None = None
        self.activated: Tensor | None = None
        self.tapped: tuple[Tensor, Step | None] | None = None
        with ExitStack() as hooks:
            for module in network.modules():
                if isinstance(module, _CHANNELS_LAST + _CHANNELS_FIRST):
                    hooks.enter_context(module.register_forward_hook(self._note))
                elif isinstance(module, _ACTIVATIONS):
                    hooks.enter_context(module.register_forward_hook(self._note_activation))
            if layer is not None:
                hooks.enter_context(find_layer(network, layer).register_forward_hook(self._tap))
            if callable(encoder := getattr(network, "get_image_features", None)):  # CLIP's forward also wants text.
                output = encoder(inputs)
                output = {"embeddings": output} if isinstance(output, Tensor) else output
            else:
                output = network(inputs)
        tensors = named_tensors(output)
        # Predicted classes are neither embeddings nor logits.
        self.outputs = {name: value for name, value in tensors.items() if value.is_floating_point() or value.ndim > 1}
        if layer is not None and self.tapped is None:
            raise InputError(f"layer {layer!r} gave no tensor when the model ran: name a module that it calls")

    def _note(self, module: nn.Module, given: tuple[Any, ...], made: Any) -> None:
        if given and isinstance(made, Tensor) and made.ndim > 1:
            self.last = Step(module, given[0], made, made._version)
            if isinstance(module, nn.Linear) and made.ndim == 2:
                self.heads.append(self.last)

    def _note_activation(self, module: nn.Module, given: tuple[Any, ...], made: Tensor) -> None:
        self.activated = made

    def _tap(self, module: nn.Module, given: tuple[Any, ...], made: Any) -> None:
        for tensor in list(named_tensors(made).values())[:1]:
            self.tapped = tensor.clone(), self.last  # An activation may yet overwrite it.

    def pooled(self, features: Tensor, step: Step | None) -> Tensor:
        """Average a map's positions, or tokens, into (items, features). `step` came last before the tensor."""
        count = len(self.inputs)
        if features.ndim == 3 and len(features) != count and features.shape[1] == count:
            features = features.transpose(0, 1)
        if len(features) != count:
            raise InputError(
                f"the embedding of {count} items has shape {tuple(features.shape)}, not one entry an item:"
                " choose another layer"
            )
        if features.ndim <= 2 or (step is None and features.ndim != 4):
            return features.reshape(count, -1)
        axis = 1 if step is None else self._feature_axis(features, step)
        return features.mean([other for other in range(1, features.ndim) if other != axis % features.ndim])

    def _feature_axis(self, features: Tensor, step: Step) -> int:
        """Find the axis of the features: that of the step, unless the tensor was permuted since."""
        own, other = step.axis, -step.axis
        sized = [axis for axis in (own, other) if features.shape[axis] == step.width]
        if len(sized) == 2:  # Permuting keeps an axis's stride, and copying keeps which axis is innermost.
            stride = step.made.stride(own)
            same = [axis for axis in sized if features.stride(axis) == stride]
            return (same or [axis for axis in sized if (features.stride(axis) == 1) == (stride == 1)] or sized)[0]
        if sized != [other]:
            return own
        if features.ndim != 4 or self.inputs.ndim != 4:
            return other
        # After a concatenation, a side may equal the step's width by chance. A map has the image's proportions.
        proportions = {1: features.shape[2] / features.shape[3], -1: features.shape[1] / features.shape[2]}
        image = self.inputs.shape[2] / self.inputs.shape[3]
        return min((other, own), key=lambda axis: abs(math.log(proportions[axis] / image)))
