"""`deduplicate` beside SemHash, on the same embeddings and threshold: time, peak memory and close pairs left.

The pool is synthetic: unit vectors with the mean and covariance of all-MiniLM-L6-v2 on Ohsumed, in topics of about
100 rows. A tenth of the rows are copies, some in large bursts, at similarities from 0.85 to 1. Each library runs in a
process of its own; "default" is gist_select without a threshold.
Results are kept, so name a library after --again to measure it anew.

    benchmark_deduplicate.py --rows 100000 1000000
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

SIMILARITY = 0.9  # SemHash's default.
TOPIC_ROWS, BLOCK = 100, 8192
ALL_PAIRS_ROWS = 100_000  # In larger pools, close pairs are counted within each topic only.


def with_gist_select(points: np.ndarray) -> np.ndarray:
    import gist_select as gs

    return gs.deduplicate(points, 1 - SIMILARITY, metric="cosine").keep


def with_default(points: np.ndarray) -> np.ndarray:
    import gist_select as gs

    return gs.deduplicate(points, metric="cosine").keep


def with_semhash(points: np.ndarray) -> np.ndarray:
    from semhash import SemHash

    index = SemHash.from_embeddings(points, [str(row) for row in range(len(points))], model=None)
    return np.array(index.self_deduplicate(SIMILARITY).selected).astype(np.int64)


LIBRARIES = {"gist_select": with_gist_select, "default": with_default, "semhash": with_semhash}


def write_pool(folder: Path, rows: int, real: np.ndarray) -> None:
    rng, mean = np.random.default_rng(0), real.mean(0)
    _, sizes, directions = np.linalg.svd(real - mean, full_matrices=False)
    basis = sizes[:, None] * directions / len(real) ** 0.5

    def draws(count: int) -> np.ndarray:
        return rng.standard_normal((count, len(basis)), np.float32) @ basis

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    centres, topics = draws(rows // TOPIC_ROWS), rng.integers(rows // TOPIC_ROWS, size=rows)
    points = np.empty((rows, len(mean)), np.float32)
    for start in range(0, rows, BLOCK):
        mine = topics[start : start + BLOCK]
        points[start : start + BLOCK] = unit(mean + 0.5**0.5 * (centres[mine] + draws(len(mine))))
    copies, others = np.split(rng.permutation(rows), [rows // 10])
    sources = np.repeat(others[: len(copies)], np.minimum(rng.zipf(2.0, len(copies)), 1000))[: len(copies)]
    slopes = np.tan(np.arccos(rng.uniform(0.85, 1, (len(copies), 1))))
    points[copies], topics[copies] = unit(points[sources] + slopes * unit(draws(len(copies)))), topics[sources]
    np.save(folder / "points.npy", points)
    np.save(folder / "topics.npy", topics)


def close_pairs(points: np.ndarray, keep: np.ndarray, topics: np.ndarray) -> int:
    """By NumPy alone. Pairs within float32's rounding of the threshold do not count."""
    keep = keep[np.argsort(topics[keep], kind="stable")]
    cuts = np.flatnonzero(np.diff(topics[keep])) + 1 if len(points) > ALL_PAIRS_ROWS else []
    count = 0
    for rows in np.split(keep, cuts):
        vectors = points[rows]
        for start in range(0, len(rows), 1024):
            later, earlier = np.nonzero(vectors[start : start + 1024] @ vectors[: start + 1024].T > SIMILARITY + 1e-5)
            count += int(np.sum(earlier < later + start))
    return count


def measure(library: str, folder: Path) -> None:
    points = np.load(folder / "points.npy")
    LIBRARIES[library](points[:2000])  # Imports and compiles.
    start, processor = time.perf_counter(), time.process_time()
    keep = LIBRARIES[library](points)
    figures = {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - processor}
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    figures |= {"peak MB": int(peak.split()[1]) * 1024 // 10**6, "kept": len(keep)}
    figures["close pairs left"] = close_pairs(points, keep, np.load(folder / "topics.npy"))
    (folder / f"{library}.json").write_text(json.dumps(figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    parser.add_argument("--again", nargs="+", choices=LIBRARIES, default=[])
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.libraries[0], options.measure)
    from _common import CACHE, header, public_data, row  # Here, so that SemHash's process does not hold PyTorch.

    header("rows", "library", "seconds", "CPU seconds", "peak MB", "kept", "close pairs left")
    for rows in options.rows:
        folder = CACHE / f"deduplicate-{rows}"
        if not (folder / "topics.npy").exists():
            folder.mkdir(parents=True, exist_ok=True)
            with np.load(public_data() / "subsets" / "ohsumed" / "embeddings.npz") as stored:
                write_pool(folder, rows, np.concatenate([stored["train"], stored["test"]], dtype=np.float32))
        for library in options.libraries:
            if library in options.again or not (folder / f"{library}.json").exists():
                subprocess.run([sys.executable, __file__, "--libraries", library, "--measure", folder], check=True)
            row([f"{rows:,}", library, *json.loads((folder / f"{library}.json").read_text()).values()])


if __name__ == "__main__":
    main()
