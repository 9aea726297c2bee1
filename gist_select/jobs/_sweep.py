"""Hydra's callback for sweeps: check the jobs' settings before they start, and sum them up afterwards."""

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
from gist_select.jobs._start import load_jobs
from gist_select.jobs.runs._folder import SWEEP_NOTE


class SweepSummary(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        load_jobs()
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
        from gist_select.jobs import _parallel, _summary

        _parallel.finish(self.leases)
        notes = sorted(self.folder.rglob(SWEEP_NOTE), key=lambda note: (len(str(note)), str(note)))
        try:
            jobs = [_summary.SweptJob.read(self.folder, note) for note in notes]
            _summary.write(self.folder, jobs)
        except (OSError, ValueError) as error:
            sys.exit(f"gist-select: error: the sweep's summary was not written: {error}")
        if len(jobs) < self.expected:
            sys.exit(
                f"gist-select: error: only {len(jobs)} of {self.expected} jobs left a result in {self.folder}:"
                " set out to a folder that every node shares"
            )
        if failed := sum(job.error is not None for job in jobs):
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
