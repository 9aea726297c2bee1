"""Image models of Hugging Face's transformers, by name or folder, with their own processors."""

import functools
import inspect
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from gist_select._errors import InputError, missing_extra
from gist_select.embedding._hub import json_file, loading
from gist_select.embedding.images._weights import Weights, void

_SIDES = ("height", "width", "shortest_edge")
_OTHER_MODELS = "for images use a torchvision name such as resnet50, timm/ and a timm name, or a Hugging Face model"


class HubPreparation:
    """A model's image processor, as a function from one picture to one tensor. `size` scales its crop."""

    def __init__(self, name: str, size: int | None) -> None:
        with _loading(name) as transformers:
            self.processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        if size is not None:
            self._resize(name, size)
        wide, tall = (self(Image.new("RGB", sides)) for sides in ((64, 48), (48, 64)))
        if wide.ndim != 3 or wide.shape != tall.shape:
            raise InputError(
                f"the processor of model {name!r} does not make every image one tensor of the same size:"
                " give image_size, or a transform"
            )

    def __call__(self, image: Image.Image) -> Tensor:
        return self.processor(image, return_tensors="pt")["pixel_values"][0]

    def __repr__(self) -> str:
        """Caches know the preparation by this."""
        return f"{type(self.processor).__name__}({_lasting_json(json.loads(self.processor.to_json_string()))})"

    @property
    def side(self) -> int | None:
        """The length that a picture's sides are first resized to, or the larger of the two."""
        sides = self._sides("size").values()
        if not sides or not getattr(self.processor, "do_resize", False):
            return None
        return round(max(sides) / (getattr(self.processor, "crop_pct", None) or 1))

    def _sides(self, setting: str) -> dict[str, int]:
        return {
            key: side
            for key, side in dict(getattr(self.processor, setting, None) or {}).items()
            if key in _SIDES and side
        }

    def _resize(self, name: str, size: int) -> None:
        resized, crop = self._sides("size"), self._sides("crop_size")
        if not resized:
            raise InputError(f"image_size cannot be used with model {name!r}, whose processor has no size")
        if crop and self.processor.do_center_crop:
            changes = {"size": {key: round(side * size / min(crop.values())) for key, side in resized.items()}}
            changes["crop_size"] = {"height": size, "width": size}
        elif hasattr(self.processor, "crop_pct") and "shortest_edge" in resized:  # It makes its own square crop.
            changes = {"size": {"shortest_edge": size}}
        else:
            changes = {"size": {"height": size, "width": size}}
        with _loading(name):
            self.processor = type(self.processor).from_dict(self.processor.to_dict() | changes)


def hub_network(name: str, checkpoint: Weights | None, classes: int | None) -> tuple[nn.Module, list[str]]:
    """Load the network in float32, and name the weights that its files lack. Those are left void."""
    network, missing = _pretrained(name, classes)
    if checkpoint is None:
        return network, missing
    if classes is None and _classifies(type(network).__name__):
        labels = network.config.num_labels
        if (stored := checkpoint.classes_for(network, labels)) != labels:
            network, _ = _pretrained(name, stored)
    return network, checkpoint.load_into(network)


def hub_settings(name: str) -> list[Any]:
    """Read the model's config, which holds what neither weights nor structure show, such as the number of heads."""
    return [("config", _lasting_json(json_file(name, "config.json") or {}))]


def allow_other_sizes(network: nn.Module) -> None:
    """Have a transformer interpolate its position embeddings, if it does so only when asked."""
    entry = "get_image_features" if hasattr(network, "get_image_features") else "forward"
    method = getattr(network, entry)
    takers = (getattr(network, "vision_model", network).forward, method)
    if any("interpolate_pos_encoding" in inspect.signature(taker).parameters for taker in takers):
        setattr(network, entry, functools.partial(method, interpolate_pos_encoding=True))


def _pretrained(name: str, classes: int | None) -> tuple[Any, list[str]]:
    with _loading(name) as transformers:
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
        saved_as = (config.architectures or [""])[0]
        kind = transformers.AutoModel if classes is None else transformers.AutoModelForImageClassification
        if _classifies(saved_as) or (classes is None and saved_as.endswith("WithProjection")):
            kind = getattr(transformers, saved_as, kind)
        if classes is not None:
            config.num_labels = classes
        if config.model_type == "vit_mae":  # It would hide three quarters of each picture, as in training.
            config.mask_ratio = 0.0
        network, report = kind.from_pretrained(
            name,
            config=config,
            trust_remote_code=False,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
            dtype=torch.float32,
        )
    if not hasattr(network, "get_image_features") and network.main_input_name != "pixel_values":
        raise InputError(f"model {name!r} is a {type(network).__name__}, which does not take images alone")
    lacking = {*report["missing_keys"], *(key if isinstance(key, str) else key[0] for key in report["mismatched_keys"])}
    if any(key.startswith("pooler.") for key in lacking):  # Saved from a model without one. The tokens are averaged.
        network.pooler = None
    state = network.state_dict()
    missing = [key for key in state if key in lacking and state[key].is_floating_point()]
    void(state[key] for key in missing)
    return network, missing


def _classifies(architecture: str) -> bool:
    return "ForImageClassification" in architecture


def _lasting_json(settings: dict[str, Any]) -> str:
    """Write settings as JSON, without what says only where and by which version a model was saved."""
    kept = {key: value for key, value in settings.items() if key not in ("transformers_version", "_name_or_path")}
    return json.dumps(kept, sort_keys=True)


@contextmanager
def _loading(name: str) -> Iterator[Any]:
    try:
        import transformers
    except ImportError:
        raise missing_extra("transformers", "hub") from None
    failure = f"model {name!r} is unknown or could not be loaded ({_OTHER_MODELS})"
    with loading(name, "transformers", logging.ERROR, failure):  # Its report on unused weights is no news here.
        yield transformers
