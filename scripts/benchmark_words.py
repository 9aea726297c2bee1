"""`deduplicate` by words alone beside rensa, from a file of texts to the rows to keep: time, memory and mistakes.

The texts are synthetic: 100 words each, drawn by Zipf's law from 50,000. A tenth are copies with 0 to 3 other words.
Each library runs in a process of its own. "rensa" checks each candidate's sketch; "rensa rho" samples the words and
only flags the rows that share a bucket. "command" is job=deduplicate job.compare=words, with its start and its files.

    benchmark_words.py --rows 100000 1000000
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

CACHE = Path(os.environ.get("GIST_SELECT_CACHE", Path.home() / ".cache" / "gist_select")) / "benchmarks"
WORDS, MEMORY = 100, "1GB"


def with_gist_select(path: Path) -> np.ndarray:
    import gist_select as gs

    with path.open() as lines:
        return gs.deduplicate(texts=lines, memory=MEMORY).dropped


def with_command(path: Path) -> np.ndarray:
    from gist_select._cli import main

    with tempfile.TemporaryDirectory() as out:
        sys.argv[1:] = ["job=deduplicate", "job.compare=words", f"data.texts={path}", f"out={out}", f"memory={MEMORY}"]
        sys.argv += ["report=false", "progress=false"]
        main()
        return np.load(f"{out}/duplicates.npz")["dropped"]


def words_of(path: Path) -> Iterator[list[str]]:
    with path.open() as lines:
        yield from (line.lower().split() for line in lines)


def with_rensa(path: Path) -> np.ndarray:
    from rensa import RMinHashDeduplicator

    index, rows, kept = RMinHashDeduplicator(threshold=0.8, num_perm=128, use_lsh=True), enumerate(words_of(path)), []
    while batch := index.add_pairs((str(number), words) for number, words in itertools.islice(rows, 256)):
        kept += batch
    return np.flatnonzero(~np.array(kept))


def with_rho(path: Path) -> np.ndarray:
    from rensa import RMinHash, RMinHashLSH

    matrix = RMinHash.digest_matrix_from_token_sets_rho(words_of(path), 128, 42)
    return np.flatnonzero(RMinHashLSH(0.8, 128, 8).query_duplicate_flags_matrix_one_shot(matrix))


LIBRARIES = {"gist_select": with_gist_select, "rensa": with_rensa, "rensa rho": with_rho, "command": with_command}


def write_texts(path: Path, rows: int) -> None:
    """The last tenth of the rows copies the first."""
    rng, letters = np.random.default_rng(0), list("abcdefghijklmnopqrstuvwxyz")
    words = np.array(["".join(rng.choice(letters, 3 + rank.bit_length() // 3)) for rank in range(50_000)], object)
    drawn = (len(words) ** rng.random((rows, WORDS), np.float32)).astype(np.int32) - 1
    copies = drawn[-(rows // 10) :]
    copies[:] = drawn[: len(copies)]
    for edit in range(3):
        edited = np.flatnonzero(np.arange(len(copies)) % 4 > edit)
        copies[edited, rng.integers(WORDS, size=len(edited))] = rng.integers(len(words), size=len(edited))
    with path.open("w") as file:
        for start in range(0, rows, 10_000):
            file.writelines(" ".join(text) + "\n" for text in words[drawn[start : start + 10_000]].tolist())


def measure(library: str, path: Path, rows: int) -> None:
    LIBRARIES[library](CACHE / "words-2000.txt")  # Imports and compiles.
    start = time.perf_counter()
    dropped = LIBRARIES[library](path)
    seconds, copies = time.perf_counter() - start, int(np.sum(dropped >= rows - rows // 10))
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(json.dumps([round(seconds, 1), int(peak.split()[1]) * 1024 // 10**6, copies, len(dropped) - copies]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--libraries", nargs="*", choices=LIBRARIES, default=list(LIBRARIES))
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.libraries[0], CACHE / f"words-{options.rows[0]}.txt", options.rows[0])
    CACHE.mkdir(parents=True, exist_ok=True)
    for rows in (2000, *options.rows):
        if not (path := CACHE / f"words-{rows}.txt").exists():
            write_texts(path, rows)
    print("| texts | library | seconds | peak MB | copies found | other rows flagged |\n" + "|---" * 6 + "|")
    for rows, library in itertools.product(options.rows, options.libraries):
        command = [sys.executable, __file__, "--measure", "--rows", str(rows), "--libraries", library]
        figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])
        print("|", " | ".join([f"{rows:,}", library, *(f"{figure:,}" for figure in figures)]), "|", flush=True)


if __name__ == "__main__":
    main()
