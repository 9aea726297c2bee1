"""A table of mixed columns as features: numbers scaled, categories encoded and gaps filled, by scikit-learn."""

import re
from collections.abc import Mapping
from datetime import date
from numbers import Number
from typing import Any

import numpy as np

from gist_select._classes import is_missing, label_text
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._typing import Array

CATEGORIES = 50  # For each column. Rarer values share one feature.
# Stricter than the readers' NUMBER, so that a cell in other digits or with grouping spaces is named too.
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
Columns = Mapping[str, Array]  # Floats with NaN for a gap, or texts with "" for one.


def encode_table(table: Any, *, like: Any = None) -> Any:
    """Turn a table of mixed columns into features that every selector takes.

    Numbers and dates are scaled to a variance of 1, and their gaps get the median. Categories become one feature
    each, a gap being one of them. Columns of ids or free text are left out, with a warning.

    Args:
        table: a data frame, an Arrow table or a mapping of columns, without the labels.
        like: the table whose scales and categories to use, to encode `avoid` or `target` as the pool was.

    Returns:
        Float32 (rows, features); for a pandas data frame, a data frame with the same index.
    """
    columns = _columns(table, "table")
    encoding = TableEncoding(columns if like is None else _columns(like, "like"))
    log.info("%s", encoding.account)
    if encoding.left_out:
        log.warning("Left out of the table, since most of its values differ: %s", ", ".join(encoding.left_out))
    features = encoding.of(columns, "table")
    if not hasattr(table, "iloc"):
        return features
    return type(table)(features, index=table.index, columns=encoding.steps.get_feature_names_out(encoding.names))


class TableEncoding:
    """The scales and categories of one table."""

    def __init__(self, columns: Columns) -> None:
        from sklearn import compose, impute, pipeline, preprocessing

        texts = [name for name, cells in columns.items() if cells.dtype == object]
        for name in texts:
            _warn_of_stray_text(name, columns[name])
        self.left_out = [name for name in texts if len(set(columns[name])) > max(CATEGORIES, len(columns[name]) / 2)]
        self.numbers = [name for name in columns if name not in texts]
        self.names = self.numbers + [name for name in texts if name not in self.left_out]
        if not self.names:
            raise InputError("the table has no column of numbers or categories; for texts, see embed and data.texts")
        filling = impute.SimpleImputer(strategy="median", keep_empty_features=True)
        scaling = pipeline.make_pipeline(filling, preprocessing.StandardScaler())
        marking = preprocessing.OneHotEncoder(
            handle_unknown="infrequent_if_exist", max_categories=CATEGORIES, sparse_output=False, dtype=np.float32
        )
        count, places = len(self.numbers), list(range(len(self.names)))
        steps = [("numbers", scaling, places[:count]), ("categories", marking, places[count:])]
        self.steps = compose.ColumnTransformer(steps, verbose_feature_names_out=True).fit(self._cells(columns))
        gaps = sum(int(np.isnan(columns[name]).sum()) for name in self.numbers)
        self.account = (
            f"scaled {count} columns of numbers, encoded {len(places) - count} of categories, filled {gaps:,} gaps"
        )

    def _cells(self, columns: Columns) -> Array:
        return np.column_stack([columns[name] for name in self.names])

    def of(self, columns: Columns, source: str) -> Array:
        columns = dict(columns)
        for name in self.names:
            cells = columns.get(name)
            if cells is not None and (cells == "" if cells.dtype == object else np.isnan(cells)).all():
                columns[name] = np.full(len(cells), np.nan) if name in self.numbers else np.full(len(cells), "", object)
            if name not in columns or (columns[name].dtype == object) == (name in self.numbers):
                kind = "numbers" if name in self.numbers else "categories"
                raise InputError(f"{source} lacks the column {name!r} of {kind}")
        return np.asarray(self.steps.transform(self._cells(columns)), np.float32)


def _warn_of_stray_text(name: str, cells: Array) -> None:
    """Name the first cell that keeps a column of mostly numbers from being scaled as numbers."""
    values = set(cells) - {""}
    strays = {value for value in values if not _PLAIN_NUMBER.fullmatch(value.strip())}
    if 0 < len(strays) < len(values) / 2:
        row = next(row for row, cell in enumerate(cells) if cell in strays)
        message = "Column %r holds mostly numbers, but is not taken as such, since row %d holds %r. Empty such cells."
        log.warning(message, name, row, cells[row])


def _columns(table: Any, name: str) -> Columns:
    names = table if isinstance(table, Mapping) else getattr(table, "column_names", getattr(table, "columns", None))
    if names is None or len(set(map(str, names))) < len(names):
        raise InputError(f"{name} must be a data frame or a mapping of columns, each with a name of its own")
    columns = {str(key): _column(table[key], f"column {key!r} of {name}") for key in names}
    if len(lengths := {len(cells) for cells in columns.values()}) != 1 or 0 in lengths:
        raise InputError(f"{name} must have columns of one length above 0, not {sorted(lengths)}")
    return columns


def _column(given: Any, name: str) -> Array:
    cells = np.fromiter(given, object) if isinstance(given, list | tuple) else np.asarray(given)
    if cells.ndim != 1 or any(map(np.ndim, cells[:99])):
        raise InputError(f"{name} must hold one value a row")
    if cells.dtype.kind in "mM":
        return np.where(np.isnat(cells), np.nan, cells.astype(np.int64))
    if cells.dtype == object:
        present = [cell for cell in cells if not is_missing(cell)]
        if present and all(isinstance(cell, date) for cell in present):
            return np.array([np.nan if is_missing(cell) else cell.toordinal() for cell in cells], np.float64)
        if all(isinstance(cell, Number | np.bool_) for cell in present):
            cells = np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
    if cells.dtype.kind not in "fiub" or str(getattr(given, "dtype", "")) == "category":
        return np.array([label_text(cell).removesuffix(".0") for cell in cells.tolist()], object)
    if np.isinf(cells).any():
        raise InputError(f"{name} must be finite or missing, but row {np.isinf(cells).argmax()} is not")
    return cells.astype(np.float64)
