"""`gist-select check` on this machine, and on mocks of broken ones."""

import shutil
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import faiss
import numpy as np
import pytest
import torch
from pretend_gpu import PretendCard

from gist_select import _cli
from gist_select.api._methods import METHODS
from gist_select.jobs import _check, _machine
from gist_select.spaces import _index

CUDA_13 = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120"]


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Makes this a machine with one GPU. Its trials are left out."""

    def pretend(driver="580.65.06", capability=(8, 9), usable=True, cuda="13.0", kernels=CUDA_13, shared=2e9, smi=None):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{smi or f'echo {driver}, Some Card'}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.setattr(torch.version, "cuda", cuda)
        answers = {"is_available": usable, "device_count": 1, "get_device_name": "Some Card", "get_arch_list": kernels}
        for name, answer in (answers | {"get_device_capability": capability, "mem_get_info": (15e9, 16e9)}).items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=shared, total=shared))

    for name in ("CUDA_VISIBLE_DEVICES", "NVIDIA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(faiss, "get_num_gpus", lambda: 1)
    monkeypatch.setattr(_machine, "SHARED_MEMORY", str(tmp_path))
    monkeypatch.setattr(_check, "_trials", lambda with_faiss: {})
    return pretend


@pytest.fixture
def check(monkeypatch, capsys):
    """The exit code, and the output as one line."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gist-select", "check", *arguments])
        monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
        with pytest.raises(SystemExit) as stop:
            sys.exit(_cli.main() or 0)
        return stop.value.code, " ".join(capsys.readouterr().out.split())

    return run


def test_every_selector_and_graph_agrees_on_a_pretend_card(check, monkeypatch):
    def with_card(run, device):
        with PretendCard() if device != "cpu" else nullcontext() as card:
            outcome = _check.Outcome(run(device), 0.0)
        cards[run] = card
        return outcome

    def filtering(*sides, real=_index.ProjectionFilter):
        filtered.add(torch.cuda.is_available())
        return real(*sides)

    cards, filtered = {}, set()
    monkeypatch.setattr(_check, "_timed", with_card)
    monkeypatch.setattr(_index, "ProjectionFilter", filtering)
    monkeypatch.setattr(_machine, "survey", lambda: _machine.Survey(devices=["cpu", "cuda:0"], faiss_works=True))
    code, output = check()
    assert code == 0 and output.endswith("No faults found.")
    assert all(f" {name} 0.000 " in output for name in (*METHODS, "graph, approximate"))
    assert True in filtered and cards[_check._streamed].uploaded > 2 * _check._pool(*_check.STREAMED)[0].nbytes


def test_a_sound_gpu_is_named(machine, check):
    machine()
    code, output = check()
    assert code == 0 and "Note" not in output and "580.65.06" in output and "cpu cuda:0" in output
    assert f"FAISS {faiss.__version__}" in output and "shared memory 2,000 of 2,000 MB free" in output
    assert "Some Card, compute capability 8.9, 15.0 of 16.0 GB free" in output


@pytest.mark.parametrize(
    "broken, advice",
    [
        ({"driver": "535.104.05", "usable": False}, ["needs driver 580", "535.104.05", "--build-arg CUDA=cu126"]),
        ({"driver": "470.57", "usable": False}, ["Update the driver."]),
        ({"cuda": None, "usable": False}, ["built without CUDA"]),
        ({"capability": (7, 0)}, ["too old", "needs 7.5", "whl/cu126"]),
        ({"capability": (12, 0), "cuda": "12.6", "kernels": ["sm_70", "sm_90a"]}, ["too new", "whl/cu130"]),
        ({"smi": "echo Driver/library version mismatch; exit 18", "usable": False}, ["version mismatch", "reboot"]),
        ({"shared": 64 * 2**20}, ["67 MB", "--shm-size"]),
    ],
)
def test_a_fault_comes_with_its_remedy(machine, check, broken, advice):
    machine(**broken)
    code, output = check()
    assert code == 1 and output.count("FAULT") == 1 and all(words in output for words in advice)
    assert ("cpu cuda:0" in output) == ("shared" in broken)


def test_hidden_gpus_are_no_fault_but_a_container_without_its_gpu_is(machine, check, monkeypatch):
    machine(usable=False, smi="echo No devices were found; exit 6")
    monkeypatch.setenv("NVIDIA_VISIBLE_DEVICES", "all")
    code, output = check()
    assert code == 1 and "--gpus all" in output
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    code, output = check()
    assert code == 0 and "hides every GPU" in output


@pytest.mark.parametrize(
    "target, name, value, code, words",
    [
        (_machine, "has_faiss", lambda: False, 0, "FAISS is not installed"),
        (faiss, "get_num_gpus", lambda: 0, 0, "FAISS does not use cuda:0"),
        (faiss, "get_compile_options", None, 1, "FAISS does not load"),
        (_machine, "_version", lambda _: "1.0", 1, "overwritten each other"),
    ],
)
def test_trouble_with_faiss(machine, check, monkeypatch, target, name, value, code, words):
    machine()
    monkeypatch.setattr(target, name, value)
    result, output = check()
    assert result == code and words in output and 'pip install ".[gpu]"' in output


@pytest.mark.parametrize(
    "method, on_gpu, code, words",
    [
        ("gist", range(100), 0, " same"),
        ("gist", range(1, 101), 1, "gist on cuda:0 differs from the CPU: 99.0%"),
        ("auto", range(1, 101), 0, "99.0% same"),
        ("auto", range(50, 150), 1, "differs from the CPU: 50.0%"),
        ("gist", None, 1, "gist fails on cuda:0: RuntimeError: no kernel image"),
        ("graph, exact", range(100), 1, "graph, exact on cpu differs from brute force"),
    ],
)
def test_results_are_compared(machine, check, monkeypatch, method, on_gpu, code, words):
    def run(device):
        if device != "cpu" and on_gpu is None:
            raise RuntimeError("no kernel image")
        return np.array(range(100) if device == "cpu" else on_gpu)

    machine()
    monkeypatch.setattr(_check, "_trials", lambda with_faiss: {method: run})
    result, output = check()
    assert result == code and words in output and ("bug report" in output) == bool(code)


def test_settings_are_refused_and_help_is_given(check):
    assert "takes no settings" in check("k=3")[0] and "tests this machine" in check("--help")[1]
