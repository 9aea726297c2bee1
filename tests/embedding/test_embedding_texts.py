"""Texts through `embed`, against sentence-transformers' own `encode`."""

import copy
import json
import logging

import numpy as np
import pytest
import torch
from PIL import Image
from pytest import approx

import gist_select as gs
from gist_select.embedding import _cache, _precision
from gist_select.embedding.texts import _text_models
from gist_select.engines._engine import Engine

WORDS = ["the", "card", "bank", "money", "transfer", "failed", "why", "is", "my", "new", "account", "late", "fee"]
LONG = "a long story about nothing, told twice. " * 27_000


def sentences(count, seed=0):
    rng = np.random.default_rng(seed)
    return [f"{row} " + " ".join(rng.choice(WORDS, rng.integers(1, 12))) for row in range(count)]


@pytest.fixture(scope="module")
def model():
    return _text_models.load_text_model(None)


@pytest.fixture(scope="module")
def small(model):
    """The same tokenizer and pooling on a tiny transformer, which is quick to copy and to digest."""
    small, bert = copy.deepcopy(model), model[0].auto_model
    config = type(bert.config)(hidden_size=12, num_hidden_layers=1, intermediate_size=8)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        tiny = type(bert)(config).eval()
    for name, part in tiny.named_children():
        setattr(small[0].auto_model, name, part)
    return small


@pytest.fixture
def batches(monkeypatch):
    """What the model was given."""
    seen, read = [], _text_models.TextEncoder._read
    monkeypatch.setattr(
        _text_models.TextEncoder, "_read", lambda self, texts, device: seen.append(texts) or read(self, texts, device)
    )
    return seen


def test_odd_texts_get_the_models_own_embeddings_and_counts(model, batches, caplog):
    edge = "word " * 254
    texts = [
        "Hello",
        LONG,
        "Привет, 世界! مرحبا café 😀 and more words",
        edge,
        edge + "more",
        "x" * 10**6,
        "a\0b\r\n",
        "7",
    ]
    texts += ["สวัสดีครับ", "\u200b", "photo.jpg", "世" * 9000]
    with pytest.warns(UserWarning, match="3 of 12 texts the model does not know.* The first is in row 5") as caught:
        embedded = gs.embed(texts, model)
    assert len(caught) == 1
    assert len(LONG) > 10**6 and max(len(text) for batch in batches for text in batch if text[0] != "x") < 5000
    assert embedded.embeddings == approx(model.encode([text[:20_000] for text in texts], batch_size=1), abs=1e-5)
    counts = [max(1, len(model.tokenizer.tokenize(text))) for text in texts]
    assert np.delete(embedded.tokens, 5).tolist() == counts[:5] + counts[6:]
    assert embedded.cut_short.tolist() == [1, 4, 11]
    assert "3 of 12 texts were cut short, as the model reads 254 tokens. The first is in row 1" in caplog.text
    assert embedded.logits is embedded.margins is embedded.paths is None and set(embedded.labels) == {-1}


def test_texts_that_differ_only_beyond_the_cut_are_named(small, monkeypatch):
    monkeypatch.setattr(small, "max_seq_length", 6)
    texts = ["", "a b c d e", "a b c d e", "a b c x e", "a b c d f"]
    with pytest.warns(UserWarning, match="1 of 4 texts differ .* beyond the 4 tokens .* row 4, like row 1"):
        gs.embed(texts, small, skip_unreadable=True)


def test_a_name_a_folder_and_an_object_share_one_folder_of_results(model, batches, tmp_path, capfd):
    texts, state = sentences(5), torch.get_rng_state()
    model.save(str(tmp_path / "saved"), create_model_card=False)
    capfd.readouterr()
    first = gs.embed(texts, out=tmp_path / "out")
    for same in (model, tmp_path / "saved", "all-MiniLM-L6-v2"):
        assert np.array_equal(gs.embed(texts, same, tmp_path / "out").embeddings, first.embeddings)
    assert len(batches) == 1 and capfd.readouterr() == ("", "") and torch.equal(state, torch.get_rng_state())

    modules = json.loads((tmp_path / "saved/modules.json").read_text())
    modules[1]["type"] = "own.Pooling"
    (tmp_path / "saved/modules.json").write_text(json.dumps(modules))
    (tmp_path / "saved/own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(gs.InputError, match="needs its own code"):
        gs.embed(texts, tmp_path / "saved")
    assert not (tmp_path / "ran").exists()


def test_a_folder_serves_the_same_texts_and_model_only(small, batches, tmp_path, monkeypatch):
    texts = [*sentences(6), LONG[:3000]]
    gs.embed(texts, small, tmp_path)
    batches.clear()
    again = gs.embed({"text": texts, "label": list("babacab")}, small, tmp_path)
    assert not batches and again.cut_short.tolist() == [6]
    assert (again.labels.tolist(), again.classes) == ([1, 0, 1, 0, 2, 0, 1], ["a", "b", "c"])
    assert (again.columns, again.label_column) == (["text"], "label")
    with pytest.raises(gs.InputError, match="row 4 has changed"):
        gs.embed([*texts[:4], "other", *texts[5:]], small, tmp_path)
    changes = [(small, "max_seq_length", 9), (small[1], "pooling_mode", "cls"), (small, "truncate_dim", 8)]
    for owner, name, value in changes:
        with monkeypatch.context() as patch, pytest.raises(gs.InputError, match="another model"):
            patch.setattr(owner, name, value)
            gs.embed(texts, small, tmp_path)


class Eager(Engine):
    """Like a cluster, it takes later jobs before it answers the first."""

    def _stream(self, function, jobs, device, shared=()):
        return super()._stream(function, list(jobs), device, shared)


@pytest.mark.parametrize("engine", [None, Eager()])
def test_an_interrupted_run_resumes_and_copies_are_embedded_once(engine, small, batches, tmp_path, monkeypatch):
    distinct, append = sentences(40), _cache.VectorCache.add
    texts = [*distinct[:30], "", *[distinct[3]] * 34, *[None] * 33, *distinct[25:], distinct[39]]

    def interrupted(cache, *batch):
        append(cache, *batch)
        if len(batches) == 30:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_cache.VectorCache, "add", interrupted)
        gs.embed(texts, small, tmp_path, batch_size=1, skip_unreadable=True)
    assert len(batches) == 30
    embedded = gs.embed(texts, small, tmp_path, batch_size=1, skip_unreadable=True, engine=engine)
    assert sorted(text for (text,) in batches) == sorted(distinct)
    kept = [texts[row] for row in embedded.rows]
    assert embedded.skipped.tolist() == [row for row, text in enumerate(texts) if not text]
    assert (
        embedded.embeddings == approx(small.encode(kept), abs=1e-5)
        and len(np.unique(embedded.embeddings, axis=0)) == 40
    )
    assert embedded.tokens.tolist() == [len(small.tokenizer.tokenize(text)) for text in kept]


def test_texts_of_similar_length_share_a_batch(small, batches):
    texts = [f"{row} " + "word " * (60 if row % 4 == 0 else 2) for row in range(16)]
    gs.embed(texts, small)
    assert [{len(text) > 100 for text in batch} for batch in batches] == [{True}, {False}]


@pytest.mark.parametrize(
    ("text", "problem"),
    [("", "is empty"), (" \n", "is empty"), (None, "is empty"), (np.nan, "is empty"), ("a\ud800", "not valid Unicode")],
)
def test_a_row_without_a_text_is_named_before_the_model_loads(text, problem, tmp_path):
    with pytest.raises(gs.FormatError, match=f"row 2: .*{problem}.*skip_unreadable"):
        gs.embed(["a", "b", text], tmp_path / "no-model", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_model_says_whether_strings_are_paths_or_texts(model, tmp_path):
    paths = [str(tmp_path / f"{name}.png") for name in ("red", "blue")]
    for path, colour in zip(paths, ("red", "blue"), strict=True):
        Image.new("RGB", (8, 8), colour).save(path)
    assert gs.embed(images=paths, model=torch.nn.Flatten(), image_size=8).paths == paths
    assert gs.embed({"file": paths}, model, column="file").embeddings.shape == (2, 384)
    for images in (paths, tmp_path, torch.zeros(2, 3, 8, 8)):
        with pytest.raises(gs.InputError, match="looks like images"):
            gs.embed(images)
    mistakes = [
        (paths, "resnet-18", {}, "is unknown"),
        (["a b"], "resnet5", {}, "is unknown"),
        (["How are you?"], torch.nn.Flatten(), {}, "If these are texts"),
        (["a"], model, {"layer": "0"}, "layer is for images"),
        (["a"], model, {"encoding": "gbk"}, "encoding is for files"),
        (paths, "resnet18", {"column": "a"}, "column is for texts"),
        (["a"], "resnet50", {"prompt": "a"}, "prompt is for texts"),
        (["a"], "./absent", {}, "is no folder"),
        (["a"], str(tmp_path), {}, "could not be loaded"),
        ("How are you?", model, {}, "put it in a list"),
    ]
    for data, used, options, message in mistakes:
        with pytest.raises(gs.InputError, match=message):
            gs.embed(data, used, **options)


def test_a_prompt_a_left_cut_and_static_embeddings_are_counted_as_the_model_does(model, monkeypatch):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding
    from tokenizers import Tokenizer

    texts = ["one two three four", "one two three four five", " ".join(sentences(400))]
    table = StaticEmbedding(Tokenizer.from_str(model.tokenizer.backend_tokenizer.to_str()), embedding_dim=4)
    table.tokenizer.no_truncation()
    static = SentenceTransformer(modules=[table], device="cpu")
    embedded = gs.embed(texts, static)
    assert embedded.embeddings == approx(static.encode(texts), abs=1e-5) and not len(embedded.cut_short)
    for name, value in {"prompts": {"query": "query: "}, "default_prompt_name": "query", "max_seq_length": 8}.items():
        monkeypatch.setattr(model, name, value)
    monkeypatch.setattr(model.tokenizer, "truncation_side", "left")
    embedded = gs.embed(texts, model)
    assert embedded.embeddings == approx(model.encode(texts), abs=1e-5) and embedded.cut_short.tolist() == [1, 2]


def test_half_precision_keeps_the_embeddings(model, monkeypatch, caplog):
    monkeypatch.setattr(_precision, "HALF_DEVICES", ("cpu",))
    with caplog.at_level(logging.INFO, "gist_select"):
        embedded = gs.embed(sentences(3), model, batch_size=1)
    assert 0 < np.abs(embedded.embeddings - model.encode(sentences(3))).max() < 2e-3 and "float16" not in caplog.text
