"""What lets a sweep skip the jobs that it has finished: a note of what each was made from."""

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
from gist_select._typing import Array
from gist_select.api._inputs import digest
from gist_select.data._files import is_pattern, shard_files
from gist_select.data._location import File, exists, file_at, files_below, size_of
from gist_select.data._remote import RemoteFile
from gist_select.data.images._manifest import ManifestImages
from gist_select.jobs._estimate import Estimate
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config, location_of
from gist_select.jobs._selector import arguments_of, compared_methods, method_of
from gist_select.jobs.pool._pool_items import opened_images
from gist_select.jobs.runs._folder import RECORD, stored

NOTE, NOTE_FORMAT = ".finished.json", 1
HASHED_BYTES = 2**28  # A named file up to this size is known by its content, so that it may be copied anew.
_FILE_KEYS = (*FILE_ROLES, *AVOID_KEYS, "images", "texts", "records", "target", "root")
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
    model, job = config["model"], config["job"]
    named = [*map(config["data"].get, _FILE_KEYS), model["weights"], job.get("input")]
    named += _local_paths([model["name"], arguments_of(config)])
    ours = [os.path.realpath(os.path.expanduser(str(config[key]))) for key in ("out", "cache")]
    return {
        "settings": digest(json.dumps(settings, sort_keys=True, default=str)),
        "input files": digest(*_stamps(named, ours), *_listed_images(config)),
        "selector code": "".join(method.source for method in [method_of(config), *compared_methods(config)]),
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


def _local_paths(value: Any) -> Iterator[str]:
    """Those of some values that name a file or a folder here. A value such as "." or "/" is seldom meant as one."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _local_paths(item)
    elif isinstance(value, str) and any(map(str.isalnum, value)) and os.path.exists(os.path.expanduser(value)):
        yield value


def _listed_images(config: Config) -> Iterator[Array]:
    """The stamps of the images that manifests list, since those can change while the manifest stays the same."""
    data = config["data"]
    for key in ("images", "target", *AVOID_KEYS) if data["images"] else ():
        if data[key] is None or os.path.isdir(str(data[key])):
            continue
        with suppress(InputError, OSError):  # It holds no images, or the job reports what is wrong.
            images = opened_images(config, location_of(data[key]), key if key in ("images", "target") else "avoid")
            if isinstance(images, ManifestImages):
                yield images.stamps


def _stamps(value: Any, ours: list[str]) -> Iterator[Any]:
    """What changes if the files that a setting names do. A column's name gives nothing."""
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _stamps(item, ours)
    elif isinstance(value, str) and value:
        file = file_at(value)
        if is_pattern(value) and not os.path.exists(value):
            with suppress(InputError):  # The job reports that.
                yield from map(_stamp, shard_files(value))
        elif not exists(file):
            return
        elif isinstance(file, RemoteFile):
            yield from sorted(map(_stamp, files_below(file) if file.is_dir() else [file]))
        elif file.is_dir():
            yield from sorted(map(_stamp, _inputs_below(file, ours)))
        elif file.is_file() and size_of(file) <= HASHED_BYTES:
            with file.open("rb") as stream:
                yield hashlib.file_digest(stream, "sha256").hexdigest()
        else:
            yield _stamp(file)


def _inputs_below(root: Path, ours: list[str]) -> Iterator[Path]:
    """The files below a folder, without hidden ones and those in the folders that the sweep writes to."""
    seen = set(ours)  # Links may also lead in a circle.
    for folder, inner, names in os.walk(root, followlinks=True):
        seen.add(os.path.realpath(folder))
        inner[:] = sorted(name for name in inner if name[0] != "." and os.path.realpath(Path(folder, name)) not in seen)
        yield from (Path(folder, name) for name in names if name[0] != ".")


def _stamp(file: File) -> str:
    if isinstance(file, RemoteFile):
        return f"{file} {file.stamp}"
    try:
        status = file.stat()
    except FileNotFoundError:  # A broken link.
        return str(file)
    return f"{file} {status.st_size} {status.st_mtime_ns}"
