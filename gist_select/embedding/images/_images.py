"""Image data sets: folders of files, and images held in memory."""

import gzip
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.data.images._folder import FolderSource
from gist_select.embedding._model_key import lasting_repr
from gist_select.embedding.images._pixels import read_image

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class ImageFiles(Dataset[tuple[Any, int]]):
    """The images under a folder, in the order of torchvision's `ImageFolder`. Subfolders are the classes."""

    def __init__(self, source: FolderSource, transform: Callable[[Image.Image], Any] | None = None) -> None:
        self.loader, self.transform, self.classes = read_image, transform, sorted(set(source.classes))
        self.source = source
        numbers = {name: number for number, name in enumerate(self.classes)}
        self.targets = [numbers[name] for name in source.classes]
        self.samples = [(str(source.all_files[name]), n) for name, n in zip(source.ids, self.targets, strict=True)]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, row: int) -> tuple[Any, int]:
        path, target = self.samples[row]
        image = self.loader(path)
        return (self.transform(image) if self.transform else image), target


class TensorImages(Dataset[tuple[Tensor, Tensor]]):
    """Grey images in memory. Takes a whole batch of rows at once, which small networks need to be fast."""

    def __init__(self, pixels: Array, targets: Array, mean: float, std: float) -> None:
        self.pixels, self.targets = pixels, targets.astype(np.int64)
        self.images = (torch.from_numpy(pixels.astype(np.float32))[:, None] / 255 - mean) / std
        self.classes = [str(number) for number in range(int(targets.max()) + 1)]

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, rows: Any) -> tuple[Tensor, Tensor]:
        return self.images[rows], torch.as_tensor(self.targets[rows])


def fashion_mnist(root: Path, split: str) -> TensorImages:
    """Load a split from Debian's `dataset-fashion-mnist`, or from any folder with the four original files."""
    arrays = []
    for name, header in ((f"{split}-images-idx3-ubyte.gz", 16), (f"{split}-labels-idx1-ubyte.gz", 8)):
        path = next((path for path in (root / name, root / "FashionMNIST" / "raw" / name) if path.exists()), None)
        if path is None:
            raise InputError(f"{root / name} is missing: apt-get install dataset-fashion-mnist, or set data.root")
        with gzip.open(path) as stream:
            arrays.append(np.frombuffer(stream.read(2**28), np.uint8, offset=header))
    return TensorImages(arrays[0].reshape(-1, 28, 28), arrays[1], 0.286, 0.353)


def standard_transform(size: int, *, augment: bool = False) -> Callable[[Image.Image], Tensor]:
    """Make ImageNet's usual preparation, with random crops and flips for training."""
    from torchvision import transforms

    crop = [transforms.RandomResizedCrop(size), transforms.RandomHorizontalFlip()]
    if not augment:
        crop = [transforms.Resize(round(size * 8 / 7)), transforms.CenterCrop(size)]
    return transforms.Compose([*crop, transforms.ToTensor(), transforms.Normalize(IMAGENET_MEAN, IMAGENET_STD)])


def file_paths(dataset: Any) -> list[str] | None:
    """List the file behind each row, for data sets that have files."""
    if isinstance(dataset, torch.utils.data.Subset):
        paths = file_paths(dataset.dataset)
        return None if paths is None else [paths[row] for row in dataset.indices]
    samples = getattr(dataset, "samples", None)
    if (
        isinstance(samples, list)
        and samples
        and isinstance(samples[0], tuple)
        and isinstance(samples[0][0], str | Path)
    ):
        return [str(sample[0]) for sample in samples]
    return None


def dataset_fingerprint(dataset: Any) -> str:
    """Digest a data set: files by name, size and time, arrays by content, others by length and a few items.

    This names cached folders and stages, so it must never change. It is no proof that the content is the same.
    """
    summary = hashlib.sha256(lasting_repr(len(dataset), getattr(dataset, "transform", None)))
    if paths := file_paths(dataset):
        for path in paths:
            status = os.stat(path) if os.path.exists(path) else None
            summary.update(repr((path, status and (status.st_size, status.st_mtime_ns))).encode())
    elif isinstance(dataset, TensorImages):
        summary.update(dataset.pixels.tobytes() + dataset.targets.tobytes())
    else:
        for row in np.unique(np.linspace(0, len(dataset) - 1, 64).astype(int)).tolist():
            try:
                item = dataset[row]
            except Exception:  # An unreadable item is reported when it is embedded.
                continue
            image = item[0] if isinstance(item, tuple | list) else item
            summary.update(np.asarray(image.float() if isinstance(image, Tensor) else image).tobytes())
    return summary.hexdigest()
