"""TREC diversity judgments in, TREC run files out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gist_select._atomic import PathLike, write_text
from gist_select._errors import FormatError, InputError
from gist_select.data._location import existing_file
from gist_select.data._text import at_line, finite, numbered_fields


class Topic(NamedTuple):
    """`sets[i]` holds the positions in `documents` of those relevant to `subtopics[i]`."""

    documents: list[str]
    subtopics: list[str]
    sets: list[list[int]]


def read_trec_judgments(path: PathLike, *, encoding: str | None = None) -> dict[str, Topic]:
    """Read each topic from lines of `topic subtopic docno judgment`.

    Only judgments above 0 count, and topics without one are left out.

    Args:
        path: a file or URL, which may be compressed.
        encoding: of the text, where it is not UTF-8 or marked.
    """
    file = existing_file(str(path))
    relevant: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for number, fields in numbered_fields(file, encoding):
        if len(fields) != 4:
            raise at_line(file, number, f"expected `topic subtopic docno judgment`, not {len(fields)} fields")
        if finite(fields[3], file, number) > 0:
            relevant[fields[0]][fields[1]].add(fields[2])
    if not relevant:
        raise FormatError(f"{file} holds no judgment above 0")
    topics = {}
    for topic, subtopics in relevant.items():
        places = {document: place for place, document in enumerate(sorted(set().union(*subtopics.values())))}
        sets = [sorted(places[document] for document in documents) for documents in subtopics.values()]
        topics[topic] = Topic(list(places), list(subtopics), sets)
    return topics


def write_trec_run(path: PathLike, rankings: Mapping[str, Sequence[str]], *, tag: str = "gist_select") -> None:
    """Write each topic's documents, best first, as `topic Q0 docno rank score tag`.

    Args:
        path: a local file.
        rankings: the documents of each topic.
        tag: the run's name, in one word.
    """
    lines = []
    for topic, documents in rankings.items():
        for rank, document in enumerate(documents, 1):
            lines.append(f"{topic} Q0 {document} {rank} {len(documents) + 1 - rank} {tag}\n")
            if len(lines[-1].split()) != 6:
                raise InputError(f"topic {topic!r}, document {document!r} and tag {tag!r} must each be one word")
    write_text(path, "".join(lines))
