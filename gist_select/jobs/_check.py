"""`gist-select check`: describe the machine, and run every selector and graph on each of its devices."""

import functools
import textwrap
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from gist_select._device import DEFAULT_MEMORY, exact_math
from gist_select._progress import SILENT
from gist_select._typing import Array
from gist_select.api._graphs import knn_graph
from gist_select.api._methods import METHODS
from gist_select.api._select import select
from gist_select.constraints._budget import Budget
from gist_select.jobs import _interrupts, _machine
from gist_select.jobs._failures import describe
from gist_select.kernels._choice import kernel_for, rates
from gist_select.selectors._method import Request
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import RowReader

SMALL = (600, 32)
PROJECTED = (8000, 1024)  # Enough for a search through a projection.
STREAMED, TIGHT_MEMORY = (12_000, 1024), "36MB"  # Too much to be kept on the device.
SHARE, DEGREE, CLASSES = 0.35, 10, 8
LEAST_AGREEMENT = 0.8  # For trials that each device rounds in its own way. Chance would give SHARE.


class Outcome(NamedTuple):
    """`rows` are picks, or the edges of a graph."""

    rows: Array
    seconds: float


def check() -> list[str]:
    """Print the report line by line, since a broken GPU library may end the process. Returns the faults."""
    found = _machine.survey()
    for name, fact in found.facts.items():
        print(f"{name:<15}{fact}", flush=True)
    for device in found.devices:
        print(f"{'kernel':<15}{device}: {_kernel(torch.device(device))}", flush=True)
    _list(found.faults, found.notes)
    sizes = "{} x {} values (projected: {} x {}, streamed: {} x {})".format(*SMALL, *PROJECTED, *STREAMED)
    print(f"\nSeconds after a first run, for {sizes}")
    print(f"{'':<26}" + "".join(f"{device:<20}" for device in found.devices).rstrip())
    failures = [fault for name, run in _trials(found.faiss_works).items() for fault in _row(name, run, found.devices)]
    _list(failures, [])
    faults = found.faults + failures
    print(f"\n{len(faults)} fault{'s' * (len(faults) > 1)} found: see above." if faults else "\nNo faults found.")
    return faults


@exact_math()
def _kernel(device: torch.device) -> str:
    try:
        if (kernel := kernel_for(device)) is None:
            return "float32 products"
        ours, plain = rates(kernel, device)
    except Exception as error:  # The trials below name a broken device as a fault.
        return f"unknown ({describe(error)})"
    return f"{kernel.name}, {ours / 1e9:,.0f} billion operations a second ({ours / plain:.1f} times float32)"


def _list(faults: list[str], notes: list[str]) -> None:
    for line in [*(f"FAULT: {fault}" for fault in faults), *(f"Note: {note}" for note in notes)]:
        print("\n" + textwrap.fill(line, 110, break_on_hyphens=False, break_long_words=False), flush=True)


@functools.cache
def _pool(rows: int, dimensions: int) -> tuple[Array, Array, Array]:
    """Embeddings whose variance falls off as a network's does, with scores and labels."""
    rng = np.random.default_rng(0)
    labels = rng.integers(CLASSES, size=rows)
    points = rng.standard_normal((rows, dimensions), np.float32)
    points += rng.standard_normal((CLASSES, dimensions), np.float32)[labels]
    return (points / np.arange(1, dimensions + 1, dtype=np.float32)).astype(np.float16), rng.random(rows), labels


def _picks(method: str, device: str) -> Array:
    points, scores, labels = _pool(*SMALL)
    return select(points, SHARE, scores=scores, labels=labels, method=method, device=device).indices


def _streamed(device: str) -> Array:
    return select(_pool(*STREAMED)[0], 8, method="max_min", device=device, memory=TIGHT_MEMORY).indices


@exact_math()
def _projected(device: str) -> Array:
    points, scores, _ = _pool(*PROJECTED)
    space = EmbeddingSpace(RowReader(points, "points"), False, torch.device(device), DEFAULT_MEMORY)
    space.workspace.pace = 1  # A GPU would otherwise turn to its float16 filter only on a far larger pool.
    budget = Budget.checked(len(points), SHARE)
    return METHODS["gist"].run(Request(space, scores, budget, diversity=0.5, eps=0.2, seed=0, monitor=SILENT)).rows


def _neighbours(backend: str, device: str) -> Array:
    return _edges(knn_graph(_pool(*SMALL)[0], DEGREE, backend=backend, device=device).indices)


def _edges(neighbours: Array) -> Array:
    return np.sort(neighbours + len(neighbours) * np.arange(len(neighbours))[:, None], axis=None)


def _true_edges() -> Array:
    points = _pool(*SMALL)[0]
    return _edges(np.argsort(cdist(points, points), axis=1, kind="stable")[:, 1 : DEGREE + 1])


def _trials(with_faiss: bool) -> dict[str, Callable[[str], Array]]:
    backends = ("torch", "exact", "approximate") if with_faiss else ("torch",)
    return {
        **{method: functools.partial(_picks, method) for method in METHODS},
        "gist, projected": _projected,
        "max_min, streamed": _streamed,
        **{f"graph, {backend}": functools.partial(_neighbours, backend) for backend in backends},
    }


def _must_agree(trial: str) -> bool:
    return METHODS[trial].same_on_all_devices if trial in METHODS else trial != "graph, approximate"


def _timed(run: Callable[[str], Array], device: str) -> Outcome:
    run(device)  # Compiles and loads what it needs.
    start = time.perf_counter()
    return Outcome(run(device), time.perf_counter() - start)


def _row(name: str, run: Callable[[str], Array], devices: list[str]) -> list[str]:
    """Print one trial's times, and return its faults. Graphs face brute force, and picks those of the CPU."""
    faults = []
    expected, judge = (_true_edges(), "brute force") if name.startswith("graph") else (None, "the CPU")
    print(f"{name:<26}", end="", flush=True)
    for device in devices:
        remedy = "Reinstall gist_select" if device == "cpu" else "Set device=cpu for now"
        advice = f"{remedy}, and send this output with a bug report."
        try:
            rows, seconds = _timed(run, device)
        except Exception as error:
            _interrupts.raise_if_pressed()
            faults.append(f"{name} fails on {device}: {describe(error).rstrip('.')}. {advice}")
            cell = "FAILED"
        else:
            cell = f"{seconds:.3f}"
            if expected is None:
                expected = rows if device == "cpu" else None
            elif np.array_equal(rows, expected):
                cell += " same"
            else:
                shared = float(np.isin(expected, rows).mean())
                wrong = _must_agree(name) or shared < LEAST_AGREEMENT or len(rows) != len(expected)
                cell += " DIFFERS" if wrong else f" {shared:.1%} same"
                if wrong:
                    faults.append(f"{name} on {device} differs from {judge}: {shared:.1%} is shared. {advice}")
        print(cell if device == devices[-1] else f"{cell:<20}", end="", flush=True)
    print()
    return faults
