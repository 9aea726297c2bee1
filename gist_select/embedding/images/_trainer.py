"""A plain training loop, for the seed model and for judging a selection."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from gist_select import _checks
from gist_select._progress import SILENT, Monitor
from gist_select._typing import Array
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding.images._images import TensorImages
from gist_select.embedding.images._networks import build_network
from gist_select.evidence._dynamics import Dynamics


@dataclass(frozen=True)
class Recipe:
    """How to train: Nesterov SGD if there are `milestones` (epochs where the rate falls tenfold), else AdamW.

    Small subsets train for more epochs, so that every run makes at least `least_steps`.
    """

    network: str = "small_cnn"
    epochs: int = 10
    least_steps: int = 300
    batch_size: int = 128
    learning_rate: float = 3e-3
    weight_decay: float = 0.05
    milestones: Sequence[int] = ()
    workers: int = 0

    def __post_init__(self) -> None:
        for name, least in (("epochs", 1), ("least_steps", 0), ("batch_size", 2), ("workers", 0)):
            _checks.integer(getattr(self, name), f"train.{name}", least)
        _checks.number(self.learning_rate, "train.learning_rate", strict=True)
        _checks.number(self.weight_decay, "train.weight_decay")


def new_network(dataset: Any, recipe: Recipe) -> nn.Module:
    channels, size, _ = dataset[0][0].shape
    return build_network(recipe.network, classes=len(dataset.classes), pretrained=False, channels=channels, size=size)


def mixed_precision(device: torch.device) -> Any:
    return torch.autocast(device.type, torch.float16, enabled=device.type == "cuda")


def _loaded(dataset: Any, batches: list[Array], workers: int, device: torch.device) -> Iterable[tuple[Tensor, Tensor]]:
    source: Iterable[Any] = (dataset[batch] for batch in batches)
    if not isinstance(dataset, TensorImages):
        lists = [batch.tolist() for batch in batches]
        source = DataLoader(dataset, batch_sampler=lists, num_workers=workers, pin_memory=device.type == "cuda")
    return ((images.to(device, memory_format=torch.channels_last), targets.to(device)) for images, targets in source)


def _optimiser(network: nn.Module, recipe: Recipe, epochs: int, per_epoch: int) -> tuple[Any, Any]:
    rates = torch.optim.lr_scheduler
    if recipe.milestones:
        sgd = torch.optim.SGD(
            network.parameters(), recipe.learning_rate, 0.9, weight_decay=recipe.weight_decay, nesterov=True
        )
        return sgd, rates.MultiStepLR(
            sgd, [round(epoch * per_epoch * epochs / recipe.epochs) for epoch in recipe.milestones]
        )
    adam = torch.optim.AdamW(network.parameters(), recipe.learning_rate, weight_decay=recipe.weight_decay, fused=True)
    return adam, rates.OneCycleLR(adam, recipe.learning_rate, total_steps=max(4, epochs * per_epoch))


def train(
    dataset: Any,
    rows: Array,
    recipe: Recipe,
    seed: int,
    device: torch.device,
    monitor: Monitor = SILENT,
    dynamics: Dynamics | None = None,
) -> nn.Module:
    """Train a new network on these rows. The caller's random state is left as it was."""
    per_epoch = math.ceil(len(rows) / recipe.batch_size)
    epochs, rng = max(recipe.epochs, math.ceil(recipe.least_steps / per_epoch)), np.random.default_rng(seed)
    with own_random_numbers(device) as seed_all, torch.enable_grad():
        seed_all(seed)
        network = new_network(dataset, recipe).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        optimiser, schedule = _optimiser(network, recipe, epochs, per_epoch)
        scaler = torch.GradScaler(enabled=device.type == "cuda")
        with monitor.task("Training", epochs * per_epoch) as advance:
            for _ in range(epochs):
                batches = np.array_split(rng.permutation(np.sort(rows)), per_epoch)
                loaded = _loaded(dataset, batches, recipe.workers, device)
                for batch, (images, targets) in zip(batches, loaded, strict=True):
                    with mixed_precision(device):
                        logits = network(images)
                        loss = nn.functional.cross_entropy(logits, targets)
                    if dynamics is not None:
                        dynamics.record(batch, logits, targets)
                    optimiser.zero_grad()
                    scaler.scale(loss).backward()
                    scaler.step(optimiser)
                    scaler.update()
                    schedule.step()
                    advance(schedule.last_epoch)
    return network.eval()


@torch.no_grad()
def accuracy(network: nn.Module, dataset: Any, recipe: Recipe, device: torch.device) -> float:
    """Measure the top-1 accuracy, in percent."""
    batches = np.array_split(np.arange(len(dataset)), math.ceil(len(dataset) / recipe.batch_size))
    right = torch.zeros((), dtype=torch.int64, device=device)
    for images, targets in _loaded(dataset, batches, recipe.workers, device):
        with mixed_precision(device):
            right += (network(images).argmax(1) == targets).sum()
    return 100 * int(right) / len(dataset)
