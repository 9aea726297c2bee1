"""How a call runs, as opposed to what it computes."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._device import Device, Memory, resolve_device, resolve_memory
from gist_select._errors import InputError
from gist_select._progress import Checkpoint, Monitor
from gist_select.engines._engine import LOCAL, Engine


@dataclass(frozen=True)
class KeptCheckpoint:
    """A checkpoint that its owner removes, once the results are safe. Another job's may be `replaced`."""

    path: Path
    replaced: bool

    def __fspath__(self) -> str:
        return str(self.path)


@dataclass(frozen=True)
class Runtime:
    """Where the work is done, in how much memory, and whom it reports to."""

    device: torch.device
    memory: int
    engine: Engine
    progress: bool
    checkpoint: PathLike | None
    checkpoint_every: float

    @staticmethod
    def checked(
        points: Any = None,
        device: Device = None,
        memory: Memory = None,
        engine: Engine | None = None,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 60.0,
    ) -> "Runtime":
        """From the public arguments. Without a `device`, that of the `points` counts."""
        resolved = resolve_device(device, points), resolve_memory(memory)
        if engine is not None and not isinstance(engine, Engine):
            raise InputError(f"engine must be None or a RayEngine, not {engine!r}")
        if checkpoint is not None:
            path, checkpoint_every = Path(checkpoint), _checks.number(checkpoint_every, "checkpoint_every")
            if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
                raise InputError(f"checkpoint={str(path)!r} is not in a folder that can be written to")
        # Workers get the caller's own words, since a caller without a GPU may still use theirs.
        return Runtime(*resolved, (engine or LOCAL)._on(device), progress, checkpoint, checkpoint_every)

    @property
    def monitor(self) -> Monitor:
        """Shows progress, and stores nothing."""
        return Monitor(self.progress)

    @contextmanager
    def monitoring(self, job: Callable[[], str]) -> Iterator[Monitor]:
        """With a checkpoint: lock it, resume from it if it is this `job`'s, and remove it once the work is done."""
        if self.checkpoint is None:
            yield self.monitor
            return
        path, replaced = Path(self.checkpoint), getattr(self.checkpoint, "replaced", False)
        lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"checkpoint {path} is in use by another run") from None
        try:
            with self.monitor.task("Reading"):
                checkpoint = Checkpoint(path, job(), self.checkpoint_every, replaced)
            yield Monitor(self.progress, checkpoint)
            if not isinstance(self.checkpoint, KeptCheckpoint):
                path.unlink(missing_ok=True)
        finally:
            Path(lock.lock_file).unlink(missing_ok=True)
            lock.release()
