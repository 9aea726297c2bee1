"""Labels that people meant as one class but spelled in several ways."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from gist_select._progress import log


def _alike(labels: Sequence[Any]) -> tuple[list[list[str]], str]:
    """The spellings of each class that has several, the most common first, and some examples.

    Spacing, letter case and a number's trailing ".0" make no class. The case of a single letter does,
    as in data sets of handwriting.
    """
    classes: dict[str, list[str]] = defaultdict(list)
    for label, _ in Counter(label for label in labels if isinstance(label, str)).most_common():
        plain = re.sub(r"^(-?\d+)\.0$", r"\1", " ".join(unicodedata.normalize("NFC", label).split()))
        classes[plain.casefold() if len(plain) > 1 else plain].append(label)
    several = [spellings for spellings in classes.values() if len(spellings) > 1]
    return several, "; ".join(", ".join(map(repr, spellings[:4])) for spellings in several[:3])


def merged_spellings(labels: Sequence[Any], source: str) -> list[Any]:
    """Each text label of a file in its class's most common spelling, with a warning if that changed any."""
    merged, examples = _alike(labels)
    if merged:
        log.warning("%s spells some classes in several ways, which count as one: %s", source, examples)
    usual = {label: spellings[0].strip() for spellings in merged for label in spellings}
    return [usual.get(label, label) if isinstance(label, str) else label for label in labels]


def warn_of_spellings(labels: Sequence[Any]) -> None:
    """A program's labels are taken as they are, since a quota may name each spelling."""
    if examples := _alike(labels)[1]:
        warnings.warn(f"labels that differ only in case or spacing count as separate classes: {examples}", stacklevel=2)
