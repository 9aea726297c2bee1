"""Plant copies in real embeddings, and count what `deduplicate`'s default threshold misses and drops wrongly.

Usage: python scripts/benchmark_copy_threshold.py [--pools banking77 ohsumed ...] [--metric cosine]
"""

import argparse

import numpy as np
from _common import header, public_data, row

import gist_select as gs
from gist_select._typing import Array

POOLS = {  # The rule was designed on the first three.
    "banking77": ("banking77/embeddings.npz", "train"),
    "ohsumed": ("ohsumed/embeddings.npz", "train"),
    "cifar100": ("cifar100/embeddings.npz", "train"),
    "banking77-test": ("banking77/embeddings.npz", "test"),
    "ohsumed-test": ("ohsumed/embeddings.npz", "test"),
    "cifar100-resnet50": ("cifar100/resnet50.npz", "train"),
}
KINDS = ("exact", "rounded", 0.01, 0.05, 0.2)  # A number is noise, as a share of the typical distance to a neighbour.
ROWS = 5000


def originals(name: str) -> Array:
    """Without the exact copies that the pool has of its own."""
    path, key = POOLS[name]
    with np.load(public_data() / "subsets" / path) as stored:
        rows = stored[key if key in stored else stored.files[0]].astype(np.float32)
    return np.random.default_rng(0).permutation(np.unique(rows, axis=0))[:ROWS]


def copies_of(points: Array, count: int, kind: str | float, rng: np.random.Generator) -> Array:
    copies = points[rng.integers(len(points), size=count)]
    if kind == "exact":
        return copies
    if kind == "rounded":  # To 8 bits.
        step = np.abs(copies).max(1, keepdims=True) / 127
        return np.round(copies / step) * step
    spacing = np.median([np.linalg.norm(points[20:] - point, axis=1).min() for point in points[:20]])
    return copies + float(kind) * spacing / points.shape[1] ** 0.5 * rng.standard_normal(copies.shape, np.float32)


def mistakes(points: Array, copies: Array, metric: str) -> str:
    keep = gs.deduplicate(np.concatenate([points, copies]), metric=metric).keep
    return f"{np.sum(keep >= len(points))} / {len(points) - np.sum(keep < len(points))}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", nargs="+", choices=POOLS, default=list(POOLS))
    parser.add_argument("--metric", choices=("euclidean", "cosine"), default="euclidean")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    print("Each cell: copies left / originals dropped.")
    header("pool", "originals", "copies", *map(str, KINDS))
    for name in options.pools:
        pool = originals(name)
        row([name, len(pool), 0, mistakes(pool, pool[:0], options.metric), *[""] * (len(KINDS) - 1)])
        for points, count in ((pool, 10), (pool, 500), (pool[:500], 4500)):
            cells = [mistakes(points, copies_of(points, count, kind, rng), options.metric) for kind in KINDS]
            row([name, len(points), count, *cells])


if __name__ == "__main__":
    main()
