"""The files of a run, and reading them back."""

import csv
import dataclasses
import hashlib
import io
import json
import math
import platform
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import gist_select
from gist_select import _duplicates_result, _result
from gist_select._atomic import PathLike, check_format, load_arrays
from gist_select._duplicates_result import Deduplication
from gist_select._errors import FormatError
from gist_select._result import BudgetCurve, Confusion, DiverseSets, LabelCheck, Ranking, Selection
from gist_select._typing import Array
from gist_select.data._export import is_formula
from gist_select.data._location import download, is_url
from gist_select.data.formats._arrays import read_npy
from gist_select.jobs.runs._folder import EMBEDDINGS, RECORD, stored

RUN_FORMAT = 1
_PARTS = {
    kind.__name__: kind
    for kind in (
        _result.GistDetails,
        _result.AutoDetails,
        _result.SearchDetails,
        _result.AsymmetricDetails,
        _result.PartitionDetails,
        _result.FrontierPoint,
        _result.CurvePoint,
        _duplicates_result.ThresholdCount,
        _duplicates_result.RowPair,
        _duplicates_result.SetLeaks,
    )
}
_DUPLICATE_ARRAYS = ("keep", "dropped", "originals", "distances", "leaked", "evidence", "overlaps", "conflicts")
_LABEL_ARRAYS = ("doubtful", "doubt", "suggested")

Result = Selection | Ranking | DiverseSets | BudgetCurve | Deduplication | LabelCheck


def _plain(value: Any) -> Any:
    """Convert a value for strict JSON, in which infinity becomes {"float": "inf"}."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | frozenset):
        return [_plain(item) for item in (sorted(value, key=repr) if isinstance(value, frozenset) else value)]
    if dataclasses.is_dataclass(value):
        return {"kind": type(value).__name__, **_plain(vars(value))}
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any, indent: int | None = 1) -> bytes:
    return (json.dumps(_plain(value), indent=indent, allow_nan=False) + "\n").encode()


def as_csv(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Make a CSV, with an apostrophe before text that a spreadsheet would run as a formula."""
    text = io.StringIO()
    # Quoting all text keeps a semicolon within it from starting a cell where that is the spreadsheet's delimiter.
    csv.writer(text).writerow(names)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [f"'{cell}" if is_formula(cell) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode(errors="backslashreplace")


def _cells(values: Sequence[Any] | Array | None, rows: Array) -> list[Any]:
    return [""] * len(rows) if values is None else [_plain(values[row]) for row in rows.tolist()]


def row_table(
    indices: Array,
    rows: Array,
    ids: Sequence[Any] | None,
    labels: Sequence[Any] | None,
    scores: Array | None,
    more: Mapping[str, Sequence[Any]] | None = None,
) -> bytes:
    """Make a table of rows. `rows` are positions in the other arguments, and `indices` the user's numbers."""
    columns = [*(_cells(values, rows) for values in (ids, labels, scores)), *(more or {}).values()]
    return as_csv(
        ["rank", "index", "id", "label", "score", *(more or ())],
        zip(range(len(rows)), indices.tolist(), *columns, strict=True),
    )


def selection_files(
    indices: Array,
    rows: Array,
    ids: Sequence[Any] | None = None,
    labels: Sequence[Any] | None = None,
    scores: Array | None = None,
) -> dict[str, bytes]:
    """Make the files that list the picks. Arguments as for `row_table`."""
    array = io.BytesIO()
    np.save(array, indices)
    files = {"indices.npy": array.getvalue(), "selection.csv": row_table(indices, rows, ids, labels, scores)}
    return files if ids is None else {**files, "ids.json": as_json(_cells(ids, rows), None)}


def duplicate_arrays(found: Deduplication) -> bytes:
    """Pack a deduplication's arrays, which may be too long for run.json."""
    stream = io.BytesIO()
    np.savez(stream, format=RUN_FORMAT, **{name: getattr(found, name) for name in _DUPLICATE_ARRAYS})
    return stream.getvalue()


def label_check_file(found: LabelCheck) -> bytes:
    """Pack a label check's columns as JSON, since labels are of any type."""
    columns = {name: getattr(found, name).tolist() for name in _LABEL_ARRAYS}
    return as_json({"format": RUN_FORMAT, **columns}, None)


def _label_check(path: Path, fields: dict[str, Any]) -> LabelCheck:
    content = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(content).hexdigest() != fields["doubt"]:
        raise FormatError(f"{path} is not the one that this run wrote")
    columns = json.loads(content, object_hook=_number_or_object)
    kind, cells = fields["labels"], columns["suggested"]
    if kind != "sets" or fields["suggested"] != "object":
        suggested = np.array(cells, fields["suggested"])
    else:
        suggested = np.fromiter(map(_tuples, cells), object, len(cells))
    confused = tuple(Confusion(*pair) for pair in fields["confused"])
    doubtful, doubt = np.array(columns["doubtful"], np.int64), np.array(columns["doubt"], np.float64)
    return LabelCheck(doubtful, doubt, suggested, confused, kind, fields["summary"])


def _checksum(indices: Array) -> str:
    return hashlib.sha256(indices.astype("<i8").tobytes()).hexdigest()


def _content_checksum(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def record(
    config: Mapping[str, Any], inputs: Mapping[str, Any], result: Result | None, figures: Mapping[str, Any]
) -> bytes:
    versions = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "scipy")}
    if isinstance(result, Selection | Deduplication):
        result = dataclasses.replace(result, ids=None)
    if isinstance(result, Deduplication):
        checksums: dict[str, Any] = {name: _content_checksum(getattr(result, name)) for name in _DUPLICATE_ARRAYS}
        result = dataclasses.replace(result, **checksums)
    if isinstance(result, LabelCheck):  # "kind" names the result's type here.
        described = {
            "kind": "LabelCheck",
            "labels": result.kind,
            "confused": result.confused,
            "summary": result.summary,
        }
        described |= {
            "doubt": hashlib.sha256(label_check_file(result)).hexdigest(),
            "suggested": result.suggested.dtype.name,
        }
    else:
        described = _plain(result)
    if isinstance(result, Selection | Ranking):
        described["indices"] = _checksum(result.indices)
    if isinstance(result, Selection | Deduplication):
        del described["ids"]  # They are in ids.json.
    return as_json(
        {
            "format": RUN_FORMAT,
            "figures": figures,
            "config": config,
            "inputs": inputs,
            "versions": {"gist_select": gist_select.__version__, "python": platform.python_version(), **versions},
            "result": described,
        }
    )


def _number_or_object(item: dict[str, Any]) -> Any:
    return float(item["float"]) if list(item) == ["float"] else item


def read_record(folder: Path) -> dict[str, Any]:
    path = stored(folder, RECORD)
    try:
        content = json.loads(path.read_bytes(), object_hook=_number_or_object)
    except (FileNotFoundError, NotADirectoryError):
        raise FormatError(f"{folder} holds no finished run: it has no {RECORD}") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    check_format(content.get("format") if isinstance(content, dict) else None, RUN_FORMAT, path)
    return content


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        fields = {name: _tuples(item) for name, item in value.items() if name != "kind"}
        return _PARTS[value["kind"]](**fields)
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _ids(folder: Path, count: int) -> tuple[str, ...] | None:
    """Read the ids of a run's `count` rows, if its pool had any."""
    path = stored(folder, "ids.json")
    if not path.is_file():
        return None
    try:
        ids = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} is damaged: {error}") from None
    if not isinstance(ids, list) or len(ids) != count:
        raise FormatError(f"{path} is not the one that this run wrote")
    return tuple(map(str, ids))


def _deduplication(folder: Path, fields: dict[str, Any]) -> Deduplication:
    arrays = load_arrays(stored(folder, "duplicates.npz"), RUN_FORMAT)
    if any(_content_checksum(arrays[name]) != fields[name] for name in _DUPLICATE_ARRAYS if name in fields):
        raise FormatError(f"{folder / 'duplicates.npz'} is not the one that this run wrote")
    if "evidence" not in fields:  # Earlier releases compared embeddings only.
        distances = arrays["distances"]
        arrays |= {"evidence": np.where(distances, "near", "equal"), "overlaps": np.full(len(distances), np.nan)}
    return Deduplication(**{**fields, **arrays, "ids": _ids(folder, len(arrays["keep"]))})


def load_run(folder: PathLike) -> Any:
    """Read the result that the command line stored in a folder: a `Selection`, or what else that job returns.

    Args:
        folder: the run's `out`, or its run.json. It may be a URL.
    """
    if is_url(folder):
        with tempfile.TemporaryDirectory() as copy:
            download(str(folder).removesuffix(RECORD).rstrip("/"), Path(copy))
            try:
                return load_run(copy)
            except FormatError as error:
                raise FormatError(str(error).replace(copy, str(folder))) from None
    folder = Path(folder).parent if Path(folder).name == RECORD else Path(folder)
    described = read_record(folder).get("result")
    if described is None and stored(folder, EMBEDDINGS).exists():
        raise FormatError(f"{folder} holds embeddings: read them with gs.read_embeddings")
    if described is None:
        raise FormatError(f"{folder} holds the results of many topics or queries, not one: read its run.trec")
    try:
        kind, fields = (
            described["kind"],
            {name: _tuples(value) for name, value in described.items() if name != "kind"},
        )
        if kind == "BudgetCurve":
            return BudgetCurve(**fields)
        if kind == "LabelCheck":
            return _label_check(stored(folder, "label_check.json"), fields)
        if kind == "DiverseSets":
            return DiverseSets(**{**fields, "sets": tuple(map(frozenset, fields["sets"]))})
        if kind == "Deduplication":
            return _deduplication(folder, fields)
        indices = np.array(read_npy(stored(folder, "indices.npy"))["array"], np.int64)
        if _checksum(indices) != fields["indices"]:
            raise FormatError(f"{folder / 'indices.npy'} is not the one that this run wrote")
        if kind == "Ranking":
            return Ranking(**{**fields, "indices": indices, "cover_times": np.array(fields["cover_times"])})
        return Selection(**{**fields, "indices": indices, "ids": _ids(folder, len(indices))})
    except (KeyError, TypeError, AttributeError) as error:
        raise FormatError(f"{folder / RECORD} is damaged: {error!r}") from None
