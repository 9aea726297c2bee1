"""Make sure that a Ctrl-C ends the command, wherever it lands."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_pressed = threading.Event()


def raise_if_pressed() -> None:
    """For code that handles errors: this one may be a Ctrl-C in disguise."""
    if _pressed.is_set():
        raise KeyboardInterrupt from None


@contextmanager
def never_lost() -> Iterator[None]:
    """After a Ctrl-C, the block ends in KeyboardInterrupt.

    Python drops one that lands in a finaliser or a callback from C, as during Numba's compilation: that one is sent
    again. Imports and compiled code can turn one into another error: that error is turned back.
    """
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield  # The signal is ignored, or somebody else's business.
        return
    report, repeats = sys.unraisablehook, list[threading.Timer]()

    def on_signal(*_: Any) -> None:
        _pressed.set()
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            return report(dropped)
        repeats.append(threading.Timer(0.05, _thread.interrupt_main))
        repeats[-1].start()

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        for repeat in repeats:
            repeat.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report
        if _pressed.is_set():
            _pressed.clear()
            raise KeyboardInterrupt
