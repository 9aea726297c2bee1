"""A selection as a data set, or as a list of files."""

import sys
from collections.abc import Sequence
from typing import Any

from torch.utils.data import Subset

from gist_select import _checks
from gist_select._errors import InputError
from gist_select.vision._images import file_paths


def subset(dataset: Any, selection: Any) -> Any:
    """The picked items of a data set, in pick order. `selection` may also be plain row numbers.

    A Hugging Face `Dataset` gives a `Dataset`, and anything else PyTorch's `Subset`.
    """
    datasets = sys.modules.get("datasets")  # If it is not loaded, this is none of its objects.
    if isinstance(dataset, getattr(datasets, "DatasetDict", ())):
        raise InputError(f"dataset holds the splits {list(dataset)}: give one of them")
    rows = _checks.row_numbers(selection, "selection", len(dataset)).tolist()
    if not isinstance(dataset, getattr(datasets, "Dataset", ())):
        return Subset(dataset, rows)
    picked = dataset.select(rows, keep_in_memory=True)
    picked.dataset, picked.indices = dataset, rows  # Programs may read these, as of a Subset.
    return picked


def chosen_files(source: Any, selection: Any) -> list[str]:
    """The files of the picks, from an `ImageFolder` or the like, an `Embedded`, or a list of paths."""
    paths = (
        source
        if isinstance(source, Sequence) and not isinstance(source, str)
        else getattr(source, "paths", None) or file_paths(source)
    )
    if paths is None:
        raise InputError(f"source has no files: a {type(source).__name__} lists neither samples nor paths")
    return [str(paths[row]) for row in _checks.row_numbers(selection, "selection", len(paths))]
