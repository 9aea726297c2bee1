"""MDPLIB instances of max-sum dispersion (Martí, Gallego and Duarte)."""

from array import array

import numpy as np

from gist_select._atomic import PathLike
from gist_select._typing import Array
from gist_select.io import _limits
from gist_select.io._text import at_line, finite, numbered_fields, whole


def read_mdplib(path: PathLike, *, encoding: str | None = None) -> tuple[Array, int]:
    """The distance matrix and the instance's k, from a line `n k` and a line `i j distance` for each pair."""
    file = _limits.existing_file(str(path))
    lines = numbered_fields(file, encoding)
    number, fields = next(lines, (1, []))
    if len(fields) != 2:
        raise at_line(file, number, "expected `n k`")
    size = whole(fields[0], file, number, 1, _limits.MATRIX_NODES, "n")
    k = whole(fields[1], file, number, 1, size, "k")
    entries = array("d")
    for number, fields in lines:
        if len(fields) != 3:
            raise at_line(file, number, f"expected `i j distance`, not {len(fields)} fields")
        low, high = sorted(whole(field, file, number, 0, size - 1, "a node") for field in fields[:2])
        if low == high:
            raise at_line(file, number, f"node {low} is paired with itself")
        entries.extend((number, low * size + high, finite(fields[2], file, number, 0)))
    numbers, keys, distances = np.array(entries).reshape(-1, 3).T
    first = np.unique(keys, return_index=True)[1]
    for repeat in np.setdiff1d(np.arange(len(keys)), first)[:1]:
        raise at_line(file, int(numbers[repeat]), "this pair was given before")
    if len(keys) != size * (size - 1) // 2:
        raise at_line(file, number, f"the file ends after {len(keys):,} of the {size * (size - 1) // 2:,} pairs")
    matrix = np.zeros((size, size))
    matrix.flat[keys.astype(np.int64)] = distances
    return matrix + matrix.T, k
