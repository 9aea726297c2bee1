"""Which files a location names: one file, a list, or the shards of a folder, a glob or a brace range."""

import glob
import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from gist_select._atomic import PathLike
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data._location import (
    File,
    Location,
    existing_file,
    file_at,
    is_url,
    local,
    matching,
    size_of,
    stamp_of,
)

TAR = ".tar"
ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather", ".ipc", ".arrows")
JSON = (".jsonl", ".ndjson", ".json")
DELIMITED = (".csv", ".tsv", ".tab", ".txt", ".dat", ".vec")
USUAL_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
SUFFIXES = (*ARRAYS, *PARQUET, *ARROW, *JSON, *DELIMITED)
# Words in a file's name that say it is no further piece of the others.
_CONTENTS = frozenset(("image", "img", "text", "txt", "logits", "scores", "labels", "ids", "all", "merged"))
_BRACES = re.compile(r"\{(?:(\d{1,9})\.\.(\d{1,9})|([^{}]*,[^{}]*))\}")
_COMPRESSION = r"\.(gz|gzip|bz2|xz|zstd?)$"
_MOST_SHARDS = 10**6
NOTES = re.compile(
    r"(?i)readme.*|(licen[cs]e|notice|citation|changelog)(\.\w+)?|.*\.md|(dataset_(infos?|dict)|state)\.json"
)
_SPLIT = re.compile(r"(?i)(?<![a-z])(train|val|valid|validation|dev|test)(?![a-z])")
_RANDOM_PART = r"[0-9a-f]{8}(-?[0-9a-f]{4}){2,}[0-9a-f]*"


def suffix_of(path: File) -> str:
    """Return the ending that names a file's format, without that of its compression."""
    return Path(re.sub(_COMPRESSION, "", path.name.lower())).suffix.replace(".tgz", TAR)


def ending_of(path: File) -> str:
    """Return the ending of a file's format together with that of its compression, such as .jsonl.gz."""
    return "".join(Path(path.name).suffixes[-1 - bool(re.search(_COMPRESSION, path.name.lower())) :])


def partitions(path: File, location: str) -> dict[str, str | None]:
    """Return the values that Hive's folders, such as label=cat, hold for a shard's rows."""
    given = Path(os.path.expanduser(location)).parts
    folders = [part for part in Path(str(path.parent)).parts if "=" in part and part not in given]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders)
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def natural(name: object) -> list[int | str]:
    """Make a key that sorts part2 before part10."""
    parts = re.split(r"([0-9]{1,99})", str(name).lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def spelled(location: Location) -> str:
    """Return a location as one text, and a list as the command line takes it."""
    if not isinstance(location, list | tuple):
        return str(location)
    return str(location[0]) if len(location) == 1 else f"[{','.join(map(str, location))}]"


def is_pattern(location: PathLike | File) -> bool:
    """Tell whether a location has wildcards or braces. In a web address, a question mark starts the query."""
    text = str(location)
    return bool(_BRACES.search(text)) or glob.has_magic(re.sub(r"^(https?://[^?]*).*", r"\1", text))


def local_copy(location: PathLike | File) -> Path:
    """Return the path of one file on this machine, downloading it if need be."""
    return local(existing_file(location))


def file_records(files: Iterable[File]) -> list[dict[str, Any]]:
    """Describe input files for a run's record: local ones by their content, and others by their stamp."""

    def version(file: File) -> dict[str, str]:
        if is_url(file):
            return {"stamp": stamp_of(file)}
        with local(file).open("rb") as stream:
            return {"sha256": hashlib.file_digest(stream, "sha256").hexdigest()}

    return [{"path": str(file), "bytes": size_of(file), **version(file)} for file in files]


def shard_files(location: Location, suffixes: tuple[str, ...] = SUFFIXES, takes_train: bool = False) -> list[File]:
    """List the files of a location: those of a folder or glob in natural order, and the others as they are named.

    Args:
        suffixes: the formats that count in a folder.
        takes_train: whether a folder with several splits stands for its training split.
    """
    files = [file for place in places(location) for file in _files_at(place, suffixes, takes_train)]
    if not files:
        raise FormatError("the list of files is empty")
    if len(found := {suffix_of(file) for file in files}) > 1:
        raise FormatError(f"{spelled(location)} mixes {sorted(found)} files: choose the shards with a glob")
    if twice := [file for file, count in Counter(files).items() if count > 1]:
        raise FormatError(f"{spelled(location)} names {twice[0]} twice")
    return list(map(existing_file, files))


def places(location: Location) -> list[str]:
    """Split a location at its list and its braces, into names and globs."""
    if isinstance(location, list | tuple):
        return [place for part in location for place in places(part)]
    names = _expanded(str(location)) if is_glob(str(location)) else []
    return places(names) if names else [str(location)]


def is_glob(place: str) -> bool:
    """Tell a pattern from a local name that only looks like one."""
    return is_pattern(place) and (is_url(file_at(place)) or not file_at(place).exists())


def inner_names(files: list[File]) -> list[str]:
    """Name files by their paths below the folder that holds them all."""
    folders = [f"{file.parent.resolve()}/".replace(os.sep, "/") for file in files]
    shared = os.path.commonprefix(folders).rfind("/") + 1
    return [folder[shared:] + file.name for folder, file in zip(folders, files, strict=True)]


def _files_at(location: str, suffixes: tuple[str, ...], takes_train: bool) -> list[File]:
    path = file_at(location)
    if is_glob(location):
        if not (files := matching(location)):
            raise FormatError(f"{location} does not exist, and matches no file")
        is_folder = False
    elif is_folder := path.is_dir():
        files = _in_folder(path, suffixes, takes_train)
    else:
        return [path]
    if not files:
        folders = ", ".join(sorted(inner.name for inner in path.iterdir() if inner.is_dir())[:8])
        advice = folders and f": name one of its folders ({folders})"
        raise FormatError(f"{location} holds no data file ({', '.join(suffixes)}){advice}")
    files.sort(key=natural)
    if len(files) > 1 and len(set(map(suffix_of, files))) == 1 and (doubt := _not_one_series(files)):
        if is_folder and doubt[1]:
            raise FormatError(f"{location} {doubt[0]}: choose the shards with a glob")
        log.warning("%s %s. All are stacked into one pool; a glob chooses among them", location, doubt[0])
    return files


def _expanded(pattern: str) -> list[str]:
    """Expand the first {007..012} or {a,b}. A range keeps its leading zeros, as in a shell."""
    if not (braces := _BRACES.search(pattern)):
        return []
    first, last, listed = braces.groups()
    if not listed and not 0 <= int(last) - int(first) < _MOST_SHARDS:
        raise FormatError(f"the range {braces[0]} of {pattern} must rise, by less than {_MOST_SHARDS:,}")
    parts = listed.split(",") if listed else [str(n).zfill(len(first)) for n in range(int(first), int(last) + 1)]
    return [pattern[: braces.start()] + part + pattern[braces.end() :] for part in parts]


def _in_folder(folder: File, suffixes: tuple[str, ...], takes_train: bool) -> list[File]:
    """Choose the shards in a folder, and name what else it holds."""
    everything = {entry.name: entry for entry in folder.iterdir()}
    if "_delta_log" in everything or ".hoodie" in everything:
        raise FormatError(
            f"{folder} is a {'Delta' if '_delta_log' in everything else 'Hudi'} table, whose files still hold deleted"
            " rows: write its current rows as plain Parquet"
        )
    saved = [entry for name, entry in everything.items() if re.fullmatch(r"data-.*-of-.*\.arrow", name)]
    if saved and "state.json" in everything:
        current = _saved_shards(folder) or saved  # datasets leaves earlier shards, and caches, beside them.
        _name_unread(folder, set(saved) - set(current))
        return current
    entries = [entry for name, entry in everything.items() if name[0] not in "._" or "=" in name]
    folders = [entry for entry in entries if entry.is_dir()]
    files = [entry for entry in entries if suffix_of(entry) in suffixes and not entry.is_dir()]
    files = [file for file in files if not NOTES.fullmatch(file.name)] or files
    data = [file for file in files if suffix_of(file) not in (".txt", ".json")]  # Those are mostly notes.
    tars = [file for file in data if suffix_of(file) == TAR]
    data = tars if 2 * len(tars) >= len(data) else data  # img2dataset writes a table beside each tar.
    inner = [entry for entry in folders if "=" in entry.name]
    if "dataset_dict.json" in everything:
        files, inner = [], folders if len(folders) == 1 else []
    if takes_train:
        data = _training(data) or data
        inner = inner or _training(folders) or [entry for entry in folders if entry.name == "data"]
    below = [] if data else [file for part in inner for file in _in_folder(part, suffixes, takes_train)]
    if used := set(data or (inner if below else files)):
        _name_unread(folder, set(entries) - used)
    return data or below or files


def _saved_shards(folder: File) -> list[File]:
    """List the shards that the last `save_to_disk` wrote, if its state says so."""
    with suppress(LookupError, TypeError, ValueError), (folder / "state.json").open("rb") as stream:
        return [folder / Path(entry["filename"]).name for entry in json.load(stream)["_data_files"]]
    return []


def _name_unread(folder: File, entries: set[File]) -> None:
    if unread := sorted((entry.name for entry in entries if not NOTES.fullmatch(entry.name)), key=natural):
        more = f" and {len(unread) - 5:,} more" if len(unread) > 5 else ""
        log.warning("Not read, of what %s holds: %s%s", folder, ", ".join(unread[:5]), more)


def _training(entries: list[File]) -> list[File]:
    return [entry for entry in entries if [split.lower() for split in _SPLIT.findall(entry.name)] == ["train"]]


def _not_one_series(files: list[File]) -> tuple[str, bool] | None:
    """Say what the names have against stacking these files, and whether they leave no doubt of it."""
    stems = [os.path.splitext(re.sub(_COMPRESSION, "", name))[0] for name in inner_names(files)]
    totals: dict[str, int] = {}
    for counted in filter(None, (re.match(r"(.*\D)?\d+-of-(\d{1,18})", stem) for stem in stems)):
        if (first := totals.setdefault(counted[1], int(counted[2]))) != int(counted[2]):
            return f"holds a series of {first} shards, and one of {int(counted[2])} under the same name", True
    inner = (stem.split("/") for stem in stems)
    paths = ("/".join([*(part for part in folders if "=" not in part), name]) for *folders, name in inner)
    names = [re.sub(_RANDOM_PART, "x", path.lower()) for path in paths]
    families = Counter(re.sub(r"\d+", "*", name) for name in names)
    numbers = [int(found[0]) for name in set(names) if (found := re.search(r"\d{1,18}", name))]
    if len(families) > 1:
        contents = {frozenset(re.findall("[a-z]+", family)) & _CONTENTS for family in families}
        certain = len(set(numbers)) < len(numbers) or len(contents) > 1
        return f"holds several kinds of shards ({', '.join(list(families)[:4])})", certain
    if (total := re.search(r"\d-of-(\d{1,18})", names[0])) and int(total[1]) > len(files):
        return f"holds {len(files)} of {int(total[1])} shards", True
    if numbers and len(set(numbers)) < max(numbers) - min(numbers) + 1 < 2 * len(set(numbers)):
        return f"lacks shard {min(set(range(min(numbers), max(numbers))) - set(numbers))}", False
    return None
