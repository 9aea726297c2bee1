"""A selection as a data set, or as a list of files."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, Subset

from gist_select import _checks
from gist_select._duplicates_result import Deduplication
from gist_select._errors import InputError
from gist_select.data._names import role_of
from gist_select.data._paths import matching_rows
from gist_select.data.images._images import is_image_name
from gist_select.embedding.images._images import file_paths


def subset(dataset: Any, selection: Any) -> Any:
    """Take the picked items of a data set, in pick order. `selection` may also be a `Deduplication`, or row numbers.

    A Hugging Face `Dataset`, a pandas `DataFrame` and an Arrow `Table` keep their type. Anything else gives
    PyTorch's `Subset`.

    Args:
        dataset: what to take the items from.
        selection: the picks. Those of `load_run` know their ids, and are found by them in a data set that knows its
            files or ids, whatever its order. Otherwise rows go by number.
    """
    if _is(dataset, "datasets", "DatasetDict"):
        raise InputError(f"dataset holds the splits {list(dataset)}: give one of them")
    rows = _rows(selection, len(dataset), partial(_names, dataset))
    if _is(dataset, "datasets", "Dataset"):
        picked = dataset.select(rows, keep_in_memory=True)
        picked.dataset, picked.indices = dataset, rows  # Programs may read these, as of a Subset.
        return picked
    if _is(dataset, "pandas", "DataFrame") or _is(dataset, "pyarrow", "Table"):
        return dataset.take(np.array(rows, np.int64))
    # Rows go by position, and a Series would look them up in its index.
    return Subset(dataset.reset_index(drop=True) if _is(dataset, "pandas", "Series") else dataset, rows)


def require_same_order(dataset: Any, selection: Any) -> None:
    """Raise if the data set has the ids of a stored run's picks in other rows than the run's pool had."""
    try:
        rows = _rows(selection, len(dataset), partial(_names, dataset))
    except InputError:  # Its ids are of another kind, and show nothing.
        return
    if rows != selection.indices.tolist():
        raise InputError(
            "the trainer's data set holds the ids of the picks in other rows than their pool did, so their numbers"
            " would name other rows. Give the trainer gs.subset(dataset, picks) instead, which goes by id"
        )


def _is(value: Any, package: str, kind: str) -> bool:
    """Without an import: a package that is not loaded has made no objects."""
    return isinstance(value, getattr(sys.modules.get(package), kind, ()))


def _rows(selection: Any, size: int, names: Callable[[], Iterator[tuple[list[Any], bool]]]) -> list[int]:
    """Find the picks by their ids where that is possible, and else by number."""
    numbers = selection.keep if isinstance(selection, Deduplication) else selection
    ids, lacking, found = getattr(selection, "ids", None) or (), None, list[list[int]]()
    for cells, are_files in names() if ids else ():
        rows = matching_rows(ids, [None if cell is None else str(cell) for cell in cells])
        if (rows >= 0).all():
            found += [rows.tolist()] * (rows.tolist() not in found)
        # Ids that came from a file beside the images need not be their names.
        elif (are_files and is_image_name(next(iter(ids)))) or 2 * (rows >= 0).sum() > len(rows):
            lacking = lacking or f"{(rows < 0).sum():,} of the {len(rows):,} picks, such as {ids[rows.argmin()]!r}"
    if len(found) == 1:
        return found[0]
    if found:
        if (own := _checks.row_numbers(numbers, "selection", 2**62).tolist()) in found:
            return own
        raise InputError("several columns of dataset hold the picks' ids, in different rows: drop the wrong ones")
    if lacking is not None:
        raise InputError(
            f"dataset lacks {lacking}, or has that name twice. To go by row number, pass selection.indices"
        )
    if (expected := getattr(selection, "pool_size", None)) not in (None, size):
        warnings.warn(
            f"The selection is of a pool of {expected:,} rows, but dataset has {size:,}. Rows go by number.",
            stacklevel=3,
        )
    return _checks.row_numbers(numbers, "selection", size).tolist()


def _names(dataset: Any) -> Iterator[tuple[list[Any], bool]]:
    """Yield each list that may name a data set's rows, and whether it holds their files."""
    if (paths := _files(dataset)) is not None:
        yield paths, True
        return
    columns = getattr(dataset, "column_names", None) or getattr(dataset, "columns", ())
    if _is(dataset, "datasets", "Dataset"):
        dataset = dataset.with_format("arrow")
        for name, feature in dataset.features.items():
            if type(feature).__name__ == "Image":
                pieces = (batch[name].flatten() for batch in dataset.select_columns(name).iter(1024))
                place = dataset.data.schema.field(name).type.get_field_index("path")
                if all(paths := [path for piece in pieces for path in piece[place].to_pylist()]):
                    yield paths, True
    for name in (name for name in columns if role_of(name) == "ids"):
        cells = dataset[name]
        first: Any = next(iter(cells), None)
        if np.ndim(first.as_py() if hasattr(first, "as_py") else first) == 0:  # Not a tokenizer's input_ids.
            yield (cells.to_pylist() if hasattr(cells, "to_pylist") else list(cells)), False


def _files(dataset: Any) -> list[str] | None:
    """List the files of torchvision's and timm's data sets, of a list of paths, and of parts and chains of those."""
    if isinstance(dataset, Subset):
        paths = _files(dataset.dataset)
        return paths and [paths[row] for row in dataset.indices]
    if isinstance(dataset, ConcatDataset):
        parts = list(map(_files, dataset.datasets))
        return None if None in parts else [path for part in parts for path in part or ()]
    if isinstance(dataset, list | tuple):
        firsts = [item[0] if isinstance(item, tuple) and item else item for item in dataset]
        are_paths = all(isinstance(item, str | os.PathLike) and is_image_name(str(item)) for item in firsts)
        return list(map(str, firsts)) if are_paths else None
    if hasattr(getattr(dataset, "reader", None), "filenames"):  # timm
        return list(dataset.reader.filenames(absolute=True))
    return getattr(dataset, "paths", None) or file_paths(dataset)


def chosen_files(source: Any, selection: Any) -> list[str]:
    """List the files of the picks.

    Args:
        source: an `ImageFolder` or the like, an `Embedded`, or a list of paths.
        selection: the picks, as for `subset`.
    """
    paths = source if isinstance(source, Sequence) and not isinstance(source, str) else _files(source)
    if paths is None:
        raise InputError(f"source has no files: a {type(source).__name__} lists neither samples nor paths")
    return [str(paths[row]) for row in _rows(selection, len(paths), lambda: iter([(list(paths), True)]))]
