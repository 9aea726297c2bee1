"""Networks of timm: building one, fitting it to another image size, and telling what its head is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gist_select._errors import InputError, missing_extra
from gist_select.embedding.images._weights import void

_WIDTH_STEP = 128  # Every projection among timm's weights is a multiple of this wide, and no set of classes is.


def is_timm(network: nn.Module) -> bool:
    return hasattr(network, "pretrained_cfg")


def timm_network(name: str, classes: int | None, pretrained: bool, size: int | None = None) -> nn.Module:
    """Build a network of timm. `size` is for those that are built for one size of image."""
    try:
        import timm
    except ImportError:
        raise missing_extra("timm", "timm") from None
    if not timm.is_model(name):
        raise InputError(f"model timm/{name} is unknown to timm")
    try:
        if size is None:
            return timm.create_model(name, pretrained=pretrained, num_classes=classes)
        return timm.create_model(name, pretrained=pretrained, num_classes=classes, img_size=size)
    except (OSError, RuntimeError, AssertionError, TypeError, ValueError) as error:
        at = "" if size is None else f" for image_size {size}"
        raise InputError(f"model {name!r} could not be loaded{at}: {error}") from None


def is_built_for_one_size(network: nn.Module) -> bool:
    return bool(getattr(network, "pretrained_cfg", {}).get("fixed_input_size"))


def refuses_size(network: Any, size: int | None) -> bool:
    """Whether a network of timm was built for another size, and takes no other."""
    if size is None or not is_built_for_one_size(network):
        return False
    channels = network.pretrained_cfg["input_size"][0]
    try:  # Its config does not show whether it was built for this size, or adapts by itself.
        with torch.no_grad():
            network.eval()(next(network.parameters()).new_zeros(1, channels, size, size))
    except (AssertionError, RuntimeError):
        return True
    return False


def ends_in_projection(network: Any) -> bool:
    """Whether the head is that of a CLIP tower, which timm counts as a classifier of that many classes."""
    width = getattr(network, "pretrained_cfg", {}).get("num_classes") or 0
    return width > 0 and width % _WIDTH_STEP == 0 and getattr(network, "num_classes", None) == width


def void_new_head(network: Any) -> list[str]:
    """Void the head that timm makes up for other classes than it was trained on, and name its weights."""
    if network.num_classes == network.pretrained_cfg.get("num_classes"):
        return []
    heads = network.get_classifier()
    for head in heads if isinstance(heads, tuple) else [heads]:
        void(head.parameters())
    return [name for name, value in network.named_parameters() if value.isnan().any()]


def timm_preparation(network: nn.Module, size: int | None) -> Callable[[Any], Tensor]:
    from timm import data

    return data.create_transform(**data.resolve_data_config({"img_size": size}, model=network))
