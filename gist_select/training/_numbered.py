"""A data set that tells which row each item is."""

from typing import Any

from torch.utils.data import Dataset, IterableDataset

from gist_select._errors import InputError


def numbered(dataset: Any) -> Dataset[tuple[int, Any]]:
    """The same items as pairs `(row, item)`, so that a loader's batches are `(rows, batch)`.

    Args:
        dataset: anything that has a length and gives items by row number.
    """
    if isinstance(dataset, IterableDataset) or not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")):
        raise InputError(f"dataset must have a length and give items by row number, unlike a {type(dataset).__name__}")
    return _Numbered(dataset)


class _Numbered(Dataset[tuple[int, Any]]):
    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> tuple[int, Any]:
        return row, self.dataset[row]

    def __getitems__(self, rows: list[int]) -> list[tuple[int, Any]]:
        """A loader asks for whole batches, which some data sets fetch much faster."""
        fetch = getattr(self.dataset, "__getitems__", None)
        return list(zip(rows, fetch(rows) if fetch else [self.dataset[row] for row in rows], strict=True))
