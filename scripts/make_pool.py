"""Write a synthetic pool shaped like a classifier's view of ImageNet.

The pool is the fixed workload of the scale benchmarks: float16 unit embeddings with
1,000 classes, a slowly decaying spectrum, classes of unequal tightness, and bursts of
near-duplicates (about 2% of the rows, up to 300 rows a burst, sharing one score).
It says nothing about accuracy. Rows are shuffled, so file order gives no locality.

    make_pool.py DIR                  1,281,167 x 2,048 (5.2 GB)
    make_pool.py DIR --rows 128000    a tenth of that
    make_pool.py DIR --wide           a flatter spectrum and classes that overlap, which is harder to filter
"""

import argparse
from pathlib import Path

import numpy as np

BLOCK = 8192


def burst_sources(rows: int, rng: np.random.Generator) -> np.ndarray:
    """For each row, the row that it nearly copies (itself, for most)."""
    source = np.arange(rows)
    members = rng.permutation(rows)[: rows // 50]
    start = 0
    while start < len(members):
        burst = members[start : start + min(300, 1 + int(rng.zipf(1.6)))]
        source[burst] = burst[0]
        start += len(burst)
    return source


def write_pool(folder: Path, rows: int, dim: int, classes: int, seed: int, wide: bool = False) -> None:
    rng = np.random.default_rng(seed)
    directions, decay, looseness = (640, 0.36, 1.8) if wide else (384, 0.4, 1.0)
    spectrum = (np.arange(1, directions + 1) ** -decay).astype(np.float32)
    spectrum /= np.linalg.norm(spectrum)
    basis = rng.standard_normal((directions, dim), dtype=np.float32) * spectrum[:, None]
    centres = rng.standard_normal((classes, directions), dtype=np.float32)
    tightness = looseness * rng.uniform(0.45, 0.9, classes)
    labels = rng.integers(classes, size=rows)
    scores = rng.beta(0.6, 1.2, rows).astype(np.float32)
    spread = (tightness[labels] * (0.7 + 0.6 * scores)).astype(np.float32)

    folder.mkdir(parents=True, exist_ok=True)
    out = np.lib.format.open_memmap(folder / "embeddings.npy", "w+", np.float16, (rows, dim))
    for start in range(0, rows, BLOCK):
        part = slice(start, min(start + BLOCK, rows))
        size = part.stop - start
        noise = rng.standard_normal((size, directions), dtype=np.float32)
        x = (centres[labels[part]] + spread[part, None] * noise) @ basis
        x = np.maximum(x + 0.25 * rng.standard_normal((size, dim), dtype=np.float32), 0)
        out[part] = x / np.linalg.norm(x, axis=1, keepdims=True)

    source = burst_sources(rows, rng)
    copies = np.flatnonzero(source != np.arange(rows))
    for start in range(0, len(copies), BLOCK):
        part = copies[start : start + BLOCK]
        x = out[source[part]] + rng.standard_normal((len(part), dim)) * 0.03 / dim**0.5
        out[part] = x / np.linalg.norm(x, axis=1, keepdims=True)
    out.flush()
    np.save(folder / "scores.npy", scores[source])
    np.save(folder / "labels.npy", labels[source])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=1_281_167)
    parser.add_argument("--dim", type=int, default=2048)
    parser.add_argument("--classes", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--wide", action="store_true")
    args = parser.parse_args()
    write_pool(args.folder, args.rows, args.dim, args.classes, args.seed, args.wide)
