"""Jobs for the combinatorial problems. Each runs a small built-in example unless `job.input` names a file."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gist_select as gs
from gist_select import _checks
from gist_select._errors import InputError
from gist_select._result import Selection
from gist_select._typing import Array
from gist_select.io._data import read_field
from gist_select.io._limits import existing_file
from gist_select.io._table import ReadOptions
from gist_select.io._text import numbered_fields
from gist_select.jobs._job import Config, Outcome
from gist_select.jobs._selection import figures_of
from gist_select.jobs._store import as_json, file_fingerprints, selection_files


def _input(config: Config) -> Path | None:
    given = config["job"]["input"]
    return None if given is None else existing_file(str(given))


def _format(config: Config, path: Path, formats: Sequence[str]) -> str:
    """`job.format`, or what the name and the first line suggest; else the first of `formats`."""
    if config["job"]["format"] is not None:
        return _checks.choice(config["job"]["format"], "job.format", formats)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".npy", ".npz", ".pt", ".safetensors"):
        return "matrix"
    if suffix in (".tsp", ".atsp"):
        return "tsplib"
    first = next(numbered_fields(path, config["data"]["encoding"]), (0, []))[1]
    return "letor" if "letor" in formats and len(first) > 1 and first[1].startswith("qid:") else formats[0]


def _matrix(config: Config, path: Path, kind: str) -> Array:
    data = config["data"]
    if kind == "tsplib":
        return gs.read_tsplib(path, encoding=data["encoding"])
    options = ReadOptions(
        data["embeddings_key"], None, data["encoding"], data["delimiter"], data["decimal"], data["header"]
    )
    return np.asarray(read_field(path, "embeddings", options).values)


def _edges(config: Config, path: Path, directed: bool | None) -> gs.Digraph:
    job, data = config["job"], config["data"]
    return gs.read_edge_list(
        path,
        weight_column=job["weight_column"],
        weight_offset=job["weight_offset"],
        directed=directed,
        encoding=data["encoding"],
        delimiter=data["delimiter"],
        decimal=data["decimal"],
        header=data["header"],
    )


def _effort(config: Config) -> dict[str, Any]:
    return {
        "iterations": config["job"]["iterations"],
        "time_limit": config["job"]["time_limit"],
        "seed": config["seed"],
    }


def _inputs(path: Path | None) -> dict[str, Any]:
    return {} if path is None else {"input": file_fingerprints([path])}


def _picked(selection: Selection, rows: int, path: Path | None, ids: Sequence[Any] | None = None) -> Outcome:
    figures = {**figures_of(selection, rows), "method": getattr(selection.details, "algorithm", selection.method)}
    figures |= {name: getattr(selection.details, name) for name in ("optimal", "upper_bound")}
    return Outcome(
        selection, selection_files(selection.indices, np.arange(len(selection)), ids), figures, _inputs(path)
    )


def _many(rankings: Mapping[str, Sequence[str]], figures: dict[str, Any], path: Path) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        gs.write_trec_run(Path(scratch, "run.trec"), rankings)
        return Outcome(
            None,
            {"run.trec": Path(scratch, "run.trec").read_bytes()},
            {**figures, "topics": len(rankings)},
            _inputs(path),
        )


def run_asymmetric(config: Config, folder: Path) -> Outcome:
    job, path = config["job"], _input(config)
    distances: Any
    if path is None:  # A one-way ring road with a few shortcuts.
        distances = gs.Digraph.from_edges(
            [(stop, (stop + 1) % 60, 1 + stop % 3) for stop in range(60)]
            + [(stop, 7 * stop % 60, 9) for stop in range(1, 60, 5)]
        )
    else:
        kind = _format(config, path, ("edges", "tsplib", "matrix"))
        distances = _edges(config, path, job["directed"]) if kind == "edges" else _matrix(config, path, kind)
    result = gs.asymmetric_max_min(
        distances,
        config["k"],
        algorithm=job["algorithm"],
        closure=job["closure"],
        memory=config["memory"],
        **_effort(config),
    )
    assert isinstance(result.details, gs.AsymmetricDetails)
    from_one = path is not None and kind == "tsplib"
    return _picked(
        result, result.details.size, path, (result.indices + 1).tolist() if from_one else result.details.nodes
    )


def _example_distances(size: int) -> Array:
    points = np.random.default_rng(0).random((size, 2))
    return np.linalg.norm(points[:, None] - points, axis=2) / 2**0.5


def run_max_sum(config: Config, folder: Path) -> Outcome:
    job, path, k = config["job"], _input(config), config["k"]

    def solve(points: Array, utility: Any, k: Any, metric: str) -> Selection:
        return gs.max_sum(
            points,
            utility,
            k,
            lam=job["lam"],
            metric=metric,
            algorithm=job["algorithm"],
            eps=job["eps"],
            parts=job["parts"],
            tolerance=job["tolerance"],
            device=config["device"],
            memory=config["memory"],
            **_effort(config),
        )

    kind = "example" if path is None else _format(config, path, ("mdplib", "tsplib", "letor", "matrix"))
    if path is None:
        matrix = _example_distances(24)
    elif kind == "letor":
        queries, count = gs.read_letor(path, encoding=config["data"]["encoding"]), 5 if k is None else k
        results = {
            name: solve(
                query.features,
                query.relevance,
                min(count, len(query.documents)) if isinstance(count, int) else count,
                config["metric"],
            )
            for name, query in queries.items()
        }
        rankings = {name: [queries[name].documents[row] for row in result.indices] for name, result in results.items()}
        return _many(
            rankings,
            {
                "method": job["algorithm"],
                "objective": float(np.mean([result.objective for result in results.values()])),
            },
            path,
        )
    elif kind == "mdplib":
        matrix, own_k = gs.read_mdplib(path, encoding=config["data"]["encoding"])
        k = own_k if k is None else k
    else:
        matrix = _matrix(config, path, kind)
    return _picked(solve(matrix, _weights(config), 5 if k is None else k, "precomputed"), len(matrix), path)


def _weights(config: Config) -> Array | None:
    data = config["data"]
    return (
        None
        if data["scores"] is None
        else read_field(str(data["scores"]), "scores", ReadOptions(data["scores_key"])).values
    )


def run_densest(config: Config, folder: Path) -> Outcome:
    job, path = config["job"], _input(config)
    weights = _example_distances(24) if path is None else _matrix(config, path, "matrix")
    result = gs.submodular_densest_subgraph(
        weights, _weights(config), config["k"], parts=job["parts"], tolerance=job["tolerance"], **_effort(config)
    )
    return _picked(result, len(weights), path)


def run_ranking(config: Config, folder: Path) -> Outcome:
    job, path = config["job"], _input(config)
    need = _checks.integer(job["requirement"], "job.requirement", 1)

    def solve(sets: list[list[int]]) -> gs.Ranking:
        needs = [min(need, len(members)) for members in sets]
        return gs.dcg_rank(
            sets, needs, algorithm=job["algorithm"], prefix=job["prefix"], gamma=job["gamma"], **_effort(config)
        )

    if path is None:
        result = solve([[0, 1], [0, 1, 5], [0, 2], [0, 2, 6], [1, 3], [2, 4], [3, 4, 7]])
        figures = {
            name: getattr(result, name) for name in ("method", "objective", "upper_bound", "lp_bound", "optimal")
        }
        return Outcome(result, selection_files(result.indices, result.indices), figures)
    topics = gs.read_trec_judgments(path, encoding=config["data"]["encoding"])
    results = {name: solve(topic.sets) for name, topic in topics.items()}
    rankings = {
        name: [topics[name].documents[element] for element in result.indices] for name, result in results.items()
    }
    means = {
        name: float(np.mean([getattr(result, name) for result in results.values()]))
        for name in ("objective", "upper_bound")
    }
    return _many(rankings, {"method": job["algorithm"], **means}, path)


def run_diverse_sets(config: Config, folder: Path) -> Outcome:
    job, path = config["job"], _input(config)
    kind = _checks.choice(job["family"], "job.family", ("spanning_trees", "matchings", "listed"))
    family: Any
    weights: Any = None
    if kind == "listed":
        if path is None:
            raise InputError("job.family=listed needs job.input: a file with one set of words a line")
        family = [fields for _, fields in numbered_fields(path, config["data"]["encoding"])]
    else:
        grid = [
            (cell, cell + step)
            for cell in range(16)
            for step in (1, 4)
            if cell + step < 16 and (step == 4 or cell % 4 < 3)
        ]
        graph = gs.Digraph.from_edges(grid) if path is None else _edges(config, path, True)
        lightest: dict[tuple[Any, Any], float] = {}
        for tail, head, weight in zip(graph.tails, graph.heads, graph.weights.tolist(), strict=True):
            edge = graph.nodes[min(tail, head)], graph.nodes[max(tail, head)]
            lightest[edge] = min(weight, lightest.get(edge, np.inf))
        family = (
            gs.Matchings(list(lightest), job["max_size"]) if kind == "matchings" else gs.SpanningTrees(list(lightest))
        )
        weights = lightest
    result = gs.diverse_sets(family, config["k"], weights=weights, algorithm=job["algorithm"], **_effort(config))
    figures = {
        "k": len(result.sets),
        **{name: getattr(result, name) for name in ("method", "diversity", "upper_bound", "delta", "guarantee")},
    }
    return Outcome(result, {"sets.json": as_json(result.sets, None)}, figures, _inputs(path))
