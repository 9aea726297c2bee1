"""The folder `out` of `embed`: the embeddings in row order, and a state file that says what they are of."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from gist_select._atomic import PARTIAL_SUFFIX, load_arrays, save_arrays
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.embedding._cache import ARRAY_NAMES, VectorCache, Vectors
from gist_select.spaces._source import spans

EMBEDDINGS_FORMAT = 1


class StaleError(InputError):
    """The folder holds embeddings, but not those that are asked for."""


class EmbeddingFolder:
    """Reads and writes the folder. Until it is finished, the vectors collect in a cache below `unfinished`.

    `job` identifies the model and its settings, and `digests` each row. Folders of the first release have no digests,
    and an interrupted run of an earlier release left its first rows in partial files.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.unfinished, self._state = path, path / ".unfinished", path / "state.npz"
        state: dict[str, Any] = {}
        if self._state.exists():
            state = load_arrays(self._state, EMBEDDINGS_FORMAT)
        elif any((path / name).exists() for name in ARRAY_NAMES) and not self.unfinished.exists():
            raise InputError(f"out={str(path)!r} holds files that embed did not write: choose a new folder")
        self.job, self.kind = str(state.get("job", "")), str(state.get("kind", "logits"))
        self.labels, self.digests = (state.get(name, np.empty(0, np.int64)) for name in ("labels", "digests"))
        self.readable, self.outputs = state.get("readable", np.empty(0, bool)), int(state.get("outputs", 0))
        self.tokens = state.get("tokens", np.empty((0, 2), np.int64))

    @staticmethod
    @contextmanager
    def opened(path: Path) -> Iterator["EmbeddingFolder"]:
        if path.is_file():
            raise InputError(f"out={str(path)!r} is a file, not a folder")
        path.mkdir(parents=True, exist_ok=True)
        with FileLock(path / ".lock"):  # Parallel jobs wait for the first one's results.
            yield EmbeddingFolder(path)

    def stale(self, what: str) -> StaleError:
        return StaleError(f"out={str(self.path)!r} holds {what}: choose a new folder")

    @property
    def _partials(self) -> list[Path]:
        return [self.path / f".{name}{PARTIAL_SUFFIX}" for name in ARRAY_NAMES]

    def is_finished(self, size: int) -> bool:
        return len(self.readable) == size and self.outputs > 0 and not any(map(Path.exists, self._partials))

    def vectors(self) -> Vectors:
        """Map the vectors of the readable rows."""
        arrays = []
        for name, partial in list(zip(ARRAY_NAMES, self._partials, strict=True))[: self.outputs]:
            path = partial if partial.exists() else self.path / name
            try:
                arrays.append(np.lib.format.open_memmap(path, "r")[: self.readable.sum()])
            except (ValueError, FileNotFoundError, EOFError):
                raise FormatError(f"{path} is missing or damaged: delete {self.path} to start again") from None
        return Vectors(arrays, self.kind, self.tokens[self.readable] if len(self.tokens) else None)

    def copy_to(self, cache: VectorCache, digests: Array) -> None:
        """Add the readable rows to a cache, under these digests. Rows with the digest 0 are left out."""
        arrays, kind, tokens = self.vectors()
        missing = np.flatnonzero(~cache.holds(digests) & (digests != 0))
        for rows in (missing[span] for span in spans(len(missing), 4096)):
            counts = None if tokens is None else tokens[rows]
            cache.add(digests[rows], Vectors([array[rows] for array in arrays], kind, counts))
        cache.refresh()

    def finish(self, cache: VectorCache, job: str, digests: Array, labels: Array) -> None:
        """Write the rows that the cache holds, and then the state that vouches for them."""
        self.unfinished.mkdir(exist_ok=True)
        self._state.unlink(missing_ok=True)  # All that an earlier release left is in the cache by now.
        for partial in self._partials:
            partial.unlink(missing_ok=True)
        self.job, self.digests, self.labels, self.readable = job, digests, labels, cache.holds(digests)
        _, self.kind, tokens = cache.write(digests[self.readable], self.path)
        self.outputs, self.tokens = cache.outputs, np.zeros((len(digests), 2), np.int64)
        self.tokens[self.readable] = tokens
        self.save()

    def save(self) -> None:
        fields = ("job", "kind", "labels", "readable", "digests", "tokens", "outputs")
        save_arrays(self._state, EMBEDDINGS_FORMAT, {name: getattr(self, name) for name in fields})

    def drop_unfinished(self) -> None:
        shutil.rmtree(self.unfinished, ignore_errors=True)

    def discard(self) -> None:
        self.drop_unfinished()
        for path in (*(self.path / name for name in ARRAY_NAMES), *self._partials, self._state):
            path.unlink(missing_ok=True)
