"""What the benchmarks share: Fashion-MNIST embeddings, timing and memory readings."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

import gist_select as gs
from gist_select._typing import Array
from gist_select.embedding.images._images import FASHION_MNIST, TensorImages, fashion_mnist
from gist_select.embedding.images._networks import embed_batch
from gist_select.embedding.images._trainer import Recipe, train

CACHE = Path(os.environ.get("GIST_SELECT_CACHE", Path.home() / ".cache" / "gist_select")) / "benchmarks"
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")

Result = TypeVar("Result")


def public_data() -> Path:
    if "GIST_SELECT_DATA" not in os.environ:
        raise SystemExit("Set GIST_SELECT_DATA to the folder of public instances (see docs/benchmarks.md).")
    return Path(os.environ["GIST_SELECT_DATA"])


def seed_view(pool: TensorImages, seed: int, name: str) -> tuple[Array, Array]:
    """Unit embeddings and margins from a small CNN trained on a random tenth of the pool."""
    path = CACHE / f"{name}-{seed}.npz"
    if not path.exists():
        tenth = np.random.default_rng([seed, 1]).permutation(len(pool))[: len(pool) // 10]
        network = train(pool, tenth, Recipe(), seed, DEVICE)
        with torch.no_grad():
            batches = [embed_batch(network, images.to(DEVICE)) for images in pool.images.split(500)]
        embeddings, logits = (torch.cat(part).cpu() for part in zip(*batches, strict=True))
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, embeddings=torch.nn.functional.normalize(embeddings), margins=gs.margin(logits))
    with np.load(path) as stored:
        return stored["embeddings"], stored["margins"].astype(np.float64)


def fashion_embeddings() -> tuple[Array, Array]:
    return seed_view(fashion_mnist(FASHION_MNIST, "train"), 0, "fashion")


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        time.sleep(0.2)  # Lets the threads of the last library stop spinning.
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def anonymous_memory() -> int:
    """Bytes that no file backs, so memmaps do not count. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("RssAnon")).split()[1])


class PeakMemory:
    """Samples anonymous memory while its block runs."""

    def __enter__(self) -> "PeakMemory":
        self.start = self.peak = anonymous_memory()
        self._done = threading.Event()
        self._watcher = threading.Thread(target=self._watch)
        self._watcher.start()
        return self

    def _watch(self) -> None:
        while not self._done.wait(0.02):
            self.peak = max(self.peak, anonymous_memory())

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._watcher.join()

    @property
    def added_mb(self) -> float:
        return (self.peak - self.start) / 1e6


def row(cells: Iterable[Any]) -> None:
    """Print one line of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*names: str) -> None:
    print()
    row(names)
    print("|" + "---|" * len(names))
