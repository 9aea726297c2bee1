"""The job that asks how much data is needed, and whether selecting helps."""

from dataclasses import astuple, fields
from pathlib import Path

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._result import CurvePoint
from gist_select.jobs._job import Config, Outcome, engine_of
from gist_select.jobs._selection import SELECTOR_CONDITIONS, check_settings, curve_of
from gist_select.jobs._selector import compared_methods, method_of
from gist_select.jobs._settings import Condition, Job, only_with
from gist_select.jobs.pool._pool_settings import (
    AVOID_SETTINGS,
    POOL_CONDITIONS,
    POOL_KEYS,
)
from gist_select.jobs.pool._sources import load_pool
from gist_select.jobs.runs._store import as_csv


def run_budget_curve(config: Config, folder: Path) -> Outcome:
    check_settings(config)
    job = config["job"]
    for budget in job["budgets"] if isinstance(job["budgets"], list) else [job["budgets"]]:
        _checks.count_or_share(budget)
    methods = compared_methods(config) or [method_of(config)]
    with engine_of(config) as engine:
        pool = load_pool(config, engine)
    if pool.labels is None:
        raise InputError("job=budget_curve needs labels: give data.labels")
    curve = curve_of(pool, config, job["budgets"], methods, job["max_rows"], job["held_out"], job["repeats"])
    table = as_csv([column.name for column in fields(CurvePoint)], map(astuple, curve.points))
    figures = {
        f"{point.method} {point.budget} ": f"{point.accuracy:.1f} ± {point.spread:.1f}"
        + ("" if point.method in ("random", "all") else f" ({point.gain:+.1f})")
        for point in curve.points
    }

    def report() -> str:
        from gist_select.report._curve import curve_page

        return curve_page(curve)

    return Outcome(curve, {"curve.csv": table}, {**figures, "verdict": curve.verdict}, pool.inputs, report)


_CONDITIONS = (
    only_with(f"{AVOID_SETTINGS} data.costs data.target", "job.name", "select"),
    Condition("selector._target_ +selector.*", "without job.methods", lambda config: not config["job"]["methods"]),
    *POOL_CONDITIONS,
    *SELECTOR_CONDITIONS,
)
JOB = Job(run_budget_curve, f"{POOL_KEYS} selector.name selector._target_ selector.diversity +selector.*", _CONDITIONS)
