"""`export=`: where the chosen records or images go, and the checks that this destroys nothing."""

import fnmatch
import glob
import json
import os
import shutil
import tempfile
import uuid
from pathlib import Path

import numpy as np

from gist_select._atomic import PARTIAL_SUFFIX, check_format
from gist_select._errors import InputError
from gist_select._progress import Monitor, log
from gist_select._typing import Array
from gist_select.data import _export, _files
from gist_select.embedding._images import visible_files
from gist_select.jobs import _folder
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config
from gist_select.jobs._pool import Pool

LISTING, LISTING_FORMAT = ".gist-select-export.json", 1
_INPUTS = (*FILE_ROLES, *AVOID_KEYS, "images", "texts", "records", "target")


def export_path(config: Config) -> Path | None:
    return None if config["export"] is None else Path(os.path.expanduser(str(config["export"])))


def of_records(config: Config) -> bool:
    return config["export"] is not None and _export.is_format(Path(str(config["export"])))


def numbered(export: object, job: int) -> str:
    """The export of one job of a sweep: small.csv becomes small-0.csv."""
    path = Path(str(export))
    ending = len(path.suffix) if path.suffix.lower() in _export.FORMATS else len("".join(path.suffixes[-2:]))
    cut = len(path.name) - ending * _export.is_format(path)
    return str(path.parent / f"{path.name[:cut]}-{job}{path.name[cut:]}")


def check_export(config: Config, run_folder: Path) -> None:
    """Before any work, and again before writing."""
    if (path := export_path(config)) is None:
        return
    for switch in ("export_links", "export_escaped"):
        if not isinstance(config[switch], bool):
            raise InputError(f"{switch} must be true or false, not {config[switch]!r}")
    known = _files.suffix_of(path) in (*_files.SUFFIXES, ".zip", ".tar", ".xlsx")
    if not of_records(config) and (config["data"]["images"] is None or known):
        raise InputError(
            f"export={config['export']} must end in .jsonl, .json, .parquet, .csv, .tsv or .txt,"
            " or name a folder for data.images"
        )
    target, run_folder = Path(os.path.realpath(path)), run_folder.resolve()
    _refuse_inputs(config, path, target)
    if run_folder.is_relative_to(target) or (target.parent == run_folder and target.name in _folder.RESERVED):
        raise InputError(f"export={path} would replace the run's own files: choose another")
    if of_records(config) and target.exists() and not target.is_file():
        raise InputError(f"export={path} exists, and is not a file")
    if not of_records(config) and target.exists() and (stranger := _not_exported(target)):
        raise InputError(f"export={path} would replace {stranger}, which no export wrote: choose another folder")
    if (target.is_file() or (target / LISTING).exists()) and not config["overwrite"]:
        raise InputError(f"export={path} exists: choose another, or set overwrite=true")
    try:
        with tempfile.TemporaryFile(dir=next(folder for folder in target.parents if folder.exists())):
            pass
    except OSError as error:
        raise InputError(f"export={path} cannot be written: {error.strerror}") from None


def _refuse_inputs(config: Config, path: Path, target: Path) -> None:
    """An export may not be an input, hold one, or lie where the next run would read it as one."""
    given = {f"data.{key}": config["data"][key] for key in _INPUTS} | {"model.weights": config["model"]["weights"]}
    for key, location in ((key, os.path.expanduser(str(value))) for key, value in given.items() if value is not None):
        pattern = not os.path.exists(location) and glob.has_magic(location)
        if not pattern and not os.path.exists(location):
            continue
        if os.path.isdir(location) and target.is_relative_to(os.path.realpath(location)):
            raise InputError(f"export={path} lies in {key}, and would become a part of it: choose another place")
        if pattern and _matches(target, location):
            raise InputError(f"export={path} matches {key}, and would become a part of it: choose another place")
        for file in _files_of(location, pattern) if target.exists() else ():
            if os.path.exists(file) and (target.samefile(file) or Path(os.path.realpath(file)).is_relative_to(target)):
                raise InputError(f"export={path} would overwrite {file}, an input from {key}: choose another")


def _matches(target: Path, pattern: str) -> bool:
    whole = os.path.realpath(pattern)
    same_depth = "**" in whole or len(Path(whole).parts) == len(target.parts)
    return same_depth and fnmatch.fnmatch(str(target), whole.replace("**" + os.sep, "*"))


def _files_of(location: str, pattern: bool) -> list[str]:
    if pattern:
        return glob.glob(location, recursive=True)
    return (
        [str(folder / name) for folder, name in visible_files(Path(location))]
        if os.path.isdir(location)
        else [location]
    )


def _not_exported(folder: Path) -> str | None:
    """A file that an earlier export to this folder did not write."""
    if not folder.is_dir():
        return str(folder)
    try:
        listing = json.loads((folder / LISTING).read_bytes())
        version, ours = listing["format"], {LISTING, *listing["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        version, ours = LISTING_FORMAT, set()
    check_format(version, LISTING_FORMAT, folder / LISTING)
    files = (
        path for path in folder.rglob("*") if (path.is_symlink() or not path.is_dir()) and path.name != ".DS_Store"
    )
    return next((str(path) for path in files if path.relative_to(folder).as_posix() not in ours), None)


def export(pool: Pool, rows: Array, config: Config, run_folder: Path) -> str:
    """Writes these rows of the pool, and says so."""
    path, monitor = export_path(config), Monitor(config["progress"])
    assert path is not None
    check_export(config, run_folder)
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    if not of_records(config):
        _write_images(pool, rows, config, target, monitor)
        return f"Exported {len(rows):,} images to {path}, as {'links' if config['export_links'] else 'copies'}"
    assert pool.records is not None and pool.record_rows is not None
    _export.write_records(pool.records, pool.record_rows[rows], path, config["export_escaped"], monitor)
    return f"Exported {len(rows):,} records to {path}"


def _write_images(pool: Pool, rows: Array, config: Config, target: Path, monitor: Monitor) -> None:
    """Each image keeps its path below data.images, and so its class. The folder appears with one rename."""
    assert pool.paths is not None
    root = Path(os.path.expanduser(str(config["data"]["images"]))).absolute()
    files = {Path(pool.paths[row]).relative_to(root).as_posix(): pool.paths[row] for row in np.sort(rows)}
    staging, old = (target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}") for _ in range(2))
    try:
        staging.mkdir()
        with monitor.task("Exporting", len(files)) as advance:
            for done, (name, source) in enumerate(files.items(), 1):
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                if config["export_links"]:
                    (staging / name).symlink_to(Path(source).resolve(strict=True))
                else:
                    shutil.copyfile(source, staging / name)
                advance(done)
        (staging / LISTING).write_text(json.dumps({"format": LISTING_FORMAT, "files": list(files)}))
        if target.exists():
            target.rename(old)
        staging.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (staging, old):
            shutil.rmtree(leftover, ignore_errors=True)
    lost = {Path(path).relative_to(root).parts[0] for path in pool.paths if Path(path).parent != root}
    if lost := lost - {name.partition("/")[0] for name in files}:
        log.warning(
            "%d classes, such as %s, have no image in the export, so ImageFolder numbers the others anew: see quota",
            len(lost),
            min(lost),
        )
