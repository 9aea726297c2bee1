"""Shared type aliases, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numpy.typing import NDArray

Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile with Numba on the first call, and cache the machine code on disk."""
    import numba

    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # No writable cache folder anywhere.
        return cast(_Function, numba.njit(nogil=True, **options)(function))


def compiled_sums(function: _Function) -> _Function:
    """The same for a loop whose sums may be taken in any order, which vectorises it."""
    return compiled(function, fastmath={"reassoc", "contract"})
