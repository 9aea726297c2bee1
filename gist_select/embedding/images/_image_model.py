"""An image model ready to run: how it decodes and prepares a picture, and its forward pass."""

import functools
import hashlib
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from gist_select._atomic import PathLike
from gist_select._errors import FormatError, InputError
from gist_select._progress import log
from gist_select.embedding._model_key import cache_key
from gist_select.embedding._modules import weight_type
from gist_select.embedding._precision import Precision, in_full, report_shift, row_shifts
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding.images._cpu_tuning import CpuTuning
from gist_select.embedding.images._hub_images import HubPreparation
from gist_select.embedding.images._networks import resolve_model
from gist_select.embedding.images._outputs import Reading, joined, read_batch
from gist_select.embedding.images._pixels import Encoded, as_input, read_image
from gist_select.embedding.images._timm import ends_in_projection

_PROBE = (640, 480)  # Large enough for a transform's limits on size to show.
_MISFIT = re.compile("shape|size|dimension|channels|height|width|type", re.IGNORECASE)


@dataclass(frozen=True)
class ImageModel:
    """A network and all that it needs to embed pictures.

    Attributes:
        network: a private copy in evaluation mode. Caches know it by its weights, so they never change.
        missing: the names of the weights that nobody trained.
        config: what decides the network's results, and shows in neither its weights nor its printed structure.
        least_side: the size that large JPEGs may be reduced to as they are decoded. None keeps them whole.
    """

    network: nn.Module
    transform: Callable[[Image.Image], Any]
    missing: list[str]
    layer: str | None
    precision: Precision = field(default_factory=Precision)
    config: list[Any] = field(default_factory=list)
    least_side: int | None = None
    tuning: CpuTuning = field(default_factory=CpuTuning)

    @property
    def decode(self) -> Callable[[Encoded], Image.Image]:
        """The function from a file or its bytes to a picture. It does not hold the network."""
        return functools.partial(read_image, least_side=self.least_side)

    @property
    def projects(self) -> bool:
        """Whether the head only looks like a classifier. Earlier releases stored its outputs as logits."""
        return ends_in_projection(self.network)

    def settings(self) -> list[Any]:
        """List what decides the embeddings besides the network, the layer and the transform. Empty by default."""
        return [*self.config, *self.precision.settings()]

    @functools.cached_property
    def key(self) -> str:
        """Identifies the model in a cache."""
        described = (self.layer, self.network, self.transform, self._transform_mark(), *self.settings())
        return cache_key(self.network, "images", *described)

    def _transform_mark(self) -> Any:
        """Sample what the transform makes of one picture, since its repr may not say what it does."""
        picture = Image.frombytes("RGB", _PROBE, hashlib.shake_128().digest(3 * math.prod(_PROBE)))
        try:
            prepared = self._prepared(picture).float()
        except Exception as error:  # It may take only the pool's own pictures. If it fails on those, that shows later.
            return repr(error)
        values = prepared.flatten()[torch.linspace(0, prepared.numel() - 1, 61, dtype=torch.float64).long()]
        return tuple(prepared.shape), [f"{value:.2f}" for value in (*values, prepared.mean())]  # Processors round.

    def read(self, inputs: Tensor, device: torch.device, content: int = 0) -> Reading:
        """Embed a batch. `content`, a digest of it, seeds a network that draws random numbers even in evaluation."""
        forward = functools.partial(self._forward, device=device, content=content)
        if device.type == "cpu":
            return self.precision.run(functools.partial(self.tuning.run, forward, inputs), device)
        return self.precision.run(functools.partial(forward, inputs), device)

    def compare_decoding(self, files: Sequence[Encoded], device: torch.device) -> float | None:
        """Log and return how far decoding at reduced size moves these files' embeddings. None if it is not chosen."""
        pairs, any_smaller = [], False
        for file in files if self.least_side else ():
            with suppress(FormatError):  # It is reported when its turn comes.
                reduced, whole = self.decode(file), read_image(file)
                any_smaller |= reduced.size != whole.size
                pairs.append((self._prepared(reduced), self._prepared(whole)))
        if not pairs:
            return None
        if not any_smaller:
            log.info("None of the first %d images is a JPEG large enough to be decoded at reduced size", len(pairs))
            return 0.0
        moved, exact = (
            joined([in_full(functools.partial(self._forward, item, device), device) for item in items]).embeddings
            for items in zip(*pairs, strict=True)
        )
        return report_shift("JPEGs decoded at reduced size", row_shifts(moved, exact))

    def _prepared(self, picture: Image.Image) -> Tensor:
        """Make a batch of one."""
        with own_random_numbers() as seed:
            seed(0)
            return as_input(self.transform(picture), "an image")[None]

    def _forward(self, inputs: Tensor, device: torch.device, content: int = 0) -> Reading:
        network = self.precision.running(self.network, device).to(device)
        inputs = inputs.to(device, weight_type(network) if inputs.is_floating_point() else None, non_blocking=True)
        try:
            with own_random_numbers(device) as seed:
                seed(content % 2**32)
                reading = read_batch(network, inputs, self.layer)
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
        return reading._replace(logits=None) if untrained or self.projects else reading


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
    """Load a model by name or from a folder, or copy a module. The arguments are those of `embed`."""
    chosen = Precision(precision)
    loaded = resolve_model(model, None if weights is None else Path(weights), classes, image_size, transform)
    side = _resized_side(loaded.preparation) if precision == "fast" else None
    if precision == "fast" and side is None:
        log.info("JPEGs are decoded whole, as the transform does not begin by resizing them")
    return ImageModel(loaded.network, loaded.preparation, loaded.missing, layer, chosen, loaded.settings, side)


def _resized_side(transform: Any) -> int | None:
    """Find the longest side that a transform asks for, if its first step is known to be a resize."""
    from torchvision import transforms
    from torchvision.transforms import v2

    if isinstance(transform, HubPreparation):
        return transform.side
    if isinstance(transform, transforms.Compose | v2.Compose):
        return _resized_side(transform.transforms[0]) if transform.transforms else None
    resizes = isinstance(transform, transforms.Resize | v2.Resize)
    size = transform.size if resizes else getattr(transform, "resize_size", None)  # As torchvision's own presets say.
    return max(size) if isinstance(size, Sequence) else size
