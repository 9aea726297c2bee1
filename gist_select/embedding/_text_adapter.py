"""Texts and a sentence-transformer, as `Filling` needs them. An engine's workers are sent the texts, not the file."""

from collections import deque
from collections.abc import Iterator

import numpy as np
import torch

from gist_select._progress import Advance, log
from gist_select._typing import Array
from gist_select.data._texts import Texts
from gist_select.embedding._guards import Variety
from gist_select.embedding._store import Chunk, EmbeddingStore
from gist_select.embedding._text_models import Encoded, TextEncoder
from gist_select.embedding._weights import job_of
from gist_select.engines._engine import Engine

_WINDOW_BATCHES = 32  # A window of rows is sorted by length, embedded and stored as one.
_WINDOW_CHARACTERS = 2**24
_MOST_WINDOWS = 500  # Each write saves the whole state, so windows grow with the data set.
_TELLING_FEATURES = 8  # Embeddings that agree in so many, to four decimals, are the same.


class TextAdapter:
    """A text that occurs again is embedded once, so exact copies have exactly equal embeddings."""

    plural = "texts"
    chunks_per_write = 1

    def __init__(self, texts: Texts, encoder: TextEncoder, device: torch.device) -> None:
        self.texts, self.encoder, self.device = texts, encoder, device
        self.job = job_of(encoder.network, len(texts), encoder.settings())
        self.variety = Variety(expected=False)  # Different texts may well have the same tokens.
        _, firsts, groups = np.unique(texts.digests, return_index=True, return_inverse=True)
        self._original, self._readable = firsts[groups], texts.digests != 0
        self._is_new = self._readable & (self._original == np.arange(len(texts)))
        self._place = np.cumsum(self._readable) - 1  # In the stored embeddings.

    def name(self, row: int) -> str:
        return f"the text in row {row}"

    def digests(self, rows: range) -> Iterator[Array]:
        yield self.texts.digests[rows.start : rows.stop]

    def is_readable(self, row: int) -> bool:
        return bool(self._readable[row])

    def chunks(self, store: EmbeddingStore, engine: Engine | None, advance: Advance) -> Iterator[Chunk]:
        sent: deque[slice] = deque()

        def jobs() -> Iterator[tuple[list[str]]]:
            for span, texts in self._windows(store.done):
                sent.append(span)
                yield (texts,)

        def here(texts: list[str]) -> Encoded | None:
            start, size = sent[0].start, sent[0].stop - sent[0].start
            return _encoded(self.device, self.encoder, texts, lambda done: advance(start + size * done // len(texts)))

        if engine is None:
            answers: Iterator[Encoded | None] = (here(texts) for (texts,) in jobs())
        else:
            answers = engine._map(_encoded, jobs(), self.device, (self.encoder,))
        for encoded in answers:
            yield self._chunk(sent.popleft(), encoded, store)

    def _windows(self, start: int) -> Iterator[tuple[slice, list[str]]]:
        """Runs of rows, each with the texts that first occur in it."""
        size = len(self.texts)
        most_rows = max(_WINDOW_BATCHES * self.encoder.batch_size, size // _MOST_WINDOWS)
        stream = self.texts.stream(row for row in range(start, size) if self._is_new[row])
        texts, characters = [], 0
        for row in range(start, size):
            if self._is_new[row]:
                texts.append(next(stream))
                characters += len(texts[-1])
            if row + 1 in (size, start + most_rows) or characters >= _WINDOW_CHARACTERS:
                yield slice(start, row + 1), texts
                start, texts, characters = row + 1, [], 0

    def _chunk(self, span: slice, encoded: Encoded | None, store: EmbeddingStore) -> Chunk:
        """The store holds every row before the span."""
        readable, new = self._readable[span], span.start + np.flatnonzero(self._is_new[span])
        originals = self._original[span][readable]
        earlier, parts = originals < span.start, []
        if earlier.any():
            rows = originals[earlier]
            parts.append((earlier, store.written()[0][self._place[rows]], store.tokens[rows]))
        if encoded is not None:
            places = np.searchsorted(new, originals[~earlier])
            parts.append((~earlier, encoded.embeddings[places], encoded.tokens[places]))
        arrays = [np.empty((len(originals), values.shape[1]), np.float32) for _, values, _ in parts[:1]]
        tokens = np.zeros((len(readable), 2), np.int64)
        for which, values, counts in parts:
            arrays[0][which], tokens[np.flatnonzero(readable)[which]] = values, counts
        labels = np.full(len(readable), -1, np.int64)  # Taken from the source each time, so they may change.
        return Chunk(arrays, "logits", labels, readable, self.texts.digests[span], [], [], tokens)

    def cut_short(self, store: EmbeddingStore) -> Array:
        """The rows that the model did not read whole, which are also logged."""
        rows = np.flatnonzero(store.tokens[:, 0] > self.encoder.room)
        if len(rows):
            message = "%s were cut short, as the model reads %d tokens. The first is in row %d"
            log.warning(message, self._share(rows), self.encoder.room, rows[0])
        return rows

    def doubts(self, store: EmbeddingStore) -> Iterator[str]:
        """Why different texts may pass for copies of each other."""
        tokens, unknown = store.tokens.T
        if len(rows := np.flatnonzero(store.readable & (3 * unknown >= tokens))):
            yield (
                f"In {self._share(rows)} the model does not know a third of the tokens or more, so they may pass for"
                f" copies of each other. The first is in row {rows[0]}. Another language needs a multilingual model"
            )
        cut = np.flatnonzero(self._is_new & (tokens > self.encoder.room))
        marks = store.written()[0][self._place[cut], :_TELLING_FEATURES].round(4)
        _, firsts, groups = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        originals = cut[firsts[groups.ravel()]]
        if (alike := originals != cut).any():
            yield (
                f"{self._share(cut[alike])} differ from an earlier one only beyond the {self.encoder.room:.0f} tokens"
                f" that the model reads, so they pass for copies. The first is in row {cut[alike][0]}, like row"
                f" {originals[alike][0]}. Embed the column that differs, or use a model that reads more"
            )

    def _share(self, rows: Array) -> str:
        return f"{len(rows):,} of {self._readable.sum():,} texts"


def _encoded(
    device: torch.device, encoder: TextEncoder, texts: list[str], advance: Advance = lambda done: None
) -> Encoded | None:
    places, parts = [], []
    for rows, encoded in encoder.batches(texts, device) if texts else ():
        places += rows.tolist()
        parts.append(encoded)
        advance(len(places))
    return Encoded(*(np.concatenate(part)[np.argsort(places)] for part in zip(*parts, strict=True))) if parts else None
