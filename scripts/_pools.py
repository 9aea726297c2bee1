"""The pools on which subsets are judged, clean and with a fifth of the labels wrong."""

import csv
import gzip
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from _common import CACHE, public_data
from _judges import ImageJudge, outputs, text_accuracy
from filelock import FileLock
from PIL import Image
from sklearn.linear_model import LogisticRegression

from gist_select._typing import Array
from gist_select.embedding.images._images import FASHION_MNIST, fashion_mnist

CIFAR_JUDGE = ImageJudge((24, 48, 96), 1200, augment=True)
FASHION_JUDGE = ImageJudge((16, 32), 1500, augment=False)
VALIDATION_SHARE = 0.2


@dataclass(frozen=True)
class Pool:
    """`items` are texts or pixels. Without `embeddings`, the seed model makes them.

    `truth` holds the right labels, where the given ones are known to be partly wrong.
    """

    items: Array
    labels: Array
    test_items: Array
    test_labels: Array
    judge: Callable[[Array, Array, Array, Array, int], float]
    embeddings: Array | None = None
    truth: Array | None = None

    def accuracy(self, rows: Array, seed: int) -> float:
        rows = np.sort(rows)
        return self.judge(self.items[rows], self.labels[rows], self.test_items, self.test_labels, seed)


def _texts(name: str, split: str) -> Array:
    with gzip.open(public_data() / "subsets" / name / f"{split}.csv.gz", "rt", newline="") as stream:
        return np.array([record["text"] for record in csv.DictReader(stream)], object)


def _sheets(split: str) -> Array:
    paths = sorted((public_data() / "subsets" / "cifar100").glob(f"{split}-*.jpg"))
    sheets = [np.array(Image.open(path)).reshape(100, 32, 100, 32, 3).swapaxes(1, 2) for path in paths]
    return np.concatenate(sheets).reshape(-1, 32, 32, 3)


@cache
def clean_pool(name: str) -> Pool:
    if name == "fashion":
        train, test = (fashion_mnist(FASHION_MNIST, split) for split in ("train", "t10k"))
        parts = [(np.asarray(part.pixels, np.uint8)[..., None], np.asarray(part.targets)) for part in (train, test)]
        return Pool(*parts[0], *parts[1], FASHION_JUDGE)
    with np.load(public_data() / "subsets" / name / "embeddings.npz") as stored:
        embeddings, labels, test_labels = stored["train"], stored["train_labels"], stored["test_labels"]
    if name == "cifar100":
        return Pool(_sheets("train"), labels, _sheets("test"), test_labels, CIFAR_JUDGE, embeddings)
    return Pool(_texts(name, "train"), labels, _texts(name, "test"), test_labels, text_accuracy, embeddings)


def for_validation(pool: Pool) -> Pool:
    """A part of the training rows stands in for the test rows."""
    order = np.random.default_rng([0, 2]).permutation(len(pool.labels))
    held, rest = map(np.sort, np.split(order, [round(VALIDATION_SHARE * len(order))]))
    embeddings, truth = (None if values is None else values[rest] for values in (pool.embeddings, pool.truth))
    asked = (pool.labels if pool.truth is None else pool.truth)[held]
    return Pool(pool.items[rest], pool.labels[rest], pool.items[held], asked, pool.judge, embeddings, truth)


def _with_wrong_labels(labels: Array, share: float, seed: int) -> Array:
    rng, labels, classes = np.random.default_rng([seed, 4]), labels.astype(np.int64), int(labels.max()) + 1
    wrong = rng.permutation(len(labels))[: round(share * len(labels))]
    labels[wrong] = (labels[wrong] + rng.integers(1, classes, len(wrong))) % classes
    return labels


def _seed_view(pool: Pool, seed: int) -> tuple[Array, Array]:
    """Embeddings and logits from a model that trains on a random tenth, with the labels as they are."""
    tenth = np.random.default_rng([seed, 1]).permutation(len(pool.labels))[: len(pool.labels) // 10]
    classes = int(pool.labels.max()) + 1
    if pool.embeddings is None:
        network = replace(FASHION_JUDGE, steps=900).trained(pool.items[tenth], pool.labels[tenth], classes, seed)
        features = outputs(network[:-1], pool.items)
        return features / np.linalg.norm(features, axis=1, keepdims=True), outputs(network, pool.items)
    features = pool.embeddings / np.linalg.norm(pool.embeddings.astype(np.float32), axis=1, keepdims=True)
    model = LogisticRegression(C=10, max_iter=100).fit(features[tenth], pool.labels[tenth])
    logits = np.full((len(features), classes), -np.inf, np.float32)
    logits[:, model.classes_] = model.predict_log_proba(features)
    return pool.embeddings, logits


def labelled(name: str, split: str, noise: float, seed: int) -> Pool:
    """The pool with that share of its training labels wrong."""
    pool = for_validation(clean_pool(name)) if split == "validation" else clean_pool(name)
    return replace(pool, labels=_with_wrong_labels(pool.labels, noise, seed))


@cache
def load(name: str, split: str, noise: float, seed: int) -> tuple[Pool, Array]:
    """The pool with its embeddings, and the seed model's logits. The test labels are always clean."""
    pool = labelled(name, split, noise, seed)
    path = CACHE / "seed-models" / f"{name} {split} {noise} {seed}.npz"
    with FileLock(f"{path}.lock"):
        if not path.exists():
            np.savez(path, *_seed_view(pool, seed))
    with np.load(path) as stored:
        return replace(pool, embeddings=stored["arr_0"]), stored["arr_1"]
