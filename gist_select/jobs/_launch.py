"""Run one job of the command line in its folder."""

import json
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from gist_select._atomic import write_text
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select.api._inputs import digest
from gist_select.api._methods import METHODS
from gist_select.jobs import _interrupts, _parallel, _resume, _settings
from gist_select.jobs._failures import describe
from gist_select.jobs._job import Config, Outcome
from gist_select.jobs._jobs import job_of
from gist_select.jobs._selection import SelectionOutcome
from gist_select.jobs.runs import _folder
from gist_select.jobs.runs._export import numbered
from gist_select.jobs.runs._store import record


def launch(config: DictConfig) -> None:
    """In a sweep a failure is noted for the table, and the other jobs go on."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    if not any(isinstance(handler, logging.StreamHandler) for handler in log.handlers):
        log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.disabled = log.propagate = False  # Hydra's own set-up disables the loggers that it finds.
    sweeping = hydra.mode == RunMode.MULTIRUN
    note: dict[str, Any] = {"overrides": [*hydra.overrides.task], "unused": [], "error": None}
    try:
        resolved = cast(Config, OmegaConf.to_container(config, resolve=True))
        job = job_of(resolved)
        verdict = _settings.judged(job, config, hydra)
        if sweeping:  # The sweep was refused as a whole unless another job uses them.
            note["unused"] = [key for key, objection in verdict.items() if objection]
            for key in note["unused"]:
                log.info("In %s, %s", folder, verdict[key])
            resolved["export"] = resolved["export"] and numbered(resolved["export"], hydra.job.num)
        elif refusal := _settings.refusal(verdict):
            raise InputError(refusal)
        for switch in ("overwrite", "progress", "report"):
            if not isinstance(resolved[switch], bool):
                raise InputError(f"{switch} must be true or false, not {resolved[switch]!r}")
        with _parallel.placed(hydra.runtime.cwd):
            if sweeping:
                _run_unless_finished(job, resolved, folder)
            else:
                with _folder.claimed(folder, resolved["overwrite"]):
                    _run(job, resolved, folder)
    except Exception as error:
        _interrupts.raise_if_pressed()
        if not sweeping:
            raise
        note["error"] = describe(error)
        print(f"gist-select: error in {folder}: {note['error']}", file=sys.stderr)
    if sweeping:
        write_text(folder / _folder.SWEEP_NOTE, json.dumps(note))


def _run_unless_finished(job: _settings.Job, config: Config, folder: Path) -> None:
    """Run a job of a sweep. One that was stopped after its picks were saved, in its export or report, runs again."""
    origin = _resume.origin_of(config)
    earlier = None if config["overwrite"] else _resume.earlier_attempt(folder, origin)
    if earlier and earlier.finished:
        return print(f"Skipped {folder}, which is finished", flush=True)
    config = {**config, "overwrite": True} if earlier else config
    with _folder.claimed(folder, config["overwrite"]):

        def saving(record: bytes) -> None:
            _resume.JobNote(origin, digest(record)).write(folder)

        outcome = _run(job, config, folder, saving)
        estimate = outcome.estimate() if isinstance(outcome, SelectionOutcome) and outcome.estimate else None
        _resume.JobNote(origin, _resume.record_digest(folder), True, estimate).write(folder)


def _run(job: _settings.Job, config: Config, folder: Path, saving: Callable[[bytes], None] | None = None) -> Outcome:
    """Run the job in a folder that is claimed. `saving` is told of the record before that is published."""
    outcome = job.run(config, folder)
    described = record(config, outcome.inputs, outcome.result, outcome.figures)
    if saving:
        saving(described)
    _folder.publish(folder, {**outcome.files, _folder.RECORD: described})
    with Monitor(config["progress"] and outcome.verdict is not None).task("Judging the picks"):
        verdict = outcome.verdict and outcome.verdict()
    print(_summary({"verdict": verdict, **outcome.figures}, outcome.title), f"Saved to {folder}", sep="\n", flush=True)
    if outcome.export:
        print(outcome.export(), flush=True)
    if outcome.report and config["report"]:
        with Monitor(config["progress"]).task("Drawing the report"):
            write_text(folder / _folder.REPORT, outcome.report())
    return outcome


def _summary(figures: dict[str, Any], given_title: str | None) -> str:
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
    if (method := METHODS.get(figures.get("method", ""))) and method.for_training:  # The objective comes last.
        places = {"verdict": 0, "rule": 1, "objective": 3, "utility": 3, "guarantee": 3}
        shown = dict(sorted(shown.items(), key=lambda item: places.get(item[0], 2)))
    return "\n".join(
        [given_title or title, *(f"  {name.replace('_', ' '):<17}{value}" for name, value in shown.items())]
    )
