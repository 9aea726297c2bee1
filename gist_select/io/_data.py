"""One kind of per-row data (embeddings, scores, labels, ...) from a file, or from a folder or glob of shards."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gist_select._atomic import PathLike
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.io import _columns, _limits
from gist_select.io._arrays import ARRAY_READERS
from gist_select.io._delimited import read_delimited
from gist_select.io._names import role_of
from gist_select.io._records import read_json_lines, read_parquet
from gist_select.io._table import ReadOptions, Table, plain_name
from gist_select.spaces._source import Shards

MATRICES = ("embeddings", "logits")
_PARQUET, _JSON_LINES, _DELIMITED = (
    (".parquet", ".pq"),
    (".jsonl", ".ndjson", ".json"),
    (".csv", ".tsv", ".tab", ".txt", ".dat"),
)
SUFFIXES = (*ARRAY_READERS, *_PARQUET, *_JSON_LINES, *_DELIMITED)


@dataclass(frozen=True)
class Field:
    """`values` is a matrix, a vector of numbers, or a list of texts. `columns` names where it came from."""

    source: str
    values: Any
    ids: list[str] | None = None
    columns: tuple[str, ...] = ()


def read_embeddings(
    path: PathLike,
    *,
    key: Any = None,
    id_column: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> tuple[Any, list[str] | None]:
    """Embeddings that any selector takes, and their ids if the file has some.

    Reads every format that the command line does, and a folder or glob of shards. Shards of .npy
    stay on disk. The options settle what a file leaves ambiguous; errors say which one to set.
    """
    field = read_field(path, "embeddings", ReadOptions(key, id_column, encoding, delimiter, decimal, header))
    return field.values, field.ids


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _natural(path: Path) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", str(path).lower()))]


def shard_files(location: PathLike) -> list[Path]:
    path = Path(os.path.expanduser(location))
    if path.is_dir():
        files = [file for file in path.iterdir() if _suffix(file) in SUFFIXES and file.name[0] not in "._"]
        arrays = [file for file in files if _suffix(file) not in (".txt", ".json")]  # Those are mostly notes.
        files = arrays or files
    elif not path.exists() and glob.has_magic(str(path)):
        files = [Path(name) for name in glob.glob(str(path), recursive=True) if os.path.isfile(name)]
    else:
        files = [path]
    if not files:
        raise FormatError(
            f"{location} holds no data file ({', '.join(SUFFIXES)})"
            if path.is_dir()
            else f"{location} does not exist, and matches no file"
        )
    if len({_suffix(file) for file in files}) > 1:
        raise FormatError(
            f"{location} mixes {sorted({_suffix(file) for file in files})} files: choose the shards with a glob"
        )
    return [_limits.existing_file(file) for file in sorted(files, key=_natural)]


def read_field(location: PathLike, role: str, options: ReadOptions) -> Field:
    fields = [_read_file(file, role, options) for file in shard_files(location)]
    first = fields[0]
    if len(fields) == 1:
        return first
    for field in fields:
        layouts = [
            (np.shape(one.values)[1:] if role in MATRICES else (), one.columns, one.ids is None)
            for one in (first, field)
        ]
        if layouts[0] != layouts[1]:
            raise FormatError(
                f"the shards {first.source} and {field.source} differ in their columns or ids:"
                " choose shards of one kind with a glob"
            )
    parts = [field.values for field in fields]
    if role in MATRICES:
        values: Any = Shards(parts)
    else:
        values = [cell for part in parts for cell in part] if isinstance(parts[0], list) else np.concatenate(parts)
    ids = None if first.ids is None else [name for field in fields for name in field.ids or ()]
    return Field(str(location), values, ids, first.columns)


def _read_file(path: Path, role: str, options: ReadOptions) -> Field:
    suffix = _suffix(path)
    if suffix in ARRAY_READERS:
        return _from_arrays(path, ARRAY_READERS[suffix](path), role, options)
    if suffix in _PARQUET:
        table = read_parquet(path)
    elif suffix in _JSON_LINES:
        table = read_json_lines(path, options.encoding)
    elif suffix in (*_DELIMITED, ""):
        table = read_delimited(path, options, role)
    else:
        raise FormatError(f"{path}: cannot read {suffix} files; the formats are {', '.join(SUFFIXES)}")
    return _from_table(table, role, options)


def _from_table(table: Table, role: str, options: ReadOptions) -> Field:
    values: Any
    if role in MATRICES:
        columns, values = _columns.feature_columns(table, role, options.key, options.id_column)
    elif role == "preselected":
        return _preselected(table, options)
    else:
        columns = [_columns.vector_column(table, role, options.key, options.id_column)]
        values = table.numbers(columns)[:, 0] if role == "scores" else table.texts(columns[0])
    if role == "labels":
        values = [label.replace("\xa0", " ") for label in values]
    ids = None if role == "ids" else _columns.id_column(table, options.id_column, columns)
    names = tuple(plain_name(table.names[column]) for column in columns)
    return Field(str(table.path), values, None if ids is None else table.texts(ids), names)


def _preselected(table: Table, options: ReadOptions) -> Field:
    """`columns` says whether the values are "ids", an "index" of rows, or of unknown meaning."""
    found = _columns.roles(table)
    if options.key is not None:
        columns = _columns.named_columns(table, options.key, "preselected_key")
    elif table.names[:3] == ["rank", "index", "id"]:  # A run's own selection.csv, whose ids may be escaped.
        columns = [1]
    else:
        by_role = (
            [column for column, role in enumerate(found) if role == wanted]
            for wanted in ("ids", "preselected", None, "index")
        )
        columns = next((columns for columns in by_role if columns), [])
    column = _columns.only(table, columns, "preselected rows", "preselected_key")
    return Field(str(table.path), table.texts(column), None, (found[column] or "",))


def _as_texts(values: Array) -> list[str]:
    if (
        values.dtype.kind == "f"
        and np.isfinite(values).all()
        and (values % 1 == 0).all()
        and np.abs(values).max(initial=0) < 2**53
    ):
        values = values.astype(np.int64)
    return [
        cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell) for cell in values.tolist()
    ]


def _from_arrays(path: Path, arrays: dict[str, Array], role: str, options: ReadOptions) -> Field:
    if role not in MATRICES:
        arrays = {name: array[:, 0] if array.shape[1:] == (1,) else array for name, array in arrays.items()}
    name = _chosen_array(path, arrays, role, options.key)
    values: Any = arrays[name]
    if not _fits(values, role):
        wanted = (
            "a matrix of numbers" if role in MATRICES else "one number a row" if role == "scores" else "one value a row"
        )
        raise FormatError(f"{path} must hold {wanted} for the {role}, not {values.dtype} of shape {values.shape}")
    if role in ("labels", "ids") or (role == "preselected" and values.dtype != bool):
        if values.dtype.kind == "f" and np.isnan(values).any():
            raise FormatError(f"{path}, row {int(np.isnan(values).argmax())}: NaN is not one of the {role}")
        values = _as_texts(values)
    if role == "preselected":
        return Field(str(path), values, None, ("index" if path.name == "indices.npy" else role_of(name) or "",))
    given = options.id_column
    named = [
        other for other in arrays if other != name and (role_of(other) == "ids" if given is None else other == given)
    ]
    named = [other for other in named if plain_name(other) in ("id", "ids")] or named
    if len(named) > 1:
        raise FormatError(
            f"{path} has several candidates for the ids ({', '.join(named)}): name one with the option id_column"
        )
    ids = _as_texts(arrays[named[0]].ravel()) if named and role != "ids" else None
    if ids is not None and len(ids) != len(values):
        raise FormatError(f"{path} has {len(ids)} {named[0]} for {len(values)} rows of {name}")
    return Field(str(path), values, ids, (name,))


def _fits(array: Array, role: str) -> bool:
    kinds = "fiub" if role in (*MATRICES, "scores") else "fiubUS"
    return array.ndim == (2 if role in MATRICES else 1) and array.dtype.kind in kinds


def _chosen_array(path: Path, arrays: dict[str, Array], role: str, key: Any) -> str:
    if len(arrays) == 1 and key is None:
        return next(iter(arrays))
    fitting = [name for name, array in arrays.items() if _fits(array, role)]
    if key is not None:
        candidates = [name for name in arrays if name == str(key)]
    elif role in MATRICES:
        candidates = [name for name in fitting if role_of(name) in (role, None)]
    else:
        candidates = [name for name in fitting if role_of(name) == role] or [
            name for name in fitting if role_of(name) is None
        ]
    if len(candidates) != 1:
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in (candidates or list(arrays))[:12]) or "no arrays"
        found = "several candidates" if candidates else "no candidate" if key is None else f"no array {key!r}"
        raise FormatError(f"{path} has {found} for the {role}: name one with {role}_key (it holds {listed})")
    return candidates[0]
