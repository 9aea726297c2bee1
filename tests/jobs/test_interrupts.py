"""Ctrl-C ends the command with one line, wherever it lands."""

import signal
import time
from pathlib import Path

import pytest

from gist_select.jobs import _selection


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def plainly():
    signal.raise_signal(signal.SIGINT)


def in_a_finaliser():
    type("Dropped", (), {"__del__": lambda self: plainly()})()
    for _ in range(1000):
        time.sleep(0.01)


def as_another_error():
    try:
        plainly()
    except KeyboardInterrupt:
        raise ImportError("initialisation failed") from None


@pytest.mark.parametrize("press", [plainly, in_a_finaliser, as_another_error])
@pytest.mark.parametrize("sweep", [[], ["-m", "k=3,4"]])
def test_ctrl_c_stops_a_run_and_a_whole_sweep(cli, monkeypatch, capsys, press, sweep):
    started = []
    monkeypatch.setattr(_selection, "load_pool", lambda *_: (started.append(1), press(), started.append(2)))
    assert cli(*sweep, "out=run") == 130
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("gist-select: interrupted") and started == [1]
    assert not list(Path("run").rglob("run.json")) and signal.getsignal(signal.SIGINT) is signal.default_int_handler
