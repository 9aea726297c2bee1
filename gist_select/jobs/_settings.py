"""The one rule for settings: whatever is changed from its default must be of use to the job that runs."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from gist_select.jobs._job import Config, Outcome

EVERY_JOB = "job.* seed out overwrite cache progress report"
ENGINE = "engine.name engine.address engine.workers engine.cpus_per_worker engine.gpus_per_worker"
_DEFAULT_OPTIONS = ("data/auto", "selector/auto", "engine/local")
_ALWAYS_MET = (("device", "cpu"), ("verify", False), ("memory", "4GB"))  # A job that has no such choice does just this.


@dataclass(frozen=True)
class Condition:
    """These keys have an effect only `where` the text says, which `holds` tests."""

    keys: str
    where: str
    holds: Callable[[Config], object]


@dataclass(frozen=True)
class Job:
    """`keys` are the settings that `run` reads besides `EVERY_JOB`, with spaces between and `*` as a wildcard.

    A pattern that begins with `+` stands for keys that the user adds, here and in a condition.
    """

    run: Callable[[Config, Path], Outcome]
    keys: str
    conditions: Sequence[Condition] = ()


def only_with(keys: str, other: str, *values: str) -> Condition:
    """The condition that the setting `other` has one of `values` or, without those, any value."""

    def holds(config: Config) -> bool:
        value = OmegaConf.select(cast(DictConfig, config), other)
        return value in values if values else value is not None

    return Condition(keys, f"with {other}={' or '.join(values)}" if values else f"with {other}", holds)


def judged(job: Job, config: DictConfig, hydra: Any) -> dict[str, str | None]:
    """For each changed setting, why the job cannot use it, or None if it can."""
    name = config.job.name
    defaults = _defaults(name, hydra.runtime.choices.get("experiment"))
    given = dict(_leaves(cast(Config, OmegaConf.to_container(config)), defaults))
    changed = {
        key: value
        for key, value in given.items()
        if value is not None and value not in defaults.get(key, ()) and not key.startswith("hydra.")
    }
    quoted = re.findall(r"\$\{([\w.]+)\}", f"{[*changed.values()]} {hydra.overrides.hydra}")

    def objection(key: str) -> str | None:
        if (key, changed[key]) in _ALWAYS_MET or any(f"{key}.".startswith(f"{source}.") for source in quoted):
            return None
        spelled = key if key in defaults or key in job.keys.split() else f"+{key}"
        if not _among(spelled, f"{EVERY_JOB} {job.keys}"):
            return f"job={name} does not use {key}"
        unmet = (rule for rule in job.conditions if _among(spelled, rule.keys) and not rule.holds(cast(Config, config)))
        return next((f"job={name} uses {key} only {rule.where}" for rule in unmet), None)

    return {key: objection(key) for key in changed}


def refusal(*verdicts: Mapping[str, str | None]) -> str | None:
    """The error for the settings that none of these jobs can use, if there are any."""
    used = {key for verdict in verdicts for key, objection in verdict.items() if objection is None}
    objections = {key: objection for verdict in verdicts for key, objection in verdict.items() if key not in used}
    if not objections:
        return None
    return "; ".join(map(str, objections.values())) + f". Leave {'it' if len(objections) == 1 else 'them'} out"


def _among(key: str, patterns: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in patterns.split())


def _leaves(tree: Config, whole: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values. A mapping under a key of `whole`, such as a quota, is one value."""
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and key not in whole:
            yield from _leaves(value, whole, f"{key}.")
        else:
            yield key, value


@cache
def _defaults(job: str, experiment: str | None) -> dict[str, list[Any]]:
    """The values that the package's own configs give each key. A user's config files count as changes."""
    values: dict[str, list[Any]] = {}
    for name in ("config", *_DEFAULT_OPTIONS, f"job/{job}", f"experiment/{experiment}"):
        if (path := files("gist_select.configs") / f"{name}.yaml").is_file():
            text = path.read_text("utf-8")
            prefix = "" if name == "config" or "@package _global_" in text else f"{name.partition('/')[0]}."
            for key, value in _leaves(cast(Config, OmegaConf.to_container(OmegaConf.create(text))), {}, prefix):
                values.setdefault(key, []).append(value)
    return values
