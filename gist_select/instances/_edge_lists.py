"""Edge lists: SNAP, KONECT and CSV."""

import itertools
import re

import numpy as np

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data._layout import named_columns, only
from gist_select.data._location import existing_file
from gist_select.data._names import HEADS, TAILS, WEIGHTS, plain_name, role_of
from gist_select.data._table import ReadOptions, Table
from gist_select.data._text import numbered_lines
from gist_select.data.formats._delimited import Sheet
from gist_select.solvers.asymmetric._digraph import Digraph


def read_edge_list(
    path: PathLike,
    *,
    weight_column: str | int | None = None,
    weight_offset: float = 0.0,
    directed: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Digraph:
    """Read a digraph from lines of `tail head [weight ...]`. Lines of # or % are comments.

    Ids are integers if all are written as such, and otherwise stay text.

    Args:
        path: a file or URL, which may be compressed.
        weight_column: a name, a position from 0, or "none". Default the third column, or the one
            named as a weight. Without one, every arc weighs 1.
        weight_offset: added to every weight, for files with negative ones.
        directed: default true, unless a SNAP or KONECT comment says otherwise.
        encoding: of a text file, where it is not UTF-8 or marked.
        delimiter: "comma", "semicolon", "tab", "pipe" or "space".
        decimal: "point" or "comma".
        header: whether the first row names the columns.
    """
    file = existing_file(str(path))
    offset = _checks.number(weight_offset, "weight_offset", -np.inf)
    opening = [line.strip().lower() for _, line in itertools.islice(numbered_lines(file, encoding, marking=True), 5)]
    notes = " ".join(line[:200] for line in opening if line.startswith(("#", "%")))
    if "%%matrixmarket" in notes:
        raise FormatError(f"{file} is a Matrix Market file: read it with scipy.io.mmread and pass the matrix")
    table = Sheet(file, ReadOptions(None, None, encoding, delimiter, decimal, header)).table("edges")
    tail, head = _ends(table)
    if weight_column is None and re.search(r"% *(a?sym|bip) +unweighted", notes):
        weight_column = "none"
    column = _weight_column(table, weight_column, (tail, head))
    weights = offset + (np.ones(table.rows(0)) if column is None else np.concatenate([*table.numbers([column])])[:, 0])
    for row in np.flatnonzero(weights < 0)[:1]:
        raise table.at(
            row,
            column or 0,
            f"the weight {weights[row]:g} is negative: shift the weights with the option weight_offset",
        )
    numbers: dict[object, int] = {}
    ends = [table.texts(tail), table.texts(head)]
    integers = all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0+)?", node) for node in {*ends[0], *ends[1]})
    pairs = zip(
        *([int(node.partition(".")[0]) for node in nodes] if integers else nodes for nodes in ends), strict=True
    )
    tails, heads = (
        np.fromiter((numbers.setdefault(node, len(numbers)) for pair in pairs for node in pair), np.int64)
        .reshape(-1, 2)
        .T
    )
    if directed is False or (directed is None and re.search(r"% *(sym|bip)\b|# *undirected", notes)):
        tails, heads, weights = (np.concatenate([tails, heads]), np.concatenate([heads, tails]), np.tile(weights, 2))
    return Digraph(list(numbers), tails, heads, weights)


def _ends(table: Table) -> tuple[int, int]:
    names = [plain_name(name) for name in table.names]
    tails, heads = ([column for column, name in enumerate(names) if name in usual] for usual in (TAILS, HEADS))
    if tails and heads:
        return tails[0], heads[0]
    columns = [
        column
        for column, name in enumerate(names)
        if not table.named or (role_of(name) != "index" and name not in ("weight", "distance", "cost"))
    ]
    if len(columns) < 2:
        raise table.at(0, 0, "an edge needs two nodes; see the option delimiter")
    return columns[0], columns[1]


def _weight_column(table: Table, given: str | int | None, ends: tuple[int, int]) -> int | None:
    if given is not None:
        return (
            None
            if given == "none"
            else only(table, named_columns(table, given, "weight_column"), "weights", "weight_column")
        )
    others = [column for column in range(len(table.names)) if column not in ends]
    if not table.named:
        if (
            others
            and table.rows(0) > 1
            and not any(re.search(r"\d", cell) for cell in table.columns[others[0]].to_pylist())
        ):
            log.warning("%s: the third column holds no numbers, so every arc weighs 1", table.path)
            return None
        return others[0] if others else None
    named = [column for column in others if plain_name(table.names[column]) in WEIGHTS]
    unknown = [
        column
        for column in others
        if table.kind(column) == "number" and role_of(table.names[column]) in (None, "scores")
    ]
    if not named and any(re.search("time|date|year", plain_name(table.names[column])) for column in unknown[:1]):
        raise FormatError(
            f"{table.path}: is column {table.listed(unknown[:1])} the weight? Set weight_column to its name or to none"
        )
    return only(table, named or unknown, "weights", "the option weight_column") if named or unknown else None
