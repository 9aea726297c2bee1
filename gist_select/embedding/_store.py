"""The folder that `embed` fills. Its state file is written after the rows that it vouches for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock

from gist_select._atomic import PARTIAL_SUFFIX, load_arrays, save_arrays
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.spaces._source import spans

EMBEDDINGS_FORMAT = 1
NAMES = ("embeddings.npy", "logits.npy")
_NO_TOKENS = np.empty((0, 2), np.int64)


class StaleError(InputError):
    """The folder holds embeddings, but not those that are asked for."""


class Chunk(NamedTuple):
    """`arrays` (the embeddings, and the logits if any) and `contents` are of the readable items alone.

    `tokens` has two counts for each text: all its tokens, and those that the model does not know.
    """

    arrays: list[Array]
    kind: str
    labels: Array
    readable: Array
    digests: Array
    contents: list[int]
    problems: list[str]
    tokens: Array = _NO_TOKENS


def _allocated(path: Path, shape: tuple[int, int]) -> np.memmap:
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    if hasattr(os, "posix_fallocate"):  # Else a full disk would kill the process in the middle of a write.
        with path.open("r+b") as stream:
            os.posix_fallocate(stream.fileno(), 0, path.stat().st_size)
    return array


class EmbeddingStore:
    """`job` identifies the model and settings, and `digests` each finished row. The first release kept no digests."""

    def __init__(self, folder: Path, size: int) -> None:
        self.folder, self.size, self._state = folder, size, folder / "state.npz"
        state: dict[str, Any] = {}
        if self._state.exists():
            state = load_arrays(self._state, EMBEDDINGS_FORMAT)
        elif any((folder / name).exists() for name in NAMES):
            raise InputError(f"out={str(folder)!r} holds files that embed did not write: choose a new folder")
        self.job, self.kind = str(state.get("job", "")), str(state.get("kind", "logits"))
        self.labels, self.digests = (state.get(name, np.empty(0, np.int64)) for name in ("labels", "digests"))
        self.readable, self.outputs = state.get("readable", np.empty(0, bool)), int(state.get("outputs", 0))
        self.tokens = state.get("tokens", _NO_TOKENS)

    @staticmethod
    @contextmanager
    def opened(folder: Path, size: int) -> Iterator["EmbeddingStore"]:
        if folder.is_file():
            raise InputError(f"out={str(folder)!r} is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):  # Parallel jobs wait for the first one's results.
            yield EmbeddingStore(folder, size)

    def stale(self, what: str) -> StaleError:
        return StaleError(f"out={str(self.folder)!r} holds {what}: choose a new folder")

    def discard(self) -> None:
        for path in (*(self.folder / name for name in NAMES), *map(self._partial, NAMES), self._state):
            path.unlink(missing_ok=True)

    @property
    def done(self) -> int:
        return len(self.readable)

    def _partial(self, name: str) -> Path:
        return self.folder / f".{name}{PARTIAL_SUFFIX}"

    def written(self) -> list[Array]:
        """The embeddings so far, and the logits if any."""
        paths = (self._partial(name) if self._partial(name).exists() else self.folder / name for name in NAMES)
        return [self._mapped(path, "r")[: self.readable.sum()] for path in list(paths)[: self.outputs]]

    def append(self, chunks: list[Chunk]) -> None:
        start, filled = int(self.readable.sum()), [chunk for chunk in chunks if chunk.arrays]
        widths = {tuple(array.shape[1] for array in arrays) for arrays in (self.written(), *(c.arrays for c in filled))}
        if len(widths - {()}) > 1:
            raise self.stale(f"embeddings and logits whose widths change between batches, {sorted(widths - {()})}")
        for name, parts in zip(NAMES, zip(*(chunk.arrays for chunk in filled), strict=True), strict=False):
            path, values = self._partial(name), np.concatenate(parts)
            array = self._mapped(path, "r+") if self.outputs else _allocated(path, (self.size, values.shape[1]))
            array[start : start + len(values)] = values
            array.flush()
        if filled and not self.outputs:
            self.outputs, self.kind = len(filled[0].arrays), filled[0].kind
        self.labels = np.concatenate([self.labels, *(chunk.labels for chunk in chunks)])
        self.readable = np.concatenate([self.readable, *(chunk.readable for chunk in chunks)])
        self.digests = np.concatenate([self.digests, *(chunk.digests for chunk in chunks)])
        self.tokens = np.concatenate([self.tokens, *(chunk.tokens for chunk in chunks)])
        self.save()

    def save(self) -> None:
        fields = ("job", "kind", "labels", "readable", "digests", "tokens", "outputs")
        save_arrays(self._state, EMBEDDINGS_FORMAT, {name: getattr(self, name) for name in fields})

    def _mapped(self, path: Path, mode: str) -> np.memmap:
        try:
            return np.lib.format.open_memmap(path, mode)
        except (ValueError, FileNotFoundError, EOFError):
            raise FormatError(f"{path} is missing or damaged: delete {self.folder} to start again") from None

    def finish(self) -> tuple[Array, Array | None]:
        count = int(self.readable.sum())
        if count == 0:
            self.discard()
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
