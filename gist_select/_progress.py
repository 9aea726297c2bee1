"""What long work reports to and answers to: a progress bar, a checkpoint and a deadline."""

import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gist_select._atomic import NewerFormatError, load_arrays, save_arrays
from gist_select._errors import FormatError
from gist_select._typing import Array

log = logging.getLogger("gist_select")
log.addHandler(logging.NullHandler())

CHECKPOINT_FORMAT = 1
TICK = 1.0  # Seconds before a bar appears, and between two redraws of its clock.

Advance = Callable[[int], object]


class Checkpoint:
    """One file that holds the latest state of every stage of one job."""

    def __init__(self, path: Path, job: str, interval: float, replace_unusable: bool) -> None:
        self.path, self.interval = path, interval
        self.saved_at = time.monotonic()
        self.arrays: dict[str, Any] = {"job": job}
        if not path.exists():
            return
        try:
            stored = load_arrays(path, CHECKPOINT_FORMAT)
            if str(stored.get("job")) != job:
                raise FormatError(f"{path} belongs to other data or settings")
        except NewerFormatError:
            raise
        except FormatError as error:
            if not replace_unusable:
                raise FormatError(f"checkpoint {error}: delete it to start again") from None
        else:
            log.info("Resuming from %s", path)
            self.arrays = stored


@functools.cache
def _bar_class() -> Any:
    """tqdm itself would leave a thread running, and its lock would fix the start method of multiprocessing."""
    from tqdm.auto import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


@contextmanager
def _bar(name: str, total: int | None) -> Iterator[Advance]:
    """A bar whose clock keeps running while one step takes long."""
    layout = "{desc}: {elapsed}" if total is None else None
    bar = _bar_class()(desc=name, total=total, bar_format=layout, delay=TICK, leave=False, unit="", unit_scale=True)
    over, drawn = threading.Event(), threading.Event()

    def tick() -> None:
        while not over.wait(TICK):
            bar.refresh(nolock=True)  # A Ctrl-C within tqdm leaves its lock taken for good.
            drawn.set()

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield lambda done: bar.update(min(done, total or done) - bar.n)
    finally:
        over.set()
        clock.join()
        if drawn.is_set():
            bar.clear()
        bar.close()


@dataclass(frozen=True)
class Monitor:
    """Passed down to every algorithm. The default shows nothing and stores nothing."""

    progress: bool = False
    checkpoint: Checkpoint | None = None
    stage: str = ""

    def within(self, name: str) -> "Monitor":
        return replace(self, stage=f"{self.stage}{name}.")

    @contextmanager
    def task(self, name: str, total: int | None = None) -> Iterator[Advance]:
        """Yield a function that takes the amount of work done so far. Without a total, only a clock is shown."""
        try:
            with _bar(name, total) if self.progress else nullcontext(lambda done: None) as advance:
                yield advance
        except SystemError as error:  # What Numba makes of a Ctrl-C while it hands back several values.
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise

    def restore(self) -> dict[str, Array]:
        stored = self.checkpoint.arrays if self.checkpoint else {}
        prefix = f"{self.stage}:"
        return {name.removeprefix(prefix): value for name, value in stored.items() if name.startswith(prefix)}

    def keep(self, state: Callable[[], Mapping[str, Any]], *, final: bool = False) -> None:
        """Write `state()` if a write is due. A final state is also held for the next stage's write."""
        checkpoint = self.checkpoint
        if checkpoint is None:
            return
        due = time.monotonic() - checkpoint.saved_at >= checkpoint.interval
        if due or final:
            checkpoint.arrays.update({f"{self.stage}:{name}": value for name, value in state().items()})
        if due:
            save_arrays(checkpoint.path, CHECKPOINT_FORMAT, checkpoint.arrays)
            checkpoint.saved_at = time.monotonic()


SILENT = Monitor()


class Deadline:
    def __init__(self, seconds: float | None = None) -> None:
        self.end = float("inf") if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(0.0, self.end - time.monotonic())

    @property
    def passed(self) -> bool:
        return self.remaining == 0
