"""The default of `deduplicate` on real duplicates and leaks, beside SemHash and datasketch at their defaults.

SemHash gets the same embeddings. With --sources, the sets of _marked.py are measured too.

    benchmark_duplicates.py [PART ...] [--sources FOLDER]
"""

import argparse
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import _judges
import _marked
import numpy as np
import pandas as pd
from _common import CACHE, header, public_data, row
from datasketch import MinHash, MinHashLSH
from PIL import Image
from semhash import SemHash

import gist_select as gs
from gist_select._typing import Array

Found = dict[int, int]  # Each dropped row's original.
PLANTED = 200
REWORDED = ("sociology", "abstract_algebra", "high_school_us_history", "humaneval")


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(public_data() / f"{name}.csv.gz", keep_default_na=False)


def embedded(name: str, items: Any, model: str | None = None, size: int | None = None) -> Array:
    if not (path := CACHE / "duplicates" / f"{name}.npy").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, gs.embed(list(items), model, image_size=size).embeddings)
    return np.load(path)


def ours(points: Any, texts: Any, test_points: Any = None, test_texts: Any = None) -> Found:
    found = gs.deduplicate(points, texts=texts, against=test_points, against_texts=test_texts)
    wanted = found.leaked == bool(found.test_sets)
    return dict(zip(found.dropped[wanted].tolist(), found.originals[wanted].tolist(), strict=True))


def semhash(points: Array, test_points: Array | None) -> Found:
    indexed = points if test_points is None else test_points
    model: Any = SimpleNamespace(encode=lambda rows, **_: points[list(map(int, rows))])
    prefix = "" if test_points is None else "test "
    index = SemHash.from_embeddings(indexed, [f"{prefix}{number}" for number in range(len(indexed))], model)
    result = index.self_deduplicate() if test_points is None else index.deduplicate(list(map(str, range(len(points)))))
    return {int(str(one.record)): int(str(one.duplicate_of).removeprefix(prefix)) for one in result.filtered}


def datasketch(texts: list[str], test_texts: list[str] | None) -> Found:
    def sketches(some: list[str]) -> list[MinHash]:
        return MinHash.bulk([[word.encode() for word in re.findall(r"\w+", text.lower())] for text in some])

    index, found = MinHashLSH(), {}
    for number, sketch in enumerate(sketches(test_texts or [])):
        index.insert(number, sketch)
    for number, sketch in enumerate(sketches(texts)):
        if matches := index.query(sketch):
            found[number] = min(matches)
        elif test_texts is None:
            index.insert(number, sketch)
    return found


def methods(points: Any, texts: Any, test_points: Any = None, test_texts: Any = None) -> Iterator[tuple[str, Found]]:
    if points is not None and texts is not None:
        yield "embeddings and words", ours(points, texts, test_points, test_texts)
    if points is not None:
        yield "embeddings", ours(points, None, test_points)
        yield "SemHash", semhash(points, test_points)
    if texts is not None:
        yield "words", ours(None, texts, None, test_texts)
        yield "datasketch", datasketch(texts, test_texts)


def marked_duplicates(name: str, texts: list[str], clusters: Array) -> None:
    """A dropped row is right if its original is of its cluster."""
    header(name, "dropped", "precision", "recall", "F1")
    wanted = len(texts) - len(set(clusters))
    print(f"{len(texts):,} rows, of which {wanted:,} should go")
    for method, found in methods(embedded(name, texts), texts):
        right = sum(clusters[one] == clusters[other] for one, other in found.items())
        shares = right / max(1, len(found)), right / wanted, 2 * right / (len(found) + wanted)
        row([method, len(found), *(f"{share:.2f}" for share in shares)])


def dblp_acm(_: argparse.Namespace) -> None:
    records = table("real/dblp_acm/records")
    marked_duplicates("dblp_acm", records.text.tolist(), records.cluster.to_numpy())


def marked_set(name: str, options: argparse.Namespace) -> None:
    marked_duplicates(name, *_marked.marked(name, options.sources))


def reworded_set(name: str, options: argparse.Namespace) -> None:
    """The pool has the rewordings of all problems, and every second problem is the test set."""
    problems, pool = _marked.reworded(name, options.sources)
    header(name, f"reworded found, of {len(pool[::2])}", f"others taken for leaks, of {len(pool[1::2])}")
    for method, found in methods(embedded(name, pool), pool, embedded(f"{name}_test", problems)[::2], problems[::2]):
        row([method, *(sum(number % 2 == odd for number in found) for odd in (0, 1))])


def gsm8k(_: argparse.Namespace) -> None:
    train, test, reworded = (table(f"real/gsm8k/{name}") for name in ("train", "test", "reworded"))
    questions, asked = train.instruction.tolist(), test.instruction.tolist()
    planted = reworded.rephrased[:PLANTED].tolist()
    points = np.concatenate([embedded("gsm8k_reworded", planted)[:PLANTED], embedded("gsm8k_train", questions)])
    header("GSM8K questions", f"reworded found, of {PLANTED}", f"clean rows taken for leaks, of {len(train):,}")
    for method, found in methods(points, planted + questions, embedded("gsm8k_test", asked), asked):
        row([method, sum(number < PLANTED for number in found), sum(number >= PLANTED for number in found)])
    around = [
        f"{train.output[number]}\nNow solve this: {text} {questions[number]}" for number, text in enumerate(asked)
    ]
    pool = list(zip(around + questions, [*train.output[::-1][: len(asked)], *train.output], strict=True))
    header("GSM8K records", f"word for word in a longer text, of {len(asked):,}", "clean rows taken for leaks")
    joined = [[" ".join(record) for record in records] for records in (pool, test.to_numpy())]
    for method, found in (("words", ours(None, pool, None, test)), ("datasketch", datasketch(*joined))):
        row([method, sum(number < len(asked) for number in found), sum(number >= len(asked) for number in found)])


def cifair(_: argparse.Namespace) -> None:
    def embeddings(name: str) -> Array:
        sheet = np.array(Image.open(public_data() / "real" / "cifair" / f"{name}.jpg"))
        images = sheet.reshape(-1, 32, 100, 32, 3).swapaxes(1, 2).reshape(-1, 32, 32, 3)
        return embedded(f"cifair_{name}", map(Image.fromarray, images), "timm/resnet18.a1_in1k", 80)

    pairs = pd.read_csv(public_data() / "real" / "cifair" / "pairs.csv")
    marked = set(zip(pairs.train_row, pairs.test_row, strict=True))
    header("ciFAIR", f"marked pairs found, of {len(marked)}", "unmarked pairs")
    for method, found in methods(embeddings("train"), None, embeddings("test")):
        row([method, len(marked & found.items()), len(found.items() - marked)])


def clean(_: argparse.Namespace) -> None:
    """Sets without marked duplicates: what is dropped, and what a model trained on the rest loses."""
    header("set", "method", "dropped", "punctuation copies left", "change of accuracy")
    for name in ("ohsumed", "banking77", "gsm8k"):
        if name == "gsm8k":
            train, test = table("real/gsm8k/train").rename(columns={"instruction": "text"}), None
            points = embedded("gsm8k_train", train.text)
        else:
            train, test = table(f"subsets/{name}/train"), table(f"subsets/{name}/test")
            points = np.load(public_data() / "subsets" / name / "embeddings.npz")["train"].astype(np.float32)
        whole = accuracy(train, test)
        for method, found in methods(points, train.text.tolist()):
            kept = train.drop(list(found))
            left = kept.text.map(lambda text: re.sub(r"\W+", " ", text.lower()).strip()).duplicated().sum()
            change = "" if test is None else f"{accuracy(kept, test) - whole if found else 0:+.2f}"
            row([name, method, f"{len(found) / len(train):.2%}", left, change])


def accuracy(train: Any, test: Any) -> float:
    return 0.0 if test is None else _judges.text_accuracy(train.text, train.label, test.text, test.label, 0)


def main() -> None:
    usual = {part.__name__: part for part in (dblp_acm, gsm8k, cifair, clean)}
    parts: dict[str, Any] = usual | {name: partial(marked_set, name) for name in _marked.TUNED_ON | _marked.HELD_OUT}
    parts |= {name: partial(reworded_set, name) for name in REWORDED}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--sources", type=Path)
    options = parser.parse_args()
    for name in options.parts or (parts if options.sources else usual):
        parts[name](options)


if __name__ == "__main__":
    main()
