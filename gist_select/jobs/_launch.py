"""Run one job of the command line in its folder."""

import json
import logging
import sys
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from gist_select import _checks
from gist_select._atomic import write_text
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select.jobs import _folder, _solvers
from gist_select.jobs._failures import describe
from gist_select.jobs._job import Config
from gist_select.jobs._protocol import run_protocol
from gist_select.jobs._selection import run_selection
from gist_select.jobs._store import record

JOBS = {
    "select": run_selection,
    "protocol": run_protocol,
    "asymmetric_max_min": _solvers.run_asymmetric,
    "max_sum": _solvers.run_max_sum,
    "densest_subgraph": _solvers.run_densest,
    "dcg_rank": _solvers.run_ranking,
    "diverse_sets": _solvers.run_diverse_sets,
}


def launch(config: DictConfig) -> None:
    """In a sweep a failure is noted for the table, and the other jobs go on."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    if not any(isinstance(handler, logging.StreamHandler) for handler in log.handlers):
        log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.disabled = log.propagate = False  # Hydra's own set-up disables the loggers that it finds.
    note: dict[str, Any] = {"overrides": [*hydra.overrides.task], "error": None}
    try:
        _run(cast(Config, OmegaConf.to_container(config, resolve=True)), folder)
    except Exception as error:
        if hydra.mode != RunMode.MULTIRUN:
            raise
        note["error"] = describe(error)
        print(f"gist-select: error in {folder}: {note['error']}", file=sys.stderr)
    if hydra.mode == RunMode.MULTIRUN:
        write_text(folder / _folder.SWEEP_NOTE, json.dumps(note))


def _run(config: Config, folder: Path) -> None:
    for switch in ("overwrite", "progress", "report"):
        if not isinstance(config[switch], bool):
            raise InputError(f"{switch} must be true or false, not {config[switch]!r}")
    job = JOBS[_checks.choice(config["job"]["name"], "job.name", JOBS)]
    with _folder.claimed(folder, config["overwrite"]):
        outcome = job(config, folder)
        _folder.publish(
            folder, {**outcome.files, _folder.RECORD: record(config, outcome.inputs, outcome.result, outcome.figures)}
        )
        print(_summary(outcome.figures), f"Saved to {folder}", sep="\n", flush=True)
        if outcome.report and config["report"]:
            write_text(folder / _folder.REPORT, outcome.report())


def _summary(figures: dict[str, Any]) -> str:
    shown = {
        name: f"{value:.7g}" if isinstance(value, float) else value
        for name, value in figures.items()
        if value is not None
    }
    title = (
        f"Picked {shown.pop('k'):,} of {shown.pop('rows'):,} rows with {shown.pop('method')}"
        if "rows" in shown
        else "Solved"
    )
    if "guarantee_reason" in shown:
        shown["guarantee"] = f"{shown.pop('guarantee', 'none')} ({shown.pop('guarantee_reason')})"
        shown["diversity"] += (
            "" if shown.pop("diversity_exact") else " (not exact: from a graph or a sample; see verify)"
        )
    return "\n".join([title, *(f"  {name.replace('_', ' '):<17}{value}" for name, value in shown.items())])
