"""What the usual names of columns and arrays say about their role."""

import re
from collections.abc import Sequence

MATRICES = ("embeddings", "logits")
NUMBERS = ("scores", "costs")  # One a row.
CATEGORIES = ("labels", "groups")  # Read as text, with gaps.
_PATTERNS = {
    "index": r"|index|indices|idx|row|row_?(number|num|index|id)|rank|unnamed:_?\d+|__index_level_\d+__|level_0",
    "labels": r"(.+_)?(labels?|class(es)?|categor(y|ies))(_?(id|idx|index|name))?|targets?|y",
    "ids": r"(.+_)?(ids?|uuids?|paths?|file_?names?)|id_.+|uid|key|names?|files?|"
    r"file_?paths?|image|url|(sample|image|item|doc)id",
    "scores": r"(.+_)?(scores?|margins?)|weights?|utility|uncertainty|entropy|loss|priority",
    "logits": r"logits?|probs?|probabilities|(logit|prob)_?\d+",
    "embeddings": r"(.+_)?(embeddings?|embeds|embs?)|features?|vectors?",
    "preselected": r"preselected",
    "tokens": r"(attention|special_tokens)_mask|offset_mapping",  # What a tokenizer leaves beside input_ids.
}
TAILS = ("source", "src", "from", "tail", "fromnodeid", "from_node", "u", "node1", "origin")
HEADS = ("target", "dst", "to", "head", "tonodeid", "to_node", "v", "node2", "destination")
WEIGHTS = ("weight", "w", "distance", "dist", "length", "cost")


def plain_name(name: object) -> str:
    """Headers match whatever their case, spacing or comment sign."""
    return re.sub(r"[\s\-]+", "_", str(name).strip().lstrip("#%").strip().lower())


def is_anonymous(name: str) -> bool:
    """Tell whether this is what pandas or R calls an index that nobody named."""
    return bool(re.fullmatch(r"|unnamed:_?\d+|__index_level_\d+__|level_0", plain_name(name)))


def role_of(name: object) -> str | None:
    return _role(plain_name(name)) or ("ids" if re.fullmatch(r"[A-Za-z]+[a-z]I[dD]", str(name)) else None)


def _role(plain: str) -> str | None:
    return next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, plain)), None)


def is_cost(name: str) -> bool:
    """Not a role: where no costs are asked for, such a column may be a feature."""
    return bool(re.fullmatch(r"(.+_)?(costs?|prices?|tokens|token_count|seconds|duration|length)", plain_name(name)))


def is_group(name: str) -> bool:
    """Not a role either."""
    return bool(re.fullmatch(r"(.+_)?(groups?|sources?|domains?|datasets?)", plain_name(name)))


def is_prediction(name: str) -> bool:
    """Tell whether a column holds a model's guess, which yields to any column of given labels."""
    return bool(re.search(r"(^|_)(pred|preds|predicted|prediction|pseudo|model|guessed)_", plain_name(name)))


def is_known(name: str) -> bool:
    """Tell whether a cell is so usual a header that it is not taken for data."""
    plain = plain_name(name)
    return len(plain) > 1 and not re.search(r"\d", plain) and (role_of(name) is not None or plain in (*TAILS, *HEADS))


def is_prose(name: str, cells: Sequence[object]) -> bool:
    """Tell whether a column holds the examples' own text."""
    if re.fullmatch(r"(.+_)?(texts?|sentence\d?|prompt|caption|question|content|title|review|input)", plain_name(name)):
        return True
    return role_of(name) is None and 2 * sum(str(cell).count(" ") > 1 for cell in cells) > len(cells)


def stem(name: str) -> str | None:
    """Return "e" for e0, e1, ..., and None for a name that does not end in a number."""
    plain = plain_name(name)
    return plain.rstrip("0123456789") if plain[-1:].isdigit() else None
