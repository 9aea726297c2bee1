"""A run folder at a URL. Locks and checkpoints need a disk, so the run works in a local folder."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gist_select._errors import InputError
from gist_select.data._location import exists, upload
from gist_select.jobs.runs._folder import RECORD


@contextmanager
def staged_run(url: str, overwrite: bool) -> Iterator[Path]:
    """Yield the folder that stands for the URL. After a failure it stays, so that the same command resumes."""
    url = url.rstrip("/")
    if not overwrite and any(exists(f"{url}/{name}") for name in (RECORD, "summary.csv")):
        raise InputError(f"{url} holds a finished run: choose another out, or set overwrite=true")
    folder = Path("outputs", f"upload-{hashlib.sha256(url.encode()).hexdigest()[:12]}")
    yield folder
    files = [file for file in folder.rglob("*") if file.is_file() and not file.name.startswith(".")]
    try:
        for file in sorted(files, key=lambda file: file.name == RECORD):  # It marks a run as finished.
            upload(file, f"{url}/{file.relative_to(folder).as_posix()}")
    except (OSError, InputError) as error:
        raise InputError(f"the results are in {folder}, but could not be uploaded to {url}: {error}") from None
    shutil.rmtree(folder)
    print(f"Moved to {url}")
