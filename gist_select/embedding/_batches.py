"""Items that are tensors through a network, a batch at a time."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.embedding._image_model import ImageModel
from gist_select.embedding._items import Item
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding._store import Chunk
from gist_select.spaces._source import spans


class Items(Protocol):
    def read(self, row: int) -> Item: ...

    def digest(self, row: int, item: Item | None = None) -> int: ...


class _Loaded(NamedTuple):
    """The readable items stacked, and for every item its label, digest and problem."""

    inputs: Tensor | None
    contents: list[int]
    labels: list[int]
    digests: list[int]
    problems: list[str]


@dataclass(frozen=True)
class Embedder:
    items: Items
    model: ImageModel
    batch_size: int
    workers: int

    def loader(self, device: torch.device, *, lasting: bool = False) -> "Loader":
        load = functools.partial(_stacked, self.items)
        return Loader(load, self.batch_size, self.workers, pinned=device.type == "cuda", lasting=lasting)

    def chunks(self, device: torch.device, rows: range, loader: "Loader") -> Iterator[Chunk]:
        """One for each batch."""
        for batch in loader.batches(rows):
            arrays, kind = [], "logits"
            if batch.inputs is not None:
                embeddings, logits, kind = self.model.read(batch.inputs, device, batch.contents[0])
                arrays = [to_host(part.float()) for part in (embeddings, logits) if part is not None]
            readable, problems = np.array([not problem for problem in batch.problems]), filter(None, batch.problems)
            labels, digests = np.array(batch.labels, np.int64), np.array(batch.digests, np.int64)
            yield Chunk(arrays, kind, labels, readable, digests, batch.contents, list(problems))

    def digests(self, rows: range) -> Iterator[Array]:
        for digests in Loader(functools.partial(_each, self.items.digest), self.batch_size, self.workers).batches(rows):
            yield np.array(digests, np.int64)


class Loader:
    """Its processes start once for all the rows. `lasting` ones also serve later calls, until it is dropped."""

    def __init__(
        self,
        load: Callable[[range], Any],
        batch_size: int,
        workers: int,
        *,
        pinned: bool = False,
        lasting: bool = False,
    ) -> None:
        self._batch_size, self._wanted = batch_size, list[range]()
        self._loader = DataLoader(
            _Calls(load),
            None,
            sampler=self._wanted,
            num_workers=workers,
            collate_fn=_unchanged,
            pin_memory=pinned,
            generator=torch.Generator(),
            persistent_workers=lasting and workers > 0,
        )

    def batches(self, rows: range) -> Iterator[Any]:
        self._wanted[:] = [rows[span] for span in spans(len(rows), self._batch_size)]
        for batch in self._loader if rows else ():
            if isinstance(batch, InputError):
                raise batch
            yield batch


@dataclass
class _Calls(Dataset[Any]):
    load: Callable[[range], Any]

    def __getitem__(self, rows: range) -> Any:
        try:
            return self.load(rows)
        except InputError as error:  # Raised in a loader process, it would arrive wrapped in a traceback.
            return error


def _unchanged(batch: Any) -> Any:
    return batch


def _each(function: Callable[[int], Any], rows: range) -> list[Any]:
    """Random numbers are seeded by the row, so that a random transform gives the same item every time."""
    results = []
    with own_random_numbers() as seed:
        for row in rows:
            seed(row)
            results.append(function(row))
    return results


def read_item(items: Items, row: int) -> Item:
    return _each(items.read, range(row, row + 1))[0]


def first_input(items: Items, rows: range) -> Tensor | None:
    """The first readable item, as a batch of one."""
    values = (read_item(items, row).value for row in rows)
    return next((value[None] for value in values if isinstance(value, Tensor)), None)


def _stacked(items: Items, rows: range) -> _Loaded:
    read = _each(items.read, rows)
    digests = [items.digest(row, item) for row, item in zip(rows, read, strict=True)]
    good = {row: item for row, item in zip(rows, read, strict=True) if isinstance(item.value, Tensor)}
    if len(shapes := {tuple(item.value.shape): row for row, item in reversed(good.items())}) > 1:
        found = ", ".join(f"item {row} is {shape}" for shape, row in list(shapes.items())[:2])
        raise InputError(f"images differ in shape ({found}): give the data set a transform that resizes them")
    return _Loaded(
        torch.stack([item.value for item in good.values()]) if good else None,
        [item.content for item in good.values()],
        [item.label for item in read],
        digests,
        [item.value if isinstance(item.value, str) else "" for item in read],
    )
