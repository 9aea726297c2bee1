"""Kills the command at twenty random moments, and keeps its folders. Run by test_nothing_lost.py, with out=run."""

import multiprocessing
import os
import sys
import time
from pathlib import Path

import numpy as np

from gist_select._cli import main

ARGUMENTS = sys.argv[1:]


def wait_for(name, process):
    while not Path("run", name).exists() and process.is_alive():
        time.sleep(0.002)


def started():
    """A process of the command that has saved its first checkpoint."""
    process = multiprocessing.get_context("fork").Process(target=command)
    process.start()
    wait_for("checkpoint.npz", process)
    return process


def command():
    sys.argv[1:] = ARGUMENTS
    main()


if __name__ == "__main__":
    command()  # The forks share the imports and the compiled code, so the kills land in the work itself.
    os.rename("run", "first")
    process, start = started(), time.monotonic()
    wait_for("run.json", process)
    duration = time.monotonic() - start
    process.join()
    os.rename("run", "timed")
    for number, share in enumerate(np.random.default_rng(0).uniform(0, 1.1, 20)):
        process = started()
        time.sleep(share * duration)
        process.kill()
        process.join()
        os.rename("run", f"killed-{number}")
