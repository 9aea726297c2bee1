"""Networks by name: two small ones of our own, ResNet-56, torchvision's and timm's."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gist_select import _checks
from gist_select._errors import FormatError, InputError, missing_extra
from gist_select.vision._images import standard_transform


def _small_cnn(classes: int, channels: int, size: int) -> nn.Module:
    side = (size // 2 + 1) // 2
    return nn.Sequential(
        *(nn.Conv2d(channels, 16, 4, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, 2, 1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * side**2, 128), nn.ReLU(), nn.Linear(128, classes)),
    )


def _mlp(classes: int, channels: int, size: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(channels * size**2, 128), nn.ReLU(), nn.Linear(128, classes))


def _resnet56(classes: int, channels: int, size: int) -> nn.Module:
    """The GIST paper gives only the depth and the 2,048 features: this is ResNet-50 with two more blocks."""
    from torchvision.models.resnet import Bottleneck, ResNet

    return ResNet(Bottleneck, [3, 4, 8, 3], num_classes=classes)


OWN_NETWORKS = {"small_cnn": _small_cnn, "mlp": _mlp, "resnet56": _resnet56}


def build_network(name: str, *, classes: int | None, pretrained: bool, channels: int = 3, size: int = 224) -> nn.Module:
    """`name` is one of ours, a torchvision name such as "resnet50", or "timm/" and a timm name."""
    if name in OWN_NETWORKS:
        if pretrained or classes is None:
            raise InputError(f"model {name!r} has no pretrained weights: give a checkpoint")
        return OWN_NETWORKS[name](classes, channels, size)
    if name.startswith("timm/"):
        return _timm_network(name.removeprefix("timm/"), classes, pretrained)
    from torchvision import models

    name = name.removeprefix("torchvision/")
    if name not in models.list_models(models):
        known = ", ".join(OWN_NETWORKS)
        raise InputError(f"model {name!r} is unknown: use {known}, a torchvision name, or timm/ and a timm name")
    if not pretrained:
        return models.get_model(name, num_classes=classes or 1000)
    with _downloading(name):
        return models.get_model(name, weights="DEFAULT", progress=False)


def _timm_network(name: str, classes: int | None, pretrained: bool) -> nn.Module:
    try:
        import timm
    except ImportError:
        raise missing_extra("timm", "timm") from None
    if not timm.is_model(name):
        raise InputError(f"model timm/{name} is unknown to timm")
    with _downloading(name):
        return timm.create_model(name, pretrained=pretrained, num_classes=classes)


@contextmanager
def _downloading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(f"model {name!r} could not be loaded: {error}") from None


def read_weights(path: Path) -> dict[str, Tensor]:
    """A state dict from .safetensors or from `torch.save`, out of the wrappers that trainers put around it."""
    from safetensors.torch import load_file

    try:
        state = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
    except FileNotFoundError:
        raise FormatError(f"checkpoint {path} does not exist") from None
    except Exception:  # Unpicklers raise nearly anything.
        raise FormatError(f"checkpoint {path} is damaged or holds Python objects: save model.state_dict()") from None
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(state, dict) and isinstance(state.get(key), dict):
            state = state[key]
    if not isinstance(state, dict) or not state or not all(isinstance(value, Tensor) for value in state.values()):
        raise FormatError(f"checkpoint {path} holds no state dict")
    for prefix in ("module.", "_orig_mod.", "model."):
        if all(name.startswith(prefix) for name in state):
            state = {name.removeprefix(prefix): value for name, value in state.items()}
    return state


def load_weights(network: nn.Module, state: dict[str, Tensor], path: Path) -> None:
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        raise FormatError(f"checkpoint {path} does not fit the model: {' '.join(str(error).split())[:300]}") from None


def resolve_model(
    model: nn.Module | str, weights: Path | None, classes: int | None, size: int | None
) -> tuple[nn.Module, Callable[[Any], Tensor]]:
    """A private network in evaluation mode, and the way that its images are prepared."""
    size = None if size is None else _checks.integer(size, "image_size", 8)
    state = None if weights is None else read_weights(weights)
    if isinstance(model, nn.Module):
        network = copy.deepcopy(model)
    elif isinstance(model, str):
        if state is not None and classes is None:
            classes = next((len(value) for value in reversed(state.values()) if value.ndim == 2), None)
        with torch.random.fork_rng([]):
            network = build_network(model, classes=classes, pretrained=state is None, size=size or 224)
    else:
        raise InputError(f"model must be a torch module or a name, not a {type(model).__name__}")
    if state is not None and weights is not None:
        load_weights(network, state, weights)
    return network.eval(), _preparation(model, network, size, state is None)


def _preparation(
    model: nn.Module | str, network: nn.Module, size: int | None, pretrained: bool
) -> Callable[[Any], Tensor]:
    if hasattr(network, "pretrained_cfg"):
        from timm import data

        return data.create_transform(**data.resolve_data_config({"img_size": size}, model=network))
    if isinstance(model, str) and pretrained and size is None:
        from torchvision.models import get_model_weights

        return get_model_weights(model.removeprefix("torchvision/"))["DEFAULT"].transforms()
    return standard_transform(size or 224)


def embed_batch(network: nn.Module, images: Tensor, layer: str | None = None) -> tuple[Tensor, Tensor | None]:
    """Embeddings and logits.

    A network may return both. Otherwise the embedding is the output of `layer`, or the input of the
    linear layer that made the logits; a network that does not end in one gives embeddings alone.
    """
    seen: dict[str, Tensor] = {}
    if layer is None:
        heads = (module for module in network.modules() if isinstance(module, nn.Linear))
        hooks = [
            head.register_forward_hook(lambda _, given, made: seen.update(given=given[0], made=made)) for head in heads
        ]
    elif layer in dict(network.named_modules()):
        hooks = [
            network.get_submodule(layer).register_forward_hook(lambda _, __, made: seen.update(given=made.clone()))
        ]
    else:
        raise InputError(f"layer {layer!r} is not a module of the model; it has {list(dict(network.named_children()))}")
    try:
        output = network(images)
    finally:
        for hook in hooks:
            hook.remove()
    if isinstance(output, tuple | list) and len(output) == 2:
        return _pooled(output[0]), output[1]
    if not isinstance(output, Tensor):
        raise InputError(f"model must return a tensor or (embeddings, logits), not a {type(output).__name__}")
    if layer is not None or seen.get("made") is output:
        return _pooled(seen["given"]), output if output.ndim == 2 and output.shape[1] > 1 else None
    return _pooled(output), None


def _pooled(features: Tensor) -> Tensor:
    return features.mean((2, 3)) if features.ndim == 4 else features.flatten(1)
