"""Exact GIST and the approximate graph on the synthetic ImageNet-sized pool. Needs FAISS.

Writes the pools into FOLDER if they are not there (5.2 GB at full size); delete it afterwards.
"""

import argparse
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from _common import PeakMemory, header, row, timed
from make_pool import write_pool

import gist_select as gs
from gist_select._typing import Array
from gist_select.spaces import _kernels

DIMENSIONS = 2048
BURST_RADIUS = 0.1  # Rows of one burst lie 0.04 apart; others at least 0.3.


def pool(folder: Path, rows: int) -> tuple[Array, Array, Array]:
    folder = folder / str(rows)
    if not (folder / "labels.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(folder).free < 2.2 * rows * DIMENSIONS:
            raise SystemExit(f"{folder} has too little free space for {rows:,} rows")
        write_pool(folder, rows, DIMENSIONS, 1000, 0)
    return (
        np.load(folder / "embeddings.npy", mmap_mode="r"),
        np.load(folder / "scores.npy"),
        np.load(folder / "labels.npy"),
    )


def faiss_exact_seconds(embeddings: Array) -> float:
    """FAISS's exact 10-neighbour graph, extrapolated from 4,096 queries against up to 65,536 rows."""
    import faiss

    index = faiss.IndexFlatL2(DIMENSIONS)
    index.add(embeddings[:65_536].astype(np.float32))
    queries = embeddings[-4096:].astype(np.float32)
    index.search(queries[:256], 11)
    return timed(lambda: index.search(queries, 11))[1] * len(embeddings) ** 2 / (len(queries) * index.ntotal)


def peak_flops() -> float:
    left, right, out = torch.randn(4096, 2048), torch.randn(2048, 4096), torch.empty(4096, 4096)
    return 2 * 4096 * 4096 * 2048 / min(timed(lambda: torch.mm(left, right, out=out))[1] for _ in range(4))


class FlopCount:
    """Counts the products between pairs of rows: the projected filter and the full comparisons."""

    def __init__(self) -> None:
        self.total = 0
        for name, other in (("group_maxima", 1), ("closeness", 2), ("squared_distances", 2)):
            self._wrap(name, other)

    def _wrap(self, name: str, other: int) -> None:
        kernel = getattr(_kernels, name)

        def counted(*operands: torch.Tensor) -> torch.Tensor:
            self.total += 2 * operands[0].numel() * len(operands[other])
            return kernel(*operands)

        setattr(_kernels, name, counted)


def independent_minimum(embeddings: Array, labels: Array, picks: Array) -> float:
    """Without the library: float64 within each class, and across classes whatever projections leave in doubt."""
    picks = picks[np.argsort(labels[picks], kind="stable")]
    best, classes = np.inf, labels[picks]
    sample = embeddings[np.sort(picks[:: max(1, len(picks) // 8000)])].astype(np.float32)
    mean = sample.mean(0)
    basis = np.linalg.eigh((sample - mean).T @ (sample - mean))[1][:, -384:].copy()
    projected = []
    for members in np.split(picks, np.flatnonzero(np.diff(classes)) + 1):
        rows = embeddings[members].astype(np.float64) - mean
        norms = np.square(rows).sum(1)
        best = min(best, (norms[:, None] + norms - 2 * rows @ rows.T + 9 * np.eye(len(rows))).min())
        projected.append(rows.astype(np.float32) @ basis)
    wide = torch.from_numpy(np.vstack(projected))
    narrow = wide[:, -127:]
    halves = narrow.square().sum(1, keepdim=True) / 2
    left, right = torch.cat([narrow, torch.ones_like(halves)], 1), torch.cat([narrow, -halves], 1)
    for start in range(0, len(picks), 1024):
        down = slice(start, start + 1024)
        for other in range(start, len(picks), 1024):
            across = slice(other, other + 1024)
            nearest = (left[down] @ right[across].T).amax(1)
            suspects = start + torch.nonzero(nearest > halves[down, 0] - 0.501 * best)[:, 0].numpy()
            first, second = np.nonzero(torch.cdist(wide[suspects], wide[across]).numpy() < (1.002 * best) ** 0.5)
            first, second = suspects[first], other + second
            apart = classes[first] != classes[second]
            gaps = embeddings[picks[first[apart]]].astype(np.float64) - embeddings[picks[second[apart]]]
            best = np.square(gaps).sum(1).min(initial=best)
    return float(np.sqrt(best))


def burst_pairs(embeddings: Array, scores: Array, picks: Array) -> int:
    """Rows of one burst share a score, so they are neighbours in score order."""
    picks = picks[np.argsort(scores[picks], kind="stable")]
    tied = np.flatnonzero(np.diff(scores[picks]) == 0)
    gaps = embeddings[picks[tied]].astype(np.float32) - embeddings[picks[tied + 1]]
    return int((np.linalg.norm(gaps, axis=1) < BURST_RADIUS).sum())


def scans(options: argparse.Namespace) -> None:
    flops, peak = FlopCount(), peak_flops()
    print(f"Matrix-product peak: {peak / 1e9:.0f} GFLOP/s")
    header(
        "rows",
        "method",
        "k",
        "time",
        "FAISS graph",
        "times as fast",
        "anonymous memory",
        "of peak",
        "minimum distance",
        "checked",
        "burst pairs",
    )
    for rows in options.rows:
        embeddings, scores, labels = pool(options.folder, rows)
        gs.select(embeddings[:3000], 0.3, scores=scores[:3000], method="gist")
        theirs = faiss_exact_seconds(embeddings)
        for job in options.jobs:
            method, share = job.split(":")[:2]
            settings = {"method": method, "partition": "clusters" if job.endswith(":clusters") else None}
            flops.total = 0
            with PeakMemory() as memory:
                result, ours = timed(lambda: gs.select(embeddings, float(share), scores=scores, **settings))  # noqa: B023
            print(f"{job} on {rows:,} rows took {ours:.1f} s", file=sys.stderr, flush=True)
            busy = f"{flops.total / ours / peak:.0%}" if result.route == "exact" else ""
            checked = f"{independent_minimum(embeddings, labels, result.indices):.8f}" if job in options.check else ""
            name = method + (", partitioned" if settings["partition"] else "")
            distance = f"{result.diversity:.8f}" if result.diversity_exact and method != "max_sum" else ""
            bursts = burst_pairs(embeddings, scores, result.indices)
            row(
                [
                    f"{rows:,}",
                    name,
                    f"{float(share):.0%}",
                    f"{ours:.1f} s",
                    f"{theirs:,.0f} s",
                    f"{theirs / ours:.0f}",
                    f"{memory.peak / 1e9:.2f} GB",
                    busy,
                    distance,
                    checked,
                    bursts,
                ]
            )


def graph(options: argparse.Namespace) -> None:
    import faiss

    embeddings = pool(options.folder, 128_000)[0]
    theirs = faiss_exact_seconds(embeddings)
    result, ours = timed(lambda: gs.knn_graph(embeddings, 10, backend="approximate"))
    probes = np.random.default_rng(1).choice(len(embeddings), 2000, replace=False)
    truth = faiss.knn(embeddings[probes].astype(np.float32), embeddings.astype(np.float32), 11)[1]
    recall = np.mean([np.isin(result.indices[probe], true).mean() for probe, true in zip(probes, truth, strict=True)])
    header("rows", "exact index", "approximate graph", "times as fast", "reported recall", "recall on 2,000 other rows")
    row(
        ["128,000", f"{theirs:.0f} s", f"{ours:.1f} s", f"{theirs / ours:.0f}", f"{result.recall:.3f}", f"{recall:.3f}"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, nargs="*", default=[12_800, 128_000, 1_281_167])
    parser.add_argument(
        "--jobs", nargs="*", default=["gist:0.3", "gist:0.7"], help="method:share, or method:share:clusters"
    )
    parser.add_argument("--check", nargs="*", default=["gist:0.3"], help="jobs whose minimum distance is recomputed")
    parser.add_argument("--graph", action="store_true", help="time the approximate graph instead")
    arguments = parser.parse_args()
    (graph if arguments.graph else scans)(arguments)
