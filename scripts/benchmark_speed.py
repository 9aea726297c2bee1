"""Time each selector against its fastest peer on Fashion-MNIST embeddings. Needs the `bench` extra.

Every job runs in a process of its own, beside its peer. Name jobs to run only those.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import numpy as np
import torch
from _common import PeakMemory, fashion_embeddings, header, row, timed
from scipy.spatial.distance import pdist

import gist_select as gs
from gist_select._typing import Array


def compare(job: str, peer: str, theirs: float, ours: float, quality: str) -> None:
    row([job, peer, f"{theirs:.3g} s", f"{ours:.3g} s", f"{theirs / ours:.3g}", quality])


def gist_small(points: Array, scores: Array) -> None:
    import divsel

    points, scores = points[:20_000], scores[:20_000]

    def objective(picks: Array) -> float:
        return float(scores[picks].sum() + 1000 * pdist(points[picks].astype(float)).min())

    result, ours = timed(lambda: gs.gist(points, scores, 2000, lam=1000, eps=0.1), 7)
    picks, theirs = timed(
        lambda: divsel.gist_select(points, scores, k=2000, lam=1000, eps=0.1, metric="euclidean", diameter="approx")
    )
    quality = f"objective {objective(result.indices):.1f} against {objective(np.array(picks)):.1f}"
    compare("GIST, 20,000 rows, k = 2,000", "divsel", theirs, ours, quality)


def first_call(points: Array, scores: Array) -> None:
    gist = gs.gist
    seconds = timed(lambda: gist(points[:20_000], scores[:20_000], 2000, lam=1000, eps=0.1))[1]
    row(["the same, first call", "", "", f"{seconds:.3g} s", "", os.environ["FIRST_CALL"]])


def first_calls(points: Array, scores: Array) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for note in ("ever, with compilation", "of a later process, from the cache"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "FIRST_CALL": note}
            subprocess.run([sys.executable, __file__, "--here", "first_call"], env=environment, check=True)


def gist_large(points: Array, scores: Array) -> None:
    gs.gist(points[:500], scores[:500], 50)
    with PeakMemory() as memory:
        result, ours = timed(lambda: gs.gist(points, scores, 18_000, lam=1000, eps=0.1, exact_k=True), 3)
    rows, out = torch.from_numpy(points), torch.empty(1000, 18_000)
    product = timed(lambda: [torch.mm(part, rows[:18_000].T, out=out) for part in rows.split(1000)], 3)[1]
    quality = f"{ours / product:.2f} products, {memory.added_mb:.0f} MB, minimum distance {result.diversity:.3f}"
    compare("GIST, `exact_k`, 60,000 rows, k = 18,000", "one matrix product", product, ours, quality)
    for method in ("gist", "auto"):
        ours = timed(lambda method=method: gs.select(points, 0.3, scores=scores, method=method), 3)[1]
        compare(
            f"`select`, {method}, the same size", "one matrix product", product, ours, f"{ours / product:.2f} products"
        )


def farthest_first(points: Array, scores: Array) -> None:
    import fpsample

    result, ours = timed(lambda: gs.max_min(points, 2000, start=0), 5)
    peers: dict[str, Callable[[], Array]] = {
        "fps_sampling": lambda: fpsample.fps_sampling(points, 2000, start_idx=0),
        "bucket_fps_kdtree_sampling": lambda: fpsample.bucket_fps_kdtree_sampling(points, 2000, start_idx=0),
        "bucket_fps_kdline_sampling": lambda: fpsample.bucket_fps_kdline_sampling(points, 2000, 7, start_idx=0),
    }
    job = "farthest-first, 60,000 rows, k = 2,000"
    for name, peer in peers.items():
        try:
            picks, theirs = timed(peer)
        except (RuntimeError, ValueError, AssertionError):
            row([job, f"fpsample `{name}`", "", "", "", "refuses 128 dimensions"])
        else:
            quality = f"minimum distance {result.diversity:.6f} against {pdist(points[picks].astype(float)).min():.6f}"
            compare(job, f"fpsample `{name}`", theirs, ours, quality)


def max_sum(points: Array, scores: Array) -> None:
    import pyversity

    lam, unit = 0.001, points / np.linalg.norm(points.astype(float), axis=1, keepdims=True)

    def objective(picks: Array) -> str:
        return f"{scores[picks].sum() + lam * pdist(unit[picks], 'cosine').sum():.4f}"

    result, ours = timed(lambda: gs.max_sum(points, scores, 2000, lam=lam, metric="cosine"), 5)
    # Its rule is (1 - diversity) * score + diversity * distance, so this setting makes it ours.
    diversity = lam / (lam + 0.5)
    peer, theirs = timed(lambda: pyversity.diversify(points, scores, 2000, strategy="msd", diversity=diversity), 3)
    gains, plain = scores / 2, []
    for _ in range(2000):
        plain.append(int(gains.argmax()))
        gains = gains + lam * (1 - unit @ unit[plain[-1]])
        gains[plain[-1]] = -np.inf
    quality = f"objective {objective(result.indices)} against {objective(peer.indices)}"
    quality += f"; plain greedy {objective(np.array(plain))}"
    compare("max-sum greedy, cosine, 60,000 rows, k = 2,000", "pyversity MSD", theirs, ours, quality)


def facility_location(points: Array, scores: Array) -> None:
    import apricot

    points = points[:10_000]

    def ours(rows: Array, k: int, algorithm: str = "lazy_greedy") -> gs.Selection:
        # On unit vectors this orders sets as apricot's default, the squared Euclidean distance, does.
        return gs.gist(rows, gs.FacilityLocation(), k, eps=0.1, metric="cosine", algorithm=algorithm)

    def theirs(rows: Array, k: int) -> Array:
        return apricot.FacilityLocationSelection(k, optimizer="lazy").fit(rows).ranking

    ours(points[:2100], 100, "gist"), theirs(points[:500], 10)
    with PeakMemory() as our_memory:
        result, our_time = timed(lambda: ours(points, 1000), 3)
    sweep_time = timed(lambda: ours(points, 1000, "gist"), 3)[1]
    with PeakMemory() as their_memory:
        picks, their_time = timed(lambda: theirs(points, 1000))
    gaps = [2 - 2 * (points @ points[chosen].T).max(1) for chosen in (result.indices, picks)]
    largest = max(float(2 - 2 * (part @ points.T).min()) for part in np.array_split(points, 10))
    quality = (
        f"{(largest - gaps[0]).sum() / (largest - gaps[1]).sum():.5f} of its objective,"
        f" {our_memory.added_mb:.0f} MB against {their_memory.added_mb:.0f} MB"
    )
    compare("facility location, 10,000 rows, k = 1,000", "apricot lazy greedy", their_time, our_time, quality)
    compare(
        "GIST with that utility, eps = 0.1",
        "our greedy",
        our_time,
        sweep_time,
        f"{sweep_time / our_time:.2f} greedy runs",
    )


JOBS = [gist_small, first_calls, gist_large, farthest_first, max_sum, facility_location]

if __name__ == "__main__":
    data = fashion_embeddings()
    if sys.argv[1:2] == ["--here"]:
        {job.__name__: job for job in (*JOBS, first_call)}[sys.argv[2]](*data)
    else:
        header("job", "peer", "its time", "our time", "times as fast", "quality")
        for name in sys.argv[1:] or [job.__name__ for job in JOBS]:
            subprocess.run([sys.executable, __file__, "--here", name], check=True)
