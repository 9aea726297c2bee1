"""Every job of the command line. Each declares in its own module which settings it can use."""

from gist_select import _checks
from gist_select.jobs import (
    _budget_curve,
    _check_labels,
    _deduplicate,
    _embed,
    _label_next,
    _protocol,
    _selection,
    _solvers,
)
from gist_select.jobs._job import Config
from gist_select.jobs._settings import Job

JOBS = {
    "select": _selection.JOB,
    "deduplicate": _deduplicate.JOB,
    "check_labels": _check_labels.JOB,
    "label_next": _label_next.JOB,
    "embed": _embed.JOB,
    "protocol": _protocol.JOB,
    "budget_curve": _budget_curve.JOB,
    **_solvers.JOBS,
}


def job_of(config: Config) -> Job:
    return JOBS[_checks.choice(config["job"]["name"], "job.name", JOBS)]
