"""Long work runs under a progress bar, and an interrupt raised at any report ends the call."""

from contextlib import contextmanager

import numpy as np
import pytest
import reference as ref
import torch
from torch.overrides import TorchFunctionMode

import gist_select as gs
from gist_select._progress import Monitor
from gist_select.spaces import _workspace

POINTS, SCORES = ref.clustered(4000, 16)
SETTINGS = {"memory": "33MB", "progress": True}
CALLS = {
    "facility_location": lambda: gs.select(POINTS, 5, method="facility_location", **SETTINGS),
    "sparse": lambda: gs.select(POINTS, 500, method="sparse_facility_location", **SETTINGS),
    "gist with facilities": lambda: gs.gist(POINTS, gs.FacilityLocation(), 3, eps=0.9, **SETTINGS),
    "stochastic": lambda: gs.gist(POINTS, gs.FacilityLocation(), 3, algorithm="stochastic_greedy", **SETTINGS),
    "greedy": lambda: gs.gist(POINTS, gs.FacilityLocation(), 2, algorithm="greedy", **SETTINGS),
    "max_sum with facilities": lambda: gs.max_sum(POINTS, gs.FacilityLocation(), 3, **SETTINGS),
    "max_sum": lambda: gs.max_sum(POINTS, SCORES, 1500, **SETTINGS),
    "gist": lambda: gs.gist(POINTS, SCORES, 3000, **SETTINGS),
    "max_min": lambda: gs.max_min(POINTS, 500, preselected=range(2000), **SETTINGS),
}


class Watcher(TorchFunctionMode):
    """Records each report, and the most pairs that were multiplied while no bar was open."""

    def __init__(self):
        super().__init__()
        self.bars = 0
        self.reports, self.unreported, self.longest_silence, self.interrupt_at = [], 0, 0, None

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if not self.bars and function in (torch.addmm, torch.Tensor.addmm_, torch.mm):
            self.unreported += result.numel()
            self.longest_silence = max(self.longest_silence, self.unreported)
        return result

    def report(self, *entry):
        self.reports.append(entry)
        self.unreported = 0
        if len(self.reports) == self.interrupt_at:
            raise KeyboardInterrupt


@pytest.fixture
def watcher(monkeypatch):
    watcher = Watcher()

    @contextmanager
    def task(monitor, name, total=None):
        watcher.bars += monitor.progress
        yield lambda done: monitor.progress and watcher.report(name, done, total)
        watcher.bars -= monitor.progress

    monkeypatch.setattr(_workspace, "QUIET_SECONDS", 0)
    monkeypatch.setattr(Monitor, "task", task)
    return watcher


@pytest.mark.parametrize("name", CALLS)
def test_no_long_step_is_silent_or_deaf(watcher, name):
    with watcher:
        CALLS[name]()
    assert 0 < watcher.longest_silence < len(POINTS) ** 2 / 8
    watcher.interrupt_at = len(watcher.reports) + 20
    with pytest.raises(KeyboardInterrupt):
        CALLS[name]()
    assert len(watcher.reports) == watcher.interrupt_at


def test_a_slow_function_of_your_own_reports_from_the_first_gains(watcher):
    seen = []
    utility = gs.SetFunction(lambda rows: seen.append(len(watcher.reports)) or SCORES[rows].sum(), submodular=True)
    gs.gist(POINTS, utility, 2, algorithm="lazy_greedy", progress=True)
    assert np.bincount(seen).max() < len(POINTS) / 100


@pytest.mark.parametrize("exact_k", [True, False])
def test_the_scan_counts_what_ends_it(watcher, exact_k):
    points = np.random.default_rng(0).standard_normal((20_000, 8))
    gs.gist(points, np.linspace(1, 0, 20_000), 4000, lam=1e-3, exact_k=exact_k, progress=True)
    shares = [done / total for name, done, total in watcher.reports if name == "Scanning"]
    end = shares.index(1)
    assert shares[:end] == sorted(shares[:end])
    assert not exact_k or shares[end - 1] > 0.15
