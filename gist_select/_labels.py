"""What the labels are: classes, numbers to predict, or several labels a row. Every function reads them here."""

import ast
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import sparse

from gist_select import _checks
from gist_select._classes import WHOLE_NUMBER, encode_labels, is_missing, known_classes, numbered_classes, one_a_row
from gist_select._device import to_host
from gist_select._errors import InputError
from gist_select._typing import Array

KINDS = ("classes", "numbers", "sets")
FEW_VALUES = 20  # Up to this many whole numbers are classes, without a look at the embeddings.
PAIRS = 4096
_SEPARATORS = ("|", ";", ",", " ")

Gaps = Callable[[Array, Array], Array | None]  # The squared distance of each pair of rows, if that is known.


@dataclass(frozen=True)
class Labels:
    """Labels of one kind.

    Attributes:
        values: each row's place in `names`, or -1; or floats with NaN; or a sparse (rows, names) matrix of ones.
        known: a mask of the rows that have a label.
        note: says which kind was taken, and what was assumed.
        as_matrix: whether they came as rows of 0 and 1.
    """

    kind: str
    values: Any
    known: Array
    names: list[Hashable] = field(default_factory=list, repr=False)
    note: str = ""
    as_matrix: bool = False

    @property
    def classes(self) -> Array | None:
        return self.values if self.kind == "classes" else None

    def of(self, rows: Array) -> "Labels":
        return replace(self, values=self.values[rows], known=self.known[rows])

    def identity(self) -> tuple[Array, ...]:
        return (self.values.indptr, self.values.indices, self.known) if self.kind == "sets" else (self.values,)

    def spelled(self, values: Any) -> Array:
        """Values of this kind in the caller's terms."""
        if self.kind == "numbers":
            return values
        if self.kind == "sets" and self.as_matrix:
            return values.astype(np.int8).toarray()
        if self.kind == "sets":
            rows = np.split(values.indices, values.indptr[1:-1])
            return _objects([tuple(self.names[label] for label in np.sort(row)) for row in rows])
        plain = len({type(name) for name in self.names}) == 1 and isinstance(self.names[0], Real)
        return (np.array(self.names) if plain and (values >= 0).all() else _objects([*self.names, None]))[values]


def read_labels(labels: Any, rows: int | None, kind: str | None = None, gaps: Gaps | None = None) -> Labels:
    """Take the labels as `kind`, or as what they evidently are. `gaps` lets the embeddings settle a doubt."""
    if kind is not None:
        _checks.choice(kind, "label_kind", KINDS)
    if isinstance(labels, Labels):
        return labels
    if sparse.issparse(labels) or (len(getattr(labels, "shape", ())) == 2 and labels.shape[1] > 1):
        _checks.same_length(labels.shape[0], "labels", rows)
        return _from_matrix(labels, kind)
    cells = one_a_row(labels, rows, "labels")
    if _holds_lists(cells, kind):
        return _from_lists([_listed(cell) for cell in cells], kind)
    every_name, codes = encode_labels(cells, partial=True)
    names, classes = known_classes(every_name, codes)
    found = Labels("classes", classes, classes >= 0, names, f"The labels are {len(names):,} classes.")
    if kind == "classes" or not names:
        return found
    if kind != "numbers" and (lists := _split(names, kind == "sets")) is not None:
        return _from_lists([lists[own] if own >= 0 else None for own in classes.tolist()], kind)
    numbers = [_number(name) for name in every_name]
    if None not in numbers:
        return _numbers_or_classes(np.array(numbers)[codes], found, kind, gaps)
    if kind == "numbers":
        row = int(np.argmax(codes == numbers.index(None)))
        raise InputError(f"label_kind is 'numbers', but labels row {row} holds {every_name[codes[row]]!r}")
    return found


def labels_as_array(spellings: list[str], codes: Array) -> tuple[Array, list[str] | None]:
    """Labels from a file, where `codes` place each row among the distinct `spellings`, or are -1.

    Classes become numbers, with their names if they have any. Other kinds become floats, or tuples of labels.
    """
    if not all(map(WHOLE_NUMBER.fullmatch, spellings)):
        cells = [*spellings, None]
        found = read_labels([cells[code] for code in codes.tolist()], None)
        if found.kind == "numbers" or found.as_matrix:
            return found.spelled(found.values), None
        if found.kind == "sets":
            return np.where(found.known, found.spelled(found.values), np.array(None)), None
    return numbered_classes(spellings, codes)


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def _number(name: Any) -> float | None:
    """NaN for no label, and None for a label that is no number."""
    if name is None or name == "":
        return np.nan
    try:
        return float(re.sub(r"^(-?\d+),(\d{1,2}|\d{4,})$", r"\1.\2", name) if isinstance(name, str) else name)
    except (TypeError, ValueError):
        return None


def _numbers_or_classes(values: Array, classes: Labels, kind: str | None, gaps: Gaps | None) -> Labels:
    known, count = ~np.isnan(values), len(classes.names)
    whole = bool((values[known] == values[known].round()).all())
    if kind is None and (count <= 2 or np.isinf(values).any()):
        return classes
    if kind is None:
        ordered = False if whole and count <= FEW_VALUES else _ordered(values, np.flatnonzero(classes.known), gaps)
        if not (ordered if ordered is not None else not whole or 2 * count > classes.known.sum()):
            assumed = f"The labels were taken as {count:,} classes; if they are quantities, set label_kind to numbers."
            return replace(classes, note=assumed)
    _checks.refuse(np.isinf(values), values, "labels", "be finite")
    note = "The labels were taken as numbers to predict (regression)"
    note += "." if kind or not whole else "; if they stand for classes, set label_kind to classes."
    return Labels("numbers", values, known, [], note)


def _ordered(values: Array, rows: Array, gaps: Gaps | None) -> bool | None:
    """Whether rows with neighbouring values are about as alike as rows with equal ones. None if nothing shows."""
    if gaps is None:
        return None
    rng = np.random.default_rng(0)
    rows = rng.permutation(rows)
    rows = rows[np.argsort(values[rows], kind="stable")]
    ends = np.searchsorted(values[rows], values[rows], side="right")
    places = np.flatnonzero((ends > np.arange(len(rows)) + 1) & (ends < len(rows)))
    if 4 * len(places) < len(rows):  # Most values occur once.
        return None
    places = rng.permutation(places)[:PAIRS]
    following = rng.integers(ends[places], ends[ends[places]])
    partners = places + 1, following, rng.integers(len(rows), size=len(places))
    equal, beside, anywhere = (gaps(rows[places], rows[others]) for others in partners)
    if equal is None or beside is None or anywhere is None:
        return None

    def exceeds(farther: Array, nearer: Array, least: float = 0.0) -> bool:
        return bool((farther - nearer).mean() > max(least, 4 * (farther - nearer).std() / np.sqrt(len(places))))

    if exceeds(beside, equal, (anywhere - equal).mean() / 4):
        return False
    return exceeds(anywhere, beside) or None


def _holds_lists(cells: Any, kind: str | None) -> bool:
    """Tuples of one length are classes, such as pairs of a source and a label."""
    if isinstance(cells, np.ndarray) and cells.dtype != object:
        return False
    types = set(map(type, cells))
    if any(issubclass(each, np.ndarray | torch.Tensor) for each in types):
        return any(getattr(cell, "ndim", 0) for cell in cells)
    if types & {list, set} or (kind != "classes" and frozenset in types):
        return True
    lengths = {len(cell) for cell in cells if isinstance(cell, tuple)} if tuple in types else set()
    return kind != "classes" and len(lengths) > (kind != "sets")


def _listed(cell: Any) -> list[Any] | None:
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, set | frozenset):
        return sorted(cell, key=repr)
    return list(cell) if isinstance(cell, list | tuple) else None if is_missing(cell) else [cell]


def _split(names: list[Any], asked: bool) -> list[list[Any]] | None:
    """The labels within each distinct cell, if cells such as "a|b" or "['a', 'b']" hold several."""
    if not all(isinstance(name, str) for name in names):
        return [[name] for name in names] if asked else None
    if all(name[0] + name[-1] == "[]" for name in names):
        try:
            return [list(ast.literal_eval(re.sub(r"(?<=[\d.]) +(?=\d)", ",", name))) for name in names]
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            pass
    for separator in (mark for mark in _SEPARATORS if any(mark in name for name in names)):
        lists = [[part.strip() for part in name.split(separator) if part.strip()] for name in names]
        parts, alone = {part for cell in lists for part in cell}, {cell[0] for cell in lists if len(cell) == 1}
        # The words of class names are many, and seldom classes of their own.
        plain = separator in "|;" or len(alone) >= 0.8 * len(parts)
        recombined = len(names) >= 2 * len(parts) or (len(names) > len(parts) and plain)
        if asked or (recombined and len(set(map(len, lists))) > 1 and None in map(_number, names)):
            return lists
    return [[name] for name in names] if asked else None


def _from_lists(lists: list[Any], kind: str | None) -> Labels:
    places: dict[Hashable, int] = {}
    try:
        columns = [places.setdefault(label, len(places)) for cell in lists for label in cell or ()]
    except TypeError:
        raise InputError("labels must list plain labels for each row, not lists within lists") from None
    known, lengths = np.array([cell is not None for cell in lists]), np.array([len(cell or ()) for cell in lists])
    width = int(lengths.max())
    is_table = width > 1 and (lengths[known] == width).all() and all(isinstance(label, Real) for label in places)
    if is_table and (set(places) <= {0, 1} or any(isinstance(label, float) for label in places)):
        return _from_matrix(np.array([cell or [np.nan] * width for cell in lists], np.float32), kind)
    if (lengths[known] == 1).all() and kind != "sets":
        return read_labels([cell and cell[0] for cell in lists], len(lists), kind)
    matrix = sparse.csr_array(
        (np.ones(len(columns), np.float32), columns, np.append(0, lengths.cumsum())), (len(lists), len(places))
    )
    matrix.sum_duplicates()
    return _sets(matrix.sign(), known, list(places), kind, False)


def _from_matrix(labels: Any, kind: str | None) -> Labels:
    """A row with NaN, or of -1 alone, has no label."""
    names = list(getattr(labels, "columns", range(labels.shape[1])))
    known = np.ones(labels.shape[0], bool)
    if not sparse.issparse(labels):
        labels = _checks.numeric(labels if hasattr(labels, "columns") else to_host(labels), "labels")
        known = ~((labels != labels).any(1) | (labels < 0).all(1))
        labels = labels if known.all() else np.where(known[:, None], labels, 0)
    matrix = sparse.csr_array(labels.astype(np.float32) if labels.dtype == np.float16 else labels).astype(np.float32)
    matrix.eliminate_zeros()
    for place in np.flatnonzero(matrix.data != 1)[:1]:
        row = np.searchsorted(matrix.indptr, place, side="right") - 1
        raise InputError(
            f"labels of shape {matrix.shape} must be rows of 0 and 1, but row {row} holds {matrix.data[place]:g}."
            " Give one class or one number a row otherwise"
        )
    if (np.diff(matrix.indptr)[known] == 1).all() and kind in (None, "classes"):
        classes = np.full(len(known), -1)
        classes[known] = matrix.indices
        return Labels("classes", classes, known, names, f"The labels are {len(names):,} classes, one-hot.", True)
    return _sets(matrix, known, names, kind, True)


def _sets(matrix: Any, known: Array, names: list[Hashable], kind: str | None, as_matrix: bool) -> Labels:
    if kind not in (None, "sets"):
        raise InputError(f"labels holds several labels a row, so it cannot serve as {kind}")
    note = f"The rows have several labels each (multi-label), {len(names):,} in all."
    return Labels("sets", matrix, known, names, note, as_matrix)
