import gc
import logging
import os
import sys
from pathlib import Path

import pytest
import torch
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra

from gist_select import _cli
from gist_select._progress import log

GET_MODE = Hydra.get_mode


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="no GPU"))


def pytest_collection_finish():
    """Every library is loaded by now. Walking its objects would take half a second in each full collection."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def public_data():
    if "GIST_SELECT_DATA" not in os.environ:
        pytest.skip("GIST_SELECT_DATA does not name the folder of public instances")
    return Path(os.environ["GIST_SELECT_DATA"])


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GIST_SELECT_CACHE", str(tmp_path / "cache"))
    return tmp_path


@pytest.fixture
def cli(workdir, monkeypatch):
    """Runs the command in this process. Returns its error line, or None."""

    def mode(hydra, config_name, overrides):
        """Hydra would compose the whole config only to read this, which is a third of a small run."""
        return GET_MODE(hydra, config_name, overrides) if "hydra.mode" in str(overrides) else None

    def run(*arguments):
        monkeypatch.setattr(Hydra, "get_mode", mode)
        monkeypatch.setattr(sys, "argv", ["gist-select", "report=false", *map(str, arguments)])
        monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
        GlobalHydra.instance().clear()
        try:
            _cli.main()
        except SystemExit as stop:
            return stop.code or None
        return None

    level = logging.root.level
    yield run

    logging.root.setLevel(level)
    log.handlers, log.propagate, log.disabled = log.handlers[:1], True, False


def pytest_addoption(parser):
    parser.addoption("--every-allocation", action="store_true", help="run out of memory at each, not at a sample")
