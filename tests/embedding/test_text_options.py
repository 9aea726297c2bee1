"""Prompts, long texts and precision of text models, against sentence-transformers' own `encode`."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import gist_select as gs
from gist_select.embedding._model_key import job_of
from gist_select.embedding.texts._long_texts import split_text
from gist_select.embedding.texts._text_models import TextEncoder

sentence_transformers = pytest.importorskip("sentence_transformers")


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    """It reads 10 tokens of a text."""
    import transformers

    folder, words = tmp_path_factory.mktemp("bert"), ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcq"]
    transformers.BertTokenizer({word: number for number, word in enumerate(words)}).save_pretrained(folder)
    torch.manual_seed(0)
    config = transformers.BertConfig(vocab_size=9, hidden_size=12, num_hidden_layers=1, intermediate_size=8)
    transformers.BertModel(config).save_pretrained(folder)
    network = sentence_transformers.SentenceTransformer(str(folder), device="cpu").eval()
    network.max_seq_length = 12
    return network


def static(cut, direction="right"):
    """Embeds a text as the shares of a, b and c among its tokens."""
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding
    from tokenizers import Tokenizer, models, pre_tokenizers

    tokenizer = Tokenizer(models.WordLevel({"a": 0, "b": 1, "c": 2, "?": 3}, "?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.enable_truncation(cut, direction=direction)
    return sentence_transformers.SentenceTransformer(modules=[StaticEmbedding(tokenizer, torch.eye(4))], device="cpu")


def encoded(encoder, texts):
    rows, parts = zip(*encoder.batches(texts, torch.device("cpu")), strict=True)
    order = np.argsort(np.concatenate(rows))
    assert np.concatenate(rows)[order].tolist() == list(range(len(texts)))
    embeddings, tokens = (np.concatenate(values)[order] for values in zip(*parts, strict=True))
    return embeddings, tokens[:, 0].tolist()


def test_a_prompt_replaces_the_models_own_and_takes_room(bert):
    network, texts = copy.deepcopy(bert), ["a b", "c " * 20]
    network.prompts["own"], network.default_prompt_name = "q ", "own"
    for prompt, prefix in ((None, "q "), ("q q c ", "q q c "), ("", "")):
        encoder = TextEncoder(network, 4, prompt=prompt)
        assert encoded(encoder, texts) == (approx(bert.encode([prefix + text for text in texts]), abs=1e-5), [2, 20])
        assert encoder.room == 10 - len(prefix.split())
    with pytest.raises(gs.InputError, match="no room"):
        TextEncoder(bert, 4, prompt="q " * 10)


def test_a_long_text_is_the_mean_of_its_pieces_and_a_short_one_stays(bert):
    texts = ["a b", "a " * 8 + "b " * 8 + "c " * 7 + "c", "b " * 9]
    encoder = TextEncoder(bert, 2, prompt="q ", long_texts="pieces")
    embeddings, tokens = encoded(encoder, texts)
    assert tokens == [2, 24, 9] and encoder.room == np.inf
    assert embeddings[::2] == approx(bert.encode(texts[::2], prompt="q "), abs=1e-5)
    pieces = bert.encode([f"{word} " * 8 for word in "abc"], prompt="q ")
    mean = pieces.mean(0)
    assert embeddings[1] == approx(mean / np.linalg.norm(mean) * np.linalg.norm(pieces, axis=1).mean(), abs=1e-5)


def test_every_token_counts_once_in_pieces():
    texts = ["a " * 3000 + " " * 900 + "b " * 999 + "c", "c b"]
    embeddings, tokens = encoded(TextEncoder(static(50), 16, long_texts="pieces"), texts)
    assert tokens == [4000, 2] and embeddings[0] / embeddings[0].sum() == approx(np.array([3000, 999, 1, 0]) / 4000)


@settings(max_examples=100, deadline=None)
@given(st.text("ab 世\n", min_size=1, max_size=200), st.integers(3, 30))
def test_pieces_fit_and_make_up_the_text(text, room):
    def count(texts):
        return [len("".join(text.split()).encode()) for text in texts]

    pieces, sizes = zip(*split_text(text, count([text])[0], room, count), strict=True)
    assert "".join(pieces) == text and all(pieces) and list(sizes) == count(pieces) and max(sizes) <= room


@pytest.mark.parametrize("direction", ["right", "left"])
def test_a_static_model_cuts_where_its_tokenizer_does(direction):
    network, texts = static(50, direction), ["a " * 3000 + "b " * 3000, "c"]
    encoder = TextEncoder(network, 4)
    assert encoded(encoder, texts) == (approx(network.encode(texts)), [6000, 1]) and encoder.room == 50
    assert encoder.settings()[1][-2:] == [np.inf, False]  # As stored folders know it.


def test_float16_weights_run_in_float32_on_a_cpu_and_keep_their_key(bert):
    half = copy.deepcopy(bert).half()
    key, exact = job_of(half), copy.deepcopy(half).float().encode(["a b c"])
    assert encoded(TextEncoder(half, 4), ["a b c"])[0] == approx(exact, abs=1e-6) and job_of(half) == key


def test_each_option_changes_the_key_and_a_half_type_is_measured(bert):
    encoders = [
        TextEncoder(bert, 4),
        TextEncoder(bert, 4, prompt="q "),
        TextEncoder(bert, 4, long_texts="pieces"),
        TextEncoder(bert, 4, precision="bfloat16"),
    ]
    assert len({repr(encoder.settings()) for encoder in encoders}) == 4 and len(encoders[0].settings()) == 3
    rows, exact = encoded(encoders[3], ["a b c"])[0], bert.encode(["a b c"])
    assert 0 < encoders[3].precision.moved == approx(np.linalg.norm(rows - exact) / np.linalg.norm(exact), rel=0.01)
    with pytest.raises(gs.InputError, match="long_texts"):
        TextEncoder(bert, 4, long_texts="whole")


def test_a_cache_knows_where_a_static_model_cuts(tmp_path):
    for cut, direction, shares in (
        (1, "right", [1, 0, 0, 0]),
        (2, "right", [0.5, 0.5, 0, 0]),
        (1, "left", [0, 0, 1, 0]),
    ):
        assert gs.embed(["a b c"], static(cut, direction), cache=tmp_path).embeddings.tolist() == [shares]
