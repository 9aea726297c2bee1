"""A selection as a data set, or as a list of files."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch.utils.data import Subset

from gist_select import _checks
from gist_select._duplicates_result import Deduplication
from gist_select._errors import InputError
from gist_select.embedding._images import file_paths


def subset(dataset: Any, selection: Any) -> Any:
    """The picked items of a data set, in pick order. `selection` may also be a `Deduplication`, or row numbers.

    A Hugging Face `Dataset`, a pandas `DataFrame` and an Arrow `Table` keep their type. Anything else gives
    PyTorch's `Subset`.
    """
    if _is(dataset, "datasets", "DatasetDict"):
        raise InputError(f"dataset holds the splits {list(dataset)}: give one of them")
    rows = _rows(selection, len(dataset))
    if _is(dataset, "datasets", "Dataset"):
        picked = dataset.select(rows, keep_in_memory=True)
        picked.dataset, picked.indices = dataset, rows  # Programs may read these, as of a Subset.
        return picked
    if _is(dataset, "pandas", "DataFrame") or _is(dataset, "pyarrow", "Table"):
        return dataset.take(np.array(rows, np.int64))
    # Rows go by position, and a Series would look them up in its index.
    return Subset(dataset.reset_index(drop=True) if _is(dataset, "pandas", "Series") else dataset, rows)


def _is(value: Any, package: str, kind: str) -> bool:
    """Without an import: a package that is not loaded has made no objects."""
    return isinstance(value, getattr(sys.modules.get(package), kind, ()))


def _rows(selection: Any, size: int) -> list[int]:
    rows = selection.keep if isinstance(selection, Deduplication) else selection
    return _checks.row_numbers(rows, "selection", size).tolist()


def chosen_files(source: Any, selection: Any) -> list[str]:
    """The files of the picks, from an `ImageFolder` or the like, an `Embedded`, or a list of paths."""
    paths = (
        source
        if isinstance(source, Sequence) and not isinstance(source, str)
        else getattr(source, "paths", None) or file_paths(source)
    )
    if paths is None:
        raise InputError(f"source has no files: a {type(source).__name__} lists neither samples nor paths")
    return [str(paths[row]) for row in _rows(selection, len(paths))]
