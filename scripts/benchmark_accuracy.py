"""Train on each selector's subset and report accuracy. Finished runs are cached, so it can be stopped.

benchmark_accuracy.py validation   choose the constants of `auto`: 50,000 rows to pick from, 10,000 to judge
                                   (validation-6000, validation-1200 and validation-digits are small pools)
benchmark_accuracy.py fashion      every selector, judged on the test split with two networks
benchmark_accuracy.py copies       the same pool with a third replaced by near-copies
benchmark_accuracy.py digits       scikit-learn's digits
benchmark_accuracy.py time         the default's time, beside the training that it saves
"""

import argparse
import json
from collections import defaultdict
from functools import cache

import numpy as np
import torch
from _common import CACHE, DEVICE, header, row, seed_view, timed

import gist_select as gs
from gist_select._progress import SILENT
from gist_select._typing import Array
from gist_select.api._inputs import Points
from gist_select.constraints._budget import Budget
from gist_select.selectors._auto import AutoRule, auto
from gist_select.vision._images import FASHION_MNIST, TensorImages, fashion_mnist
from gist_select.vision._trainer import Recipe, accuracy, train

SHARES = (0.01, 0.05, 0.1, 0.3, 0.5, 0.7)
SELECTORS = ("random", "top_k", "gist", "max_min", "max_sum", "mmr", "facility_location", "submod", "gist_submod")
DEFAULTS = ("auto", "auto without scores")
DEGREES = {"facility_location": 100, "submod": 10, "gist_submod": 10}  # Of the graphs that these run on.
RULES = ("0 0 0", "400 0.8 0", "400 0.8 600")  # Fields of AutoRule: random, without a core, and the default.
VALIDATION_POOLS = {"validation": 50_000, "validation-6000": 6000, "validation-1200": 1200}


def part(images: TensorImages, rows: Array | slice) -> TensorImages:
    return TensorImages(images.pixels[rows], images.targets[rows], 0.286, 0.353)


@cache
def splits(study: str) -> tuple[TensorImages, TensorImages]:
    rng = np.random.default_rng([0, 2])  # Not the stream of any seed, or "random" would pick just the copies.
    if study == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        images, order = (
            TensorImages(digits.images * 255 / 16, digits.target, 0, 1),
            rng.permutation(len(digits.target)),
        )
        return part(images, order[:1200]), part(images, order[1200:])
    if study == "validation-digits":
        pool = splits("digits")[0]
        return part(pool, slice(900)), part(pool, slice(900, None))
    pool = fashion_mnist(FASHION_MNIST, "train")
    if study in VALIDATION_POOLS:
        return part(pool, slice(VALIDATION_POOLS[study])), part(pool, slice(50_000, None))
    if study == "copies":
        order, pixels, targets = rng.permutation(len(pool)), pool.pixels.copy(), pool.targets.copy()
        replaced, originals = order[:20_000], rng.choice(order[20_000:20_300], 20_000)
        pixels[replaced] = (pixels[originals] + rng.normal(0, 4, (20_000, 28, 28))).clip(0, 255).round()
        targets[replaced] = targets[originals]
        pool = TensorImages(pixels, targets, 0.286, 0.353)
    return pool, fashion_mnist(FASHION_MNIST, "t10k")


@cache
def picks(study: str, method: str, share: float, seed: int) -> Array:
    embeddings, margins = seed_view(splits(study)[0], seed, study)
    k = round(share * len(margins))
    if study.startswith("validation"):
        space, rule = (
            Points(embeddings, "embeddings", "euclidean", None, None).space(),
            AutoRule(*map(float, method.split())),
        )
        return auto(space, margins, Budget.plain(len(margins), k), 0.5, np.random.default_rng(seed), SILENT, rule)[0]
    scores = None if method == "auto without scores" else margins
    graph = None
    if method in DEGREES and study == "fashion":
        whole, degree = gs.knn_graph(embeddings, max(DEGREES.values()), cache=CACHE), DEGREES[method]
        graph = gs.NeighborGraph(whole.indices[:, :degree], whole.distances[:, :degree], diameter=whole.diameter)
    return gs.select(
        embeddings, k, scores=scores, method=method.split()[0], graph=graph, seed=seed, verify=False
    ).indices


def judged(study: str, network: str, method: str, share: float, seed: int, compute: bool) -> float | None:
    path = CACHE / "accuracy" / f"{study} {network} {method} {share} {seed}.json"
    if not path.exists() and compute:
        (pool, test), recipe = splits(study), Recipe(network)
        model = train(pool, picks(study, method, share, seed), recipe, seed, DEVICE)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(accuracy(model, test, recipe, DEVICE)))
    return json.loads(path.read_text()) if path.exists() else None


def cell(runs: list[float]) -> str:
    return f"{np.mean(runs):.2f} ± {np.std(runs, ddof=1):.2f}" if len(runs) > 1 else ""


def table(title: str, shares: tuple[float, ...], results: dict[str, dict[float, list[float]]]) -> None:
    header(title, *(f"{share:.0%}" for share in shares))
    for method, by_share in results.items():
        row([method, *(cell(by_share[share]) for share in shares)])


def time_saved() -> None:
    pool = splits("fashion")[0]
    embeddings, margins = seed_view(pool, 0, "fashion")
    gs.select(embeddings[:2000], 100, scores=margins[:2000])
    whole = timed(lambda: train(pool, np.arange(len(pool)), Recipe(), 0, DEVICE))[1]
    header("budget", "selecting", "training saved", "ratio")
    for share in (0.1, 0.3, 0.7):
        result, selecting = timed(lambda share=share: gs.select(embeddings, share, scores=margins))
        saved = whole - timed(lambda result=result: train(pool, result.indices, Recipe(), 0, DEVICE))[1]
        row([f"{share:.0%}", f"{selecting:.2f} s", f"{saved:.1f} s", f"{selecting / saved:.3f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "study", choices=[*VALIDATION_POOLS, "validation-digits", "fashion", "copies", "digits", "time"]
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--shares", type=float, nargs="+")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--cached", action="store_true", help="only print what has been run")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    study = options.study
    if study == "time":
        return time_saved()
    validating = study.startswith("validation")
    usual = RULES if validating else ("auto", "random", "top_k") if study == "copies" else DEFAULTS + SELECTORS
    shares = tuple(options.shares or ((0.3,) if study == "copies" else SHARES))
    for network in ("small_cnn",) if validating else ("small_cnn", "mlp"):
        results: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
        for method in options.methods or usual:
            for seed in options.seeds:
                for share in shares:
                    if (score := judged(study, network, method, share, seed, not options.cached)) is not None:
                        results[method][share].append(score)
        table(network, shares, results)


if __name__ == "__main__":
    main()
