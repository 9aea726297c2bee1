"""LETOR files: SVMlight lines with a query id."""

import re
from array import array
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gist_select._atomic import PathLike
from gist_select._errors import FormatError
from gist_select._typing import Array
from gist_select.data import _limits
from gist_select.data._location import existing_file
from gist_select.data._text import at_line, finite, numbered_lines, shown, whole


class Query(NamedTuple):
    """A document without a `#docid = ...` comment is named by its line number."""

    documents: list[str]
    relevance: Array
    features: Array


def read_letor(path: PathLike, *, encoding: str | None = None) -> dict[str, Query]:
    """Read each query from lines of `relevance qid:Q 1:value 2:value ... # comment`. Features left out are 0.

    Args:
        path: a file or URL, which may be compressed.
        encoding: of the text, where it is not UTF-8 or marked.
    """
    file = existing_file(str(path))
    queries: dict[str, list[int]] = defaultdict(list)
    documents, relevance, entries, width = list[str](), [], array("d"), 0
    for number, line in numbered_lines(file, encoding):
        content, _, comment = line.partition("#")
        if not (fields := content.split()):
            continue
        if len(fields) < 2 or not re.fullmatch("qid:.+", fields[1], re.IGNORECASE):
            raise at_line(file, number, "expected `relevance qid:Q feature:value ...`")
        previous = 0
        for field in fields[2:]:
            feature, colon, value = field.partition(":")
            if not colon:
                raise at_line(file, number, f"expected feature:value, not {shown(field)}")
            previous = whole(feature, file, number, previous + 1, _limits.COLUMNS, "the next feature's number")
            entries.extend((len(documents), previous - 1, finite(value, file, number)))
        width, named = max(width, previous), re.search(r"docid\s*=\s*(\S+)", comment)
        queries[fields[1][4:]].append(len(documents))
        documents.append(named[1] if named else str(number))
        relevance.append(finite(fields[0], file, number))
    if not documents:
        raise FormatError(f"{file} holds no documents")
    _limits.check_expansion(file, 8 * len(documents) * width)
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    features, grades = np.zeros((len(documents), width)), np.array(relevance)
    features[rows.astype(np.int64), columns.astype(np.int64)] = values
    return {
        query: Query([documents[row] for row in mine], grades[mine], features[mine]) for query, mine in queries.items()
    }
