"""The main job: select from a pool, for one budget or for nested ones."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from gist_select import _checks
from gist_select._classes import label_text
from gist_select._errors import InputError
from gist_select._labels import KINDS, read_labels
from gist_select._result import AutoDetails, BudgetCurve, PartitionDetails, Selection
from gist_select.api._budget_curve import budget_curve
from gist_select.api._inputs import Points
from gist_select.api._partitioned import check_partition
from gist_select.api._runtime import Runtime
from gist_select.api._task import listed
from gist_select.constraints._costs import CostLimit
from gist_select.engines._engine import Engine
from gist_select.evidence._dynamics import Dynamics
from gist_select.jobs._copies import avoided_by
from gist_select.jobs._estimate import Estimate, estimate
from gist_select.jobs._job import Config, Outcome, engine_of
from gist_select.jobs._select_call import SelectCall, graph_degree, predictions_of
from gist_select.jobs._selector import built_in, method_of, only_if_read
from gist_select.jobs._settings import Condition, Job
from gist_select.jobs.pool._pool import Pool, check_budget
from gist_select.jobs.pool._pool_settings import EXPORT_KEYS, POOL_CONDITIONS, POOL_KEYS
from gist_select.jobs.pool._sources import load_pool
from gist_select.jobs.runs._export import check_export, export, numbered
from gist_select.jobs.runs._folder import RECORD, RESERVED, claimed, publish
from gist_select.jobs.runs._store import record
from gist_select.selectors._method import Method

VERDICT_ROWS = (
    25_000  # So that the report's estimate takes seconds on any pool. Methods that are not quick get a fifth.
)
NESTED_FOLDER, NESTED_MARK = "k-{}", ".nested"  # The mark tells our folders from the user's own.


@dataclass
class SelectionOutcome(Outcome):
    """`estimate` gives the accuracy that a sweep compares, or the reason that there is none."""

    estimate: Callable[[], Estimate | str] | None = None


def check_settings(config: Config) -> None:
    """Check the settings that need no data, before any is read or embedded."""
    method_of(config)
    _checks.number(config["selector"]["diversity"], "diversity", 0, 1)
    check_partition(config["selector"]["partition"])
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
    if isinstance(config["k"], list):
        return _run_nested(config, folder)
    check_settings(config)
    check_export(config, folder)
    with engine_of(config) as engine:
        pool = load_pool(config, engine)
        selection, figures = selected(pool, config, folder, engine)
    write = None if config["export"] is None else partial(export, pool, selection.indices, config, folder)
    _remove_nested(folder)
    return replace(outcome_of(pool, selection, figures, config), export=write)


def _run_nested(config: Config, folder: Path) -> Outcome:
    """Each budget gets a run folder within this one, and an export. The run's own result is the largest subset."""
    budgets, exported = listed(config["k"], "k"), config["export"]
    configs = [{**config, "k": k, "export": exported and numbered(exported, k)} for k in budgets]
    for each in configs:
        check_settings(each)
        check_export(each, folder)
    if len(set(map(str, budgets))) < len(budgets):
        raise InputError(f"k lists a budget twice: {budgets}")
    with engine_of(config) as engine:
        pool = load_pool(config, engine)
        subsets, figures = _selections(pool, config, budgets, folder, engine)
    _remove_nested(folder)
    for each, subset in zip(configs, subsets, strict=True):
        outcome, inner = outcome_of(pool, subset, figures, each), folder / NESTED_FOLDER.format(each["k"])
        with claimed(inner, config["overwrite"]):
            (inner / NESTED_MARK).touch()
            publish(inner, {**outcome.files, RECORD: record(each, outcome.inputs, outcome.result, outcome.figures)})

    def write() -> str:
        pairs = zip(configs, subsets, strict=True)
        return "\n".join(export(pool, subset.indices, each, folder) for each, subset in pairs)

    sizes = (f"{len(subset):,} in {NESTED_FOLDER.format(k)}" for k, subset in zip(budgets, subsets, strict=True))
    outcome = outcome_of(pool, max(subsets, key=len), {**figures, "nested": ", ".join(sizes)}, config, subsets)
    return replace(outcome, export=None if exported is None else write)


def _remove_nested(folder: Path) -> None:
    """Remove the nested subsets of a run that this one replaces, or that was interrupted. Other files there stay."""
    for inner in [mark.parent for mark in folder.glob(f"{NESTED_FOLDER.format('*')}/{NESTED_MARK}")]:
        for name in (*RESERVED, ".lock", NESTED_MARK):
            (inner / name).unlink(missing_ok=True)
        with suppress(OSError):
            inner.rmdir()


def selected(
    pool: Pool, config: Config, folder: Path, engine: Engine | None, dynamics: Dynamics | None = None
) -> tuple[Selection, dict[str, Any]]:
    """The selection, in the pool's own row numbers, and its figures."""
    [selection], figures = _selections(pool, config, [config["k"]], folder, engine, dynamics)
    return selection, figures


def _selections(
    pool: Pool,
    config: Config,
    budgets: list[Any],
    folder: Path,
    engine: Engine | None,
    dynamics: Dynamics | None = None,
) -> tuple[list[Selection], dict[str, Any]]:
    check_budget(pool, config)
    method, avoid, started = method_of(config), avoided_by(pool, config), time.monotonic()
    call = SelectCall.on(pool, config, method, avoid)
    graph = call.graph(engine)
    subsets = call.selections(budgets, graph, config["verify"], engine, folder, dynamics)
    figures = {} if graph is None else {"graph_recall": graph.recall}
    return subsets, {**figures, "seconds": round(time.monotonic() - started, 3)}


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


def curve_of(
    pool: Pool,
    config: Config,
    budgets: Any,
    methods: Sequence[Method],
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
        methods=[method.on(pool.rows) for method in methods],  # type: ignore[misc]
        scores=pool.scores,
        logits=predictions_of(pool),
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


def _verdict(pool: Pool, selection: Selection, config: Config, method: Method) -> str:
    """The same method and share, run again on a part of the pool so that other rows can judge it."""
    share, most = len(selection) / len(pool.embeddings), VERDICT_ROWS if method.quick else VERDICT_ROWS // 5
    try:
        return curve_of(pool, config, [share], [method], most).verdict
    except InputError as error:
        return f"There is no estimate of accuracy: {error}."


def _estimate(pool: Pool, subsets: Sequence[Selection], config: Config, method: Method) -> Estimate | str:
    if pool.costs is None:
        shares = [len(subset) / len(pool.embeddings) for subset in subsets]
    else:
        shares = [
            CostLimit.checked(len(pool.costs), k, pool.costs).total / math.fsum(pool.costs)
            for k in listed(config["k"], "k")
        ]
    try:
        return estimate(SelectCall.on(pool, config, method), shares, np.array(subsets[0].avoided, np.int64))
    except InputError as error:
        return str(error)


def outcome_of(
    pool: Pool,
    selection: Selection,
    figures: dict[str, Any],
    config: Config,
    nested: Sequence[Selection] = (),
    judged: bool = True,
) -> SelectionOutcome:
    """The files, figures and report of a selection, which may be the largest of `nested` ones.

    With `judged` and labels it gets an estimate of accuracy, which in a sweep is the one that the summary compares.
    """
    picks, details, avoided = selection.indices, selection.details, np.array(selection.avoided, np.int64)
    files = pool.listed(picks) | ({"avoided.csv": pool.table(avoided)} if len(avoided) else {})
    method, suggested = method_of(config), suggestions(getattr(details, "suggested", ()))
    compared = cache(partial(_estimate, pool, nested or [selection], config, method))
    sweeping = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN

    @cache
    def verdict() -> str | None:
        if not judged or pool.labels is None or pool.target:
            return None
        if not sweeping:
            return _verdict(pool, selection, config, method) if pool.costs is None else None
        found = compared()
        return f"There is no estimate of accuracy: {found}." if isinstance(found, str) else found.verdict(method.name)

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
        return run_page(Shown(selection, method, points.space(), config["selector"]["diversity"], *known))

    users = replace(selection, indices=pool.users(picks), avoided=tuple(pool.users(avoided).tolist()))
    trained = "accuracy" in figures
    return SelectionOutcome(
        replace(users, details=details, pool_size=pool.size),
        files,
        {**figures_of(selection, len(pool.embeddings)), **pool.figures, **figures},
        pool.inputs,
        report,
        verdict=verdict if (method.for_training or sweeping) and not trained else None,
        estimate=compared if judged and not trained else None,
    )


SELECTOR_KEYS = "k selector.* +selector.* graph.* verify checkpoint_every"
SELECTOR_CONDITIONS = (
    only_if_read("selector.eps", "eps"),
    Condition("+selector.*", "with a selector of your own", lambda config: built_in(config) is None),
    Condition(
        "graph.backend", "where it builds a graph: see graph.degree", lambda config: graph_degree(config) is not None
    ),
    Condition(
        "diversity",
        "where selector.diversity does not replace it",
        lambda config: config["selector"]["diversity"] == config["diversity"],
    ),
)
JOB = Job(run_selection, f"{POOL_KEYS} {SELECTOR_KEYS} {EXPORT_KEYS}", (*POOL_CONDITIONS, *SELECTOR_CONDITIONS))
