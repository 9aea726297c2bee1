"""What must stop a run of `embed`: embeddings that say nothing, and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select._typing import Array

_TELLING_ITEMS = 4  # This many different items with one embedding are no accident.
_TELLING_ROWS = 16  # Nor is a whole data set of this many rows with one embedding, whatever its items.


class ConstantError(InputError):
    """All the embeddings are the same."""


class ConstantOutputCheck:
    """Watches the embeddings until two differ. Equal items, such as black frames, may have equal ones."""

    def __init__(self, *, enabled: bool = True) -> None:
        self.first: Array | None = None
        self.varied, self.rows, self.contents = not enabled, 0, set[int]()

    def see(self, embeddings: Array, contents: Iterable[int] = ()) -> None:
        if self.varied:
            return
        self.first = embeddings[0].copy() if self.first is None else self.first
        self.varied = not np.allclose(embeddings, self.first, rtol=1e-6, atol=0)
        self.rows += len(embeddings)
        self.contents.update(contents)
        if len(self.contents) >= _TELLING_ITEMS:
            self.conclude()

    def conclude_on(self, blocks: Iterable[Array]) -> None:
        """Judge all the rows, cached ones too."""
        self.first, self.rows = None, 0
        for block in blocks:
            if self.varied:
                return
            self.see(block)
        self.conclude()

    def conclude(self) -> None:
        if not self.varied and (len(self.contents) > 1 or self.rows >= _TELLING_ROWS):
            cause = "the weights and layer" if len(self.contents) > 1 else "the images and transform"
            raise ConstantError(f"the embeddings are constant, the same for all of {self.rows} items: check {cause}")


def require_finite(arrays: list[Array], names: Sequence[str]) -> None:
    """Refuse NaN and infinity in embeddings and logits. Minus infinity is a logit: that of a masked class."""
    for what, values in zip(("embedding", "logits"), arrays, strict=False):
        finite = np.isfinite(values).all(1) if what == "embedding" else np.isfinite(values.max(1))
        if not finite.all():
            name = names[int(finite.argmin())]
            raise InputError(f"the {what} of {name} must be finite, but NaN or infinity came out of the model")


@contextmanager
def lasting_interrupt() -> Iterator[Callable[[], None]]:
    """Yield a function that raises a Ctrl-C again if it was lost.

    Python drops an exception that strikes in a fork handler or a finaliser, and loader processes run both.
    """
    struck: list[KeyboardInterrupt] = []
    previous = signal.getsignal(signal.SIGINT)

    def check() -> None:
        if struck:
            raise struck[0]

    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield check
        return

    def handler(number: int, frame: Any) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt as interrupt:
            struck.append(interrupt)
            raise

    signal.signal(signal.SIGINT, handler)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, previous)
    check()
