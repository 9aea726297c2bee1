"""WebDataset shards: tar files in which neighbouring members with one name before the first dot are a sample."""

import itertools
import json
import re
import tarfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gist_select._atomic import atomic_write
from gist_select._errors import FormatError
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.data import _files
from gist_select.data._export import compressed
from gist_select.data._location import File, is_url, stamp_of
from gist_select.data._source import Record, Source
from gist_select.data._table import ReadOptions
from gist_select.data._text import decompressed
from gist_select.data.images._folder import training_split
from gist_select.data.images._images import Images, Wanted, is_image_name
from gist_select.data.images._parts import EncodedImage, Part, shard_stamps, stamp

LISTING_FORMAT = b"1"
_NOTES, _LONGEST_NOTE, _LONGEST_CELL = ("cls", "cls2", "class", "label", "txt", "json"), 2**20, 1000
_LARGEST_IMAGE = 2**30
_OF_WHOLE_SETS = (".csv", ".tsv", ".yaml", ".yml")  # Such a member without an image is no sample.
# For each sample: its key, its image's member, where that lies, where the sample lies, and its other cells as JSON.
_LISTING = pa.schema(
    {"key": pa.string(), "member": pa.string(), "cells": pa.string()}
    | dict.fromkeys(("image_start", "image_size", "start", "stop"), pa.int64()),
    {b"format": LISTING_FORMAT},
)


class _Member(NamedTuple):
    header: tarfile.TarInfo
    key: str
    ending: str
    content: bytes | None


class _StrictHeader(tarfile.TarInfo):
    """`tarfile` takes a damaged header or a cut between two members for the end, and would lose rows in silence."""

    @classmethod
    def fromtarfile(cls, archive: Any) -> Any:
        try:
            header = super().fromtarfile(archive)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            archive.has_ended = True
            raise
        except tarfile.HeaderError as error:
            if getattr(archive, "has_ended", False) and str(error) in ("empty header", "truncated header"):
                raise tarfile.EmptyHeaderError from None  # type: ignore[attr-defined]
            raise tarfile.ReadError("it ends too early" if str(error) == "empty header" else str(error)) from None
        archive.has_ended = False
        return header


@dataclass
class _Shard(Part):
    """A tar file. Until it has a `listing`, `images` reads all of it and makes one; afterwards it reads `rows`.

    `ending` names the member that holds a sample's image, where there are several.
    """

    sample: File
    ending: str | None
    first_stamp: int
    listing: pa.Table | None = None
    rows: Array | None = None

    def __post_init__(self) -> None:
        self.size = None if self.rows is None else len(self.rows)

    @property
    def is_seekable(self) -> bool:
        return not is_url(str(self.sample)) and self.sample.name.lower().endswith(".tar")

    def images(self) -> Iterator[EncodedImage]:
        if self.listing is None or self.rows is None:
            yield from itertools.starmap(self._image, self.scan(with_images=True))
            return
        with self.opened() as (stream, place):
            for row, entry in zip(self.rows.tolist(), self.listing.take(self.rows).to_pylist(), strict=True):
                place[0] = f"in {entry['member']}"
                yield self._image(row, entry, stream.span(entry["image_start"], entry["image_size"]))

    def _image(self, row: int, entry: dict[str, Any], content: bytes | None) -> EncodedImage:
        mark = (self.first_stamp + row + 2**63) % 2**64 - 2**63
        if not entry["member"] or content is None:
            return EncodedImage(mark, "", f"sample {entry['key']} of {self.sample} has no image")
        return EncodedImage(mark, f"image {entry['member']} in {self.sample}", content)

    @contextmanager
    def opened(self) -> Iterator[tuple["_Forward", list[str]]]:
        """Yield the tar's bytes, and a place for the words that say where damage lies."""
        place = ["at its start"]
        try:
            with decompressed(self.sample) as stream:
                yield _Forward(stream, self.sample.name.lower().endswith(".tar")), place
        except tarfile.TarError as error:
            raise FormatError(f"the shard {self.sample} is damaged {place[0]}: {error}") from None
        except FormatError as error:  # From a decompressor, which knows no members.
            raise FormatError(f"{error} ({place[0]})") from None

    def scan(self, with_images: bool) -> Iterator[tuple[int, dict[str, Any], bytes | None]]:
        """Yield each sample's row, entry and image, and keep the listing at the end."""
        entries = []
        for _, group in itertools.groupby(self._members(with_images), key=lambda member: member.key):
            members = list(group)
            if all(_is_about_the_set(member.header.name.rpartition("/")[2]) for member in members):
                continue
            entry, content = self._entry(members)
            entries.append(entry)
            yield len(entries) - 1, entry, content
        self.listing = pa.Table.from_pylist(entries, _LISTING)

    def _members(self, with_images: bool) -> Iterator[_Member]:
        with self.opened() as (stream, place):
            archive: Any = tarfile.TarFile(fileobj=stream, tarinfo=_StrictHeader, ignore_zeros=True)  # type: ignore[arg-type]
            while (header := archive.next()) is not None:
                archive.members.clear()
                folder, slash, name = header.name.encode(errors="backslashreplace").decode().rpartition("/")
                base, _, ending = name.partition(".")
                place[0] = f"in {header.name}"
                is_note = ending.lower() in _NOTES and header.size <= _LONGEST_NOTE
                is_read = is_note or (with_images and self._is_image(ending) and header.size <= _LARGEST_IMAGE)
                content = stream.span(header.offset_data, header.size) if is_read and header.isreg() else None
                if header.isreg() and base and ending and not re.match(r"__[^/]*__(/|$)", header.name):
                    yield _Member(header, (folder + slash + base).removeprefix("./"), ending, content)
                elif (header.islnk() or header.issym()) and is_image_name(name):
                    raise FormatError(f"{header.name} in {self.sample} is a link: pack the files themselves")
                place[0] = f"in or after {header.name}"

    def _is_image(self, ending: str) -> bool:
        return is_image_name(f".{ending}") if self.ending is None else ending.lower() == self.ending.lower()

    def _entry(self, members: list[_Member]) -> tuple[dict[str, Any], bytes | None]:
        images = [member for member in members if self._is_image(member.ending)]
        images = [member for member in images if "." not in member.ending] or images
        if len(images) > 1:
            raise FormatError(
                f"sample {members[0].key} of {self.sample} has several images: name one with data.images_key"
                f" (they end in {', '.join(member.ending for member in images)})"
            )
        if not images and _files.suffix_of(Path(members[0].header.name)) == _files.TAR:
            raise FormatError(
                f"{self.sample} holds tar files, such as {members[0].header.name}: unpack it, and not them"
            )
        image, last = images[0].header if images else tarfile.TarInfo(), members[-1].header
        entry = {
            "key": members[0].key,
            "member": images and f"{images[0].key}.{images[0].ending}" or "",
            "cells": json.dumps(self._cells(members)),
            "image_start": image.offset_data if images else last.offset_data + last.size,
            "image_size": image.size,
            "start": members[0].header.offset,
            "stop": last.offset_data + last.size + -last.size % tarfile.BLOCKSIZE,
        }
        return entry, images[0].content if images else None

    def _cells(self, members: list[_Member]) -> dict[str, Any]:
        """Collect a sample's short texts, and the short values in its JSON."""
        cells: dict[str, Any] = {}
        for header, _, ending, content in members:
            if ending.lower() in _NOTES and content is not None:
                try:
                    value = (
                        json.loads(content) if ending.lower() == "json" else content.decode(errors="replace").strip()
                    )
                except (ValueError, RecursionError) as error:
                    raise FormatError(f"{header.name} in {self.sample} is no valid JSON: {error}") from None
                cells |= value if isinstance(value, dict) else {ending.lower(): value}
        return {name: cell for name, cell in cells.items() if len(str(cell)) <= _LONGEST_CELL}


def _is_about_the_set(name: str) -> bool:
    return name.lower().endswith(_OF_WHOLE_SETS) or (bool(_files.NOTES.fullmatch(name)) and not is_image_name(name))


class _Forward:
    """A stream that is read in order. Where it cannot seek, as when it is compressed, it reads up to the place."""

    def __init__(self, stream: Any, can_seek: bool) -> None:
        self.stream, self.can_seek, self.place = stream, can_seek, 0

    def tell(self) -> int:
        return self.place

    def read(self, size: int) -> bytes:
        content = self.stream.read(size) if size else b""
        self.place += len(content)
        return content

    def seek(self, place: int) -> None:
        if self.can_seek and place != self.place:
            self.stream.seek(place)
            self.place = place
        while self.place < place and self.read(min(2**20, place - self.place)):
            pass

    def span(self, start: int, size: int) -> bytes:
        self.seek(start)
        if len(content := self.read(size)) < size:
            raise tarfile.ReadError("it ends too early")
        return content


class TarSource(Source):
    """A record for each sample: its `id`, `shard` and `folder`, its short texts such as `cls`, and its JSON's fields.

    What a shard holds is learnt while it is first read, and kept in the folder `listings`.
    """

    def __init__(
        self, location: str, files: list[File], options: ReadOptions, listings: Path | None, takes_train: bool
    ) -> None:
        super().__init__(location, files, options)
        self.takes_train = takes_train
        self.ending, self.listings = None if options.key is None else str(options.key).lstrip("."), listings
        self.shards = [_Shard(file, self.ending, int(shard_stamps(file, str(self.ending), 1)[0])) for file in files]
        for shard in self.shards:
            with suppress(OSError, pa.ArrowException):  # Then it is listed again.
                if path := self._listing_file(shard):
                    listing = pa.ipc.open_file(path.read_bytes()).read_all()
                    known = listing.schema.equals(_LISTING, check_metadata=True)
                    shard.listing = listing if known else None

    def _listing_file(self, shard: _Shard) -> Path | None:
        name = stamp(f"{shard.sample} {stamp_of(shard.sample)} {self.ending}") % 2**64
        return self.listings and self.listings / f"{name:016x}.arrow"

    def keep_listing(self, read: _Shard) -> None:
        self.shards[self.files.index(read.sample)].listing = read.listing
        if path := self._listing_file(read):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as stream, pa.ipc.new_file(stream, _LISTING) as writer:
                writer.write_table(read.listing)

    def listing_of(self, shard: _Shard) -> pa.Table:
        """Return a shard's listing. One that has none yet is passed over now, by its headers where it can seek."""
        if shard.listing is None:
            for _ in shard.scan(with_images=False):
                pass
            self.keep_listing(shard)
        return shard.listing

    @cached_property
    def listed(self) -> list[pa.Table]:
        """Each shard's entries that are in the pool, with their `row` in the shard."""
        listings = list(map(self.listing_of, self.shards))
        keys = [key for listing in listings for key in listing["key"].to_pylist()]
        split = training_split(self.location, keys, self.takes_train)
        numbered = (listing.append_column("row", [np.arange(len(listing))]) for listing in listings)
        return [listing.filter(pc.starts_with(listing["key"], split)) for listing in numbered]

    @cached_property
    def ids(self) -> list[str]:
        """The samples' keys, with their shard's name in front if some key occurs twice."""
        keys = [listing["key"].to_pylist() for listing in self.listed]
        if len(set(ids := list(itertools.chain(*keys)))) == len(ids):
            return ids
        for file, own in zip(self.files, keys, strict=True):
            if twice := [key for key, count in Counter(own).items() if count > 1]:
                raise FormatError(f"the members of sample {twice[0]} lie apart in {file}: pack it with tar --sort=name")
        return [f"{name}/{key}" for name, own in zip(_files.inner_names(self.files), keys, strict=True) for key in own]

    def whole_names(self) -> list[str]:
        """Name each sample by its shard's path and its key."""
        shards = zip(self.files, self.listed, strict=True)
        return [f"{file}/{key}" for file, listing in shards for key in listing["key"].to_pylist()]

    def rows(self, columns: list[str] | None = None) -> Iterator[Record]:
        ids = iter(self.ids)
        for file, listing in zip(self.files, self.listed, strict=True):
            for entry in listing.select(["key", "cells", "row"]).to_pylist():
                own = {"id": next(ids), "shard": file.name.partition(".")[0], "folder": entry["key"].rpartition("/")[0]}
                cells = {
                    f"json.{name}" if name in own else name: cell for name, cell in json.loads(entry["cells"]).items()
                }
                yield Record(own | cells, file, "row", entry["row"])


class TarImages(Images):
    is_table = False
    source: TarSource

    def __init__(self, source: TarSource) -> None:
        super().__init__(source, "")

    def __len__(self) -> int:
        return sum(map(len, self.source.listed))

    @property
    def is_quick_to_list(self) -> bool:
        return all(shard.listing is not None or shard.is_seekable for shard in self.source.shards)

    def has_at_least(self, rows: int) -> bool:
        counts = itertools.accumulate((len(self.source.listing_of(shard)) for shard in self.source.shards), initial=0)
        return any(count >= rows for count in counts)

    @cached_property
    def stamps(self) -> Array:
        shards = zip(self.source.shards, self.source.listed, strict=True)
        return np.concatenate([shard.first_stamp + listing["row"].to_numpy() for shard, listing in shards])

    def _split(self, rows: Array) -> Iterator[tuple[_Shard, pa.Table]]:
        """Yield each shard that has some of these rows, with their entries."""
        start = 0
        for shard, listing in zip(self.source.shards, self.source.listed, strict=True):
            if len(own := np.sort(rows[(start <= rows) & (rows < start + len(listing))]) - start):
                yield shard, listing.take(own)
            start += len(listing)

    def name(self, row: int) -> str:
        ((shard, entries),) = self._split(np.array([row]))
        return f"image {entries['member'][0]} in {shard.sample}"

    def parts(self, wanted: Wanted, most_files: int) -> list[Part]:
        parts: list[Part] = []
        is_listed = all(shard.listing is not None for shard in self.source.shards)
        for number, shard in enumerate(self.source.shards):
            own = self.source.listed[number]["row"].to_numpy() if is_listed else np.arange(len(shard.listing or ()))
            rows = None if shard.listing is None else own[wanted(shard.first_stamp + own)]
            if rows is None or len(rows):
                parts.append(_Shard(shard.sample, shard.ending, shard.first_stamp, shard.listing, rows))
        return parts

    def note(self, part: Part) -> None:
        assert isinstance(part, _Shard)
        if part.rows is None:
            self.source.keep_listing(part)

    def label_column(self, given: Any, option: str) -> str | None:
        """Choose the given column, else `cls`, else a field named like labels, else the folders."""
        if given is None and "cls" in self.source.names:
            return "cls"
        if (column := super().label_column(given, option)) is not None or given is not None:
            return column
        return self.recurring_column("folder", option)

    def export(self, rows: Array, folder: Path, links: bool, monitor: Monitor) -> None:
        """Copy each sample's members with their headers, byte for byte, into one new shard for each old one."""
        done, are_named = 0, _are_named(self.source.files)
        with monitor.task("Exporting", len(rows)) as advance:
            for number, (shard, entries) in enumerate(self._split(rows)):
                name = shard.sample.name
                path = folder / (name if are_named else f"shard-{number:06}{_files.ending_of(shard.sample)}")
                with shard.opened() as (stream, place), path.open("wb") as file, compressed(file, path) as out:
                    for entry in entries.to_pylist():
                        place[0] = f"in sample {entry['key']}"
                        for start in range(entry["start"], entry["stop"], 2**24):
                            out.write(stream.span(start, min(2**24, entry["stop"] - start)))
                        advance(done := done + 1)
                    out.write(bytes(tarfile.RECORDSIZE))
        self.source.check_unchanged()


def _are_named(files: list[File]) -> bool:
    """Tell whether the shards' names say something, such as their classes, and do not just count them."""
    names = {file.name for file in files}
    numbers = {int(found[0]) for name in names if (found := re.search(r"\d{1,18}", name))}
    are_counted = len({re.sub(r"\d+", "", name) for name in names}) == 1 and (
        not numbers or max(numbers) - min(numbers) < 2 * len(names)
    )
    return len(names) == len(files) and not are_counted
