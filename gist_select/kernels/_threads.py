"""Run compiled loops on as many threads as PyTorch uses."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Task = TypeVar("Task")
Result = TypeVar("Result")
_WORKER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _openmp() -> Any:
    """PyTorch's own threads spin for a while after each of its steps, and would crowd out any others."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_WORKER, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The results in order. `work` must release the interpreter's lock, and not call PyTorch."""
    threads = torch.get_num_threads()
    if threads == 1 or len(tasks) < 2:
        return [work(task) for task in tasks]
    if _openmp() is None:
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, tasks))
    waiting, results, errors = iter(range(len(tasks))), dict[int, Result](), list[BaseException]()

    def worker(_: Any) -> None:
        try:
            for number in waiting:
                if not errors:
                    results[number] = work(tasks[number])
        except BaseException as error:  # ctypes would swallow it.
            errors.append(error)

    _openmp()(_WORKER(worker), None, threads, 0)
    if errors:
        raise errors[0]
    return [results[number] if number in results else work(tasks[number]) for number in range(len(tasks))]
