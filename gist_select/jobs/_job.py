"""What every job is given, and what it hands back."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from gist_select import _checks
from gist_select._device import resolve_memory
from gist_select._errors import InputError
from gist_select.data._data import read_field
from gist_select.data._field import Field
from gist_select.data._location import Location
from gist_select.data._table import ReadOptions
from gist_select.engines._engine import Engine
from gist_select.jobs.runs._store import Result

Config = dict[str, Any]
FILE_ROLES = ("embeddings", "ids", "scores", "logits", "labels", "groups", "costs", "preselected")
AVOID_KEYS = ("avoid", "against", "test_images", "test_texts", "test_embeddings")  # Names of one thing.


@dataclass
class Outcome:
    """`figures` go to run.json, the summary and the sweep's table. The functions run once the files are safe."""

    result: Result | None
    files: Mapping[str, bytes | Callable[[BinaryIO], None]]
    figures: dict[str, Any]
    inputs: dict[str, Any] = field(default_factory=dict)
    report: Callable[[], str] | None = None
    export: Callable[[], str] | None = None
    verdict: Callable[[], str | None] | None = None
    title: str | None = None


def locations(value: Any) -> list[str]:
    """List the locations of a setting that names one, or several."""
    return list(map(str, value)) if isinstance(value, list) else [str(value)]


def location_of(value: Any) -> str | list[str]:
    """Return a setting as the readers take it. Hydra reads a name such as 2024 as a number."""
    return locations(value) if isinstance(value, list) else str(value)


def read_options(data: Config, role: str) -> ReadOptions:
    """An option holds for every file, unless it is a mapping such as {scores: false}."""
    shared = (data[name] for name in ("id_column", "encoding", "delimiter", "decimal", "header"))
    options = ReadOptions(
        data.get(f"{role}_key"), *(value.get(role) if isinstance(value, dict) else value for value in shared)
    )
    if not isinstance(options.header, bool | None) or not isinstance(options.encoding, str | None):
        raise InputError("data.header must be true, false or null, and data.encoding a name such as cp1251")
    return options


def field_of(config: Config, location: Location, role: str, options: ReadOptions, rows: int | None = None) -> Field:
    """Read one role's values within the run's memory. Downloads and large matrices go to its cache."""
    scratch = Path(str(config["cache"])).expanduser() if config["cache"] else None
    return read_field(location, role, options, resolve_memory(config["memory"]), scratch, rows)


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
