"""The main job: select from a pool."""

import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._classes import label_text
from gist_select._errors import InputError
from gist_select._labels import KINDS, read_labels
from gist_select._result import AutoDetails, BudgetCurve, PartitionDetails, Selection
from gist_select.api._budget_curve import budget_curve
from gist_select.api._graphs import knn_graph
from gist_select.api._inputs import Points
from gist_select.api._methods import METHODS, PAPER_DEGREE
from gist_select.api._runtime import KeptCheckpoint, Runtime
from gist_select.api._scores import predictions
from gist_select.api._select import select
from gist_select.engines._engine import Engine
from gist_select.evidence._clues import Clues
from gist_select.evidence._dynamics import Dynamics
from gist_select.jobs._export import check_export, export
from gist_select.jobs._folder import CHECKPOINT
from gist_select.jobs._job import Config, Outcome, cache_folder, engine_of
from gist_select.jobs._pool import Pool, check_budget, quota_of
from gist_select.jobs._pool_settings import (
    EXPORT_KEYS,
    POOL_CONDITIONS,
    POOL_KEYS,
)
from gist_select.jobs._settings import Condition, Job, only_with
from gist_select.jobs._sources import load_pool

VERDICT_ROWS = 25_000  # So that the report's estimate takes seconds on any pool.
QUICK = ("auto", "tilted", "ccs", "gist", "top_k", "random")  # Other methods get a fifth of those rows.


def check_settings(config: Config) -> None:
    """What can be refused before the data is read or embedded."""
    if not isinstance(config["selector"], dict):
        raise InputError(f"selector must be one of {', '.join(METHODS)}")
    _checks.choice(config["selector"]["name"], "selector.name", METHODS)
    _checks.number(config["selector"]["diversity"], "diversity", 0, 1)
    if config["data"]["costs"] is None:
        _checks.count_or_share(config["k"])
    else:
        _checks.number(config["k"], "k", 0)
    if config["data"]["label_kind"] is not None:
        _checks.choice(config["data"]["label_kind"], "data.label_kind", KINDS)
    if config["data"]["avoid_within"] is not None:
        _checks.number(config["data"]["avoid_within"], "data.avoid_within", 0)
    Points([[0.0]], "embeddings", config["metric"], Runtime.checked(None, config["device"], config["memory"]))


def run_selection(config: Config, folder: Path) -> Outcome:
    check_settings(config)
    check_export(config, folder)
    with engine_of(config) as engine:
        pool = load_pool(config, engine)
        selection, figures = selected(pool, config, folder, engine)
    write = None if config["export"] is None else partial(export, pool, selection.indices, config, folder)
    return replace(outcome_of(pool, selection, figures, config), export=write)


def selected(
    pool: Pool, config: Config, folder: Path, engine: Engine | None, dynamics: Dynamics | None = None
) -> tuple[Selection, dict[str, Any]]:
    """The selection, in the pool's own row numbers, and its figures."""
    selector, started, figures = config["selector"], time.monotonic(), {}
    check_budget(pool, config)
    degree, graph = config["graph"]["degree"], None
    if degree is None and "submod" in selector["name"] and not selector["partition"]:
        degree = PAPER_DEGREE
    if degree is not None:
        graph = knn_graph(
            pool.embeddings,
            degree,
            metric=config["metric"],
            backend=config["graph"]["backend"],
            cache=cache_folder(config, "graphs"),
            device=config["device"],
            memory=config["memory"],
            engine=engine,
            progress=config["progress"],
        )
        figures["graph_recall"] = graph.recall
    selection = select(
        pool.embeddings,
        config["k"],
        scores=pool.scores,
        logits=_predictions(pool) if selector["name"] == "auto" else None,
        method=selector["name"],
        diversity=selector["diversity"],
        metric=config["metric"],
        labels=pool.labels,
        label_kind=config["data"]["label_kind"],
        groups=pool.groups,
        quota=quota_of(config),
        avoid=pool.avoid and pool.avoid.embeddings,
        avoid_within=config["data"]["avoid_within"],
        target=pool.target and pool.target.embeddings,
        costs=pool.costs,
        dynamics=dynamics,
        preselected=pool.preselected,
        seed=config["seed"],
        device=config["device"],
        eps=selector["eps"],
        graph=graph,
        partition=selector["partition"],
        verify=config["verify"],
        memory=config["memory"],
        engine=engine,
        checkpoint=KeptCheckpoint(folder / CHECKPOINT, config["overwrite"]),
        checkpoint_every=config["checkpoint_every"],
        progress=config["progress"],
    )
    return selection, {**figures, "seconds": round(time.monotonic() - started, 3)}


def figures_of(selection: Selection, rows: int) -> dict[str, Any]:
    names = ("objective", "utility", "diversity", "diversity_exact", "route", "guarantee", "guarantee_reason")
    figures = {
        "method": selection.method,
        "rows": rows,
        "k": len(selection),
        **{name: getattr(selection, name) for name in names},
    }
    if selection.cost is not None:
        figures["cost"] = selection.cost
    if selection.avoid_within is not None:
        figures |= {"avoided": len(selection.avoided), "avoid_within": selection.avoid_within}
    rule = getattr(selection.details, "rule", "")
    return {**figures, "rule": rule} if rule else figures


def suggestions(labels: Iterable[Any]) -> list[Any]:
    """As cells of a table."""
    return [float(f"{label:.5g}") if isinstance(label, float) else label_text(label) for label in labels]


def _predictions(pool: Pool) -> Clues | None:
    return None if pool.logits is None else Clues(None, *predictions(pool.logits, "data.logits", pool.logits_kind))


def curve_of(
    pool: Pool,
    config: Config,
    budgets: Any,
    methods: Any,
    max_rows: int | None,
    held_out: float = 0.2,
    repeats: int = 3,
) -> BudgetCurve:
    return budget_curve(
        pool.embeddings,
        pool.labels,
        label_kind=config["data"]["label_kind"],
        groups=pool.groups,
        budgets=budgets,
        methods=methods,
        scores=pool.scores,
        logits=_predictions(pool),
        diversity=config["selector"]["diversity"],
        metric=config["metric"],
        quota=config["quota"],
        preselected=pool.preselected,
        held_out=held_out,
        repeats=repeats,
        max_rows=max_rows,
        seed=config["seed"],
        device=config["device"],
        memory=config["memory"],
        progress=config["progress"],
    )


def _verdict(pool: Pool, selection: Selection, config: Config) -> str | None:
    """The same method and share, run again on a part of the pool so that other rows can judge it."""
    if pool.labels is None or pool.target or pool.costs is not None:  # The estimate knows of neither.
        return None
    share, most = len(selection) / len(pool.labels), VERDICT_ROWS if selection.method in QUICK else VERDICT_ROWS // 5
    try:
        return curve_of(pool, config, [share], [selection.method], most).verdict
    except InputError as error:
        return f"There is no estimate of accuracy: {error}."


def outcome_of(pool: Pool, selection: Selection, figures: dict[str, Any], config: Config) -> Outcome:
    picks, details, avoided = selection.indices, selection.details, np.array(selection.avoided, np.int64)
    files = pool.listed(picks) | ({"avoided.csv": pool.table(avoided)} if len(avoided) else {})
    suggested, verdict = (
        suggestions(getattr(details, "suggested", ())),
        cache(partial(_verdict, pool, selection, config)),
    )
    if isinstance(details, AutoDetails | PartitionDetails) and details.doubtful:
        doubtful = np.array(details.doubtful)
        files["doubtful.csv"] = pool.table(doubtful, suggested=suggested)
        details = replace(details, doubtful=tuple(pool.users(doubtful).tolist()))

    def report() -> str:
        from gist_select.report._run import Shown, run_page

        runtime = Runtime.checked(pool.embeddings, config["device"], config["memory"])
        points = Points(pool.embeddings, "embeddings", config["metric"], runtime)
        read = read_labels(pool.labels, None, config["data"]["label_kind"], points.gaps) if pool.labels else None
        known = (pool.scores, pool.labels, pool.items(), figures.get("accuracy"), verdict(), read, suggested)
        return run_page(Shown(selection, points.space(), config["selector"]["diversity"], *known))

    users = replace(selection, indices=pool.users(picks), avoided=tuple(pool.users(avoided).tolist()))
    return Outcome(
        replace(users, details=details, pool_size=len(pool.embeddings)),
        files,
        {**figures_of(selection, len(pool.embeddings)), **pool.figures, **figures},
        pool.inputs,
        report,
        verdict=verdict if selection.method == "auto" and "accuracy" not in figures else None,
    )


def _has_graph(config: Config) -> bool:
    selector = config["selector"]
    return config["graph"]["degree"] is not None or ("submod" in str(selector["name"]) and not selector["partition"])


SELECTOR_KEYS = "k selector.* graph.* verify checkpoint_every"
SELECTOR_CONDITIONS = (
    only_with("selector.eps", "selector.name", "gist", "gist_submod"),
    Condition("graph.backend", "where it builds a graph: see graph.degree", _has_graph),
    Condition(
        "diversity",
        "where selector.diversity does not replace it",
        lambda config: config["selector"]["diversity"] == config["diversity"],
    ),
)
JOB = Job(run_selection, f"{POOL_KEYS} {SELECTOR_KEYS} {EXPORT_KEYS}", (*POOL_CONDITIONS, *SELECTOR_CONDITIONS))
