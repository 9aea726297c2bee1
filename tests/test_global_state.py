"""A call leaves the process as it found it."""

import itertools
import subprocess
import sys

import pytest
import torch

import gist_select as gs
from gist_select._device import _PRECISION_LEVELS, exact_math

CALLS = """
import logging, multiprocessing, os, pickle, random, signal, threading, warnings
import numpy as np, torch, gist_select as gs

def state():
    return {
        "generators": pickle.dumps([random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()]),
        "torch": [torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()],
        "numpy": [np.geterr(), np.get_printoptions()],
        "logging": [logging.root.level, [*logging.root.handlers]],
        "process": [os.getcwd(), signal.getsignal(signal.SIGINT), threading.enumerate()],
        "start method": multiprocessing.get_start_method(allow_none=True),
    }

points, before = np.random.default_rng(0).normal(size=(60, 4)), state()
for method in ("auto", "gist", "submod"):
    gs.select(points, 5, scores=points[:, 0], method=method, progress=True)
gs.max_min(points, 5, algorithm="exact", progress=True)
gs.dcg_rank([[0, 1], [1, 2]], algorithm="ptas", progress=True)
list(gs.SelectionSampler(range(9)))
print([name for name, value in state().items() if value != before[name]])
"""


def test_calls_change_no_generator_thread_or_setting():
    assert subprocess.run([sys.executable, "-c", CALLS], capture_output=True, text=True).stdout == "[]\n"


@pytest.fixture
def precisions():
    def assign(values):
        for level, value in zip(_PRECISION_LEVELS, values, strict=False):
            torch._C._set_fp32_precision_setter(*level, value)
        return [torch._C._get_fp32_precision_getter(*level) for level in _PRECISION_LEVELS]

    assign(["none"] * 5)  # `set_float32_matmul_precision` in another test pins the lower levels.
    yield assign
    assign(["none"] * 5)


def test_every_precision_flag_is_left_pinned_or_inherited_as_it_was(precisions):
    def behaviour():  # What the flags read as, now and when the levels above them change.
        return [precisions(above) for above in ([], ["ieee"], ["tf32"], ["ieee"] * 3, ["tf32"] * 3)]

    for values in itertools.product(("none", "ieee", "tf32"), repeat=5):
        precisions(values)
        expected = behaviour()
        precisions(values)
        with exact_math():
            assert "tf32" not in precisions([])
        assert behaviour() == expected


def test_the_precision_is_restored_after_an_error(precisions):
    torch.backends.fp32_precision = "tf32"
    with pytest.raises(gs.InputError):
        gs.select([[0.0]], 2)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
