"""Texts that are longer than a model reads: cutting them into pieces, and joining the pieces' embeddings."""

import itertools
import math
import re
from collections.abc import Callable

import numpy as np

from gist_select._typing import Array

_FILL = 0.9  # Pieces are cut by characters, so aim below the room, or half of them would need another cut.
_LAST_SPACE = re.compile(r".*\S(?=\s)", re.DOTALL)


def split_text(text: str, tokens: int, room: float, count: Callable[[list[str]], list[int]]) -> list[tuple[str, int]]:
    """Cut a text into pieces of about equal length, each with its number of tokens, which is at most `room`."""
    if tokens <= room or len(text) == 1:
        return [(text, tokens)]
    number = min(math.ceil(tokens / (_FILL * room)), len(text))
    reach = len(text) // number // 4
    cuts = [0, *(_cut_near(text, len(text) * part // number, reach) for part in range(1, number)), len(text)]
    parts = [text[start:stop] for start, stop in itertools.pairwise(cuts)]
    return [
        piece for part, size in zip(parts, count(parts), strict=True) for piece in split_text(part, size, room, count)
    ]


def _cut_near(text: str, place: int, reach: int) -> int:
    """Find the end of the last word within `reach` before the place, or else return the place."""
    found = _LAST_SPACE.match(text, place - reach, place + 1)
    return found.end() if found else place


class PieceMeans:
    """Each text's mean over its pieces, weighted by their tokens.

    A mean of directions is shorter than they are, so it is scaled to the pieces' mean length.
    """

    def __init__(self, owners: Array, tokens: Array) -> None:
        weights = np.maximum(tokens, 1)
        self._owners, self._shares = owners, weights / np.bincount(owners, weights)[owners]
        self._waiting = np.bincount(owners)
        self._lengths = np.zeros(len(self._waiting))
        self._sums: Array | None = None

    def add(self, pieces: Array, embeddings: Array) -> tuple[Array, Array]:
        """Take some pieces' embeddings, and return the texts that are now complete, with their embeddings."""
        if self._sums is None:
            self._sums = np.zeros((len(self._waiting), embeddings.shape[1]))
        owners, weighted = self._owners[pieces], embeddings * self._shares[pieces, None]
        np.add.at(self._sums, owners, weighted)
        np.add.at(self._lengths, owners, np.linalg.norm(weighted, axis=1))
        np.subtract.at(self._waiting, owners, 1)
        rows = np.unique(owners[self._waiting[owners] == 0])
        lengths = np.linalg.norm(self._sums[rows], axis=1)
        scales = self._lengths[rows] / np.where(lengths > 0, lengths, 1)
        return rows, (self._sums[rows] * scales[:, None]).astype(np.float32)
