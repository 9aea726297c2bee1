"""Models of sentence-transformers: loading one, counting tokens as it does, and running it."""

import copy
import functools
import json
import logging
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from gist_select import _checks
from gist_select._device import to_host
from gist_select._errors import InputError, missing_extra
from gist_select._typing import Array
from gist_select.embedding._hub import loading
from gist_select.embedding._model_key import cache_key
from gist_select.embedding._modules import private_copy
from gist_select.embedding._precision import Precision
from gist_select.embedding._randomness import own_random_numbers
from gist_select.embedding.images._outputs import Reading
from gist_select.embedding.texts._long_texts import PieceMeans, split_text

DEFAULT_TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LONG_TEXTS = ("cut", "pieces")
_SPAN = 4096  # Characters that are tokenised at once. The model is given only the spans that it will read.
_SPANS_A_CALL = 256
_STEP_OPTIONS = "pooling_mode|include_prompt|do_lower_case"
_BATCH_COST = {"cpu": 64, "cuda": 4096}  # What one more batch costs, in tokens of padding.
_MOST_TOKENS = {"cpu": 32, "cuda": 512}  # Of a batch, for each text of batch_size. A CPU gains nothing from more.


def is_sentence_transformer(model: Any) -> bool:
    """Whether this is a `SentenceTransformer`, without importing the package, which takes seconds."""
    package = sys.modules.get("sentence_transformers")
    return package is not None and isinstance(model, package.SentenceTransformer)


def load_text_model(model: Any) -> Any:
    """Load or copy a text model, in evaluation mode."""
    if is_sentence_transformer(model):
        return private_copy(model).eval()
    name = os.path.expanduser(DEFAULT_TEXT_MODEL if model is None else model)
    is_path = not isinstance(model, str | None) or name.startswith((".", "/")) or os.path.isfile(name)
    if not name or (is_path and not os.path.isdir(name)):
        raise InputError(f"model {name!r} is no folder: a text model is a name, or the folder that it was saved to")
    try:
        import sentence_transformers
    except ImportError:
        raise missing_extra("sentence-transformers", "text") from None
    if int(sentence_transformers.__version__.split(".")[0]) < 6 and any(Path(name).glob("*.py")):
        raise InputError(f"model {name!r} holds code, which sentence-transformers before version 6 would run")
    notes = logging.getLogger("sentence_transformers.base.model")
    notes.addFilter(_is_relevant)
    failure = f"the text model {name!r} could not be loaded"
    try:
        with loading(name, "sentence_transformers", logging.WARNING, failure), own_random_numbers() as seed:
            seed(0)  # Weights that the files lack, such as an unused pooler's, are drawn.
            return sentence_transformers.SentenceTransformer(name, device="cpu", trust_remote_code=False).eval()
    finally:
        notes.removeFilter(_is_relevant)


def _is_relevant(record: logging.LogRecord) -> bool:
    """Filter out the warning that float16 is slow on a CPU, since it runs in float32 there."""
    return "torch.float16 on CPU" not in record.getMessage()


class Encoded(NamedTuple):
    """A batch's embeddings, and two counts for each text: all its tokens, and those not in the vocabulary."""

    embeddings: Array
    tokens: Array


class TextEncoder:
    """Runs a text model. The options are those of `embed`.

    Attributes:
        network: the model with its weights as they were stored.
        room: the number of a text's tokens that are read. Infinite if long texts are read in pieces.
    """

    def __init__(
        self,
        network: Any,
        batch_size: int,
        *,
        precision: str | None = None,
        prompt: str | None = None,
        long_texts: str = "cut",
    ) -> None:
        self.network, self.batch_size, self.precision = network, batch_size, Precision(precision)
        self.in_pieces = _checks.choice(long_texts, "long_texts", LONG_TEXTS) == "pieces"
        if not isinstance(prompt, str | None):
            raise InputError(f"prompt must be a string, not a {type(prompt).__name__}")
        own = getattr(network, "tokenizer", None)
        self.tokenizer: Any = getattr(own, "tokenizer", own)  # A processor holds one.
        if not callable(self.tokenizer) and not hasattr(self.tokenizer, "encode_batch"):
            raise InputError("model must have a tokenizer of Hugging Face's transformers or tokenizers")
        self.prompt = (network.prompts.get(network.default_prompt_name) or "") if prompt is None else prompt
        truncation = None
        self.unknown_id = getattr(self.tokenizer, "unk_token_id", None)
        if not callable(self.tokenizer):
            self.unknown_id = self.tokenizer.token_to_id(getattr(self.tokenizer.model, "unk_token", None) or "")
            if truncation := self.tokenizer.truncation:  # A static model declares no limit, but its tokenizer cuts.
                self.tokenizer = copy.deepcopy(self.tokenizer)
                self.tokenizer.no_truncation()
        else:  # A decoder such as GPT-2 has no padding, and knows every byte.
            self.unknown_id = None if self.unknown_id == self.tokenizer.eos_token_id else self.unknown_id
            self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        prompted = self._counts([self.prompt.strip()])[0]
        self._window = float(network.max_seq_length or math.inf) - prompted
        self._window -= self.tokenizer.num_special_tokens_to_add(False)
        self.reads_the_end = getattr(self.tokenizer, "truncation_side", "right") == "left"
        self._declared = [self._window, self.reads_the_end]  # Stored folders are known by these.
        if truncation:
            self._window = min(self._window, float(truncation["max_length"] - prompted))
            self.reads_the_end = truncation["direction"] == "left"
        if self._window < 1:
            raise InputError(f"the prompt has {prompted} tokens, and leaves the model no room for a text")
        self.room = math.inf if self.in_pieces else self._window

    def settings(self) -> list[Any]:
        """List what decides the embeddings besides the weights."""
        probe = "Texts: Ünïcode, CASE and 1,234 语言\n\nof  all kinds!"
        vocabulary = json.dumps(sorted(self.tokenizer.get_vocab().items()))
        steps = [
            (type(step).__name__, [item for item in sorted(vars(step).items()) if re.match(_STEP_OPTIONS, item[0])])
            for step in self.network
        ]
        reading = [vocabulary, self._ids([probe]), self.prompt, *self._declared]
        pieces = [("pieces", self._window)] if self.in_pieces else []
        return [steps, reading, self.network.truncate_dim, *self.precision.settings(), *pieces]

    @functools.cached_property
    def key(self) -> str:
        """Identifies the model in a cache."""
        return cache_key(self.network, "texts", self.settings(), self._window, self.reads_the_end)

    def batches(self, texts: list[str], device: torch.device) -> Iterator[tuple[Array, Encoded]]:
        """Embed the texts, and yield each batch with its positions. Texts of similar length share a batch."""
        readable, tokens, unknown = self._measured(texts)
        for rows, embeddings in (self._by_pieces if self.in_pieces else self._by_length)(readable, tokens, device):
            yield rows, Encoded(embeddings, np.stack([tokens[rows], unknown[rows]], 1))

    def _by_length(self, texts: list[str], tokens: Array, device: torch.device) -> Iterator[tuple[Array, Array]]:
        order = np.argsort(-tokens, kind="stable")
        for span in _batches(np.minimum(tokens[order], self._window) + 2, self.batch_size, device):
            read = functools.partial(self._read, [texts[row] for row in order[span]], device)
            yield order[span], to_host(self.precision.run(read, device).embeddings.float())

    def _by_pieces(self, texts: list[str], tokens: Array, device: torch.device) -> Iterator[tuple[Array, Array]]:
        split = [split_text(text, size, self._window, self._counts) for text, size in zip(texts, tokens, strict=True)]
        sizes = np.array([size for pieces in split for _, size in pieces], np.int64)
        means = PieceMeans(np.repeat(np.arange(len(texts)), [len(pieces) for pieces in split]), sizes)
        for places, embeddings in self._by_length([piece for pieces in split for piece, _ in pieces], sizes, device):
            rows, joined = means.add(places, embeddings)
            if len(rows):
                yield rows, joined

    def _read(self, texts: list[str], device: torch.device) -> Reading:
        # A model that also takes pictures would open a text that looks like a path or an address.
        takes_media = {"image", "audio", "video"} & set(getattr(self.network, "modalities", ()))
        inputs = [{"text": text} for text in texts] if takes_media else texts
        network: Any = self.precision.running(self.network, device, widen=True)
        embeddings = network.encode(
            inputs,
            prompt=self.prompt,
            batch_size=len(texts),
            device=str(device),
            convert_to_tensor=True,
            show_progress_bar=False,
        )
        return Reading(embeddings, None, "logits")

    def _measured(self, texts: list[str]) -> tuple[list[str], Array, Array]:
        """Return enough of each text to fill the model's room, and the counts of all its tokens and unknown ones."""
        step = -1 if self.reads_the_end else 1
        spans = [(row, span) for row, text in enumerate(texts) for span in _spans(text)[::step]]
        kept: list[list[str]] = [[] for _ in texts]
        tokens, unknown = np.zeros(len(texts), np.int64), np.zeros(len(texts), np.int64)
        for start in range(0, len(spans), _SPANS_A_CALL):
            some = spans[start : start + _SPANS_A_CALL]
            for (row, span), ids in zip(some, self._ids([span for _, span in some]), strict=True):
                if tokens[row] <= self.room + 64:  # The margin covers a cut within a word.
                    kept[row].append(span)
                tokens[row] += len(ids)
                unknown[row] += ids.count(self.unknown_id)
        return ["".join(some[::step]) for some in kept], tokens, unknown

    def _counts(self, texts: list[str]) -> list[int]:
        some = (texts[start : start + _SPANS_A_CALL] for start in range(0, len(texts), _SPANS_A_CALL))
        return [len(ids) for part in some for ids in self._ids(part)]

    def _ids(self, texts: list[str]) -> list[list[Any]]:
        if not callable(self.tokenizer):
            return [found.ids for found in self.tokenizer.encode_batch(texts, add_special_tokens=False)]
        found = self.tokenizer(texts, add_special_tokens=False, return_attention_mask=False, verbose=False)
        return found["input_ids"]


def _spans(text: str) -> list[str]:
    """Cut a text into spans to tokenise, before a space where there is one, as no token crosses that."""
    spans, start = [], 0
    while len(text) - start > _SPAN:
        space = text.rfind(" ", start + _SPAN // 2, start + _SPAN)
        stop = space if space > 0 else start + _SPAN
        spans.append(text[start:stop])
        start = stop
    return [*spans, text[start:]]


def _batches(lengths: Array, batch_size: int, device: torch.device) -> Iterator[slice]:
    """Divide descending lengths into batches, which end when full or where padding costs more than a new one."""
    start = 0
    while start < len(lengths):
        fitting = int(np.clip(batch_size * _MOST_TOKENS[device.type] // lengths[start], 1, batch_size))
        batch = lengths[start : start + fitting]
        saved = (batch[0] - batch) * np.arange(len(batch), 0, -1)  # By starting a new batch at each text.
        size = int(saved.argmax()) if saved.max() > _BATCH_COST[device.type] else len(batch)
        yield slice(start, start + size)
        start += size
