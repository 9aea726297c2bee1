"""The default and the list of wrong labels, on labels that people or rules gave.

benchmark_labels.py lists   our list beside cleanlab's on the same embeddings, with both times
benchmark_labels.py gains   the default against random subsets; runs are cached, and copies of this share the work
"""

import argparse
from functools import partial

import numpy as np
from _common import header, row, timed
from _pools import Pool, clean_pool
from _real import HELD_OUT, POOLS, present, real_pool
from benchmark_accuracy import cached
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

import gist_select as gs
from gist_select._typing import Array

SHARES = (0.05, 0.1, 0.3, 0.7)
CLEAN = ("atis", "adult", "banking77", "ohsumed")
SEEDS = {"cifar100n": 2, "adult": 3, "noisy_ag_news": 4, "atis": 16, "insurance": 16, "concrete": 16}  # Others have 6.


def title(name: str) -> str:
    return f"{name} (held out)" if name in HELD_OUT else name


def cleanlab_list(embeddings: Array, labels: Array) -> Array:
    """As its tutorials do: out-of-sample probabilities from five folds of a logistic regression."""
    from cleanlab.filter import find_label_issues

    features = embeddings.astype(np.float32) / np.linalg.norm(embeddings.astype(np.float32), axis=1).mean()
    classes = np.unique(labels, return_inverse=True)[1]
    odds = cross_val_predict(LogisticRegression(C=10, max_iter=1000), features, classes, cv=5, method="predict_proba")
    return np.flatnonzero(find_label_issues(classes, odds, n_jobs=1))


def compare(name: str, embeddings: Array, labels: Array, truth: Array) -> None:
    ours, our_time = timed(lambda: gs.check_labels(embeddings, labels).doubtful, 3)
    theirs, their_time = timed(lambda: cleanlab_list(embeddings, labels))
    wrong = labels != truth
    scores = (
        f"{2 * wrong[rows].sum() / (wrong.sum() + len(rows)):.3f}" if wrong.any() else "" for rows in (ours, theirs)
    )
    row([name, f"{wrong.mean():.0%}", len(ours), len(theirs), *scores, f"{our_time:.2f} s", f"{their_time:.2f} s"])


def lists(options: argparse.Namespace) -> None:
    header("pool", "wrong", "we list", "cleanlab lists", "our F1", "its F1", "our time", "its time")
    for name in options.pools:
        if (pool := real_pool(name, options.split)).truth is not None:
            compare(title(name), pool.embeddings, pool.labels, pool.truth)
            compare(f"{name}, corrected", pool.embeddings, pool.truth, pool.truth)
    for name in CLEAN:
        pool = real_pool(name, options.split) if name in POOLS else clean_pool(name)
        compare(name, pool.embeddings, pool.labels, pool.labels)


def picked(pool: Pool, rule: str, share: float, seed: int) -> Array:
    method, labels = "random" if rule == "random" else "auto", pool.labels if rule == "labels" else None
    return gs.select(pool.embeddings, share, method=method, labels=labels, seed=seed).indices


def scores(name: str, split: str, rule: str, share: float) -> Array:
    """One for each seed. Random subsets vary more, and get twice as many."""
    pool, seeds = real_pool(name, split), SEEDS.get(name, 6) * (2 if rule == "random" else 1)

    def judged(seed: int) -> float:
        return pool.accuracy(picked(pool, rule, share, seed), seed)

    return np.array([cached((split, name, rule, share, seed), partial(judged, seed)) for seed in range(seeds)])


def gains(options: argparse.Namespace) -> None:
    header("pool", "given", *(f"{share:.0%}" for share in SHARES))
    for name in options.pools:
        pool = real_pool(name, options.split)
        random = [scores(name, options.split, "random", share) for share in SHARES]
        row([title(name), "random", *(f"{runs.mean():.1f}" for runs in random)])
        for rule in ("labels", "nothing"):
            pairs = zip((scores(name, options.split, rule, share) for share in SHARES), random, strict=True)
            row(["", rule, *(_lead(*pair) for pair in pairs)])
        if pool.truth is not None:
            wrong = pool.truth != pool.labels
            shares = (wrong[picked(pool, "labels", share, 0)].mean() for share in SHARES)
            row(["", f"wrong labels, of {wrong.mean():.1%}", *(f"{share:.1%}" for share in shares)])


def _lead(ours: Array, random: Array) -> str:
    error = np.sqrt(sum(runs.var(ddof=1) / len(runs) for runs in (ours, random)))
    return f"{ours.mean() - random.mean():+.1f} ± {error:.1f}"


def main() -> None:
    steps = {"lists": lists, "gains": gains}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=steps)
    parser.add_argument("--pools", nargs="+", default=present(POOLS), choices=POOLS)
    parser.add_argument("--split", default="test", choices=["test", "validation"], help="choose on validation")
    options = parser.parse_args()
    steps[options.step](options)


if __name__ == "__main__":
    main()
