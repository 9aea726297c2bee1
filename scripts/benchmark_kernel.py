"""Time the searches on real embeddings, beside another checkout and FAISS, and compare their results.

    git worktree add /tmp/before COMMIT && benchmark_kernel.py /tmp/before
    benchmark_kernel.py /tmp/before --pools big.npy --jobs gist --repeats 1

Each time is the median within a process of its own. The AVX2 column hides this processor's VNNI from our kernel.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np

TEXTS = ("noisy_ag_news", "trec_rules", "atis", "semeval18", "emobank", "goemotions")
POOLS = ("resnet50", "resnet18", "minilm")
JOBS = ("gist", "max_min", "deduplicate", "mmr", "auto", "graph")


def stored(name: str) -> Path:
    """A file of embeddings. Other names than those of POOLS are files already."""
    from _common import CACHE, public_data
    from _real import real_pool

    path, subsets = CACHE / f"{name}.npy" if name in POOLS else Path(name), public_data() / "subsets"
    CACHE.mkdir(parents=True, exist_ok=True)
    if name == "minilm" and not path.exists():
        given = (np.load(subsets / pool / "embeddings.npz")["train"] for pool in ("banking77", "ohsumed"))
        np.save(path, np.vstack([*(real_pool(pool).embeddings for pool in TEXTS), *given], dtype=np.float32))
    elif name in POOLS and not path.exists():
        np.save(
            path, np.load(subsets / "cifar100" / ("resnet50.npz" if name == "resnet50" else "embeddings.npz"))["train"]
        )
    return path


def measure(path: Path, jobs: list[str], repeats: int) -> dict[str, tuple[float, int]]:
    import gist_select as gs

    points = np.load(path, mmap_mode="r")
    beside = path.with_name("scores.npy")
    scores = np.load(beside) if beside.exists() else np.random.default_rng(0).random(len(points))

    def result(job: str, rows: int) -> np.ndarray:
        if job == "graph":
            return gs.knn_graph(points[:rows], 10, backend="exact").indices
        if job == "deduplicate":
            return gs.deduplicate(points[:rows]).keep
        return gs.select(points[:rows], 0.3, scores=scores[:rows], method=job).indices

    found = {}
    points[:, ::512].max()  # Into the page cache.
    for job in jobs:
        result(job, 4000)
        seconds = []
        for _ in range(repeats):
            start, rows = time.perf_counter(), result(job, len(points))
            seconds.append(time.perf_counter() - start)
        found[job] = float(np.median(seconds)), zlib.crc32(rows.tobytes())
    return found


def faiss_seconds(path: Path) -> float:
    """Its flat index alone, extrapolated from 8,192 queries."""
    import faiss

    points = np.load(path).astype(np.float32)
    index = faiss.IndexFlatL2(points.shape[1])
    index.add(points)
    start = time.perf_counter()
    index.search(points[:8192], 11)
    return (time.perf_counter() - start) * len(points) / min(8192, len(points))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("before", type=Path, help="the checkout to compare with")
    parser.add_argument("--pools", nargs="+", default=POOLS)
    parser.add_argument("--jobs", nargs="+", default=JOBS, choices=JOBS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-avx2", action="store_true", help="leave out that column")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return print(json.dumps(measure(options.measure, options.jobs, options.repeats)))
    import llvmlite.binding
    from _common import header, row

    def measured(path: Path, jobs: list[str], **environment: str) -> dict[str, list]:
        command = [sys.executable, __file__, ".", "--measure", path, "--repeats", str(options.repeats), "--jobs", *jobs]
        return json.loads(subprocess.check_output(command, env=os.environ | environment)) if jobs else {}

    features = llvmlite.binding.get_host_cpu_features().flatten()
    hidden = features.replace("+avx512vnni", "-avx512vnni").replace("+avxvnni,", "-avxvnni,")
    header("pool", "job", "before, or FAISS", "now", "times as fast", "with AVX2", "same result")
    for name in options.pools:
        path = stored(name)
        before = measured(path, [job for job in options.jobs if job != "graph"], PYTHONPATH=str(options.before))
        now = measured(path, options.jobs)
        narrow = {} if options.no_avx2 else measured(path, options.jobs, NUMBA_CPU_FEATURES=hidden)
        for job in options.jobs:
            theirs = before[job][0] if job in before else faiss_seconds(path)
            same = len({runs[job][1] for runs in (before, now, narrow) if job in runs}) == 1
            ratios = (f"{theirs / runs[job][0]:.1f}" if runs else "" for runs in (now, narrow))
            row([name, job, f"{theirs:.2f} s", f"{now[job][0]:.2f} s", *ratios, "yes" if same else "no"])


if __name__ == "__main__":
    main()
