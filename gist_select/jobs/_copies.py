"""What a job compares of its pool when it looks for copies and leaks: embeddings, words and other columns."""

import hashlib
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.api._deduplicate import deduplicate
from gist_select.data._chats import is_blank, parts_of, turns_of
from gist_select.data._columns import SYSTEM
from gist_select.data._names import is_prose, plain_name
from gist_select.data._source import Source
from gist_select.jobs._job import Config
from gist_select.jobs.pool._pool import Pool

SAMPLE_ROWS = 200
_MEDIA = r"(.+_)?(images?|imgs?|pictures?|photos?|audios?|videos?)(_(path|file|url|id|name)s?)?"
_MEDIA_FILE = re.compile(r"\.(jpe?g|png|gif|webp|bmp|tiff?|wav|mp3|flac|ogg|mp4|webm|avi|mov)\b", re.IGNORECASE)


@dataclass(frozen=True)
class OtherColumns:
    """The columns beside those that were embedded: compared as `fields`, required to be `equal`, or `ignored`."""

    fields: tuple[str, ...] = ()
    equal: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    has_chats: bool = False

    @staticmethod
    def of(pool: Pool, given: Any, by_words: bool) -> "OtherColumns":
        """A model would train on pictures and on prose, so those count unless `job.match` gives the columns."""
        items, source = pool.texts or pool.images, pool.source
        given = None if given is None else [str(name) for name in (given if isinstance(given, list) else [given])]
        if given and (missing := [name for name in given if source is None or name not in source.names]):
            raise InputError(f"job.match names {missing[0]!r}, which is no column of the pool's records")
        if items is None or source is None:
            return OtherColumns(equal=tuple(given or ()))
        read = [*pool.texts.columns, pool.texts.label_column] if pool.texts else [getattr(items, "column", None)]
        names = [name for name in source.names if name not in read]
        rows = source.rows(None if pool.texts else names) if pool.texts or names else iter(())
        sample = [record.cells for record in itertools.islice(rows, SAMPLE_ROWS)]
        cells = {name: [row[name] for row in sample if not is_blank(row.get(name))] for name in source.names}
        media = [name for name in names if pool.texts and _is_media(name, cells[name])]
        prose = [name for name in names if name not in media and _is_content(name, cells[name])]
        if given is not None:
            media, prose = given, []
        elif pool.images is not None:
            media, prose = prose, []
        elif not by_words:
            prose = []
        has_chats = given is None and any(turns_of(cell) for name in read if name in cells for cell in cells[name])
        ignored = [name for name in names if name not in media + prose]
        return OtherColumns(tuple(prose), tuple(media), tuple(ignored), has_chats)


def _is_media(name: str, cells: list[Any]) -> bool:
    def is_file(cell: Any) -> bool:
        stored = isinstance(cell, bytes) or (isinstance(cell, Mapping) and "bytes" in cell)
        return stored or (len(text := str(cell)) < 300 and bool(_MEDIA_FILE.search(text)))

    return bool(re.fullmatch(_MEDIA, plain_name(name))) or 2 * sum(map(is_file, cells)) > len(cells)


def _is_content(name: str, cells: list[Any]) -> bool:
    """Prose, a chat or a list of choices, unlike the numbers and the objects that hold what is known about a row."""

    def is_text(cell: Any) -> bool:
        is_list = isinstance(cell, list) and all(isinstance(item, str) for item in cell)
        return isinstance(cell, str) or is_list or bool(turns_of(cell))

    return all(map(is_text, cells)) and is_prose(name, cells)


def _cells(source: Source, columns: list[str], rows: Array) -> Iterator[dict[str, Any]]:
    """The cells of some records, in one pass. They are held in memory only if the rows do not ascend."""
    wanted = np.zeros(len(source), bool)
    wanted[rows] = True
    found = (record.cells for record in itertools.compress(source.rows(columns), wanted))
    if (np.diff(rows) > 0).all():
        yield from found
    else:
        yield from map(list(found).__getitem__, np.searchsorted(np.flatnonzero(wanted), rows).tolist())
    source.check_unchanged()


def fields_of(pool: Pool, more: tuple[str, ...] = ()) -> Iterator[list[str]]:
    """Each row's texts: one for each column and each turn of a chat, with system prompts last."""
    assert pool.texts is not None and pool.item_rows is not None
    columns = [*pool.texts.columns, *more]
    systems = {name for name in columns if re.fullmatch(SYSTEM, plain_name(name))}
    for cells in _cells(pool.texts.source, columns, pool.item_rows):
        own: tuple[list[str], list[str]] = ([], [])
        for name in columns:
            cell = cells.get(name)
            for part in parts_of(cell if name not in more or isinstance(cell, str) else cell and str(cell)):
                if part.text and not part.text.isspace():
                    own[part.is_system or name in systems].append(part.text)
        yield own[0] + own[1]


def _attachments(cell: Any) -> list[Any]:
    """The pictures and sounds among the turns of a chat."""
    turns = turns_of(cell)
    blocks = [block for turn in turns for part in turn.values() if isinstance(part, list) for block in part]
    holders = [holder for holder in (*turns, *blocks) if isinstance(holder, Mapping)]
    names = f"{_MEDIA}|url|path|source|file|inline_data"
    return [value for holder in holders for key, value in holder.items() if value and re.fullmatch(names, str(key))]


def match_of(pool: Pool, other: OtherColumns) -> Array | None:
    """A digest of what must be equal in two copies. None if that is the same in all rows."""
    chats = pool.texts.columns if pool.texts and other.has_chats else []
    if pool.source is None or pool.source_rows is None or not (other.equal or chats):
        return None
    digests = np.empty(len(pool), np.int64)
    for row, cells in enumerate(_cells(pool.source, list(dict.fromkeys([*other.equal, *chats])), pool.source_rows)):
        values = [cells.get(name) for name in other.equal] + [_attachments(cells.get(name)) for name in chats]
        digests[row] = int.from_bytes(hashlib.blake2b(repr(values).encode(), digest_size=8).digest(), signed=True)
    return None if (digests == digests[0]).all() else digests


def has_words(pool: Pool) -> bool:
    """Whether the pool and all the sets to avoid are texts."""
    return all(one.texts is not None for one in (pool, *pool.avoid_sets))


def avoided_by(pool: Pool, config: Config) -> Any:
    """The `avoid` for `select`, which then leaves out the rows that job=deduplicate would drop as leaks."""
    if pool.avoid is None or not has_words(pool) or config["data"]["avoid_within"] is not None:
        return pool.avoid and pool.avoid.embeddings
    return deduplicate(
        pool.embeddings,
        texts=fields_of(pool, OtherColumns.of(pool, None, True).fields),
        against={one.name: one.embeddings for one in pool.avoid_sets},
        against_texts={one.name: fields_of(one) for one in pool.avoid_sets},
        metric=config["metric"],
        device=config["device"],
        memory=config["memory"],
        progress=config["progress"],
    )
