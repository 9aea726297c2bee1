"""Embed texts with a sentence-transformer. An engine's workers are sent the texts, not the file."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch

from gist_select._progress import log
from gist_select._typing import Array
from gist_select.data._texts import Texts
from gist_select.embedding._cache import VectorCache, Vectors
from gist_select.embedding._model_key import job_of
from gist_select.embedding._task import Batch, Task
from gist_select.embedding.texts._text_models import TextEncoder
from gist_select.engines._engine import LOCAL, Engine

_WINDOW_BATCHES = 32  # The texts of a window are sorted by length, so that little of a batch is padding.
_WINDOW_CHARACTERS = 2**24
_TELLING_FEATURES = 8  # Embeddings that agree in so many, to four decimals, are the same.


class TextTask(Task):
    """Embeds texts. One that occurs again is embedded once, so exact copies have exactly equal embeddings."""

    plural = "texts"
    may_be_constant = True  # Different texts may well have the same tokens.

    def __init__(self, texts: Texts, encoder: TextEncoder, device: torch.device) -> None:
        self.texts, self.encoder, self.device = texts, encoder, device
        firsts = np.sort(np.unique(texts.digests, return_index=True)[1])
        self._distinct = firsts[texts.digests[firsts] != 0]

    def __len__(self) -> int:
        return len(self.texts)

    def name(self, row: int) -> str:
        return f"the text in row {row}"

    @cached_property
    def job(self) -> str:
        return job_of(self.encoder.network, len(self), self.encoder.settings())

    @cached_property
    def model_key(self) -> str:
        return self.encoder.key

    def pending(self, cache: VectorCache) -> int:
        self._missing = self._distinct[~cache.holds(self.texts.digests[self._distinct])]
        return len(self._missing)

    def batches(self, cache: VectorCache, engine: Engine | None) -> Iterator[Batch]:
        windows = self._windows(self._missing)
        for rows, vectors in (engine or LOCAL)._stream(_encoded, windows, self.device, (self.encoder,)):
            yield Batch(len(rows), vectors, self.texts.digests[rows].tolist(), [*map(self.name, rows.tolist())])

    def _windows(self, rows: Array) -> Iterator[tuple[Array, list[str]]]:
        texts, characters = [], 0
        for done, text in enumerate(self.texts.stream(rows.tolist()), 1):
            texts.append(text)
            characters += len(text)
            full = len(texts) == _WINDOW_BATCHES * self.encoder.batch_size or characters >= _WINDOW_CHARACTERS
            if full or done == len(rows):
                yield rows[done - len(texts) : done], texts
                texts, characters = [], 0

    def rows(self, cache: VectorCache) -> tuple[Array, Array]:
        return self.texts.digests, np.full(len(self), -1, np.int64)  # Labels are taken from the source each time.

    def digests(self, count: int) -> Iterator[Array]:
        yield self.texts.digests[:count]

    def is_readable(self, row: int) -> bool:
        return bool(self.texts.digests[row])

    def cut_short(self, rows: Array, tokens: Array) -> Array:
        """List and log the rows that the model did not read whole. `tokens` has the counts of `rows`."""
        if len(cut := rows[tokens[:, 0] > self.encoder.room]):
            message = "%s of %s texts were cut short, as the model reads %d tokens. The first is in row %d"
            log.warning(message, f"{len(cut):,}", f"{len(rows):,}", self.encoder.room, cut[0])
        return cut

    def doubts(self, rows: Array, tokens: Array, embeddings: Array) -> Iterator[str]:
        """Say why different texts may pass for copies of each other."""
        counts, unknown = tokens.T
        if len(strange := rows[3 * unknown >= counts]):
            yield (
                f"In {len(strange):,} of {len(rows):,} texts the model does not know a third of the tokens or more, so"
                f" they may pass for copies of each other. The first is in row {strange[0]}. Another language needs a"
                " multilingual model"
            )
        places = np.flatnonzero(np.isin(rows, self._distinct) & (counts > self.encoder.room))
        marks = embeddings[places, :_TELLING_FEATURES].round(4)
        _, firsts, groups = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        cut, originals = rows[places], rows[places[firsts[groups.ravel()]]]
        if (alike := originals != cut).any():
            yield (
                f"{alike.sum():,} of {len(rows):,} texts differ from an earlier one only beyond the"
                f" {self.encoder.room:.0f} tokens that the model reads, so they have the same embedding. The first is"
                f" in row {cut[alike][0]}, like row {originals[alike][0]}. Embed the column that differs, or see"
                " long_texts"
            )


def _encoded(
    device: torch.device, encoder: TextEncoder, rows: Array, texts: list[str]
) -> Iterator[tuple[Array, Vectors]]:
    for places, encoded in encoder.batches(texts, device):
        yield rows[places], Vectors([encoded.embeddings], tokens=encoded.tokens)
