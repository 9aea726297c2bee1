"""Run one job of the command line in its folder."""

import json
import logging
import sys
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from gist_select._atomic import write_text
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select.jobs import _folder, _interrupts, _parallel, _settings
from gist_select.jobs._export import numbered
from gist_select.jobs._failures import describe
from gist_select.jobs._job import Config
from gist_select.jobs._jobs import job_of
from gist_select.jobs._store import record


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
        resolved = cast(Config, OmegaConf.to_container(config, resolve=True))
        job = job_of(resolved)
        verdict = _settings.judged(job, config, hydra)
        if hydra.mode == RunMode.MULTIRUN:  # The sweep was refused as a whole unless another job uses them.
            for objection in filter(None, verdict.values()):
                log.info("In %s, %s", folder, objection)
            resolved["export"] = resolved["export"] and numbered(resolved["export"], hydra.job.num)
        elif refusal := _settings.refusal(verdict):
            raise InputError(refusal)
        with _parallel.placed(hydra.runtime.cwd):
            _run(job, resolved, folder)
    except Exception as error:
        _interrupts.raise_if_pressed()
        if hydra.mode != RunMode.MULTIRUN:
            raise
        note["error"] = describe(error)
        print(f"gist-select: error in {folder}: {note['error']}", file=sys.stderr)
    if hydra.mode == RunMode.MULTIRUN:
        write_text(folder / _folder.SWEEP_NOTE, json.dumps(note))


def _run(job: _settings.Job, config: Config, folder: Path) -> None:
    for switch in ("overwrite", "progress", "report"):
        if not isinstance(config[switch], bool):
            raise InputError(f"{switch} must be true or false, not {config[switch]!r}")
    with _folder.claimed(folder, config["overwrite"]):
        outcome = job.run(config, folder)
        _folder.publish(
            folder, {**outcome.files, _folder.RECORD: record(config, outcome.inputs, outcome.result, outcome.figures)}
        )
        with Monitor(config["progress"] and outcome.verdict is not None).task("Judging the picks"):
            verdict = outcome.verdict and outcome.verdict()
        print(_summary({"verdict": verdict, **outcome.figures}), f"Saved to {folder}", sep="\n", flush=True)
        if outcome.export:
            print(outcome.export(), flush=True)
        if outcome.report and config["report"]:
            with Monitor(config["progress"]).task("Drawing the report"):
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
        else "Checked the labels"
        if "doubtful" in shown
        else "Solved"
    )
    if figures.get("method") == "deduplicate":
        title = f"Kept {figures['k']:,} of {figures['rows']:,} rows"
    if "guarantee_reason" in shown:
        shown["guarantee"] = f"{shown.pop('guarantee', 'none')} ({shown.pop('guarantee_reason')})"
        shown["diversity"] += (
            "" if shown.pop("diversity_exact") else " (not exact: from a graph or a sample; see verify)"
        )
    if figures.get("method") == "auto":  # It does not pursue the objective, which therefore comes last.
        places = {"verdict": 0, "rule": 1, "objective": 3, "utility": 3, "guarantee": 3}
        shown = dict(sorted(shown.items(), key=lambda item: places.get(item[0], 2)))
    return "\n".join([title, *(f"  {name.replace('_', ' '):<17}{value}" for name, value in shown.items())])
