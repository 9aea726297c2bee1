"""Labels as classes: their numbering, the marks for "no label", and their spelling in files."""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select._typing import Array

IGNORED_LABELS = ("-1", "-100")  # scikit-learn's and PyTorch's marks for "no label".
MISSING = {"", "na", "n/a", "nan", "null", "none", "inf", "-inf", "+inf", "infinity", "-infinity", "#n/a", "?", "-"}
WHOLE_NUMBER = re.compile(r"(-?(?:0|[1-9][0-9]{0,17}))(?:\.0+)?")
_NUMBER = re.compile(r"[+\-\u2212]?(\d|[.,]\d)[\d.,]*([eE][+\-\u2212]?\d+)?")


def is_missing(cell: Any) -> bool:
    nan = isinstance(cell, float | np.floating) and np.isnan(cell)
    return cell is None or bool(nan) or type(cell).__name__ in ("NAType", "NaTType")


def label_text(cell: Any) -> str:
    """A cell's label as text, with a list as JSON. Empty if it has none."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, list | tuple):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return "" if is_missing(cell) else str(cell).replace("\xa0", " ").strip()


def missing_words(labels: Iterable[str]) -> set[str]:
    """Among numbers, NA and its like mean no label. Among words they may be a class."""
    labels = set(labels)
    words = {label for label in labels if label.lower() in MISSING}
    return words if words < labels and all(map(_NUMBER.fullmatch, labels - words)) else set()


def one_a_row(labels: Any, rows: int | None, name: str) -> Any:
    """A NumPy array or a sequence, with one entry for each row."""
    if isinstance(labels, torch.Tensor) or hasattr(labels, "__array__"):
        labels = to_host(labels)
        labels = labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels
        if labels.ndim != 1:
            raise InputError(f"{name} must hold one label a row, but has shape {labels.shape}")
    elif isinstance(labels, str | Mapping | set) or not hasattr(labels, "__len__"):
        raise InputError(f"{name} must hold one label a row, not a {type(labels).__name__}")
    _checks.same_length(len(labels), name, rows)
    return labels


def encode_labels(
    labels: Any, rows: int | None = None, *, partial: bool = False, name: str = "labels"
) -> tuple[list[Hashable], Array]:
    """The distinct labels in order of first appearance, and each row's number in that list.

    With `partial`, NaN and pandas' NA count as None.
    """
    labels = one_a_row(labels, rows, name)
    if isinstance(labels, np.ndarray):
        if labels.dtype.kind in "iub":
            values, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
            return values[np.argsort(firsts)].tolist(), np.argsort(np.argsort(firsts))[places]
        labels = labels.tolist()
    numbers: dict[Hashable, int] = {}
    classes = np.empty(len(labels), np.int64)
    for row, label in enumerate(labels):
        if isinstance(label, torch.Tensor | np.generic):
            label = label.tolist()
        if partial and is_missing(label):
            label = None
        if not isinstance(label, Hashable) or (isinstance(label, float) and np.isnan(label)):
            raise InputError(f"{name} must be hashable and not NaN, but row {row} holds {label!r}")
        classes[row] = numbers.setdefault(label, len(numbers))
    return list(numbers), classes


def known_classes(names: list[Hashable], classes: Array) -> tuple[list[Hashable], Array]:
    """The same without the marks for "no label", whose rows get -1.

    Those are None, empty text, and -1 or -100 among class numbers. In -1, 1 and in -1, 0, 1, -1 is a class.
    """
    texts = [str(name).strip().removesuffix(".0") for name in names]
    missing = np.array([name is None or not text for name, text in zip(names, texts, strict=True)])
    others = {text for text, gone in zip(texts, missing, strict=True) if not gone and text not in IGNORED_LABELS}
    if all(text.isdecimal() for text in others):
        missing |= np.isin(texts, IGNORED_LABELS[others <= {"0", "1"} :])
    kept = [name for name, gone in zip(names, missing, strict=True) if not gone]
    return kept, np.where(missing, -1, np.cumsum(~missing) - 1)[classes]


def numbered_classes(labels: list[str], codes: Array) -> tuple[Array, list[str] | None]:
    """Each row's class number, or -1 where its code is. Whole numbers stay; other labels are sorted and returned."""
    if all(map(WHOLE_NUMBER.fullmatch, labels)):
        numbers, names = [int(label.partition(".")[0]) for label in labels], None
    else:
        names = sorted(labels)
        numbers = np.argsort(np.argsort(np.array(labels, object))).tolist()
    return np.array([*numbers, -1], np.int64)[codes], names
