"""A run's folder: one run at a time, and a set of files that appears together or not at all."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from gist_select._atomic import PARTIAL_SUFFIX, atomic_write
from gist_select._errors import InputError

RECORD, SWEEP_NOTE, CHECKPOINT, REPORT = "run.json", ".sweep-job.json", "checkpoint.npz", "report.html"
EMBEDDINGS = "embeddings.parquet"
_TABLES = (
    EMBEDDINGS,
    "selection.csv",
    "doubtful.csv",
    "curve.csv",
    "avoided.csv",
    "leaks.csv",
    "duplicates.csv",
    "duplicates.npz",
)
_OURS = (RECORD, "indices.npy", *_TABLES, "ids.json", "files.txt", "sets.json", "label_check.json", "run.trec", REPORT)
_STAGING, _COMMITTED = ".staging", ".committed"
RESERVED = (*_OURS, SWEEP_NOTE, CHECKPOINT)


@contextmanager
def claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    """Lock the folder, and find out before any work that it can be written to and holds no results."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by another run: wait for it, or choose another out") from None
    try:
        _move_into_place(folder)
        shutil.rmtree(folder / _STAGING, ignore_errors=True)
        for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        existing = [name for name in _OURS if (folder / name).exists()]
        if existing and not overwrite:
            what = "a finished run" if RECORD in existing else existing[0]
            raise InputError(f"{folder} holds {what}: choose another out, or set overwrite=true")
        with atomic_write(folder / f".probe{PARTIAL_SUFFIX}") as stream:
            stream.write(bytes(4096))
        (folder / f".probe{PARTIAL_SUFFIX}").unlink()
        yield
    finally:
        lock.release()


def publish(folder: Path, files: Mapping[str, bytes | Callable[[BinaryIO], None]]) -> None:
    """Stage every file, commit them with one rename, and move them in with the record last.

    A large file is given as the function that writes it.
    """
    staging = folder / _STAGING
    staging.mkdir()
    try:
        for name, content in files.items():
            with atomic_write(staging / name) as stream:
                stream.write(content) if isinstance(content, bytes) else content(stream)
        (staging / "names").write_text("\n".join(files), "utf-8")
        os.replace(staging, folder / _COMMITTED)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    _move_into_place(folder)


def _move_into_place(folder: Path) -> None:
    """Move the committed files in. This is safe to repeat, so the next run finishes it after a kill."""
    committed = folder / _COMMITTED
    if (committed / RECORD).exists():
        names = (committed / "names").read_text("utf-8").split("\n")
        for name in (RECORD, CHECKPOINT, *(name for name in _OURS if name not in names)):
            (folder / name).unlink(missing_ok=True)
        for name in reversed(_OURS):
            if (committed / name).exists():
                os.replace(committed / name, folder / name)
    shutil.rmtree(committed, ignore_errors=True)


def stored(folder: Path, name: str) -> Path:
    """Find where a file of the latest finished run lies, also if a kill interrupted its move."""
    moving = folder / _COMMITTED / name
    return moving if moving.exists() else folder / name
