"""Hydra's callback for sweeps: one table, one plot and one page for all the jobs."""

import json
import sys
from pathlib import Path
from typing import Any, cast

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gist_select.jobs._failures import USER_ERRORS, describe
from gist_select.jobs._folder import REPORT, SWEEP_NOTE

_FIGURES = ("method", "k", "objective", "utility", "diversity", "accuracy", "seconds")


class SweepSummary(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        from gist_select.jobs import _parallel

        jobs = _checked_jobs(config)
        elsewhere = OmegaConf.select(config, "hydra.launcher.ray.init.address") is not None
        self.expected = len(jobs) if elsewhere and config.hydra.sweeper._target_.endswith(".BasicSweeper") else 0
        self.folder = Path(config.hydra.sweep.dir).absolute()
        for note in self.folder.rglob(SWEEP_NOTE):  # Only this sweep's jobs belong in its table.
            note.unlink()
        try:
            self.leases = _parallel.prepare(config, jobs)
        except Exception as error:  # Hydra would only warn, and its launcher then start Ray on all interfaces.
            sys.exit(f"gist-select: error: the sweep did not start: {describe(error)}")

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from gist_select.jobs import _parallel

        _parallel.finish(self.leases)
        notes = sorted(self.folder.rglob(SWEEP_NOTE), key=lambda note: (len(str(note)), str(note)))
        try:
            jobs = [_job(self.folder, note) for note in notes]
            _write(self.folder, jobs)
        except (OSError, ValueError) as error:
            sys.exit(f"gist-select: error: the sweep's summary was not written: {error}")
        if len(jobs) < self.expected:
            sys.exit(
                f"gist-select: error: only {len(jobs)} of {self.expected} jobs left a result in {self.folder}:"
                " set out to a folder that every node shares"
            )
        if failed := sum(job["status"] == "failed" for job in jobs):
            sys.exit(f"gist-select: error: {failed} of {len(jobs)} jobs failed")


def _checked_jobs(sweep: DictConfig) -> list[DictConfig]:
    """The jobs' configs, where they can be known beforehand. Each setting must be of use to at least one."""
    from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

    from gist_select.jobs import _settings
    from gist_select.jobs._job import Config
    from gist_select.jobs._jobs import job_of

    swept = [f"{key}={values}" for key, values in (sweep.hydra.sweeper.get("params") or {}).items()]
    parser, jobs, verdicts = OverridesParser.create(GlobalHydra.instance().config_loader()), [], []
    try:
        for overrides in BasicSweeper.split_arguments(
            parser.parse_overrides([*swept, *sweep.hydra.overrides.task]), None
        )[0]:
            config = compose(
                sweep.hydra.job.config_name, [*overrides, *sweep.hydra.overrides.hydra], return_hydra_config=True
            )
            jobs.append(config)
            verdicts.append(_settings.judged(job_of(cast(Config, config)), config, config.hydra))
    except (*USER_ERRORS, HydraException, OmegaConfBaseException):
        return []  # Hydra or the job reports that mistake, and each job names the settings that it leaves unused.
    if refusal := _settings.refusal(*verdicts):
        sys.exit(f"gist-select: error: {refusal}")
    return jobs


def _job(folder: Path, note: Path) -> dict[str, Any]:
    from gist_select.jobs._store import read_record

    told = json.loads(note.read_text())
    figures = {} if told["error"] else read_record(note.parent)["figures"]
    return {
        "job": str(note.parent.relative_to(folder)),
        "status": "failed" if told["error"] else "done",
        **{name: figures.get(name) for name in _FIGURES},
        "overrides": told["overrides"],
        "error": told["error"],
    }


def _write(folder: Path, jobs: list[dict[str, Any]]) -> None:
    from gist_select._atomic import atomic_write, write_text
    from gist_select.jobs._store import as_csv
    from gist_select.report import _page

    if not jobs:
        return
    common = set.intersection(*(set(job["overrides"]) for job in jobs))
    for job in jobs:
        job["overrides"] = " ".join(override for override in job["overrides"] if override not in common)
    names = [name for name in jobs[0] if any(job[name] is not None for job in jobs)]
    rows = [[job[name] for name in names] for job in jobs]
    cells = [
        names,
        *(
            [f"{cell:.5g}" if isinstance(cell, float) else "" if cell is None else str(cell) for cell in row]
            for row in rows
        ),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))
    plots = _plots(jobs)
    for name, content in (("summary.csv", as_csv(names, rows)), ("summary.png", plots[0].png)):
        with atomic_write(folder / name) as stream:
            stream.write(content)
    reports = ((job, folder / job["job"] / REPORT) for job in jobs if job["status"] == "done")
    sections = [
        _page.folded(f"Job {job['job']}: {job['overrides']}", path.read_text("utf-8"))
        for job, path in reports
        if path.exists()
    ]
    write_text(
        folder / "summary.html",
        _page.page(f"A sweep of {len(jobs)} jobs", [_page.table(names, rows), _page.plots(plots), *sections]),
    )
    print(f"Summary saved to {folder / 'summary.html'}")


def _plots(jobs: list[dict[str, Any]]) -> list[Any]:
    from gist_select.report._figures import by_method

    views = (
        ("Accuracy against budget", "k", "accuracy"),
        ("Objective against budget", "k", "objective"),
        ("Utility against diversity", "diversity", "utility"),
        ("Diversity against budget", "k", "diversity"),
    )
    series = (
        [(job["method"], job[x], job[y]) for job in jobs if job[x] is not None and job[y] is not None]
        for _, x, y in views
    )
    return [by_method(*view, points) for view, points in zip(views, series, strict=True) if points] or [
        by_method(*views[1], [])
    ]
