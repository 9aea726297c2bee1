"""Run the CPU solvers on public instances, beside their known values. Needs GIST_SELECT_DATA."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from _common import header, public_data, row, timed

import gist_select as gs

# File, optimum for k = 10, and the percentages of Table 2 in Kumpulainen et al.: BAC, BCR, BCF, greedy.
DIGRAPHS = [
    ("tsplib/ft70.atsp", 786, (95, 98, 95, 95)),
    ("tsplib/kro124p.atsp", 1136, (88, 89, 88, 88)),
    ("tsplib/rbg323.atsp.gz", 15, (80, 100, 80, 80)),
    ("digraphs/Wiki-Vote.txt.gz", 5, (80, 80, 80, 80)),
    ("digraphs/out.opsahl-usairport.gz", 64036, (100, 100, 100, 100)),
    ("digraphs/out.moreno_health_health", 22, (100, 100, 100, 100)),
    ("digraphs/inf-openflights.edges", 9, (100, 100, 100, 100)),
    ("digraphs/out.subelj_cora_cora.gz", 27, (100, 100, 100, 100)),
    ("digraphs/soc-sign-bitcoinotc.csv.gz", 77, (100, 100, 100, 100)),
    ("digraphs/p2p-Gnutella25.txt.gz", 13, (85, 92, 85, 85)),
]
BEST_KNOWN = {
    "MDG-a_1_n500_m50.txt.gz": 7833.83252,
    "MDG-b_1_n500_m50.txt.gz": 778030.625,
    "GKD-c_1_n500_m50.txt.gz": 19485.1875,
    "SOM-b_1_n100_m10.txt": 333,
}


def digraph(path: Path, order: int) -> Any:
    """The instance; with its nodes shuffled, unless `order` is 0."""
    matrix = gs.read_tsplib(path) if "tsplib" in str(path) else None
    graph = None if matrix is not None else gs.read_edge_list(path, weight_offset=10 * ("bitcoin" in path.name))
    size = len(matrix) if graph is None else len(graph.nodes)
    places = np.random.default_rng(order).permutation(size) if order else np.arange(size)
    if graph is None:
        return matrix[np.ix_(places, places)]
    return gs.Digraph(range(size), places[graph.tails], places[graph.heads], graph.weights)


def asymmetric(orders: int) -> None:
    header("instance", "nodes", "optimum", f"`auto`, worst of {orders} node orders", "proved", "slowest")
    gs.asymmetric_max_min(np.random.default_rng(0).random((40, 40)), 5)
    for name, optimum, _ in DIGRAPHS:
        instances = (digraph(public_data() / name, order) for order in range(orders))
        runs = [timed(lambda given=given: gs.asymmetric_max_min(given, 10, closure=True)) for given in instances]
        proved = all(result.details.optimal for result, _ in runs)
        worst, slowest = min(result.objective for result, _ in runs), max(seconds for _, seconds in runs)
        row([Path(name).name, runs[0][0].details.size, optimum, worst, "yes" if proved else "no", f"{slowest:.1f} s"])


def approximations(orders: int) -> None:
    names = ("bac", "bcr", "bcf", "greedy")
    header("% of the optimum: ours (the paper's)", *names)
    for name, optimum, published in DIGRAPHS:
        given = digraph(public_data() / name, 0)
        runs = [
            timed(lambda how=how, given=given: gs.asymmetric_max_min(given, 10, closure=True, algorithm=how))
            for how in names
        ]
        cells = [
            f"{100 * result.objective / optimum:.0f} ({theirs})"
            for (result, _), theirs in zip(runs, published, strict=True)
        ]
        row([Path(name).name, *cells])


def dispersion(orders: int) -> None:
    header("instance", "best known", "greedy", f"tabu, worst of {orders} row orders", "reached", "slowest")
    for name, best in BEST_KNOWN.items():
        matrix, k = gs.read_mdplib(public_data() / "mdplib" / name)
        runs = []
        for order in range(orders):
            places = np.random.default_rng(order).permutation(len(matrix))
            shuffled = matrix[np.ix_(places, places)]
            runs.append(
                timed(lambda given=shuffled, k=k: gs.max_sum(given, None, k, metric="precomputed", algorithm="tabu"))
            )
        values = [result.objective for result, _ in runs]
        greedy = gs.max_sum(matrix, None, k, metric="precomputed").objective
        reached = sum(value >= best * (1 - 1e-6) for value in values)
        row(
            [
                name,
                f"{best:.2f}",
                f"{greedy:.2f}",
                f"{min(values):.2f}",
                f"{reached} of {orders}",
                f"{max(s for _, s in runs):.1f} s",
            ]
        )


def ranking(orders: int) -> None:
    header(
        "judgments",
        "requirement",
        "topics",
        "greedy",
        "`auto`",
        "above / below greedy",
        "share of the bound: mean, least",
        "time",
    )
    for year in (2009, 2011):
        topics = gs.read_trec_judgments(public_data() / "trec" / f"{year}.qrels.diversity.gz").values()
        for need in (1, 3):
            instances = [(topic.sets, [min(need, len(members)) for members in topic.sets]) for topic in topics]
            greedy = np.array([gs.dcg_rank(*instance, algorithm="greedy").objective for instance in instances])
            results, seconds = timed(lambda instances=instances: [gs.dcg_rank(*instance) for instance in instances])
            values = np.array([result.objective for result in results])
            shares = values / [result.upper_bound for result in results]
            changed = f"{(values > greedy + 1e-9).sum()} / {(values < greedy - 1e-9).sum()}"
            row(
                [
                    f"TREC {year}",
                    need,
                    len(values),
                    greedy.mean(),
                    values.mean(),
                    changed,
                    f"{shares.mean():.4f}, {shares.min():.4f}",
                    f"{seconds:.1f} s",
                ]
            )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (asymmetric, approximations, dispersion, ranking)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(jobs), help=", ".join(jobs))
    parser.add_argument("--orders", type=int, default=3)
    options = parser.parse_args()
    for job in options.jobs:
        jobs[job](options.orders)
