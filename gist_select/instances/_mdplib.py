"""MDPLIB instances of max-sum and max-min dispersion (Martí, Gallego and Duarte)."""

import itertools
from array import array
from collections.abc import Iterable

import numpy as np

from gist_select._atomic import PathLike
from gist_select._typing import Array
from gist_select.data import _limits
from gist_select.data._location import File, existing_file
from gist_select.data._text import at_line, finite, numbered_fields, whole

Lines = Iterable[tuple[int, list[str]]]


def read_mdplib(path: PathLike, *, encoding: str | None = None) -> tuple[Array, int | None]:
    """Read an MDPLIB file as a distance matrix, and the instance's k if the file gives one.

    A file holds a line `n k` or `n`, then `i j distance` for each pair. A Geo file holds `n`, the number of
    dimensions, and then `i` and its coordinates for each point; its distances are Euclidean.

    Args:
        path: a file or URL, which may be compressed.
        encoding: of the text, where it is not UTF-8 or marked.
    """
    file = existing_file(str(path))
    lines = numbered_fields(file, encoding)
    number, fields = next(lines, (1, []))
    if len(fields) not in (1, 2):
        raise at_line(file, number, "expected `n k` or `n`")
    size = whole(fields[0], file, number, 1, _limits.MATRIX_NODES, "n")
    k = whole(fields[1], file, number, 1, size, "k") if fields[1:] else None
    second = list(itertools.islice(lines, 1))
    if k is None and second and len(second[0][1]) == 1:
        number, (text,) = second[0]
        return _of_points(file, lines, size, whole(text, file, number, 1, _limits.COLUMNS, "dimensions"), number), k
    return _of_pairs(file, itertools.chain(second, lines), size, number), k


def _of_points(file: File, lines: Lines, size: int, dimensions: int, number: int) -> Array:
    from scipy.spatial.distance import cdist

    points: dict[int, list[float]] = {}
    for number, fields in lines:
        if len(fields) != 1 + dimensions:
            raise at_line(file, number, f"expected `i` and {dimensions} coordinates, not {len(fields)} fields")
        node = whole(fields[0], file, number, 0, size - 1, "a node")
        if node in points:
            raise at_line(file, number, "this point was given before")
        points[node] = [finite(field, file, number) for field in fields[1:]]
    if len(points) != size:
        raise at_line(file, number, f"the file ends after {len(points):,} of the {size:,} points")
    coordinates = np.array([points[node] for node in range(size)])
    return cdist(coordinates, coordinates)


def _of_pairs(file: File, lines: Lines, size: int, number: int) -> Array:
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
    return matrix + matrix.T
