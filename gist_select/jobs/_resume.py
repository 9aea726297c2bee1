"""What lets a sweep skip the jobs that it has finished: a note of what each was made from."""

import glob
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gist_select._atomic import check_format, write_text
from gist_select._errors import FormatError, InputError
from gist_select.api._inputs import digest
from gist_select.jobs._estimate import Estimate
from gist_select.jobs._folder import RECORD, stored
from gist_select.jobs._job import Config
from gist_select.jobs._selector import method_of

NOTE, NOTE_FORMAT = ".finished.json", 1
HASHED_BYTES = 2**28  # A named file up to this size is known by its content, so that it may be copied anew.
_NO_EFFECT = ("out", "overwrite", "progress", "cache", "checkpoint_every", "device", "memory", "engine")


@dataclass(frozen=True)
class JobNote:
    """`origin` has a digest of each thing that the results depend on, and `record` is that of run.json.

    A job is `finished` once its export and report are written too. `estimate` is its estimate of accuracy, or the
    reason that it has none.
    """

    origin: dict[str, str]
    record: str | None
    finished: bool = False
    estimate: Estimate | str | None = None

    @staticmethod
    def read(folder: Path) -> "JobNote | None":
        try:
            content = json.loads((folder / NOTE).read_bytes())
            check_format(content.pop("format"), NOTE_FORMAT, folder / NOTE)
            note = JobNote(**content)
            return replace(note, estimate=Estimate(**note.estimate)) if isinstance(note.estimate, dict) else note
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, AttributeError, KeyError, TypeError) as error:
            raise FormatError(f"{folder / NOTE} is damaged ({error!r}): set overwrite=true") from None

    def write(self, folder: Path) -> None:
        write_text(folder / NOTE, json.dumps({"format": NOTE_FORMAT, **asdict(self)}))


def origin_of(config: Config) -> dict[str, str]:
    """Digests of the settings, of the files that they name, and of a selector of the user's own."""
    settings = {key: value for key, value in config.items() if key not in _NO_EFFECT}
    named = [*config["data"].values(), config["model"]["weights"], config["job"].get("input")]
    return {
        "settings": digest(json.dumps(settings, sort_keys=True, default=str)),
        "input files": digest([stamp for value in named for stamp in _stamps(value)]),
        "selector code": method_of(config).source,
    }


def record_digest(folder: Path) -> str | None:
    path = stored(folder, RECORD)
    return digest(path.read_bytes()) if path.exists() else None


def earlier_attempt(folder: Path, origin: dict[str, str]) -> JobNote | None:
    """The note of this very job, if the folder holds its results. Raises if those have another origin."""
    record = record_digest(folder)
    note = JobNote.read(folder) if record else None
    if note is None or note.record != record:
        return None
    if changed := [name for name in origin if note.origin.get(name) != origin[name]]:
        what = f"a finished run with other {' and '.join(changed)}"
        raise InputError(f"{folder} holds {what}: choose another out, or set overwrite=true")
    return note


def _stamps(value: Any) -> Iterator[Any]:
    """What changes if the files of a setting do. Settings that name no local file have nothing."""
    if isinstance(value, list):
        for item in value:
            yield from _stamps(item)
    elif isinstance(value, str):
        path = os.path.expanduser(value)
        for match in [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True)):
            if os.path.isfile(path) and os.path.getsize(path) <= HASHED_BYTES:
                with open(path, "rb") as stream:
                    yield hashlib.file_digest(stream, "sha256").hexdigest()
            else:
                yield from _sizes_and_times(match)


def _sizes_and_times(path: str) -> Iterator[tuple[str, int, int]]:
    walked = os.walk(path, followlinks=True)
    names = [os.path.join(folder, name) for folder, _, names in walked for name in names if not name.startswith(".")]
    for name in sorted(names) if os.path.isdir(path) else [path]:
        with suppress(FileNotFoundError):  # A broken link.
            status = os.stat(name)
            yield name, status.st_size, status.st_mtime_ns
