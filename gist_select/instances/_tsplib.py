"""TSPLIB instances (Reinelt), symmetric or not."""

import re
from array import array
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from gist_select._atomic import PathLike
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data import _limits
from gist_select.data._location import File, existing_file
from gist_select.data._text import at_line, finite, numbered_lines, shown, whole


def _geographic(points: Array) -> Array:
    """Measure distances between points in degrees and minutes. The constants are the format's own."""
    latitude, longitude = (3.141592 * (np.trunc(points) + 5 * (points - np.trunc(points)) / 3) / 180).T[:, :, None]
    across, apart, together = (
        np.cos(longitude - longitude.T),
        np.cos(latitude - latitude.T),
        np.cos(latitude + latitude.T),
    )
    return np.floor(6378.388 * np.arccos((((1 + across) * apart - (1 - across) * together) / 2).clip(-1, 1)) + 1)


def _rounded(metric: str) -> Callable[[Array], Array]:
    return lambda points: np.floor(cdist(points, points, metric) + 0.5)


_FROM_COORDINATES: dict[str, Callable[[Array], Array]] = {
    **{
        f"{kind}_{axes}D": _rounded(metric)
        for kind, metric in (("EUC", "euclidean"), ("MAN", "cityblock"), ("MAX", "chebyshev"))
        for axes in (2, 3)
    },
    "CEIL_2D": lambda points: np.ceil(cdist(points, points)),
    "ATT": lambda points: np.ceil(np.sqrt(cdist(points, points, "sqeuclidean") / 10)),
    "GEO": _geographic,
}


def read_tsplib(path: PathLike, *, encoding: str | None = None) -> Array:
    """Read a TSPLIB file as a distance matrix with zeros on its diagonal. Row i is the file's node i + 1.

    Args:
        path: a file or URL, which may be compressed.
        encoding: of the text, where it is not UTF-8 or marked.
    """
    file = existing_file(str(path))
    header, sections, last = _parsed(file, encoding)
    for keyword in ("DIMENSION", "EDGE_WEIGHT_TYPE"):
        if keyword not in header:
            raise at_line(file, last, f"the file ends without a {keyword}")
    size = whole(header["DIMENSION"][1], file, header["DIMENSION"][0], 1, _limits.MATRIX_NODES, "DIMENSION")
    line, kind = header["EDGE_WEIGHT_TYPE"]
    if kind == "EXPLICIT":
        line, layout = header.get("EDGE_WEIGHT_FORMAT", (line, "nothing"))
        if not re.fullmatch("FULL_MATRIX|(UPPER|LOWER)(_DIAG)?_(ROW|COL)", layout):
            raise at_line(file, line, f"EDGE_WEIGHT_FORMAT is {shown(layout)}, which is not a TSPLIB format")
        count = size**2 if layout == "FULL_MATRIX" else size * (size + (1 if "DIAG" in layout else -1)) // 2
        matrix = _unfolded(_section(file, sections, "EDGE_WEIGHT_SECTION", count, last), size, layout)
    elif kind in _FROM_COORDINATES:
        width = 4 if kind.endswith("3D") else 3
        rows = _section(file, sections, "NODE_COORD_SECTION", size * width, last).reshape(size, width)
        if sorted(rows[:, 0]) != list(range(1, size + 1)):
            raise at_line(file, sections["NODE_COORD_SECTION"][0], f"the nodes must be numbered 1 to {size}, each once")
        matrix = _FROM_COORDINATES[kind](rows[np.argsort(rows[:, 0]), 1:])
    else:
        raise at_line(
            file, line, f"EDGE_WEIGHT_TYPE {shown(kind)} is not one of EXPLICIT, {', '.join(_FROM_COORDINATES)}"
        )
    np.fill_diagonal(matrix, 0)
    if not np.isfinite(matrix).all():
        raise FormatError(f"{file} has coordinates too large to measure")
    return matrix


Sections = dict[str, tuple[int, "array[float]"]]


def _parsed(file: File, encoding: str | None) -> tuple[dict[str, tuple[int, str]], Sections, int]:
    header: dict[str, tuple[int, str]] = {}
    sections: Sections = {}
    numbers, number = None, 0
    for number, line in numbered_lines(file, encoding):
        keyword, colon, value = (part.strip().upper() for part in line.partition(":"))
        if keyword == "EOF":
            break
        if keyword.endswith("_SECTION"):
            numbers = array("d")
            sections[keyword] = number, numbers
        elif colon:
            header[keyword], numbers = (number, value), None
        elif numbers is not None:
            numbers.extend(finite(field, file, number) for field in line.split())
        elif keyword and not keyword.startswith("#"):
            raise at_line(file, number, f"expected KEYWORD: value or a section, not {shown(line.strip())}")
    return header, sections, number


def _section(file: File, sections: Sections, name: str, count: int, last: int) -> Array:
    line, numbers = sections.get(name, (last, array("d")))
    if len(numbers) != count:
        raise at_line(file, line, f"{name} holds {len(numbers):,} numbers, but DIMENSION calls for {count:,}")
    return np.array(numbers)


def _unfolded(values: Array, size: int, layout: str) -> Array:
    if layout == "FULL_MATRIX":
        return values.reshape(size, size)
    lower = np.tri(size, k=0 if "DIAG" in layout else -1, dtype=bool)
    matrix = np.zeros((size, size))
    # One triangle by columns is the other by rows.
    matrix[lower if layout.startswith("LOWER") == layout.endswith("ROW") else lower.T] = values
    return matrix + matrix.T
