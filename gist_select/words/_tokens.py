"""Texts as 64-bit hashes of their words, without case, spacing and punctuation."""

import functools
import unicodedata
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from gist_select._errors import InputError
from gist_select._typing import Array, compiled

GAP, LETTER, DIGIT, BRACKET, SINGLE, OPERATOR, CURRENCY = range(7)  # The last three are words by themselves.
NUMBER = np.uint64(1)  # The bit that marks a word with a digit in it.
_MEANINGFUL = "#%&*/@\\"  # Unicode calls these punctuation, but "a*b" is not "a/b".
_WITHOUT_SPACES = ((0xE00, 0xEFF), (0x1000, 0x109F), (0x1780, 0x17FF), (0x3040, 0x9FFF), (0xF900, 0xFAFF))
_SPEAKERS = ("role", "from", "speaker", "type")
_START, _FACTOR = np.uint64(0xCBF29CE484222325), np.uint64(0x9E3779B97F4A7C15)
_HALF, _WORD = np.uint64(32), np.uint64(2)


def fields_of(item: Any, name: str, row: int) -> list[str]:
    """The texts in one row: itself, the fields of a record, or the turns of a chat."""
    if isinstance(item, str):
        return [item]
    if type(item) is list and item and all(type(part) is str for part in item):
        return item
    if item is None or isinstance(item, Number):
        return ["" if item is None or item != item else str(item)]
    if isinstance(item, Mapping):
        is_turn = any(key in item for key in ("content", "value"))
        item = [value for key, value in item.items() if not (is_turn and key in _SPEAKERS)]
    if not isinstance(item, list | tuple | np.ndarray):
        raise InputError(f"{name} must hold texts, or records of texts, but row {row} holds {type(item).__name__}")
    return [field for part in item for field in fields_of(part, name, row)] or [""]


def _kind(character: str) -> int:
    category = unicodedata.category(character)
    if character in "*+<=>^{}":
        return OPERATOR
    if character in "()[]":
        return BRACKET
    if category == "Sc":
        return CURRENCY
    if character in _MEANINGFUL or category in ("Cn", "Co", "Cs") or (category[0] == "S" and category != "Sk"):
        return SINGLE
    return DIGIT if category[0] == "N" else LETTER if category[0] in "LM" else GAP


@functools.cache
def _kinds(count: int) -> Array:
    """The kind of each of the first characters. Later ones are SINGLE."""
    kinds = np.array([_kind(chr(code)) for code in range(count)], np.uint8)
    for first, last in _WITHOUT_SPACES:
        kinds[first : last + 1][kinds[first : last + 1] == LETTER] = SINGLE
    return kinds


@compiled
def mixed(state: np.uint64, value: np.uint64) -> np.uint64:
    """A hash that has taken in one more value."""
    state = (state ^ value) * _FACTOR
    return state ^ (state >> _HALF)


@compiled
def _is_point_zero(codes: Array, place: int, end: int) -> bool:
    """Whether a number ends here in ".0", as whole numbers do that were once in a column of floats."""
    if place + 1 >= end or codes[place] != 46 or codes[place + 1] != 48:
        return False
    return place + 2 == end or codes[place + 2] <= 32 or codes[place + 2] in (41, 44, 59)


@compiled
def _split(codes: Array, ends: Array, kinds: Array, words: Array, keys: Array) -> int:
    start = count = 0
    for field, end in enumerate(ends):
        key, brackets, word, number, before, formula, first = _START, _START, _START, False, GAP, False, count
        currency, resume = 0, start
        for place in range(start, end + 1):
            if before == DIGIT and _is_point_zero(codes, place, end):
                resume = place + 2
            if place < resume:
                continue
            code = codes[place] if place < end else 32
            kind = kinds[code] if code < len(kinds) else SINGLE
            if kind == GAP and place + 1 < end and 48 <= codes[place + 1] <= 57:
                if code == 45 and before != LETTER:  # A minus sign.
                    kind = SINGLE
                elif (code == 46 and before != LETTER) or (code == 44 and before == DIGIT):  # Within a number.
                    kind = DIGIT
                elif before == DIGIT:  # "1 2" is not "12".
                    key = mixed(key, _WORD)
            if kind == BRACKET and place > start and codes[place - 1] == 58:  # A smiley.
                kind = SINGLE
            if kind in (LETTER, DIGIT):
                word, number = mixed(word, np.uint64(code)), number or kind == DIGIT
                key = mixed(key, np.uint64(code))
            else:
                if before in (LETTER, DIGIT):
                    words[count] = (word | _WORD) & ~NUMBER | np.uint64(number)
                    count, word, number = count + 1, _START, False
                if kind == BRACKET:
                    brackets = mixed(brackets + key, np.uint64(code))
                elif kind != GAP:
                    words[count] = (mixed(_START, np.uint64(code)) | _WORD) & ~NUMBER
                    currency = code if kind == CURRENCY and currency == 0 else currency
                    key = mixed(key, np.uint64(1 if code == currency else code))
                    count, formula = count + 1, formula or kind == OPERATOR
            before = kind
        if count == first:  # Punctuation is all that it has.
            for place in range(start, end):
                key = mixed(key, np.uint64(codes[place])) if codes[place] > 32 else key
        keys[field], words[count] = mixed(key, brackets) if formula else key, 0
        start, count = end, count + 1
    return count


def tokenised(fields: list[str]) -> tuple[Array, Array]:
    """The words of all fields, with a 0 after each field, and a key for each field.

    Fields have one key if they differ only in case, spacing and punctuation, or in the sign of their one currency.
    Brackets count in formulas and code.
    """
    fields = [text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold() for text in fields]
    whole = "".join(fields)
    codes = np.frombuffer(whole.encode("utf-32-le", "surrogatepass"), np.uint32)
    ends = np.fromiter(map(len, fields), np.int64, len(fields)).cumsum()
    words, keys = np.empty(len(codes) + len(fields), np.uint64), np.empty(len(fields), np.uint64)
    return words[: _split(codes, ends, _kinds(128 if whole.isascii() else 0x20000), words, keys)], keys


@compiled
def phrases_of(words: Array) -> Array:
    """For each word, a hash of it and the next two of its field. 0 after a field."""
    phrases = np.zeros_like(words)
    for place in range(len(words) - 1):
        if words[place]:
            third = words[place + 2] if words[place + 1] else words[place + 1]
            phrases[place] = mixed(mixed(mixed(_START, words[place]), words[place + 1]), third) | NUMBER
    return phrases
