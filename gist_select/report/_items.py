"""Rows as a reader knows them: by name, and as images or texts."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from gist_select._typing import Array
from gist_select.report import _page

LONGEST_TEXT = 400


@dataclass(frozen=True)
class Items:
    """`numbers` are the user's row numbers, where some rows were left out. `texts` takes many rows at once."""

    ids: list[str] | None = None
    numbers: Array | None = None
    picture: Callable[[int], Image.Image] | None = None
    texts: Callable[[Array], list[str]] | None = None

    @property
    def visible(self) -> bool:
        return self.picture is not None or self.texts is not None

    def name(self, row: int) -> str:
        return self.ids[row] if self.ids else f"row {row if self.numbers is None else self.numbers[row]}"

    def views(self, rows: Sequence[Any]) -> list[_page.View]:
        """A thumbnail or a text for each row."""
        if self.texts is not None and len(rows):
            texts = self.texts(np.array(rows, np.int64))
            return [text if len(text) <= LONGEST_TEXT else f"{text[:LONGEST_TEXT]}…" for text in texts]
        return [None if self.picture is None else _thumbnail(self.picture(int(row))) for row in rows]


def _thumbnail(image: Image.Image) -> bytes:
    stream = io.BytesIO()
    image.thumbnail((96, 96))
    image.save(stream, "png")
    return stream.getvalue()
