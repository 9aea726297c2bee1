"""Which files a location names: one file, or the shards of a folder or glob."""

import glob
import os
import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote

from gist_select._atomic import PathLike
from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data._location import File, Location, existing_file, file_at

ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
PARQUET = (".parquet", ".pq")
ARROW = (".arrow", ".feather", ".ipc", ".arrows")
JSON = (".jsonl", ".ndjson", ".json")
DELIMITED = (".csv", ".tsv", ".tab", ".txt", ".dat", ".vec")
USUAL_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
SUFFIXES = (*ARRAYS, *PARQUET, *ARROW, *JSON, *DELIMITED)
# Words in a file's name that say it is no further piece of the others.
_CONTENTS = frozenset(("image", "img", "text", "txt", "logits", "scores", "labels", "ids", "all", "merged"))
_RANDOM_PART = r"[0-9a-f]{8}(-?[0-9a-f]{4}){2,}[0-9a-f]*"


def suffix_of(path: File) -> str:
    """Return the ending that names a file's format, without that of its compression."""
    return Path(re.sub(r"\.(gz|gzip|bz2|xz|zstd?)$", "", path.name.lower())).suffix.replace(".tgz", ".tar")


def partitions(path: Path, location: PathLike) -> dict[str, str | None]:
    """The values that Hive's folders, such as label=cat, hold for a shard's rows."""
    given = Path(os.path.expanduser(location)).parts
    folders = [part for part in path.parts[:-1] if "=" in part and part not in given]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders)
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def natural(name: object) -> list[int | str]:
    """Sorts part2 before part10."""
    parts = re.split(r"([0-9]{1,99})", str(name).lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def shard_files(location: Location, suffixes: tuple[str, ...] = SUFFIXES) -> list[File]:
    """List the files of a location in natural order. Of a folder, those in the formats of `suffixes` count."""
    path = file_at(location)
    if path.is_dir():
        files = _in_folder(path, suffixes)
    elif not path.exists() and glob.has_magic(str(path)):
        files = [Path(name) for name in glob.glob(str(path), recursive=True) if os.path.isfile(name)]
    else:
        files = [path]
    if not files and not path.is_dir():
        raise FormatError(f"{location} does not exist, and matches no file")
    if not files:
        folders = ", ".join(sorted(inner.name for inner in path.iterdir() if inner.is_dir())[:8])
        raise FormatError(
            f"{location} holds no data file ({', '.join(suffixes)})"
            + (folders and f": name one of its folders ({folders})")
        )
    if len(found := {suffix_of(file) for file in files}) > 1:
        raise FormatError(f"{location} mixes {sorted(found)} files: choose the shards with a glob")
    files.sort(key=natural)
    if len(files) > 1 and (doubt := _not_one_series(files)):
        if path.is_dir() and doubt[1]:
            raise FormatError(f"{location} {doubt[0]}: choose the shards with a glob")
        log.warning("%s %s. All are stacked into one pool; a glob chooses among them", location, doubt[0])
    return [existing_file(file) for file in files]


def _in_folder(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    if (folder / "state.json").is_file() and (saved := list(folder.glob("data-*-of-*.arrow"))):
        return saved  # datasets keeps the caches of later steps beside them.
    entries = [entry for entry in folder.iterdir() if entry.name[0] not in "._" or "=" in entry.name]
    if (folder / "dataset_dict.json").is_file():
        splits = [entry for entry in entries if entry.is_dir()]
        return _in_folder(splits[0], suffixes) if len(splits) == 1 else []
    files = [entry for entry in entries if suffix_of(entry) in suffixes and not entry.is_dir()]
    data = [file for file in files if suffix_of(file) not in (".txt", ".json")]  # Those are mostly notes.
    parts = (entry for entry in entries if "=" in entry.name and entry.is_dir())
    return data or [file for part in parts for file in _in_folder(part, suffixes)] or files


def _not_one_series(files: list[Path]) -> tuple[str, bool] | None:
    """What the names say against stacking these files, and whether they leave no doubt of it."""
    root = os.path.commonpath([file.absolute().parent for file in files])
    inner = (file.absolute().relative_to(root).with_suffix("").parts for file in files)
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
