"""The file that `job=embed` writes, and how later jobs take it in place of the model."""

import json
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from gist_select._atomic import check_format
from gist_select._progress import log
from gist_select.data._location import exists, file_at
from gist_select.jobs._job import Config
from gist_select.jobs.pool._pool import Pool
from gist_select.jobs.runs._folder import EMBEDDINGS
from gist_select.spaces._source import spans

EMBEDDINGS_FORMAT = 1
_NOTE, _GROUP_VALUES = b"gist_select", 2**21


def write_embeddings(pool: Pool, stream: BinaryIO) -> None:
    """Write a Parquet file of each row's number, id, label, embedding and logits, as far as the pool has them."""
    import pyarrow.parquet

    texts = {name: cells for name, cells in (("id", pool.ids), ("label", pool.labels)) if cells is not None}
    vectors = {
        name: rows for name, rows in (("embedding", pool.embeddings), ("logits", pool.logits)) if rows is not None
    }
    kinds = {"index": pa.int64(), **dict.fromkeys(texts, pa.string())}
    kinds |= {name: pa.list_(pa.float32(), rows.shape[1]) for name, rows in vectors.items()}
    note = {"format": EMBEDDINGS_FORMAT, "logits_kind": pool.logits_kind, "skipped": pool.size - len(pool)}
    schema = pa.schema(kinds, {_NOTE: json.dumps(note)})
    with pyarrow.parquet.ParquetWriter(stream, schema, use_dictionary=["label"], compression="none") as writer:
        for span in spans(len(pool), _GROUP_VALUES // sum(rows.shape[1] for rows in vectors.values())):
            columns = [pool.rows[span], *([_text(cell) for cell in cells[span]] for cells in texts.values())]
            for rows in vectors.values():
                columns.append(pa.FixedSizeListArray.from_arrays(np.ravel(rows[span]), rows.shape[1]))
            writer.write_table(pa.table(columns, schema=schema))


def _text(cell: str | None) -> str | None:
    return cell and cell.encode(errors="backslashreplace").decode() or None


def embeddings_of_run(location: Any) -> tuple[str, pa.Schema] | None:
    """Find the file and its columns, if the location is one that `job=embed` wrote, or the folder of that run."""
    import pyarrow.parquet

    if not isinstance(location, str):
        return None
    path = location if location.endswith(".parquet") else f"{location.rstrip('/')}/{EMBEDDINGS}"
    if not exists(path) or file_at(path).is_dir():
        return None
    try:
        with file_at(path).open("rb") as stream:
            schema = pyarrow.parquet.read_schema(stream)
    except (pa.ArrowException, OSError):  # The reader of embeddings says what is wrong.
        return None
    return (path, schema) if _NOTE in (schema.metadata or {}) else None


def with_outputs_of_run(data: Config) -> Config:
    """Let such a file give the logits and labels too, unless others are named, so that the picks are the same."""
    if (found := embeddings_of_run(data["embeddings"])) is None:
        return data
    path, schema = found
    note, changes = json.loads(schema.metadata[_NOTE]), {"embeddings": path}
    check_format(note.get("format"), EMBEDDINGS_FORMAT, path)
    if note.get("skipped"):
        message = (
            "%s lacks %d unreadable rows of its source. Picks count its own rows; its column index has the source's"
        )
        log.warning(message, path, note["skipped"])
    if "logits" in schema.names and data["scores"] is None and data["logits"] is None:
        changes["logits"] = path
        changes["logits_kind"] = note["logits_kind"] if data["logits_kind"] == "auto" else data["logits_kind"]
    if "label" in schema.names and all(data[key] is None for key in ("labels", "labels_key", "texts", "images")):
        changes["labels"] = path
    return {**data, **changes}
