"""How well do the picks of `target=` serve some classes, beside random picks and round-robin nearest neighbours?

The target is five test rows from each of those classes. A judge trains on the picks, and is tested on the classes'
other test rows. Usage: python scripts/benchmark_target.py [--split validation] [--pools banking77] [--seeds 20]
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np
from _common import header, public_data, row
from _pools import Pool, load

import gist_select as gs
from gist_select._typing import Array

CASES = {"banking77": (10, 0.05), "ohsumed": (5, 0.1), "cifar100": (10, 0.05)}  # Classes aimed at, and the budget.
EXAMPLES, LEAST_TEST_ROWS = 5, 15


def round_robin(points: Array, targets: Array, k: int) -> Array:
    """Each target in turn takes the most similar row that is left (RDS+, Ivison et al., 2025)."""
    similarities, picks = targets @ (points / np.linalg.norm(points, axis=1, keepdims=True)).T, []
    for turn in range(k):
        picks.append(similarities[turn % len(targets)].argmax())
        similarities[:, picks[-1]] = -np.inf
    return np.array(picks)


def test_embeddings(name: str, split: str, pool: Pool) -> Array:
    with np.load(public_data() / "subsets" / name / "embeddings.npz") as stored:
        if split == "test":
            return stored["test"]
        order = np.random.default_rng([0, 2]).permutation(len(stored["train_labels"]))  # As in _pools.py.
        return stored["train"][np.sort(order[: len(pool.test_labels)])]


def accuracies(pool: Pool, tests: Array, classes: int, share: float, seed: int) -> dict[str, float]:
    rng, points = np.random.default_rng([seed, 5]), np.asarray(pool.embeddings, np.float32)
    aimed = rng.permutation(np.flatnonzero(np.bincount(pool.test_labels) >= LEAST_TEST_ROWS))[:classes]
    shown = np.concatenate([rng.permutation(np.flatnonzero(pool.test_labels == each))[:EXAMPLES] for each in aimed])
    judged = np.setdiff1d(np.flatnonzero(np.isin(pool.test_labels, aimed)), shown)
    pool = replace(pool, test_items=pool.test_items[judged], test_labels=pool.test_labels[judged])
    target, k = tests[shown].astype(np.float32), round(share * len(points))
    picks = {
        "random": rng.permutation(len(points))[:k],
        "round-robin": round_robin(points, target, k),
        "target": gs.select(points, k, target=target, metric="cosine", seed=seed).indices,
        "target, labels": gs.select(points, k, target=target, labels=pool.labels, metric="cosine", seed=seed).indices,
    }
    return {name: pool.accuracy(rows, seed) for name, rows in picks.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", nargs="+", choices=CASES, default=["banking77", "ohsumed"])
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    header("pool", "picks", "accuracy", "beside round-robin", "standard error", "seeds lost")
    for name in options.pools:
        pool, results = load(name, options.split, 0.0, 0)[0], defaultdict(list)
        tests = test_embeddings(name, options.split, pool)
        for seed in range(options.seeds):
            for rule, accuracy in accuracies(pool, tests, *CASES[name], seed).items():
                results[rule].append(accuracy)
        for rule, values in results.items():
            leads = np.subtract(values, results["round-robin"])
            error = leads.std() / max(1, len(leads) - 1) ** 0.5
            row([name, rule, f"{np.mean(values):.1f}", f"{leads.mean():+.1f}", f"{error:.1f}", np.sum(leads < 0)])


if __name__ == "__main__":
    main()
