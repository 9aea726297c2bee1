"""Jobs for the combinatorial problems. Each runs a small built-in example unless `job.input` names a file."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gist_select as gs
from gist_select import _checks
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._result import Selection
from gist_select._typing import Array
from gist_select.data._text import numbered_fields
from gist_select.jobs._job import Config, Outcome
from gist_select.jobs._selection import figures_of
from gist_select.jobs._settings import Condition, only_with
from gist_select.jobs._solver_input import Input, solver_job
from gist_select.jobs.runs._store import as_json, selection_files

_MAX_SUM_FORMATS = ("mdplib", "tsplib", "letor", "matrix")


def _figures(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _picked(selection: Selection, rows: int, ids: Sequence[Any] | None = None) -> Outcome:
    figures = {**figures_of(selection, rows), "method": getattr(selection.details, "algorithm", selection.method)}
    figures |= _figures(selection.details, "optimal", "upper_bound")
    return Outcome(selection, selection_files(selection.indices, np.arange(len(selection)), ids), figures)


def _ranked(given: Input, topics: Mapping[str, Any], solve: Callable[[Any], Any], *averaged: str) -> Outcome:
    """Solve each topic of a file. The outcome is a TREC run, and the means of the figures named."""
    results = {}
    with Monitor(given.config["progress"]).task("Topics", len(topics)) as advance:
        for name, topic in topics.items():
            results[name] = solve(topic)
            advance(len(results))
    rankings = {name: [topics[name].documents[row] for row in result.indices] for name, result in results.items()}
    means = {name: float(np.mean([getattr(result, name) for result in results.values()])) for name in averaged}
    figures = {"method": given.config["job"]["algorithm"], **means, "topics": len(topics)}
    with tempfile.TemporaryDirectory() as scratch:
        gs.write_trec_run(Path(scratch, "run.trec"), rankings)
        return Outcome(None, {"run.trec": Path(scratch, "run.trec").read_bytes()}, figures)


def _example_distances() -> Array:
    points = np.random.default_rng(0).random((24, 2))
    return np.linalg.norm(points[:, None] - points, axis=2) / 2**0.5


def _asymmetric(given: Input) -> Outcome:
    config, job = given.config, given.config["job"]
    distances: Any
    if given.format == "example":  # A one-way ring road with a few shortcuts.
        distances = gs.Digraph.from_edges(
            [(stop, (stop + 1) % 60, 1 + stop % 3) for stop in range(60)]
            + [(stop, 7 * stop % 60, 9) for stop in range(1, 60, 5)]
        )
    else:
        distances = given.edges(job["directed"]) if given.format == "edges" else given.matrix()
    result = gs.asymmetric_max_min(
        distances,
        config["k"],
        algorithm=job["algorithm"],
        closure=job["closure"],
        memory=config["memory"],
        **given.effort,
    )
    assert isinstance(result.details, gs.AsymmetricDetails)
    ids = (result.indices + 1).tolist() if given.format == "tsplib" else result.details.nodes
    return _picked(result, result.details.size, ids)


def _max_sum(given: Input) -> Outcome:
    config, k = given.config, given.config["k"]
    options = {name: config["job"][name] for name in ("lam", "algorithm", "eps", "parts", "tolerance")}
    options |= {"device": config["device"], "memory": config["memory"], **given.effort}

    def solve_query(query: Any) -> Selection:
        count = 5 if k is None else k
        count = min(count, len(query.documents)) if isinstance(count, int) else count
        return gs.max_sum(query.features, query.relevance, count, metric=config["metric"], **options)

    if given.format == "letor":
        return _ranked(given, gs.read_letor(str(given.path), encoding=given.encoding), solve_query, "objective")
    if given.format == "mdplib":
        matrix, own_k = gs.read_mdplib(str(given.path), encoding=given.encoding)
        k = own_k if k is None else k
    else:
        matrix = _example_distances() if given.format == "example" else given.matrix()
    result = gs.max_sum(matrix, given.weights(matrix), 5 if k is None else k, metric="precomputed", **options)
    return _picked(result, len(matrix))


def _densest(given: Input) -> Outcome:
    job = given.config["job"]
    weights = _example_distances() if given.format == "example" else given.matrix()
    result = gs.submodular_densest_subgraph(
        weights,
        given.weights(weights),
        given.config["k"],
        parts=job["parts"],
        tolerance=job["tolerance"],
        **given.effort,
    )
    return _picked(result, len(weights))


def _ranking(given: Input) -> Outcome:
    job = given.config["job"]
    need = _checks.integer(job["requirement"], "job.requirement", 1)

    def solve(sets: list[list[int]]) -> gs.Ranking:
        needs = [min(need, len(members)) for members in sets]
        return gs.dcg_rank(
            sets, needs, algorithm=job["algorithm"], prefix=job["prefix"], gamma=job["gamma"], **given.effort
        )

    if given.format != "example":
        topics = gs.read_trec_judgments(str(given.path), encoding=given.encoding)
        return _ranked(given, topics, lambda topic: solve(topic.sets), "objective", "upper_bound")
    result = solve([[0, 1], [0, 1, 5], [0, 2], [0, 2, 6], [1, 3], [2, 4], [3, 4, 7]])
    figures = _figures(result, "method", "objective", "upper_bound", "lp_bound", "optimal")
    return Outcome(result, selection_files(result.indices, result.indices), figures)


def _lightest_edges(given: Input) -> dict[tuple[Any, Any], float]:
    grid = [
        (cell, cell + step) for cell in range(16) for step in (1, 4) if cell + step < 16 and (step == 4 or cell % 4 < 3)
    ]
    graph = gs.Digraph.from_edges(grid) if given.format == "example" else given.edges(True)
    lightest: dict[tuple[Any, Any], float] = {}
    for tail, head, weight in zip(graph.tails, graph.heads, graph.weights.tolist(), strict=True):
        edge = graph.nodes[min(tail, head)], graph.nodes[max(tail, head)]
        lightest[edge] = min(weight, lightest.get(edge, np.inf))
    return lightest


def _diverse_sets(given: Input) -> Outcome:
    job = given.config["job"]
    kind = _checks.choice(job["family"], "job.family", ("spanning_trees", "matchings", "listed"))
    family: Any
    if kind == "listed":
        if given.format == "example":
            raise InputError("job.family=listed needs job.input: a file with one set of words a line")
        family, weights = [fields for _, fields in numbered_fields(given.path, given.encoding)], None
    else:
        weights = _lightest_edges(given)
        family = (
            gs.Matchings(list(weights), job["max_size"]) if kind == "matchings" else gs.SpanningTrees(list(weights))
        )
    result = gs.diverse_sets(family, given.config["k"], weights=weights, algorithm=job["algorithm"], **given.effort)
    figures = {"k": len(result.sets), **_figures(result, "method", "diversity", "upper_bound", "delta", "guarantee")}
    return Outcome(result, {"sets.json": as_json(result.sets, None)}, figures)


def _on_letor(config: Config) -> bool:
    return Input.of(config, _MAX_SUM_FORMATS).format == "letor"


JOBS = {
    "asymmetric_max_min": solver_job(
        _asymmetric,
        ("edges", "tsplib", "matrix"),
        "k memory",
        only_with("job.iterations", "job.algorithm", "auto", "exact", "bac", "bcr"),
        only_with("job.time_limit", "job.algorithm", "auto", "exact", "antichain", "bac", "bcr", "bcf"),
    ),
    "max_sum": solver_job(
        _max_sum,
        _MAX_SUM_FORMATS,
        "k metric device memory data.scores data.scores_key data.match_by",
        Condition("metric", "with a LETOR file", lambda config: config["metric"] == "precomputed" or _on_letor(config)),
        Condition("data.scores", "without a LETOR file, which has its own", lambda config: not _on_letor(config)),
        only_with("job.eps job.parts job.tolerance", "job.algorithm", "qptas"),
        only_with("job.iterations job.time_limit", "job.algorithm", "local_search", "tabu", "exact", "qptas"),
    ),
    "densest_subgraph": solver_job(_densest, ("matrix",), "k data.scores data.scores_key data.match_by"),
    "dcg_rank": solver_job(
        _ranking,
        ("judgments",),
        "",
        only_with("job.prefix job.gamma", "job.algorithm", "ptas"),
        only_with("job.iterations job.time_limit", "job.algorithm", "auto", "exact", "ptas"),
    ),
    "diverse_sets": solver_job(
        _diverse_sets,
        ("edges",),
        "k",
        only_with("job.max_size", "job.family", "matchings"),
        only_with("job.weight_* data.delimiter data.decimal data.header", "job.family", "spanning_trees", "matchings"),
    ),
}
