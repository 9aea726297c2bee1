"""Any data set of images as rows of (input, label), each with a digest of its content."""

import copy
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import ConcatDataset, IterableDataset, Subset

from gist_select._classes import WHOLE_NUMBER, label_text
from gist_select._device import to_host
from gist_select._errors import FormatError, InputError
from gist_select._labels import labels_as_array
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data._files import suffix_of
from gist_select.data.images._folder import has_image_files
from gist_select.data.images._images import SUFFIXES
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding.images._image_model import ImageModel
from gist_select.embedding.images._images import ImageFiles, file_paths
from gist_select.embedding.images._pixels import are_pixels, as_input, as_rgb, from_pixels

_IMAGE_KEYS = ("image", "pixel_values", "img")
_LABEL_KEYS = ("label", "labels", "target", "class", "y")
_TEXTS = ". If these are texts, model must be a SentenceTransformer, or its folder or full name"
PREPARED_ROWS = 4  # Files are known by their bytes. These first ones are also prepared, to notice another transform.


class Item(NamedTuple):
    """One row. `value` is the network's input, or why the item cannot be read; `content` is a digest of it."""

    value: Tensor | str
    label: int
    content: int


def short_digest(*parts: Any) -> int:
    summary = hashlib.sha256()
    for part in parts:
        summary.update(part if isinstance(part, bytes) else repr(part).encode())
    return int.from_bytes(summary.digest()[:8], signed=True)


def as_dataset(images: Any) -> Any:
    """Turn the images into something with a length that gives its items by position."""
    if isinstance(images, Mapping) and 0 not in images:
        raise InputError(f"images must be one data set, but has the keys {list(images)[:10]}: choose one")
    if hasattr(images, "iloc"):  # pandas would look rows up by their index.
        images = images.to_dict("records") if images.ndim == 2 else images.tolist()
    elif hasattr(images, "to_dicts"):
        images = images.to_dicts()
    indexed = hasattr(images, "__len__") and hasattr(images, "__getitem__") and not isinstance(images, IterableDataset)
    if not indexed or len(images) == 0:
        raise InputError(
            f"images must be a folder, a list or a data set with a length and some items, not {type(images).__name__}"
        )
    return images


def _with_reader(dataset: Any, decode: Callable[[Any], Image.Image]) -> Any:
    """Put our decoder into a data set. torchvision's ignores EXIF rotation and transparency, and clips deep images."""
    changes: dict[str, Any] = {}
    if isinstance(dataset, Subset):
        changes["dataset"] = _with_reader(dataset.dataset, decode)
    elif isinstance(dataset, ConcatDataset):
        changes["datasets"] = [_with_reader(part, decode) for part in dataset.datasets]
    elif (
        isinstance(dataset, ImageFiles)
        or getattr(getattr(dataset, "loader", None), "__module__", "") == "torchvision.datasets.folder"
    ):
        changes["loader"] = decode
    if changes:
        dataset = copy.copy(dataset)
        vars(dataset).update(changes)
    return dataset


class DatasetItems:
    """Reads a data set's rows. With `pixels`, arrays of unsigned integers are pictures to prepare."""

    def __init__(self, dataset: Any, model: ImageModel) -> None:
        self.dataset = _with_reader(dataset, model.decode)
        self.decode, self.transform, self.pixels = model.decode, model.transform, False
        self._files = _files(dataset)
        self.paths = [path for path, _ in self._files] if self._files else file_paths(dataset)

    def __len__(self) -> int:
        return len(self.dataset)

    def name(self, row: int) -> str:
        return f"image {self.paths[row]}" if self.paths else f"item {row}"

    def read(self, row: int) -> Item:
        """Read and prepare a row. Random numbers are seeded by the row, so that a random transform repeats."""
        image = None
        try:
            with own_random_numbers() as seed:
                seed(row)
                image, label = _parts(self.dataset[row], row)
                value = self._prepared(image, row)
        except FormatError as error:
            is_text = (
                isinstance(image, str) and not os.path.splitext(image)[1][1:].isalnum() and not os.path.exists(image)
            )
            return Item(f"{error}{_TEXTS * is_text}", -1, 0)
        except OSError as error:
            return Item(f"item {row} cannot be read: {error}", -1, 0)
        return Item(value, _number(label), short_digest(tuple(value.shape), to_host(value).tobytes()))

    def digest(self, row: int, item: Item | None = None) -> int:
        """Digest a row's content and label. Files need not be decoded for it."""
        parts: list[Any] = []
        if self._files:
            path, label = self._files[row]
            try:
                with open(path, "rb") as stream:
                    parts = [hashlib.file_digest(stream, "sha256").digest(), _number(label)]
            except OSError:
                parts = [None]
        if not self._files or row < PREPARED_ROWS:
            item = item or self.read(row)
            parts += [item.content, item.label]
        return short_digest(*parts)

    def file_digest(self, row: int) -> int | None:
        """Return the digest, if it is that of a file here and of nothing that this machine computes."""
        return (
            self.digest(row) if self._files and row >= PREPARED_ROWS and os.path.isfile(self._files[row][0]) else None
        )

    def file_label(self, row: int) -> int:
        assert self._files
        return _number(self._files[row][1])

    def other_labels(self, rows: Array) -> tuple[Array, list[str] | None] | None:
        """Read the rows' labels and classes where those are no class numbers, which are all that is stored."""
        dataset = self.dataset
        if self._files:
            cells = [label for _, label in self._files]
        elif isinstance(dataset, list | tuple):
            cells = [_parts(item, row)[1] for row, item in enumerate(dataset)]
        elif (key := _label_key(getattr(dataset, "column_names", None) or ())) is not None:
            cells = list(dataset.select_columns(key).with_format(None)[key])
        else:
            first = label_text(_parts(dataset[int(rows[0])], int(rows[0]))[1])
            if first and not WHOLE_NUMBER.fullmatch(first):
                log.warning(
                    "The data set's labels, such as %.40s, are no class numbers: give them to select yourself", first
                )
            return None
        texts = [label_text(cells[row]) for row in rows.tolist()]
        places = {text: place for place, text in enumerate(filter(None, dict.fromkeys(texts)))}
        return labels_as_array(list(places), np.array([places.get(text, -1) for text in texts])) if places else None

    def _prepared(self, image: Any, row: int) -> Tensor:
        if isinstance(image, Mapping):  # An image that Hugging Face's datasets left undecoded.
            image = image.get("bytes") or image.get("path")
        if image is None:
            raise FormatError(f"item {row} has no image")
        if isinstance(image, str | os.PathLike | bytes):
            image = self.transform(self.decode(image))
        elif isinstance(image, Image.Image):
            image = self.transform(as_rgb(image))
        elif self.pixels and are_pixels(image):
            image = self.transform(as_rgb(from_pixels(to_host(image))))
        return as_input(image, f"item {row}")


def _parts(item: Any, row: int) -> tuple[Any, Any]:
    """Split an item into its image and its label."""
    if isinstance(item, tuple | list) and item and not isinstance(item[0], Real):
        return item[0], item[1] if len(item) > 1 else None
    if not isinstance(item, Mapping) or set(item) == {"bytes", "path"}:
        return item, None
    images = [key for key in _IMAGE_KEYS if key in item][:1] or [key for key in item if _is_image(item[key])]
    if len(images) != 1:
        raise InputError(
            f"item {row} has the keys {list(item)}, and which is the image is not evident:"
            f" name it {' or '.join(_IMAGE_KEYS)}"
        )
    return item[images[0]], None if (key := _label_key(item)) is None else item[key]


def _label_key(keys: Any) -> Any:
    found = [key for key in _LABEL_KEYS if key in keys][:1] or [key for key in keys if "label" in str(key)]
    return found[0] if len(found) == 1 else None


def holds_images(data: Any) -> bool:
    """Whether this is plainly no data set of texts: a folder of images, or images without columns beside them."""
    if isinstance(data, str | os.PathLike):
        return has_image_files(Path(data)) if os.path.isdir(data) else suffix_of(Path(data)) == ".tar"
    if isinstance(data, Iterator | Mapping) or not (hasattr(data, "__getitem__") and hasattr(data, "__len__")):
        return False
    if hasattr(data, "columns") or hasattr(data, "column_names"):
        return False
    rows = data.iloc if hasattr(data, "iloc") else data
    items = [rows[row] for row in range(min(len(data), 8))]
    firsts = [item[0] if isinstance(item, tuple) and item else item for item in items]
    return bool(firsts) and all(isinstance(item, Tensor) or (_is_image(item) and _is_no_text(item)) for item in firsts)


def _is_no_text(value: Any) -> bool:
    return not isinstance(value, bytes) and (not isinstance(value, str) or " " not in value or os.path.exists(value))


def _is_image(value: Any) -> bool:
    if isinstance(value, str | os.PathLike):
        return str(value).lower().endswith(SUFFIXES)
    if isinstance(value, Mapping):
        return "bytes" in value
    return isinstance(value, Image.Image | bytes) or getattr(value, "ndim", 0) >= 2


def _number(label: Any) -> int:
    if isinstance(label, Tensor | np.ndarray | np.generic) and all(size == 1 for size in label.shape):
        label = label.item()
    return int(label) if isinstance(label, int) or (isinstance(label, float) and label.is_integer()) else -1


def _files(dataset: Any) -> list[tuple[str, Any]] | None:
    """List each row's file and label, where those are known to be all that the row is made of."""
    if isinstance(dataset, Subset):
        files = _files(dataset.dataset)
        return files and [files[row] for row in dataset.indices]
    if isinstance(dataset, ImageFiles):
        return list(dataset.samples)
    if getattr(type(dataset).__getitem__, "__module__", "") == "torchvision.datasets.folder":
        relabel = dataset.target_transform or (lambda label: label)
        return [(str(path), relabel(label)) for path, label in dataset.samples]
    if isinstance(dataset, list | tuple) or (isinstance(dataset, np.ndarray) and dataset.dtype.kind in "UO"):
        pairs = [_parts(item, row) for row, item in enumerate(dataset)]
        if all(isinstance(image, str | os.PathLike) for image, _ in pairs):
            return [(str(image), label) for image, label in pairs]
    return None
