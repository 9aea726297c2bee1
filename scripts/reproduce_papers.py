"""Repeat the experiments of the GIST paper and of Borodin et al. `letor` needs GIST_SELECT_DATA."""

import argparse
from pathlib import Path

import numpy as np
from _common import header, public_data, row
from matplotlib.figure import Figure

import gist_select as gs
from gist_select._typing import Array

# p: the paper's optimum (Table I only), Greedy A, Greedy B and local search.
TABLE_1 = {
    3: (4.888, 4.295, 4.658, 4.856),
    4: (7.817, 7.553, 7.632, 7.802),
    5: (11.274, 10.353, 10.943, 11.255),
    6: (15.249, 14.49, 14.971, 15.221),
    7: (19.563, 18.385, 19.211, 19.501),
}
TABLE_2 = {
    5: (10.49, 11.526, 11.829),
    10: (37.63, 38.67, 39.135),
    15: (77.27, 80.345, 81.1),
    20: (133.82, 138.709, 139.21),
    25: (204.05, 210.622, 211.25),
    30: (292.12, 298.2, 299),
    35: (391.14, 399, 401.04),
    40: (507.12, 516.99, 518),
    45: (639.12, 650.51, 651.18),
    50: (779.74, 797.25, 798.53),
    55: (944.90, 962.24, 963.04),
    60: (1117.37, 1137.18, 1138.27),
    65: (1309.96, 1333.53, 1334.8),
    70: (1514.75, 1537.21, 1538.58),
    75: (1733.68, 1761.57, 1762.854),
}
LAM = 0.4  # Their 0.2, since their tables count each pair twice.


def figure_1() -> None:
    rng = np.random.default_rng(0)
    points, weights, alpha, beta = rng.standard_normal((1000, 64)), rng.random(1000), 0.95, 0.75
    budgets = [1, 2, 3, 5, 10, 25, *range(50, 1001, 50)]
    figure = Figure((6.4, 3.6), 110, layout="constrained")
    axes = figure.subplots()
    header("algorithm", *(f"k = {k}" for k in budgets[4::4]))
    for algorithm in ("gist", "simple", "greedy", "random"):
        utilities = (alpha * gs.BudgetAdditive(weights / k, beta) for k in budgets)
        values = [
            gs.gist(points, utility, k, lam=1 - alpha, algorithm=algorithm).objective
            for utility, k in zip(utilities, budgets, strict=True)
        ]
        axes.plot(budgets, values, label=algorithm)
        row([algorithm, *values[4::4]])
    axes.set(xlabel="k", ylabel="objective", title="n = 1,000, d = 64, α = 0.95, β = 0.75")
    axes.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "gist_figure_1.png")


def synthetic(size: int, trial: int, two_draws: bool) -> tuple[Array, Array]:
    """With `two_draws`, each distance is the mean of a draw for either direction."""
    rng = np.random.default_rng(trial)
    draws = rng.uniform(1, 2, (size, size))
    upper = np.triu((draws + draws.T) / 2 if two_draws else draws, 1)
    return upper + upper.T, rng.random(size)


def mean_objective(size: int, p: int, algorithm: str, two_draws: bool = False) -> float:
    trials = (synthetic(size, trial, two_draws) for trial in range(5))
    results = [gs.max_sum(*trial, p, lam=LAM, metric="precomputed", algorithm=algorithm) for trial in trials]
    return float(np.mean([result.objective for result in results]))


def tables() -> None:
    algorithms = ("exact", "edge_greedy", "greedy", "local_search")
    for size, published, names in ((50, TABLE_1, algorithms), (500, TABLE_2, algorithms[1:])):
        varied = "exact" if "exact" in names else "greedy"
        header(f"p (N = {size})", *(f"`{name}` (theirs)" for name in names), f"`{varied}`, two draws")
        for p, theirs in published.items():
            pairs = zip(names, theirs, strict=True)
            cells = [f"{mean_objective(size, p, name):.2f} ({other:.2f})" for name, other in pairs]
            row([p, *cells, f"{mean_objective(size, p, varied, True):.2f}"])


def letor() -> None:
    queries = gs.read_letor(public_data() / "letor" / "MQ2008-fold1-test.txt.gz").values()
    pools = [
        (query, np.argsort(-query.relevance, kind="stable")[:50]) for query in queries if len(query.documents) >= 50
    ]
    names = ("exact", "edge_greedy", "greedy_pair", "local_search")
    header(f"p ({len(pools)} queries)", "optimum", *(f"optimum / `{name}`" for name in names[1:]))
    for p in range(3, 8):
        values = np.array(
            [
                [
                    gs.max_sum(
                        query.features[top], query.relevance[top], p, lam=LAM, metric="cosine", algorithm=name
                    ).objective
                    for name in names
                ]
                for query, top in pools
            ]
        )
        row([p, f"{values[:, 0].mean():.3f}", *(f"{ratio:.4f}" for ratio in (values[:, :1] / values[:, 1:]).mean(0))])


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (figure_1, tables, letor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(jobs), help=", ".join(jobs))
    for job in parser.parse_args().jobs:
        jobs[job]()
