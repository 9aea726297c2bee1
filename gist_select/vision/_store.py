"""The folder that `embed` fills. Its state file is written after the rows that it vouches for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from gist_select._atomic import PARTIAL_SUFFIX, load_arrays, save_arrays
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.spaces._source import spans

EMBEDDINGS_FORMAT = 1
NAMES = ("embeddings.npy", "logits.npy")


class Chunk(NamedTuple):
    """`arrays` are the embeddings, and the logits if any, of the readable images alone."""

    arrays: list[Array]
    labels: Array
    readable: Array
    problems: list[str]


def _allocated(path: Path, shape: tuple[int, int]) -> np.memmap:
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    if hasattr(os, "posix_fallocate"):  # Else a full disk would kill the process in the middle of a write.
        with path.open("r+b") as stream:
            os.posix_fallocate(stream.fileno(), 0, path.stat().st_size)
    return array


class EmbeddingStore:
    def __init__(self, folder: Path, job: str, size: int) -> None:
        self.folder, self.job, self.size = folder, job, size
        self.labels, self.readable, self.outputs = np.empty(0, np.int64), np.empty(0, bool), 0
        self._state = folder / "state.npz"
        if self._state.exists():
            state = load_arrays(self._state, EMBEDDINGS_FORMAT)
            if str(state["job"]) != job:
                raise InputError(
                    f"out={str(folder)!r} holds the embeddings of other images or another model: choose a new folder"
                )
            self.labels, self.readable, self.outputs = (state["labels"], state["readable"], int(state["outputs"]))
        elif any((folder / name).exists() for name in NAMES):
            raise InputError(f"out={str(folder)!r} holds files that embed did not write: choose a new folder")

    @staticmethod
    @contextmanager
    def opened(folder: Path, job: str, size: int) -> Iterator["EmbeddingStore"]:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):  # Parallel jobs wait for the first one's results.
            yield EmbeddingStore(folder, job, size)

    @property
    def done(self) -> int:
        return len(self.readable)

    def _partial(self, name: str) -> Path:
        return self.folder / f".{name}{PARTIAL_SUFFIX}"

    def append(self, chunk: Chunk) -> None:
        start = int(self.readable.sum())
        for name, values in zip(NAMES, chunk.arrays, strict=False):
            path = self._partial(name)
            array = self._mapped(path, "r+") if self.outputs else _allocated(path, (self.size, values.shape[1]))
            array[start : start + len(values)] = values
            array.flush()
        self.outputs = self.outputs or len(chunk.arrays)
        self.labels, self.readable = (np.append(self.labels, chunk.labels), np.append(self.readable, chunk.readable))
        state = {"job": self.job, "labels": self.labels, "readable": self.readable, "outputs": self.outputs}
        save_arrays(self._state, EMBEDDINGS_FORMAT, state)

    def _mapped(self, path: Path, mode: str) -> np.memmap:
        try:
            return np.lib.format.open_memmap(path, mode)
        except (ValueError, FileNotFoundError, EOFError):
            raise FormatError(f"{path} is missing or damaged: delete {self.folder} to start again") from None

    def finish(self) -> tuple[Array, Array | None]:
        count = int(self.readable.sum())
        if count == 0:
            raise FormatError("none of the images can be read")
        for name in NAMES[: self.outputs]:
            partial = self._partial(name)
            if partial.exists() and count < self.size:
                full, trimmed = self._mapped(partial, "r"), self._partial(f"trimmed-{name}")
                array = _allocated(trimmed, (count, full.shape[1]))
                for span in spans(count, 4096):
                    array[span] = full[span]
                array.flush()
                os.replace(trimmed, partial)
            if partial.exists():
                os.replace(partial, self.folder / name)
        arrays = [self._mapped(self.folder / name, "r") for name in NAMES[: self.outputs]]
        return arrays[0], arrays[1] if self.outputs > 1 else None
