"""Check a sweep's winner and nested subsets against judges that never see the embeddings. Finished runs are cached.

benchmark_sweeps.py winner   one sweep command for each pool, and the judges' accuracy on each job's picks
benchmark_sweeps.py nested   the default's nested subsets beside separate ones
"""

import argparse
import hashlib
import json
import subprocess
import sys

import numpy as np
from _common import CACHE, header, row
from _pools import load
from benchmark_accuracy import cached

import gist_select as gs
from gist_select._typing import Array

SELECTORS, BUDGETS, SEEDS = ("auto", "herding", "ccs", "gist", "random"), (0.05, 0.1, 0.3), (0, 1, 2)


def judged(name: str, split: str, rows: Array, seed: int) -> float:
    key = split, name, hashlib.sha256(np.sort(rows).tobytes()).hexdigest()[:24], seed
    return cached(key, lambda: load(name, split, 0.0, 0)[0].accuracy(rows, seed))


def spread(values: Array) -> str:
    return f" ± {values.std(ddof=1):.1f}" if len(values) > 1 else ""


def inputs(name: str, split: str) -> dict[str, Array]:
    pool, logits = load(name, split, 0.0, 0)
    return {"embeddings": pool.embeddings, "labels": pool.labels, "scores": gs.margin(logits, kind="logits")}


def winner(name: str, options: argparse.Namespace) -> None:
    folder = CACHE / "sweeps" / f"{name}-{options.split}"
    folder.mkdir(parents=True, exist_ok=True)
    files = {role: folder / f"{role}.npy" for role in ("embeddings", "labels", "scores")}
    for role, values in inputs(name, options.split).items():
        if not files[role].exists():
            np.save(files[role], values)
    swept = {"selector": SELECTORS, "k": BUDGETS, "seed": SEEDS}
    command = [f"data.{role}={path}" for role, path in files.items()]
    command += [f"{key}={','.join(map(str, values))}" for key, values in swept.items()]
    command += [f"out={folder / 'sweep'}", "report=false", "progress=false"]
    subprocess.run([sys.executable, "-m", "gist_select", "-m", *command], check=True)
    accuracies: dict[tuple[str, float], list[float]] = {}
    for record in (folder / "sweep").glob("*/run.json"):
        config = json.loads(record.read_text())["config"]
        if config["seed"] in options.seeds:
            accuracy = judged(name, options.split, gs.load_run(record).indices, config["seed"])
            accuracies.setdefault((config["selector"]["name"], config["k"]), []).append(accuracy)
    header(f"{name}, by the judge", *(f"{budget:.0%}" for budget in BUDGETS), "mean")
    for selector in SELECTORS:
        runs = np.array([accuracies[selector, budget] for budget in BUDGETS])
        row([selector, *(f"{cell.mean():.1f}{spread(cell)}" for cell in runs), f"{runs.mean():.1f}"])


def nested(name: str, options: argparse.Namespace) -> None:
    known, budgets = inputs(name, options.split), options.budgets
    given = {role: known[role] for role in options.given}
    separate, held = [], []
    for seed in options.seeds:
        alone = [gs.select(known["embeddings"], budget, seed=seed, **given) for budget in budgets]
        for found, picks in (
            (separate, alone),
            (held, gs.select_nested(known["embeddings"], budgets, seed=seed, **given)),
        ):
            found.append([judged(name, options.split, subset.indices, seed) for subset in picks])
    header(f"{name}, with {' and '.join(given) or 'embeddings alone'}", *(f"{budget:.0%}" for budget in budgets))
    row(["separate", *(f"{cell:.1f}" for cell in np.mean(separate, 0))])
    row(["nested", *(f"{cell:.1f}" for cell in np.mean(held, 0))])
    row(["difference", *(f"{cell.mean():+.1f}{spread(cell)}" for cell in np.subtract(held, separate).T)])


def main() -> None:
    steps = {"winner": winner, "nested": nested}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=steps)
    parser.add_argument("--pools", nargs="+", default=["banking77", "cifar100"], help="folders of subsets/")
    parser.add_argument("--split", default="test", choices=["test", "validation"], help="choose on validation")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, choices=SEEDS, help="those that are judged")
    parser.add_argument("--budgets", type=float, nargs="+", default=BUDGETS, help="for nested")
    parser.add_argument(
        "--given", nargs="*", default=["labels", "scores"], choices=["labels", "scores"], help="for nested"
    )
    options = parser.parse_args()
    for name in options.pools:
        steps[options.step](name, options)


if __name__ == "__main__":
    main()
