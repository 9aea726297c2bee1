"""An image model ready to run: how it decodes and prepares a picture, and its forward pass."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from gist_select._atomic import PathLike
from gist_select._errors import FormatError, InputError
from gist_select.embedding._networks import resolve_model
from gist_select.embedding._outputs import Reading, read_batch
from gist_select.embedding._pixels import Encoded, read_image
from gist_select.embedding._precision import Precision
from gist_select.embedding._randomness import own_random_numbers

_MISFIT = re.compile("shape|size|dimension|channels|height|width|type", re.IGNORECASE)


@dataclass(frozen=True)
class ImageModel:
    """A private network in evaluation mode. `missing` names the weights that nobody trained."""

    network: nn.Module
    transform: Callable[[Image.Image], Any]
    missing: list[str]
    layer: str | None
    precision: Precision = field(default_factory=Precision)

    @property
    def decode(self) -> Callable[[Encoded], Image.Image]:
        """The function from a file or its bytes to a picture. It does not hold the network."""
        return read_image

    def settings(self) -> list[Any]:
        """What decides the embeddings besides the network, the layer and the transform. Empty by default."""
        return self.precision.settings()

    def read(self, inputs: Tensor, device: torch.device, content: int = 0) -> Reading:
        """`content`, a digest of the inputs, seeds a network that draws random numbers even in evaluation mode."""
        return self.precision.run(functools.partial(self._read, inputs, device, content), device)

    def compare_decoding(self, files: Sequence[Encoded], device: torch.device) -> float | None:
        """Log and return how far decoding at reduced size moves these files' embeddings. None if it is not chosen."""
        return None

    def _read(self, inputs: Tensor, device: torch.device, content: int) -> Reading:
        own = next((weight.dtype for weight in self.network.parameters() if weight.is_floating_point()), None)
        inputs = inputs.to(device, own if inputs.is_floating_point() else None, non_blocking=True)
        try:
            with own_random_numbers(device) as seed:
                seed(content % 2**32)
                reading = read_batch(self.network.to(device), inputs, self.layer)
        except (RuntimeError, AssertionError, ValueError) as error:
            if isinstance(error, InputError) or not _MISFIT.search(str(error)):
                raise
            raise InputError(
                f"the model cannot take items of shape {tuple(inputs.shape[1:])} and {inputs.dtype}:"
                f" check image_size and transform. It says: {error}"
            ) from error
        if self.missing and reading.embeddings.isnan().any(1).all():
            raise FormatError(
                f"the checkpoint does not fit the model: the embedding needs weights that it lacks, which begin with"
                f" {self.missing[0]}. If it holds only a backbone, set layer to the backbone's last module"
            )
        untrained = self.missing and reading.logits is not None and reading.logits.isnan().all()
        return reading._replace(logits=None) if untrained else reading


def load_image_model(
    model: Any,
    *,
    weights: PathLike | None = None,
    classes: int | None = None,
    layer: str | None = None,
    transform: Callable[[Image.Image], Any] | None = None,
    image_size: int | None = None,
    precision: str | None = None,
) -> ImageModel:
    """Load a model by name, or copy a module. The arguments are those of `embed`."""
    loaded = resolve_model(model, None if weights is None else Path(weights), classes, image_size)
    return ImageModel(loaded.network, transform or loaded.preparation, loaded.missing, layer, Precision(precision))
