"""Subsets chosen with dynamics, and samplers that redraw, on CIFAR-100. Finished runs are cached.

benchmark_training.py run     the runs that are missing; several copies of this can share the work
benchmark_training.py table   their accuracies
benchmark_training.py cost    the time and the memory that recording takes
"""

import argparse
import itertools
import json
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from _common import CACHE, header, row
from _judges import BATCH, mean_loss, outputs
from _pools import CIFAR_JUDGE, labelled
from filelock import FileLock, Timeout
from torch import Tensor, nn

import gist_select as gs
from gist_select._typing import Array
from gist_select.training._redraw import _chances

FOLDER = CACHE / "training"
NOISES, SHARES = (0.0, 0.2), (0.1, 0.3)
EPOCHS, EPOCH_SHARE = 30, 0.3  # A full run has as many epochs, over all rows.
SUBSETS = ("random", "auto with labels", "auto with dynamics")
SAMPLERS = ("uniform", "guided", "by loss")


class ByLoss:
    """The rival in InfoBatch's manner, held to the same budget: rows of low loss are drawn less, and weigh more."""

    def __init__(self, size: int, k: int, seed: int) -> None:
        self.k, self.rng = k, np.random.default_rng([seed, 5])
        self.losses, self.weights, self.owed = np.full(size, np.inf), np.ones(size), self.rng.random(size)

    def set_epoch(self, epoch: int) -> None:
        seen = np.isfinite(self.losses)
        usual = self.losses[seen].mean() if seen.any() else 0
        chances = _chances(np.where(self.losses < usual, 0.5, 1), self.k)
        self.owed += chances
        self.rows, self.weights = np.argsort(-self.owed)[: self.k], chances.mean() / chances
        self.owed[self.rows] -= 1

    def __iter__(self) -> Iterator[int]:
        return iter(self.rng.permutation(self.rows))

    def loss(self, rows: Array, logits: Tensor, labels: Tensor) -> Tensor:
        losses = nn.functional.cross_entropy(logits, labels, reduction="none")
        self.losses[rows] = losses.detach().numpy()
        return (losses * torch.from_numpy(self.weights[rows]).float()).mean()


def recording(dynamics: gs.Dynamics) -> Callable[[Array, Tensor, Tensor], Tensor]:
    def loss(rows: Array, logits: Tensor, labels: Tensor) -> Tensor:
        dynamics.record(rows, logits, labels)
        return mean_loss(rows, logits, labels)

    return loss


def redrawn(name: str, split: str, noise: float, seed: int, rule: str) -> dict[str, float]:
    """The uniform sampler's run is also the scoring run of the subsets."""
    pool = labelled(name, split, noise, seed)
    size = len(pool.labels)
    k, dynamics = round(EPOCH_SHARE * size / BATCH) * BATCH, gs.Dynamics(size)
    guide = dynamics if rule == "guided" else None
    sampler = ByLoss(size, k, seed) if rule == "by loss" else gs.RedrawSampler(size, k, dynamics=guide, seed=seed)
    wrong, seen = pool.labels != labelled(name, split, 0.0, seed).labels, []

    def batches() -> Iterator[Array]:
        for epoch in range(EPOCHS):
            sampler.set_epoch(epoch)
            seen.append(np.array(list(sampler)))
            yield from seen[-1].reshape(-1, BATCH)

    loss = sampler.loss if isinstance(sampler, ByLoss) else recording(dynamics)
    judge, classes = replace(pool.judge, steps=EPOCHS * k // BATCH), int(pool.labels.max()) + 1
    network = judge.trained_on(batches(), pool.items, pool.labels, classes, seed, np.random.default_rng(seed), loss)
    if rule == "uniform":
        torch.save(dynamics.state_dict(), FOLDER / f"{name} {split} {noise} {seed}.pt")
    right = outputs(network, pool.test_items).argmax(1) == pool.test_labels
    return {"accuracy": 100 * right.mean(), "wrong": 100 * wrong[np.concatenate(seen)].mean()}


def fixed(name: str, split: str, noise: float, seed: int, rule: str, share: float) -> dict[str, float]:
    pool, dynamics = labelled(name, split, noise, seed), None
    if rule == "auto with dynamics":
        dynamics = gs.Dynamics(len(pool.labels))
        dynamics.load_state_dict(torch.load(FOLDER / f"{name} {split} {noise} {seed}.pt"))
    method = "random" if rule == "random" else "auto"
    given = {} if dynamics is None else {"dynamics": dynamics}
    rows = gs.select(pool.embeddings, share, method=method, labels=pool.labels, seed=seed, **given).indices
    wrong = pool.labels != labelled(name, split, 0.0, seed).labels
    return {"accuracy": pool.accuracy(rows, seed), "wrong": 100 * wrong[rows].mean()}


def cases(options: argparse.Namespace) -> Iterator[tuple[str] | tuple[str, float]]:
    yield from ((rule,) for rule in SAMPLERS if rule in options.rules)
    if options.pool == "cifar100":  # Fashion-MNIST comes without embeddings.
        yield from ((rule, share) for share in SHARES for rule in SUBSETS if rule in options.rules)


def path_of(key: tuple) -> Path:
    return FOLDER / f"{' '.join(map(str, key))}.json"


def run(options: argparse.Namespace) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for seed, noise, case in itertools.product(options.seeds, options.noises, list(cases(options))):
        key = (options.pool, options.split, noise, seed, *case)
        if case[0] == "auto with dynamics" and not path_of((*key[:4], "uniform")).exists():
            print(*key, "must wait for the uniform sampler's run", flush=True)
            continue
        try:
            with FileLock(f"{path_of(key)}.lock", timeout=0):
                if not path_of(key).exists():
                    started, figures = time.process_time(), (redrawn if len(case) == 1 else fixed)(*key)
                    path_of(key).write_text(json.dumps({**figures, "seconds": time.process_time() - started}))
                    print(*key, path_of(key).read_text(), flush=True)
        except Timeout:
            pass


def table(options: argparse.Namespace) -> None:
    for noise in options.noises:
        header(f"{noise:.0%} wrong labels", "accuracy", "each seed", "% wrong among its rows", "CPU seconds")
        for case in cases(options):
            paths = [path_of((options.pool, options.split, noise, seed, *case)) for seed in options.seeds]
            if runs := [json.loads(path.read_text()) for path in paths if path.exists()]:
                accuracy, wrong, seconds = np.mean([list(figures.values()) for figures in runs], 0)
                each = ", ".join(f"{figures['accuracy']:.1f}" for figures in runs)
                row([", ".join(map(str, case)), f"{accuracy:.2f}", each, f"{wrong:.1f}", f"{seconds:.0f}"])


def cost(options: argparse.Namespace) -> None:
    """The time is that of a second epoch, so that it leaves out compiling and the first touch of the memory."""
    rng, size, spent = np.random.default_rng(0), 1_300_000, []
    tracemalloc.start()
    dynamics, logits = gs.Dynamics(size), torch.randn(1000, 100)
    for rows in rng.permutation(size).reshape(-1, len(logits)):
        dynamics.record(rows, logits, rows % 100)
    dynamics.aum()
    print(f"{size:,} rows take {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at the peak.")
    tracemalloc.stop()

    def timed_loss(rows: Array, logits: Tensor, labels: Tensor) -> Tensor:
        anywhere, started = torch.randint(size, (len(rows),)), time.process_time()
        dynamics.record(anywhere, logits, labels)
        spent.append(time.process_time() - started)
        return mean_loss(rows, logits, labels)

    pixels, labels = rng.integers(0, 256, (6400, 32, 32, 3), np.uint8), rng.integers(0, 100, 6400)
    judge, started = replace(CIFAR_JUDGE, steps=512), time.process_time()
    judge.trained_on(rng.integers(0, len(labels), (judge.steps, BATCH)), pixels, labels, 100, 0, rng, timed_loss)
    steps = time.process_time() - started - sum(spent)
    print(f"A step takes {1e3 * steps / judge.steps:.1f} ms, and recording adds {sum(spent) / steps:.1%}.")


def main() -> None:
    steps = {"run": run, "table": table, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=steps)
    parser.add_argument("--pool", default="cifar100", choices=["cifar100", "fashion"])
    parser.add_argument("--rules", nargs="+", default=[*SAMPLERS, *SUBSETS], choices=[*SAMPLERS, *SUBSETS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--noises", type=float, nargs="+", default=NOISES, help="shares of wrong labels")
    parser.add_argument("--split", default="test", choices=["test", "validation"], help="choose on validation")
    options = parser.parse_args()
    steps[options.step](options)


if __name__ == "__main__":
    main()
