"""A search that would take hours draws a bar, and hands control back to Python, where Ctrl-C is heard."""

import os
import signal
import sys
import time

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gist_select as gs
from gist_select import _progress
from gist_select.solvers.asymmetric import _digraph
from gist_select.solvers.max_sum import _tabu
from gist_select.solvers.ranking import _dcg, _ptas

RNG = np.random.default_rng(0)
POINTS = RNG.random((300, 8))
MATRIX = cdist(POINTS, POINTS) / 3
SETS = [RNG.choice(400, 30, replace=False) for _ in range(40)]
ENDLESS = {"iterations": 10**13, "progress": True}
SEARCHES = {
    "Tabu search": lambda: gs.max_min(POINTS, 30, algorithm="tabu", **ENDLESS),
    "Exact search": lambda: gs.asymmetric_max_min(np.random.default_rng(1).random((600, 600)), 60, **ENDLESS),
    "Subsets": lambda: gs.densest_subgraph(MATRIX, 6, **ENDLESS),
    "Local search": lambda: gs.dcg_rank(SETS, 3, **ENDLESS),
    "Prefixes": lambda: gs.dcg_rank(SETS, 3, algorithm="ptas", **ENDLESS),
    "Oracle calls": lambda: gs.diverse_sets(gs.UniformMatroid(40, 9), 9, delta=0, **ENDLESS),
}


class Watcher:
    """A standard error that presses Ctrl-C once it has seen this bar a few times."""

    def __init__(self, name):
        self.name, self.seen = name, 0

    def write(self, text):
        self.seen += self.name in text
        if self.name in text and self.seen == 3:
            os.kill(os.getpid(), signal.SIGINT)

    def flush(self):
        pass


@pytest.mark.parametrize("bar", SEARCHES)
def test_an_endless_search_shows_a_bar_and_hears_ctrl_c(bar, monkeypatch):
    monkeypatch.setattr(_progress, "TICK", 0.1)
    monkeypatch.setattr(sys, "stderr", Watcher(bar))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            SEARCHES[bar]()
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_clock_runs_while_a_step_reports_nothing(monkeypatch, capsys):
    shown = ""
    monkeypatch.setattr(_progress, "TICK", 0.01)
    with _progress.Monitor(True).task("Waiting"):
        for _ in range(1000):
            if "Waiting: 00:0" in (shown := shown + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "Waiting: 00:0" in shown and capsys.readouterr().err.endswith("\r")


def test_a_ctrl_c_that_numba_wraps_comes_out_as_itself():
    with pytest.raises(KeyboardInterrupt), _progress.SILENT.task("Compiled"):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


def test_results_do_not_depend_on_where_the_work_is_cut(monkeypatch):
    sets = [members[:6] % 25 for members in SETS[:8]]
    small = [[0, 1], [1, 2], [3]]

    def results():
        return (
            gs.max_sum(POINTS[:60], None, 9, algorithm="tabu", iterations=3000),
            gs.dcg_rank(sets, 1, iterations=3000),
            gs.dcg_rank(small, algorithm="ptas", prefix=0),
            gs.asymmetric_max_min(np.triu(MATRIX[:50, :50]) + MATRIX[:50, :50], 5, closure=True, algorithm="bcf"),
        )

    whole = results()
    monkeypatch.setattr(_tabu, "_WORK_PER_CALL", 400)
    monkeypatch.setattr(_dcg, "_WORK_PER_CALL", 400)
    monkeypatch.setattr(_digraph, "ARCS_PER_CALL", 1)
    monkeypatch.setattr(_ptas, "QUICK_VARIABLES", 0)
    assert results() == whole
