"""The text in a cell, whether that holds a string or the turns of a chat."""

import ast
import json
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gist_select._classes import is_missing
from gist_select._errors import FormatError

SEPARATOR = "\n\n"
_SPEAKER_KEYS = ("role", "from", "speaker", "author")
_CONTENT_KEYS = ("content", "value", "text", "message", "parts", "utterance")
_CALL_KEYS = ("tool_calls", "function_call")
_PAIR_KEYS = ("system", "human", "user", "input", "prompt", "question", "assistant", "gpt", "bot", "output", "answer")
_SPELLED_CHAT = re.compile(r"""\s*\[\s*\{\s*["']\w+["']\s*:""")


class Part(NamedTuple):
    text: str
    is_system: bool = False


def joined(parts: list[Part]) -> str:
    """System prompts go last: many rows share one, and a model reads only the start of a long text."""
    return SEPARATOR.join(part.text for part in sorted(parts, key=lambda part: part.is_system) if part.text.strip())


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else is_missing(cell)


def parts_of(cell: Any) -> list[Part]:
    if turns := turns_of(cell):
        return [part for turn in turns for part in _parts_of_turn(turn)]
    if isinstance(cell, str):
        return [Part(str(cell))]
    if is_missing(cell):
        return []
    if isinstance(cell, bytes):
        try:
            return [Part(cell.decode())]
        except UnicodeDecodeError:
            raise FormatError("its bytes are not UTF-8: decode them first") from None
    if isinstance(cell, int | float | np.number):  # What a reader makes of the text "42".
        return [Part(str(cell))]
    if isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim):
        if any(isinstance(item, int | float | np.number) and not is_missing(item) for item in cell):
            raise FormatError("it holds a list of numbers, not a text")
        return [part for item in cell for part in parts_of(item)]
    if isinstance(cell, Mapping) and _is_turn(cell):
        return _parts_of_turn(cell)
    raise FormatError(f"it holds a value of type {type(cell).__name__}, not a text or a chat")


def turns_of(cell: Any) -> list[Mapping[str, Any]]:
    """No turns if the cell is no chat."""
    if isinstance(cell, str):
        if not _SPELLED_CHAT.match(cell):
            return []
        cell = _parsed(cell)
    if isinstance(cell, Mapping) and cell and all(isinstance(value, list | np.ndarray) for value in cell.values()):
        cell = [dict(zip(cell, values, strict=True)) for values in zip(*cell.values(), strict=False)]
    is_list = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim == 1)
    return list(cell) if is_list and all(isinstance(turn, Mapping) and _is_turn(turn) for turn in cell) else []


def _parsed(text: str) -> Any:
    """Parse a chat that a cell spells as JSON or as Python prints it. NumPy prints line breaks for the commas."""
    with warnings.catch_warnings(action="ignore"):
        for parse in (json.loads, lambda text: ast.literal_eval(text.strip().replace("}\n {", "}, {"))):
            try:
                return parse(text)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
    return None


def _is_turn(turn: Mapping[str, Any]) -> bool:
    spoken = any(key in turn for key in _SPEAKER_KEYS) and any(key in turn for key in _CONTENT_KEYS + _CALL_KEYS)
    return spoken or sum(key in turn for key in _PAIR_KEYS) > 1


def _parts_of_turn(turn: Mapping[str, Any]) -> list[Part]:
    speaker = next((turn[key] for key in _SPEAKER_KEYS if key in turn), None)
    if speaker is None and not any(key in turn for key in _CONTENT_KEYS + _CALL_KEYS):
        return [Part(_content(turn[key]), key == "system") for key in _PAIR_KEYS if key in turn]
    is_system = str(speaker).lower() in ("system", "developer")
    calls = [turn[key] for key in _CALL_KEYS if not is_missing(turn.get(key)) and len(turn[key])]
    return [Part(_content(_said(turn)), is_system), *(Part(_as_json(call)) for call in calls)]


def _said(turn: Mapping[str, Any]) -> Any:
    return next((turn[key] for key in _CONTENT_KEYS if not is_missing(turn.get(key))), None)


def _content(value: Any) -> str:
    """Return a turn's text. In a list of blocks, a picture adds nothing."""
    if isinstance(value, list | tuple | np.ndarray):
        blocks = (_content(_said(block) if isinstance(block, Mapping) else block) for block in value)
        return SEPARATOR.join(filter(None, blocks))
    if isinstance(value, Mapping):
        return _as_json(value) if (said := _said(value)) is None else _content(said)
    return "" if is_missing(value) else str(value)


def _as_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.dumps(value, ensure_ascii=False, default=plain)
