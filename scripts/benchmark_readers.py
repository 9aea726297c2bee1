"""Show that each reader's processor time and memory grow linearly: a usual size beside ten times that."""

import json
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import torch
from _common import PeakMemory, header, row
from safetensors.numpy import save_file

import gist_select as gs
from gist_select._typing import Array
from gist_select.data._data import read_field
from gist_select.data._layout import line_up
from gist_select.data._table import ReadOptions


def lines(path: Path, texts: Iterable[str], head: str = "") -> None:
    path.write_text(head + "\n".join(texts) + "\n")


def square(values: Array) -> Array:
    side = int(values.size**0.5)
    return (values.ravel()[: side**2].reshape(side, side) * 1000).astype(int)


def pairs(values: Array) -> Iterable[tuple[int, int, int]]:
    matrix = square(values)
    return ((i, j, matrix[i, j]) for i in range(len(matrix)) for j in range(i))


def shuffled_pair(path: Path, values: Array) -> None:
    """Embeddings, and scores in another order, that share a column with no telling name."""
    points = values.reshape(-1, 8)
    names = np.random.default_rng(0).permutation(len(points)) * 3
    pq.write_table(pa.table({"sku": names, "x": list(points)}), path)
    pq.write_table(pa.table({"sku": names[::-1], "score": points[:, 0]}), path.with_name("scores.parquet"))


def read_joined(path: Path) -> object:
    scores = read_field(path.with_name("scores.parquet"), "scores", ReadOptions())
    return line_up(read_field(path, "embeddings", ReadOptions()), [scores], "auto")


TSPLIB = "DIMENSION: {}\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: FULL_MATRIX\nEDGE_WEIGHT_SECTION\n"
WRITERS: dict[str, Callable[[Path, Array], object]] = {
    "embeddings.npy": np.save,
    "embeddings.npz": lambda path, x: np.savez(path, x=x),
    "embeddings.pt": lambda path, x: torch.save(torch.from_numpy(x), path),
    "embeddings.safetensors": lambda path, x: save_file({"x": x}, path),
    "embeddings.parquet": lambda path, x: pq.write_table(pa.table({"x": list(x)}), path),
    "embeddings.arrow": lambda path, x: pyarrow.feather.write_feather(pa.table({"x": list(x)}), path),
    "joined.parquet": shuffled_pair,
    "embeddings.json": lambda path, x: path.write_text(json.dumps(x.round(6).tolist())),
    "embeddings.csv": lambda path, x: np.savetxt(path, x, "%.6f", ","),
    "embeddings.jsonl": lambda path, x: lines(path, (json.dumps({"x": some}) for some in x.round(6).tolist())),
    "edge_list.txt": lambda path, x: lines(path, ("{} {} {}".format(*pair) for pair in pairs(x))),
    "mdplib.txt": lambda path, x: lines(path, ("{} {} {}".format(*pair) for pair in pairs(x)), f"{len(square(x))} 2\n"),
    "tsplib.tsp": lambda path, x: lines(
        path, (" ".join(map(str, some)) for some in square(x)), TSPLIB.format(len(square(x)))
    ),
    "trec_judgments.txt": lambda path, x: lines(path, (f"{i} {d % 5} doc{j} {d % 2}" for i, j, d in pairs(x))),
    "letor.txt": lambda path, x: lines(
        path,
        (f"1 qid:{n // 50} " + " ".join(f"{f}:{v:.6f}" for f, v in enumerate(some, 1)) for n, some in enumerate(x)),
    ),
}


def measured(path: Path, warm_up: Path) -> tuple[float, float]:
    reader = read_joined if path.stem == "joined" else getattr(gs, f"read_{path.stem}")
    reader(warm_up)
    with PeakMemory() as memory:
        start = time.process_time()
        result = reader(path)
        seconds = time.process_time() - start
        time.sleep(0.1)  # Holds the result while the memory is sampled once more.
    del result
    return seconds, memory.added_mb


if __name__ == "__main__":
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["_common", "gist_select.data._data"])
    header("reader", "320,000 numbers", "3,200,000 numbers", "growth in time")
    with tempfile.TemporaryDirectory() as scratch, context.Pool(1, maxtasksperchild=1) as pool:
        for name, write in WRITERS.items():
            paths = [Path(scratch, str(rows), name) for rows in (10, 5000, 50_000)]
            for path in paths:
                path.parent.mkdir(exist_ok=True)
                write(path, np.random.default_rng(0).random((int(path.parent.name), 64)))
            usual, large = (pool.apply(measured, (path, paths[0])) for path in paths[1:])
            row(
                [
                    name,
                    *(f"{seconds:.3f} s, {memory:.0f} MB" for seconds, memory in (usual, large)),
                    f"{large[0] / usual[0]:.1f}",
                ]
            )
