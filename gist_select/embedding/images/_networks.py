"""Networks by name: two small ones of our own, ResNet-56, torchvision's, timm's and Hugging Face's."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select.embedding._hub import has_image_processor, json_file
from gist_select.embedding._modules import private_copy
from gist_select.embedding.images._hub_images import HubPreparation, allow_other_sizes, hub_network, hub_settings
from gist_select.embedding.images._images import standard_transform
from gist_select.embedding.images._outputs import read_batch
from gist_select.embedding.images._timm import (
    is_built_for_one_size,
    is_timm,
    refuses_size,
    timm_network,
    timm_preparation,
    void_new_head,
)
from gist_select.embedding.images._weights import Weights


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
    """Build ResNet-50 with two more blocks, as the GIST paper gives only the depth and the 2,048 features."""
    from torchvision.models.resnet import Bottleneck, ResNet

    return ResNet(Bottleneck, [3, 4, 8, 3], num_classes=classes)


OWN_NETWORKS = {"small_cnn": _small_cnn, "mlp": _mlp, "resnet56": _resnet56}


def names_an_image_model(model: PathLike, looks_like_images: bool = False) -> bool:
    """Whether a name or folder is a model for images. The data decides for one that takes both, such as CLIP."""
    name = os.path.expanduser(model)
    if isinstance(model, str) and _is_built_by_name(name):
        return True
    if name.startswith("sentence-transformers/") or (takes_images := has_image_processor(name)) is False:
        return False
    if takes_images is None or json_file(name, "tokenizer_config.json") != {}:
        return looks_like_images
    return True


def _is_built_by_name(name: str) -> bool:
    """Whether a name is ours, timm's or torchvision's, even misspelt. The Hub's have an owner, hyphen or capital."""
    if name in OWN_NETWORKS or name.startswith(("timm/", "torchvision/")):
        return True
    if not re.fullmatch(r"[a-z0-9_]+", name):
        return False
    from torchvision import models

    return name in models.list_models(models) or not Path(name).is_dir()


def build_network(name: str, *, classes: int | None, pretrained: bool, channels: int = 3, size: int = 224) -> nn.Module:
    """Build one of our networks, a torchvision name such as "resnet50", or "timm/" and a timm name."""
    if name in OWN_NETWORKS:
        if pretrained or classes is None:
            raise InputError(f"model {name!r} has no pretrained weights: give a checkpoint")
        return OWN_NETWORKS[name](classes, channels, size)
    if name.startswith("timm/"):
        return timm_network(name.removeprefix("timm/"), classes, pretrained)
    from torchvision import models

    name = name.removeprefix("torchvision/")
    if name not in models.list_models(models):
        known = ", ".join(OWN_NETWORKS)
        raise InputError(
            f"model {name!r} is unknown: for images use {known}, a torchvision name, or timm/ and a timm name;"
            " a Hugging Face model, for images or texts, is a folder or a name with its owner"
        )
    if not pretrained:
        return models.get_model(name, num_classes=classes or 1000)
    try:
        return models.get_model(name, weights="DEFAULT", progress=False)
    except (OSError, RuntimeError) as error:
        raise InputError(f"model {name!r} could not be loaded: {error}") from None


class Model(NamedTuple):
    """A private network in evaluation mode.

    Attributes:
        preparation: turns a picture into the network's input.
        missing: the names of the weights that nobody trained.
        settings: what else decides its results.
    """

    network: nn.Module
    preparation: Callable[[Any], Tensor]
    missing: list[str]
    settings: list[Any]


def resolve_model(
    model: Any,
    weights: Path | None,
    classes: int | None,
    size: int | None,
    transform: Callable[[Any], Tensor] | None = None,
) -> Model:
    """Load a model by name or from a folder, or copy a module. `transform` replaces its own preparation."""
    size = None if size is None else _checks.integer(size, "image_size", 8)
    classes = None if classes is None else _checks.integer(classes, "classes")
    checkpoint = None if weights is None else Weights(weights)
    settings = []
    with torch.random.fork_rng([]):
        if isinstance(model, nn.Module):
            network, missing = _copied(model, checkpoint)
        elif isinstance(model, str) and _is_built_by_name(model):
            network, missing = _named(model, checkpoint, classes, size)
        else:
            folder_or_name = os.path.expanduser(model)
            transform = transform or HubPreparation(folder_or_name, size)
            network, missing = hub_network(folder_or_name, checkpoint, classes)
            settings = hub_settings(folder_or_name)
        if hasattr(network, "set_input_size") and refuses_size(network, size):
            network.set_input_size(img_size=(size, size))  # type: ignore[operator]
    if size is not None and hasattr(network, "main_input_name"):  # A model of transformers.
        allow_other_sizes(network)
    network.eval()
    return Model(network, transform or _preparation(model, network, size, checkpoint is None), missing, settings)


def _copied(model: nn.Module, checkpoint: Weights | None) -> tuple[nn.Module, list[str]]:
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise InputError("model has lazy layers without weights: run it on one batch first")
    network = private_copy(model)
    return network, [] if checkpoint is None else checkpoint.load_into(network)


def _named(name: str, checkpoint: Weights | None, classes: int | None, size: int | None) -> tuple[nn.Module, list[str]]:
    """Build a network, and name the weights that it lacks. timm's may have to be built again, for `size`."""
    network = _named_network(name, checkpoint, classes, size or 224)

    def built_for_size() -> Any:
        return timm_network(name.removeprefix("timm/"), getattr(network, "num_classes", None), checkpoint is None, size)

    if checkpoint is None:
        if not hasattr(network, "set_input_size") and refuses_size(network, size):
            network = built_for_size()
        return network, void_new_head(network) if is_timm(network) else []
    try:
        return network, checkpoint.load_into(network)
    except FormatError:
        if size is None or not is_built_for_one_size(network):
            raise
    network = built_for_size()  # It may have been trained at that size.
    return network, checkpoint.load_into(network)


def _named_network(name: str, checkpoint: Weights | None, classes: int | None, size: int) -> nn.Module:
    if checkpoint is None or classes is not None:
        return build_network(name, classes=classes, pretrained=checkpoint is None, size=size)
    network = build_network(name, classes=1000, pretrained=False, size=size)
    stored = checkpoint.classes_for(network, 1000)
    return network if stored == 1000 else build_network(name, classes=stored, pretrained=False, size=size)


def _preparation(model: Any, network: nn.Module, size: int | None, pretrained: bool) -> Callable[[Any], Tensor]:
    if is_timm(network):
        return timm_preparation(network, size)
    if isinstance(model, str) and model not in OWN_NETWORKS:
        from torchvision.models import get_model_weights

        own = get_model_weights(model.removeprefix("torchvision/"))["DEFAULT"].transforms()
        if pretrained and size is None:
            return own
        if size is None and own.crop_size != [224]:  # Stored embeddings were made at 224, so it stays.
            message = (
                "With weights, %s gets images of 224 pixels, though it is made for %d: set image_size as in training"
            )
            log.warning(message, model, own.crop_size[0])
        if not pretrained and hasattr(network, "transform_input"):
            message = "%s runs without transform_input. If it was trained from torchvision's weights, pass the module"
            log.warning(message, model)
    return standard_transform(size or 224)


def embed_batch(network: nn.Module, images: Tensor, layer: str | None = None) -> tuple[Tensor, Tensor | None]:
    """Compute the embeddings and logits of a batch that is already in memory."""
    return read_batch(network, images, layer)[:2]
