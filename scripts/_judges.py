"""Models that judge a subset. They train on its raw texts or pixels, and never see the embeddings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn import metrics
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC
from torch import Tensor, nn

from gist_select._typing import Array

BATCH = 64


def _from_words(model: Any, texts: Array, labels: Array, test_texts: Array) -> Array:
    """A model's predictions from TF-IDF of words and word pairs, fitted on the subset alone."""
    words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True)
    return model.fit(words.fit_transform(texts), labels).predict(words.transform(test_texts))


def text_accuracy(texts: Array, labels: Array, test_texts: Array, test_labels: Array, seed: int) -> float:
    predicted = _from_words(LinearSVC(random_state=seed, tol=1e-2), texts, labels, test_texts)
    return 100 * float(np.mean(predicted == test_labels))


def text_macro_f1(texts: Array, labels: Array, test_texts: Array, test_labels: Array, seed: int) -> float:
    predicted = _from_words(LinearSVC(random_state=seed, tol=1e-2), texts, labels, test_texts)
    return 100 * float(metrics.f1_score(test_labels, predicted, average="macro"))


def text_r2(texts: Array, labels: Array, test_texts: Array, test_labels: Array, seed: int) -> float:
    return 100 * float(metrics.r2_score(test_labels, _from_words(Ridge(), texts, labels, test_texts)))


def text_precision(texts: Array, labels: Array, test_texts: Array, test_labels: Array, seed: int) -> float:
    """The mean over labels of the average precision. `labels` are rows of 0 and 1."""
    predicted, asked = _from_words(Ridge(), texts, labels, test_texts), test_labels.any(0)
    return 100 * float(metrics.average_precision_score(test_labels[:, asked], predicted[:, asked]))


def table_r2(rows: Array, labels: Array, test_rows: Array, test_labels: Array, seed: int) -> float:
    model = HistGradientBoostingRegressor(random_state=seed, early_stopping=False, min_samples_leaf=_leaf(rows))
    return 100 * float(model.fit(rows, labels).score(test_rows, test_labels))


def table_auc(rows: Array, labels: Array, test_rows: Array, test_labels: Array, seed: int) -> float:
    model = HistGradientBoostingClassifier(random_state=seed, early_stopping=False).fit(rows, labels)
    return 100 * float(metrics.roc_auc_score(test_labels, model.predict_proba(test_rows)[:, 1]))


def _leaf(rows: Array) -> int:
    """The library's 20 rows a leaf would leave a subset of 40 rows with one split."""
    return int(np.clip(len(rows) // 20, 3, 20))


def mean_loss(rows: Array, logits: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits, labels)


@dataclass(frozen=True)
class ImageJudge:
    """A small CNN from scratch. It makes the same number of steps whatever the size of the subset."""

    widths: tuple[int, ...]
    steps: int
    augment: bool

    def network(self, channels: int, side: int, classes: int) -> nn.Sequential:
        layers: list[nn.Module] = []
        for before, width in zip((channels, *self.widths), self.widths, strict=False):
            layers += [nn.Conv2d(before, width, 3, 2, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
            side = (side + 1) // 2
        head = nn.Flatten(), nn.Linear(self.widths[-1] * side**2, 128), nn.ReLU(), nn.Linear(128, classes)
        return nn.Sequential(*layers, *head).to(memory_format=torch.channels_last)

    def trained(self, pixels: Array, labels: Array, classes: int, seed: int) -> nn.Sequential:
        rng = np.random.default_rng([seed, 3])
        epochs = [rng.permutation(len(pixels)) for _ in range(-(-self.steps * BATCH // len(pixels)))]
        batches = np.concatenate(epochs)[: self.steps * BATCH].reshape(-1, BATCH)
        return self.trained_on(batches, pixels, labels, classes, seed, rng)

    def trained_on(
        self,
        batches: Iterable[Array],
        pixels: Array,
        labels: Array,
        classes: int,
        seed: int,
        rng: np.random.Generator,
        loss_of: Callable[[Array, Tensor, Tensor], Tensor] = mean_loss,
    ) -> nn.Sequential:
        """`batches` holds the rows of each step. `loss_of` is given those, their logits and their labels."""
        torch.manual_seed(seed)
        network, targets = self.network(pixels.shape[3], pixels.shape[1], classes), torch.from_numpy(labels).long()
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=self.steps)
        for batch in batches:
            images = _shifted_and_flipped(pixels[batch], rng) if self.augment else pixels[batch]
            loss = loss_of(batch, network(as_input(images)), targets[batch])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        return network.eval()

    def __call__(self, pixels: Array, labels: Array, test_pixels: Array, test_labels: Array, seed: int) -> float:
        network = self.trained(pixels, labels, int(test_labels.max()) + 1, seed)
        return 100 * float(np.mean(outputs(network, test_pixels).argmax(1) == test_labels))


def as_input(pixels: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(pixels)).permute(0, 3, 1, 2).float().div_(64).sub_(2)


@torch.no_grad()
def outputs(network: nn.Module, pixels: Array) -> Array:
    return torch.cat([network(as_input(part)) for part in np.array_split(pixels, len(pixels) // 200)]).numpy()


def _shifted_and_flipped(pixels: Array, rng: np.random.Generator) -> Array:
    pixels = np.roll(pixels, rng.integers(-2, 3, 2), (1, 2))
    pixels[::2] = pixels[::2, :, ::-1]
    return pixels
