"""Train a judge on each method's subset, and report its gain over a random subset. Finished runs are cached.

benchmark_accuracy.py run       the runs that are missing; several copies of this can share the work
benchmark_accuracy.py table     the gains, the default against each baseline, and the verdict against the judges
benchmark_accuracy.py picture   draw docs/gains.png
"""

import argparse
import itertools
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from _common import CACHE, header, row
from _pools import load
from filelock import FileLock, Timeout
from matplotlib.figure import Figure

import gist_select as gs

TEXT_SHARES, IMAGE_SHARES = (0.05, 0.1, 0.3, 0.5, 0.7), (0.1, 0.3)
POOLS = ("banking77", "ohsumed", "cifar100", "fashion")
NOISES = (0.0, 0.2)
DEFAULT = "auto, margins and labels"
RULES = {  # The method, and what it is given beside the embeddings.
    "random": ("random", ()),
    DEFAULT: ("auto", ("scores", "labels")),
    "auto, margins": ("auto", ("scores",)),
    "auto, nothing": ("auto", ()),
    "herding": ("herding", ("labels",)),
    "ccs": ("ccs", ("labels",)),
    "tilted": ("tilted", ("scores",)),
}


def shares_of(name: str) -> tuple[float, ...]:
    return IMAGE_SHARES if name in ("cifar100", "fashion") else TEXT_SHARES


def cached(key: tuple, compute: Callable[[], float] | None) -> float:
    """NaN for a run that is missing, or that another process is making."""
    path = CACHE / "gains" / f"{' '.join(map(str, key))}.json"
    if compute and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(path.with_suffix(".lock"), timeout=0):
                path.write_text(json.dumps(compute()))
        except Timeout:
            pass
    return json.loads(path.read_text()) if path.exists() else np.nan


def accuracy(split: str, name: str, noise: float, rule: str, share: float, seed: int, run: bool = False) -> float:
    def judged() -> float:
        (pool, logits), (method, given) = load(name, split, noise, seed), RULES[rule]
        inputs = {"scores": gs.margin(logits, kind="logits"), "labels": pool.labels}
        picks = gs.select(pool.embeddings, share, method=method, seed=seed, **{key: inputs[key] for key in given})
        return pool.accuracy(picks.indices, seed)

    return cached((split, name, noise, rule, share, seed), judged if run else None)


def verdict(split: str, name: str, noise: float, share: float, seed: int, run: bool = False) -> float:
    """The default's gain as `budget_curve` estimates it, from the embeddings and the labels as they are."""

    def estimated() -> float:
        pool, logits = load(name, split, noise, seed)
        scores = gs.margin(logits, kind="logits")
        curve = gs.budget_curve(pool.embeddings, pool.labels, budgets=[share], scores=scores, repeats=1, seed=seed)
        return curve.point("auto", share).gain

    return cached((split, name, noise, "verdict", share, seed), estimated if run else None)


def gains(options: argparse.Namespace, name: str, noise: float, rule: str) -> np.ndarray:
    """(shares, seeds), in points over the random subset of the same seed. For "random", its accuracy."""

    def accuracies(rule: str) -> np.ndarray:
        runs = itertools.product(shares_of(name), options.seeds)
        return np.reshape([accuracy(options.split, name, noise, rule, *run) for run in runs], (-1, len(options.seeds)))

    return accuracies(rule) - (0 if rule == "random" else accuracies("random"))


def title(name: str, noise: float) -> str:
    return f"{name}, {noise:.0%} wrong" if noise else f"{name}, clean"


def run(options: argparse.Namespace) -> None:
    for seed, name, noise in itertools.product(options.seeds, options.pools, NOISES):
        for rule, share in itertools.product(options.rules, shares_of(name)):
            if rule == "verdict":
                verdict(options.split, name, noise, share, seed, True)
            else:
                accuracy(options.split, name, noise, rule, share, seed, True)
        load.cache_clear()


def table(options: argparse.Namespace) -> None:
    cases = list(itertools.product(options.pools, NOISES))
    for name, noise in cases:
        header(title(name, noise), *(f"{share:.0%}" for share in shares_of(name)))
        for rule in RULES:
            sign = "" if rule == "random" else "+"
            row([rule, *(f"{cell.mean():{sign}.2f} ± {cell.std():.1f}" for cell in gains(options, name, noise, rule))])
    cells = [(name, noise, share) for name, noise in cases for share in shares_of(name)]
    means = {rule: np.concatenate([gains(options, *case, rule).mean(1) for case in cases]) for rule in RULES}
    header("rule", "mean gain", "worst", "where", "cells where it leads the default by over 0.5")
    for rule in list(RULES)[1:]:
        named = [f"{title(name, noise)}, {share:.0%}" for name, noise, share in cells]
        leads = [
            f"{cell} ({lead:+.1f})"
            for cell, lead in zip(named, means[rule] - means[DEFAULT], strict=True)
            if lead > 0.5
        ]
        row(
            [
                rule,
                f"{means[rule].mean():+.2f}",
                f"{means[rule].min():+.2f}",
                named[means[rule].argmin()],
                "; ".join(leads),
            ]
        )
    estimates = np.array([np.mean([verdict(options.split, *cell, seed) for seed in options.seeds]) for cell in cells])
    header("pool", "budget", "verdict", "judge")
    for (name, noise, share), estimate, gain in zip(cells, estimates, means[DEFAULT], strict=True):
        row([title(name, noise), f"{share:.0%}", f"{estimate:+.1f}", f"{gain:+.1f}"])
    correlation, error = np.corrcoef(estimates, means[DEFAULT])[0, 1], np.abs(estimates - means[DEFAULT]).mean()
    print(f"\nThe verdict's correlation with the judges is {correlation:.2f}, its mean error {error:.1f} points.")


def picture(options: argparse.Namespace) -> None:
    figure = Figure((12, 6), 100, layout="constrained")
    panels = figure.subplots(len(NOISES), len(options.pools), squeeze=False)
    colours = ("#c2410c", "#f59e0b", "#a16207", "#2563eb", "#059669", "#64748b")
    for axes, (noise, name) in zip(panels.flat, itertools.product(NOISES, options.pools), strict=True):
        axes.axhline(0, color="black", linewidth=0.8)
        budgets = [100 * share for share in shares_of(name)]
        for rule, colour in zip(list(RULES)[1:], colours, strict=True):
            runs, style = gains(options, name, noise, rule), "o-" if rule.startswith("auto") else ".--"
            axes.plot(budgets, runs.mean(1), style, color=colour, label=rule, markersize=4)
            axes.fill_between(budgets, runs.min(1), runs.max(1), color=colour, alpha=0.12, linewidth=0)
        axes.set(title=title(name, noise), xticks=budgets)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("budget, in percent of the pool")
    figure.supylabel("points of test accuracy over a random subset")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "gains.png")


def main() -> None:
    steps = {"run": run, "table": table, "picture": picture}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=steps)
    parser.add_argument("--pools", nargs="+", default=POOLS, help="folders of subsets/, or fashion")
    parser.add_argument("--rules", nargs="+", default=[*RULES, "verdict"], choices=[*RULES, "verdict"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", default="test", choices=["test", "validation"], help="choose on validation")
    options = parser.parse_args()
    steps[options.step](options)


if __name__ == "__main__":
    main()
