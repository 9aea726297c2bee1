"""`export=`: where the chosen records or images go, and the checks that this destroys nothing."""

import fnmatch
import glob
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from gist_select._atomic import PARTIAL_SUFFIX, atomic_write, check_format
from gist_select._errors import InputError
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.data import _export, _files
from gist_select.data._location import exists, file_at, is_url, upload
from gist_select.data.images._folder import visible_files
from gist_select.data.images._images import Images
from gist_select.jobs._job import AVOID_KEYS, FILE_ROLES, Config, cache_folder
from gist_select.jobs.pool._pool import Pool
from gist_select.jobs.runs import _folder

LISTING, LISTING_FORMAT = ".gist-select-export.json", 1
_INPUTS = (*FILE_ROLES, *AVOID_KEYS, "images", "texts", "records", "target")
_POOLS = ("data.images", "data.texts", "data.records")  # What an export to a folder is made of.


def of_records(config: Config) -> bool:
    """Tell whether the export is one file of records, and not a folder."""
    return config["export"] is not None and _export.is_format(Path(str(config["export"])))


def numbered(export: object, job: object) -> str:
    """Name the export of one job of a sweep: small.csv becomes small-0.csv."""
    path = Path(text := str(export).rstrip("/"))
    ending = len(path.suffix) if path.suffix.lower() in _export.FORMATS else len("".join(path.suffixes[-2:]))
    cut = len(text) - ending * _export.is_format(path)
    return f"{text[:cut]}-{job}{text[cut:]}"


def check_export(config: Config, run_folder: Path) -> None:
    """Refuse a place that cannot be written or would destroy something. Called before any work, and before writing."""
    if config["export"] is None:
        return
    for switch in ("export_links", "export_escaped"):
        if not isinstance(config[switch], bool):
            raise InputError(f"{switch} must be true or false, not {config[switch]!r}")
    known = _files.suffix_of(Path(str(config["export"]))) in (*_files.SUFFIXES, ".zip", ".tar", ".xlsx")
    if not of_records(config) and (known or all(config["data"][key] is None for key in ("images", "texts", "records"))):
        raise InputError(
            f"export={config['export']} must end in .jsonl, .json, .parquet, .csv, .tsv or .txt,"
            " or name a folder for data.images, data.texts or data.records"
        )
    if not isinstance(path := file_at(str(config["export"])), Path):
        return _check_remote(str(config["export"]).rstrip("/"), config)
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


def _inputs(config: Config) -> list[tuple[str, str]]:
    given = {f"data.{key}": config["data"][key] for key in _INPUTS} | {"model.weights": config["model"]["weights"]}
    return [(key, place) for key, value in given.items() if value is not None for place in _files.places(value)]


def _check_remote(url: str, config: Config) -> None:
    """Refuse a URL that is taken. An object store cannot swap folders, so one is never replaced."""
    if config["export_links"]:
        raise InputError(f"export_links needs a local folder, unlike {url}")
    for key, place in _inputs(config):
        if f"{url}/".startswith(f"{place.rstrip('/')}/") or fnmatch.fnmatch(url, place):
            raise InputError(f"export={url} would overwrite {key}, or become a part of it: choose another place")
        if _files.is_pattern(place) and is_url(place) and url in map(str, _files.shard_files(place)):
            raise InputError(f"export={url} would overwrite an input from {key}: choose another")
    if exists(url) and (file_at(url).is_dir() or not of_records(config) or not config["overwrite"]):
        raise InputError(f"export={url} exists: choose another" + ", or set overwrite=true" * of_records(config))


def _refuse_inputs(config: Config, path: Path, target: Path) -> None:
    """Refuse an export that is an input, holds one, or lies where the next run would read it as one."""
    for key, place in _inputs(config):
        location = str(file_at(place))
        pattern = _files.is_glob(location)
        if is_url(location) or not (pattern or os.path.exists(location)):
            continue
        if os.path.isdir(location) and target.is_relative_to(os.path.realpath(location)):
            raise InputError(f"export={path} lies in {key}, and would become a part of it: choose another place")
        holds_matches = key in _POOLS and not of_records(config) and _matches(target, os.path.dirname(location))
        if pattern and (holds_matches or _matches(target, location)):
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
    is_folder = os.path.isdir(location)
    return [str(folder / name) for folder, name in visible_files(Path(location))] if is_folder else [location]


def _files_in(folder: Path) -> Iterator[str]:
    files = (
        path for path in folder.rglob("*") if (path.is_symlink() or not path.is_dir()) and path.name != ".DS_Store"
    )
    return (path.relative_to(folder).as_posix() for path in files)


def _not_exported(folder: Path) -> str | None:
    """Name a file that an earlier export to this folder did not write."""
    if not folder.is_dir():
        return str(folder)
    try:
        listing = json.loads((folder / LISTING).read_bytes())
        version, ours = listing["format"], {LISTING, *listing["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        version, ours = LISTING_FORMAT, set()
    check_format(version, LISTING_FORMAT, folder / LISTING)
    return next((str(folder / name) for name in _files_in(folder) if name not in ours), None)


def check_exportable_images(images: Images, config: Config) -> None:
    """Refuse what images cannot be exported as, whichever rows are chosen."""
    if config["export"] is None:
        return
    if not of_records(config):
        images.check_export(config["export_links"])
        target = os.path.realpath(os.path.expanduser(str(config["export"]))) + os.sep
        for path in (path for path in images.paths or () if path.startswith(target)):
            raise InputError(f"export={config['export']} would overwrite {path}, an input from data.images")
    elif not images.is_table and config["data"]["records"] is None:
        raise InputError(f"export={config['export']} needs records: give data.records, or name a folder for the images")


def check_exportable_pool(pool: Pool, config: Config) -> None:
    """Refuse what the pool cannot be exported as, whichever rows are chosen."""
    if pool.images is not None:
        check_exportable_images(pool.images, config)
    if of_records(config):
        if pool.source is None:
            raise InputError(f"export={config['export']} needs records: give data.texts or data.records")
        _export.check_exportable(pool.source, Path(str(config["export"])))


def export(pool: Pool, rows: Array, config: Config, run_folder: Path) -> str:
    """Write these rows of the pool, and say so."""
    monitor, links = Monitor(config["progress"]), config["export_links"]
    with _destination(config, run_folder) as path:
        if pool.images is not None and pool.item_rows is not None and not of_records(config):
            with _new_folder(path) as folder:
                pool.images.export(pool.item_rows[rows], folder, links, monitor)
            return f"Exported {len(rows):,} images to {config['export']}, as {'links' if links else 'copies'}"
        assert pool.source is not None and pool.source_rows is not None
        if of_records(config):
            _export.write_records(pool.source, pool.source_rows[rows], path, config["export_escaped"], monitor)
        else:
            with _new_folder(path) as folder:
                _export.write_shards(pool.source, pool.source_rows[rows], folder, monitor)
    return f"Exported {len(rows):,} records to {config['export']}"


def export_file(write: Callable[[BinaryIO], None], what: str, config: Config, run_folder: Path) -> str:
    """Export a file that is no choice of records, and say so."""
    with _destination(config, run_folder) as path, atomic_write(path.resolve()) as stream:
        write(stream)
    return f"Exported {what} to {config['export']}"


@contextmanager
def _destination(config: Config, run_folder: Path) -> Iterator[Path]:
    """Yield the local path to write. For a URL that is in the cache, and is uploaded once it is whole."""
    check_export(config, run_folder)
    if isinstance(path := file_at(given := str(config["export"])), Path):
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        yield path
        return
    with tempfile.TemporaryDirectory(dir=cache_folder(config, "uploads")) as scratch:
        yield Path(scratch, path.name)
        upload(Path(scratch, path.name), given)


@contextmanager
def _new_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder, which takes the place of `path` with one rename. What a killed export left goes."""
    target = Path(os.path.realpath(path))
    staging, old, lock = (target.with_name(f".{target.name}.{name}{PARTIAL_SUFFIX}") for name in ("new", "old", "lock"))

    def tidy() -> None:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (staging, old):
            shutil.rmtree(leftover, ignore_errors=True)

    try:
        with FileLock(lock):
            try:
                tidy()
                staging.mkdir()
                yield staging
                listing = {"format": LISTING_FORMAT, "files": sorted(_files_in(staging))}
                (staging / LISTING).write_text(json.dumps(listing), "utf-8")
                if target.exists():
                    target.rename(old)
                staging.rename(target)
            finally:
                tidy()
    finally:
        lock.unlink(missing_ok=True)
