"""Time the selectors on large pools, one row of the table at a time. Needs FAISS.

A row is POOL:METHOD:SHARE, or POOL:METHOD:SHARE:PARTITION. A pool is a number of synthetic rows, "wide" and
such a number, "cifar100" or "banking77"; the last two need GIST_SELECT_DATA. Name rows, or the groups
"medium", "real" and "full".

Each row runs in a process of its own and is kept in FOLDER/results, so a later call runs only what is
missing. The table of all kept rows is printed at the end. Synthetic pools are written into FOLDER too
(5.2 GB at full size); delete it afterwards.
"""

import argparse
import importlib.util
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import PeakMemory, header, public_data, row, timed
from make_pool import write_pool

import gist_select as gs
from gist_select._typing import Array

DIMENSIONS = 2048
BURST_RADIUS = 0.1  # Rows of one burst lie 0.04 apart; others at least 0.3.
LONGEST_CHECK = 500_000  # Picks. The check without the library grows with their square.
PEERS = {
    "gist": "divsel",
    "max_min": "fpsample",
    "mmr": "pyversity",
    "max_sum": "pyversity",
    "facility_location": "apricot",
}
REAL_POOLS = {"cifar100": "cifar100/resnet50.npz", "banking77": "banking77/embeddings.npz"}
SELECTORS = ("auto", "gist", "max_min", "mmr", "max_sum", "facility_location", "sparse_facility_location")
GROUPS = {
    "medium": [*(f"128000:{method}:0.3" for method in ("gist", "auto", "max_min", "mmr")), "wide256000:gist:0.3"],
    "real": [f"{name}:{method}:0.3" for name in REAL_POOLS for method in SELECTORS],
    "full": [
        *(f"1281167:{method}:0.3" for method in ("gist", "auto", "facility_location", "max_min")),
        "1281167:gist:0.7",
        "1281167:max_sum:0.3:random",
        "1281167:max_min:0.3:clusters",
    ],
}


def pool(folder: Path, name: str) -> tuple[Array, Array, Array]:
    """Embeddings, scores, and classes, which also speed up the check. Real pools get random scores and one class."""
    if name in REAL_POOLS:
        with np.load(public_data() / "subsets" / REAL_POOLS[name]) as stored:
            embeddings = stored["train"]
        return embeddings, np.random.default_rng(0).beta(0.6, 1.2, len(embeddings)), np.zeros(len(embeddings))
    folder, rows = folder / name, int(name.removeprefix("wide"))
    if not (folder / "labels.npy").exists():
        folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(folder).free < 2.2 * rows * DIMENSIONS:
            raise SystemExit(f"{folder} has too little free space for {rows:,} rows")
        write_pool(folder, rows, DIMENSIONS, 1000, 0, name.startswith("wide"))
    return (
        np.load(folder / "embeddings.npy", mmap_mode="r"),
        np.load(folder / "scores.npy"),
        np.load(folder / "labels.npy"),
    )


def faiss_exact_seconds(embeddings: Array) -> float:
    """FAISS's exact 10-neighbour graph, extrapolated from 4,096 queries against up to 65,536 rows."""
    import faiss

    index = faiss.IndexFlatL2(embeddings.shape[1])
    index.add(embeddings[:65_536].astype(np.float32))
    queries = embeddings[-4096:].astype(np.float32)
    index.search(queries[:256], 11)
    return timed(lambda: index.search(queries, 11))[1] * len(embeddings) ** 2 / (len(queries) * index.ntotal)


def product_seconds(embeddings: Array, k: int) -> float:
    """One plain float32 product of rows x dimensions x k, extrapolated from the best of four tiles."""
    tile = torch.from_numpy(embeddings[:4096].astype(np.float32))
    other, out = tile.clone(), torch.empty(len(tile), len(tile))
    return min(timed(lambda: torch.mm(tile, other.T, out=out))[1] for _ in range(4)) * len(embeddings) * k / out.numel()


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
        squared = norms[:, None] + norms - 2 * rows @ rows.T
        np.fill_diagonal(squared, np.inf)
        best = min(best, max(squared.min(), 0))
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


def facility_objective(embeddings: Array, scores: Array, picks: Array) -> float:
    """Without the library: each row's weight times its similarity to the nearest pick."""
    points = torch.from_numpy(embeddings.astype(np.float32))
    diameter = max(float(torch.cdist(part, points).max()) for part in points.split(1024))
    nearest = torch.cat([torch.cdist(part, points[picks]).amin(1) for part in points.split(1024)]).numpy()
    return float(((scores - scores.min()) / np.ptp(scores) + 0.1) @ (1 - nearest / diameter))


def measure(folder: Path, job: str) -> dict[str, Any]:
    name, method, share, *partition = job.split(":")
    embeddings, scores, labels = pool(folder, name)
    settings = {"method": method, "partition": partition[0] if partition else None}
    gs.select(embeddings[:3000], 0.3, scores=scores[:3000], labels=labels[:3000], **settings)  # Compiles the loops.
    embeddings[:, ::512].max()  # Into the page cache, so that the disk is not timed.
    with PeakMemory() as memory:
        result, seconds = timed(lambda: gs.select(embeddings, float(share), scores=scores, labels=labels, **settings))
    picks = result.indices
    found = {"seconds": seconds, "memory": memory.peak, "route": result.route, "threads": torch.get_num_threads()}
    found["product"], found["faiss"] = product_seconds(embeddings, len(picks)), faiss_exact_seconds(embeddings)
    if result.diversity_exact and method != "max_sum":
        found["minimum"] = result.diversity
        if len(picks) <= LONGEST_CHECK and not name.startswith("wide"):  # Its projections rule out too little.
            found["checked"] = independent_minimum(embeddings, labels, picks)
    if name not in REAL_POOLS:
        found["bursts"] = burst_pairs(embeddings, scores, picks)
    elif "facility" in method:
        found["objective"] = facility_objective(embeddings, scores, picks)
    return found


def measure_peer(folder: Path, job: str) -> dict[str, Any]:
    """The same job by another library. Those of pyversity use the cosine, which costs them the same."""
    name, method, share = job.split(":")
    embeddings, scores, _ = pool(folder, name)
    points, k = embeddings.astype(np.float32), round(float(share) * len(embeddings))
    library = importlib.import_module(PEERS[method])
    calls = {
        "gist": lambda: library.gist_select(
            points, scores, k=k, lam=k, eps=0.05, metric="euclidean", diameter="approx"
        ),
        "max_min": lambda: library.fps_sampling(points, k, start_idx=0),
        "mmr": lambda: library.diversify(points, scores, k, strategy="mmr", diversity=0.5),
        "max_sum": lambda: library.diversify(points, scores, k, strategy="msd", diversity=0.5),
        "facility_location": lambda: library.FacilityLocationSelection(k, optimizer="lazy").fit(points),
    }
    return {"peer": f"{PEERS[method]}: {timed(calls[method])[1]:.1f} s"}


def run_missing(options: argparse.Namespace) -> None:
    results = options.folder / "results"
    results.mkdir(parents=True, exist_ok=True)
    for job in (job for name in options.rows for job in GROUPS.get(name, [name])):
        name, method, _, *partition = job.split(":")
        command, path = [sys.executable, __file__, str(options.folder), job], results / job.replace(":", "_")
        if options.again or not Path(f"{path}.json").exists():
            pool(options.folder, name)  # Written here, so that it does not count toward the row's memory.
            found = json.loads(subprocess.run([*command, "--here"], stdout=subprocess.PIPE, check=True).stdout)
            Path(f"{path}.json").write_text(json.dumps({"job": job, **found}))
            print(f"{job} took {found['seconds']:.1f} s", file=sys.stderr, flush=True)
        found = json.loads(Path(f"{path}.json").read_text())
        if options.peers and name in REAL_POOLS and method in PEERS and not partition and "peer" not in found:
            if importlib.util.find_spec(PEERS[method]) is None:
                raise SystemExit(f"--peers needs {PEERS[method]}: install the extra `bench`")
            try:
                done = subprocess.run(
                    [*command, "--here", "--peers", "1"], stdout=subprocess.PIPE, timeout=options.peers
                )
                found |= {"peer": f"{PEERS[method]}: fails"} if done.returncode else json.loads(done.stdout)
            except subprocess.TimeoutExpired:
                found["peer"] = f"{PEERS[method]}: over {options.peers} s"
            Path(f"{path}.json").write_text(json.dumps(found))


def print_table(folder: Path) -> None:
    columns: dict[str, Callable[[dict[str, Any]], str]] = {
        "row": lambda found: found["job"],
        "route": lambda found: found["route"],
        "threads": lambda found: found["threads"],
        "time": lambda found: f"{found['seconds']:.1f} s",
        "in products": lambda found: f"{found['seconds'] / found['product']:.3f}",
        "times as fast as FAISS's graph": lambda found: f"{found['faiss'] / found['seconds']:.3g}",
        "anonymous memory": lambda found: f"{found['memory'] / 1e9:.2f} GB",
        "minimum distance": lambda found: f"{found['minimum']:.8f}" if "minimum" in found else "",
        "recomputed": lambda found: f"{found['checked']:.8f}" if "checked" in found else "",
        "burst pairs": lambda found: found.get("bursts", ""),
        "facility objective": lambda found: f"{found['objective']:.2f}" if "objective" in found else "",
        "peer": lambda found: found.get("peer", ""),
    }
    header(*columns)
    for path in sorted((folder / "results").glob("*.json")):
        found = json.loads(path.read_text())
        row(cell(found) for cell in columns.values())


def graph(options: argparse.Namespace) -> None:
    import faiss

    embeddings = pool(options.folder, "128000")[0]
    theirs = faiss_exact_seconds(embeddings)
    result, ours = timed(lambda: gs.knn_graph(embeddings, 10, backend="approximate"))
    probes = np.random.default_rng(1).choice(len(embeddings), 2000, replace=False)
    truth = faiss.knn(embeddings[probes].astype(np.float32), embeddings.astype(np.float32), 11)[1]
    recall = np.mean([np.isin(result.indices[probe], true).mean() for probe, true in zip(probes, truth, strict=True)])
    header("rows", "exact index", "approximate graph", "times as fast", "reported recall", "recall on 2,000 other rows")
    row(
        ["128,000", f"{theirs:.0f} s", f"{ours:.1f} s", f"{theirs / ours:.0f}", f"{result.recall:.3f}", f"{recall:.3f}"]
    )


def waits(options: argparse.Namespace) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from pretend_gpu import PretendCard

    header("rows", "method", "memory", "waits", "uploads, in pools", "peak on the card")
    for name, method, memory in (
        ("32000", "gist", "300MB"),
        ("32000", "max_min", "300MB"),
        ("128000", "gist", None),
        ("128000", "auto", None),
    ):
        embeddings, scores, labels = pool(options.folder, name)
        with PretendCard() as card:
            gs.select(embeddings, 0.3, scores=scores, labels=labels, method=method, memory=memory, device="cuda")
        uploads = f"{card.uploaded / embeddings.nbytes:.2f}"
        row([name, method, memory or "not given", card.crossings, uploads, f"{card.peak / 1e6:.0f} MB"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", help="without any, only the table is printed")
    parser.add_argument("--again", action="store_true", help="measure the named rows even if they are kept")
    parser.add_argument("--peers", type=int, metavar="SECONDS", help="on real pools, give another library so long")
    parser.add_argument("--graph", action="store_true", help="time the approximate graph instead")
    parser.add_argument("--waits", action="store_true", help="count waits and uploads on a pretend GPU instead")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args()
    if arguments.graph:
        graph(arguments)
    elif arguments.waits:
        waits(arguments)
    elif arguments.here:
        print(json.dumps((measure_peer if arguments.peers else measure)(arguments.folder, arguments.rows[0])))
    else:
        run_missing(arguments)
        print_table(arguments.folder)
