"""Models of sentence-transformers: loading one, counting tokens as it does, and running it."""

import json
import logging
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from gist_select._device import to_host
from gist_select._errors import InputError, missing_extra
from gist_select._typing import Array
from gist_select.embedding._networks import private_copy
from gist_select.embedding._outputs import Reading
from gist_select.embedding._precision import Precision
from gist_select.embedding._randomness import own_random_numbers

DEFAULT_TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_PIECE = 4096  # Characters that are tokenised at once. The model is given only the pieces that it will read.
_PIECES_A_CALL = 256
_STEP_OPTIONS = "pooling_mode|include_prompt|do_lower_case"
_BATCH_COST = {"cpu": 64, "cuda": 4096}  # What one more batch costs, in tokens of padding.
_MOST_TOKENS = {"cpu": 32, "cuda": 512}  # Of a batch, for each text of batch_size. A CPU gains nothing from more.


def is_sentence_transformer(model: Any) -> bool:
    """Without importing the package, which takes seconds."""
    package = sys.modules.get("sentence_transformers")
    return package is not None and isinstance(model, package.SentenceTransformer)


def load_text_model(model: Any) -> Any:
    """A private network in evaluation mode."""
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
    try:
        with _quiet_loading(), own_random_numbers() as seed:
            seed(0)  # Weights that the files lack, such as an unused pooler's, are drawn.
            return sentence_transformers.SentenceTransformer(name, device="cpu", trust_remote_code=False).eval()
    except Exception as error:  # Each file of a model has its own reader, and each reader its own errors.
        if "trust_remote_code" in str(error):
            raise InputError(
                f"model {name!r} needs its own code, which is never run here: if you trust it, load the"
                " SentenceTransformer yourself and pass that"
            ) from None
        raise InputError(f"the text model {name!r} could not be loaded: {error}") from None


@contextmanager
def _quiet_loading() -> Iterator[None]:
    """No bars, and not the package's notes. Its warnings stay."""
    from transformers.utils import logging as switches

    notes = logging.getLogger("sentence_transformers")
    set_hook = getattr(switches, "set_tqdm_hook", lambda hook: None)  # Older versions lack it.
    level, hook = notes.level, set_hook(lambda bar, args, named: bar(*args, **named | {"disable": True}))
    notes.setLevel(max(notes.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        notes.setLevel(level)
        set_hook(hook)


class Encoded(NamedTuple):
    """`tokens` has two counts for each text: all its tokens, and those that are not in the vocabulary."""

    embeddings: Array
    tokens: Array


class TextEncoder:
    """`room` is the number of a text's tokens that the model reads."""

    def __init__(self, network: Any, batch_size: int) -> None:
        self.network, self.batch_size, self.precision = network, batch_size, Precision()
        own = getattr(network, "tokenizer", None)
        self.tokenizer: Any = getattr(own, "tokenizer", own)  # A processor holds one.
        if not callable(self.tokenizer) and not hasattr(self.tokenizer, "encode_batch"):
            raise InputError("model must have a tokenizer of Hugging Face's transformers or tokenizers")
        self.prompt = network.prompts.get(network.default_prompt_name) or ""
        self.unknown_id = getattr(self.tokenizer, "unk_token_id", None)
        if not callable(self.tokenizer):
            self.unknown_id = self.tokenizer.token_to_id(getattr(self.tokenizer.model, "unk_token", None) or "")
        else:  # A decoder such as GPT-2 has no padding, and knows every byte.
            self.unknown_id = None if self.unknown_id == self.tokenizer.eos_token_id else self.unknown_id
            self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        added = self.tokenizer.num_special_tokens_to_add(False) + len(self._ids([self.prompt.strip()])[0])
        self.room = float(network.max_seq_length or math.inf) - added
        self.reads_the_end = getattr(self.tokenizer, "truncation_side", "right") == "left"

    def settings(self) -> list[Any]:
        """What decides the embeddings besides the weights."""
        probe = "Texts: Ünïcode, CASE and 1,234 语言\n\nof  all kinds!"
        vocabulary = json.dumps(sorted(self.tokenizer.get_vocab().items()))
        steps = [
            (type(step).__name__, [item for item in sorted(vars(step).items()) if re.match(_STEP_OPTIONS, item[0])])
            for step in self.network
        ]
        reading = [vocabulary, self._ids([probe]), self.prompt, self.room, self.reads_the_end]
        return [steps, reading, self.network.truncate_dim]

    def batches(self, texts: list[str], device: torch.device) -> Iterator[tuple[Array, Encoded]]:
        """Embed the texts, and yield each batch with its positions. Texts of similar length share a batch."""
        readable, tokens, unknown = self._measured(texts)
        self.network.to(device)
        order = np.argsort(-tokens, kind="stable")
        for span in _batches(np.minimum(tokens[order], self.room) + 2, self.batch_size, device):
            batch = [readable[row] for row in order[span]]
            reading = self.precision.run(lambda batch=batch: self._read(batch, device), device)  # type: ignore[misc]
            rows = order[span]
            yield rows, Encoded(to_host(reading.embeddings.float()), np.stack([tokens[rows], unknown[rows]], 1))

    def _read(self, texts: list[str], device: torch.device) -> Reading:
        # A model that also takes pictures would open a text that looks like a path or an address.
        takes_media = {"image", "audio", "video"} & set(getattr(self.network, "modalities", ()))
        inputs = [{"text": text} for text in texts] if takes_media else texts
        embeddings = self.network.encode(
            inputs, batch_size=len(texts), device=str(device), convert_to_tensor=True, show_progress_bar=False
        )
        return Reading(embeddings, None, "logits")

    def _measured(self, texts: list[str]) -> tuple[list[str], Array, Array]:
        """Enough of each text to fill the model's room, and the counts for all of it."""
        step = -1 if self.reads_the_end else 1
        pieces = [(row, piece) for row, text in enumerate(texts) for piece in _pieces(text)[::step]]
        kept: list[list[str]] = [[] for _ in texts]
        tokens, unknown = np.zeros(len(texts), np.int64), np.zeros(len(texts), np.int64)
        for start in range(0, len(pieces), _PIECES_A_CALL):
            some = pieces[start : start + _PIECES_A_CALL]
            for (row, piece), ids in zip(some, self._ids([piece for _, piece in some]), strict=True):
                if tokens[row] <= self.room + 64:  # The margin covers a cut within a word.
                    kept[row].append(piece)
                tokens[row] += len(ids)
                unknown[row] += ids.count(self.unknown_id)
        return ["".join(some[::step]) for some in kept], tokens, unknown

    def _ids(self, texts: list[str]) -> list[list[Any]]:
        if not callable(self.tokenizer):
            return [found.ids for found in self.tokenizer.encode_batch(texts, add_special_tokens=False)]
        found = self.tokenizer(texts, add_special_tokens=False, return_attention_mask=False, verbose=False)
        return found["input_ids"]


def _pieces(text: str) -> list[str]:
    """Cut before a space where there is one, as no token spans that."""
    pieces, start = [], 0
    while len(text) - start > _PIECE:
        space = text.rfind(" ", start + _PIECE // 2, start + _PIECE)
        stop = space if space > 0 else start + _PIECE
        pieces.append(text[start:stop])
        start = stop
    return [*pieces, text[start:]]


def _batches(lengths: Array, batch_size: int, device: torch.device) -> Iterator[slice]:
    """Of descending lengths. A batch ends when it is full, or where padding the rest would cost more than a new one."""
    start = 0
    while start < len(lengths):
        fitting = int(np.clip(batch_size * _MOST_TOKENS[device.type] // lengths[start], 1, batch_size))
        batch = lengths[start : start + fitting]
        saved = (batch[0] - batch) * np.arange(len(batch), 0, -1)  # By starting a new batch at each text.
        size = int(saved.argmax()) if saved.max() > _BATCH_COST[device.type] else len(batch)
        yield slice(start, start + size)
        start += size
