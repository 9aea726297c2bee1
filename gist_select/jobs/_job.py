"""What every job is given, and what it hands back."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gist_select import _checks
from gist_select.engines._engine import Engine
from gist_select.jobs._store import Result

Config = dict[str, Any]


@dataclass
class Outcome:
    """`figures` go to run.json, the summary and the sweep's table. `report` is made after all else is safe."""

    result: Result | None
    files: dict[str, bytes]
    figures: dict[str, Any]
    inputs: dict[str, Any] = field(default_factory=dict)
    report: Callable[[], str] | None = None


def cache_folder(config: Config, name: str) -> Path:
    folder = Path(os.path.expanduser(str(config["cache"]))) / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def engine_of(config: Config) -> Iterator[Engine | None]:
    settings = config["engine"]
    if _checks.choice(settings["name"], "engine.name", ("local", "ray")) == "local":
        yield None
        return
    from gist_select.engines._ray import RayEngine

    gpus = settings["gpus_per_worker"]
    with RayEngine(
        settings["address"],
        workers=settings["workers"],
        cpus_per_worker=settings["cpus_per_worker"],
        gpus_per_worker=0 if gpus is None and config["device"] == "cpu" else gpus,
    ) as engine:
        yield engine
