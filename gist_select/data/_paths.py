"""Match two lists of names that spell the same files differently, such as cat/1.png, /data/cat/1.png and 1."""

import posixpath
import unicodedata
from collections.abc import Sequence

import numpy as np

from gist_select._typing import Array

_AMBIGUOUS = -2


def matching_rows(names: Sequence[str | None], others: Sequence[str | None]) -> Array:
    """For each name, find the row of `others` that names the same file, or -1.

    Equal names decide, if there are any. Otherwise one path may be the end of the other, and failing that, one side
    may lack the endings. No two names get the same row.
    """
    exact = {name: row for row, name in enumerate(others) if name is not None}
    if len(exact) == len(others) and any(name in exact for name in names):
        return np.array([exact.get(name or "", -1) for name in names], np.int64)
    mine, theirs = ([_normal(name or "") for name in side] for side in (names, others))
    for attempt in range(3):
        rows = _by_ends(_stems(mine) if attempt == 1 else mine, _stems(theirs) if attempt == 2 else theirs)
        if (rows >= 0).any():
            break
    found, counts = np.unique(rows, return_counts=True)
    return np.where((rows < 0) | np.isin(rows, found[counts > 1]), -1, rows)


def _normal(path: str) -> str:
    return posixpath.normpath(unicodedata.normalize("NFC", path).replace("\\", "/")).lstrip("/") if path else ""


def _stems(paths: list[str]) -> list[str]:
    return [posixpath.splitext(path)[0] for path in paths]


def _end(path: str, parts: int) -> str:
    return "/".join(path.split("/")[-parts:])


def _by_ends(names: list[str], others: list[str]) -> Array:
    own_depths, other_depths = ({path.count("/") + 1 for path in side} for side in (names, others))
    whole, ends = dict[str, int](), dict[str, int]()
    for row, path in enumerate(others):
        whole[path] = _AMBIGUOUS if path in whole else row
        for end in {_end(path, depth) for depth in own_depths}:
            ends[end] = _AMBIGUOUS if end in ends else row
    longest_first = sorted(other_depths, reverse=True)

    def row_of(name: str) -> int:
        shorter = (whole[end] for depth in longest_first if (end := _end(name, depth)) in whole)
        return -1 if not name else whole[name] if name in whole else ends[name] if name in ends else next(shorter, -1)

    return np.array(list(map(row_of, names)), np.int64)
