"""Which texts a source holds, and in which rows."""

import json
import tracemalloc

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import gist_select as gs
from gist_select.data._texts import open_texts

TEXTS = ['She said "no", twice', "two\nlines of it", " naïve 世界 😀 ", "=1+1", "NA", "007"]
LABELS = ["b", "a", "b", None, "c d", "a"]
COLUMNS = {"id": [f"r{row}" for row in range(6)], "text": TEXTS, "category": LABELS}
CHAT = [
    {"role": "system", "content": "Be brief."},
    {"role": "user", "content": "It's 2+2?"},
    {"role": "assistant", "content": "4"},
]
SAID = "It's 2+2?\n\n4\n\nBe brief."


def everything(texts):
    return texts.take(range(len(texts)))


WRITERS = {
    "pandas.csv": lambda path: pd.DataFrame(COLUMNS).to_csv(path),
    "pandas.tsv.gz": lambda path: pd.DataFrame(COLUMNS).to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "pandas.json": lambda path: pd.DataFrame(COLUMNS).to_json(path),
    "pandas.parquet": lambda path: pd.DataFrame(COLUMNS).astype({"category": "category"}).to_parquet(path),
    "polars.jsonl": lambda path: pl.DataFrame(COLUMNS).write_ndjson(path),
    "polars.arrow": lambda path: pl.DataFrame(COLUMNS).write_ipc(path),
    "saved": lambda path: datasets.Dataset.from_dict(COLUMNS).save_to_disk(path, num_shards=2),
}
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
HELD = {
    "columns": lambda: COLUMNS,
    "records": lambda: RECORDS,
    "generator": lambda: iter(RECORDS),
    "pairs": lambda: list(zip(TEXTS, LABELS, strict=True)),
    "array": lambda: pd.DataFrame(COLUMNS)[["text", "category"]].to_numpy(),
    "structured": lambda: pd.DataFrame(COLUMNS).to_records(),
    "pandas": lambda: pd.DataFrame(COLUMNS, index=[5, 3, 1, 0, 2, 4]).convert_dtypes(),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "arrow": lambda: pa.table(COLUMNS),
    "datasets": lambda: datasets.Dataset.from_list(RECORDS[::-1]).select(range(5, -1, -1)).with_format("torch"),
    "subset": lambda: torch.utils.data.Subset(RECORDS[::-1], range(5, -1, -1)),
}


@pytest.mark.parametrize("name", [*WRITERS, *HELD])
def test_every_kind_of_table_gives_the_same_texts_and_labels(name, tmp_path):
    if name in WRITERS:
        WRITERS[name](tmp_path / name)
    texts = open_texts(HELD[name]() if name in HELD else tmp_path / name)
    assert (everything(texts), texts.labels) == (TEXTS, LABELS)
    assert (
        texts.take([4, 0, 4]) == [TEXTS[4], TEXTS[0], TEXTS[4]] and texts.fingerprint == open_texts(TEXTS).fingerprint
    )
    assert texts.description.startswith("the texts are column 'text', and the labels column")


def test_a_single_column_goes_by_position(tmp_path):
    series = pd.Series(TEXTS, index=range(5, -1, -1))
    column = datasets.Dataset.from_dict(COLUMNS)["text"]
    for source in (series, pl.Series(TEXTS), np.array(TEXTS), pa.array(TEXTS), column, [t.encode() for t in TEXTS]):
        assert everything(open_texts(source)) == TEXTS
    (tmp_path / "lines.txt").write_text("text, with a comma\n\n# no comment\n")
    texts = open_texts(tmp_path / "lines.txt")
    assert everything(open_texts([str(tmp_path / "lines.txt")])) == everything(texts)
    assert everything(texts) == ["text, with a comma", "", "# no comment"]
    assert texts.first_problem == f"row 1 ({tmp_path / 'lines.txt'}, line 2): the text is empty"


@pytest.mark.parametrize(
    "record",
    [
        {"messages": CHAT, "prompt": "It's 2+2?", "chosen": CHAT[1:], "text": "<s>It's 2+2? [/INST] 4"},
        {"id": "a", "conversations": [{"from": turn["role"], "value": turn["content"]} for turn in CHAT]},
        {"turns": [{"role": turn["role"], "content": [{"type": "text", "text": turn["content"]}]} for turn in CHAT]},
        {"conversation": [{"human": "It's 2+2?", "assistant": "4"}], "system": "Be brief."},
        {"messages": {"role": ["system", "user", "assistant"], "content": ["Be brief.", "It's 2+2?", "4"]}},
        {"output": "Be brief.", "input": "4", "instruction": "It's 2+2?", "text": "### Instruction: It's 2+2?"},
        {"system_prompt": "Be brief.", "instruction": "It's 2+2?", "input": "", "output": 4},
        {"prompt": CHAT[:2], "completion": CHAT[2:]},
    ],
)
def test_chats_read_alike_from_every_format(record, tmp_path):
    frame = pd.DataFrame([record] * 2)
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    frame.to_parquet(tmp_path / "a.parquet")
    sources = [[record] * 2, tmp_path / "a.jsonl", tmp_path / "a.parquet", pd.read_parquet(tmp_path / "a.parquet")]
    if not isinstance(record.get("messages"), dict):
        frame.to_csv(tmp_path / "a.csv")
        sources.append(tmp_path / "a.csv")
    for source in [*sources, datasets.Dataset.from_list([record] * 2)]:
        assert everything(open_texts(source)) == [SAID] * 2


def test_bare_chats_tool_calls_and_chats_that_numpy_printed():
    call = {"role": "assistant", "content": None, "tool_calls": [{"name": "add"}]}
    texts = open_texts([CHAT, json.dumps(CHAT), str(np.array(CHAT)), [call], '[{"role": broken', []])
    assert everything(texts) == [SAID, SAID, SAID, '[{"name": "add"}]', '[{"role": broken', ""]


@pytest.mark.parametrize(
    ("record", "columns"),
    [
        ({"url": "http://a", "lang": "en", "utterance": "where is my card", "stars": 3}, ["utterance"]),
        ({"title": "A title of words", "text": "hi"}, ["text"]),
        ({"id": "a", "句子": "我的卡在哪里", "label": "card"}, ["句子"]),
        ({"instruction": "Is it so?", "instances": [{"input": "", "output": "Yes"}]}, ["instruction", "instances"]),
        ({"prompt": "It's 2+2?", "turns": CHAT}, ["turns"]),
        ({"question": "Why is it so?", "target": "yes"}, ["question"]),
        ({"input": "Sum up", "target": "A summary that is clearly no class name"}, ["input", "target"]),
        (
            {"premise": "it rains all day", "hypothesis": "it is wet here"},
            "several candidates .*'premise', 'hypothesis'",
        ),
        ({"title": "标题", "正文": "很长的正文" * 20}, "several candidates"),
        ({"text": "A passage", "question": "Who?", "answer": "She"}, "several candidates"),
        ({"prompt": "Hi", "chosen": CHAT, "rejected": CHAT}, "several candidates"),
        ({"x": 1.5, "y": 2.5}, "no candidate for the texts: name one with column .*'x', 'y'"),
        ({"text": "a", "coarse_label": 0, "fine_label": 1}, "several candidates for the labels.*label_column"),
    ],
)
def test_the_column_is_evident_or_asked_for(record, columns):
    if isinstance(columns, list):
        assert open_texts([record]).columns == columns
    else:
        with pytest.raises(gs.FormatError, match=columns):
            open_texts([record])


def test_named_columns_are_joined_and_missing_ones_are_named(tmp_path):
    path = tmp_path / "a.jsonl"
    path.write_text('{"a": "one", "B": "two", "kind": 3}\n\n{"B": "three"}\n{"a": {"b": 1}}\n')
    texts = open_texts(path, column=["b", "a"], label_column="kind")
    assert (everything(texts), texts.labels) == (["two\n\none", "three", ""], ["3", None, None])
    assert texts.doubts == [f"Some texts are only part of an example. The first, row 1 ({path}, line 3), has no 'a'"]
    assert "row 2" in texts.first_problem and "line 4): it holds a value of type dict" in texts.first_problem
    assert open_texts(path, column="a").first_problem == f"row 1 ({path}, line 3): it has no 'a'"
    with pytest.raises(gs.FormatError, match="no column 'text' for column; it has 'a', 'B', 'kind'"):
        open_texts(path, column="text")
    path.write_text('{"a": "one", "B": "two"}\n{"B": "four"}\n')
    with pytest.raises(gs.FormatError, match="row 1 .*changed while"):
        everything(texts)


def test_labels_keep_their_numbers_and_their_declared_names(tmp_path, caplog):
    features = datasets.Features(text=datasets.Value("string"), label=datasets.ClassLabel(names=["z", "y", "x"]))
    dataset = datasets.Dataset.from_dict({"text": TEXTS[:3], "label": [2, -1, 0]}, features)
    dataset.to_parquet(tmp_path / "a.parquet")
    for texts in map(open_texts, (dataset, tmp_path / "a.parquet")):
        assert texts.labels == ["x", None, "z"] and texts.numbered_labels()[0].tolist() == [2, -1, 0]
    numbers, names = open_texts(pd.DataFrame({"text": TEXTS[:3], "label": [10, None, 2]})).numbered_labels()
    assert (numbers.tolist(), names) == ([10, -1, 2], None)
    texts = open_texts({"text": TEXTS[:3], "label": ["10", "NA", "2.0"]})
    assert texts.labels == ["10", None, "2"] and texts.numbered_labels()[0].tolist() == [10, -1, 2]
    for tags in ([{"start": 0}] * 2, [[0, 0, 1], [0, 2]]):
        assert open_texts({"text": TEXTS[:2], "label": tags}).labels is None
    assert caplog.text.count("'label' holds no labels of whole rows") == 2
    assert open_texts(COLUMNS, label_column="none").labels is None


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "holds no texts"),
        (["", None], "no text to embed. row 0"),
        ({"a", "b"}, "not set"),
        ({"train": ["a"], "test": ["b"]}, "choose one"),
        ({"text": ["a"], "label": [1, 2]}, "differ in their number of rows"),
        ([[101, 2023, 102], [101, 102]], "list of numbers"),
        ([0.5, 0.25], "all numbers"),
        ([("the first of two sentences", "the second of two sentences")], "several candidates"),
        ({"id": ["a", "b"], "intent": ["card", "card"]}, "no candidate for the texts"),
        ({"label": ["a", "b"]}, "no candidate for the texts"),
        ([b"\xff"], "row 0: its bytes are not UTF-8"),
    ],
)
def test_what_is_no_source_of_texts_is_refused(source, message):
    with pytest.raises(gs.InputError, match=message):
        open_texts(source)


def test_a_large_file_is_not_held(tmp_path):
    with (tmp_path / "a.jsonl").open("w") as file:
        file.writelines(json.dumps({"text": f"{row} " + "word " * 1000}) + "\n" for row in range(4000))
    tracemalloc.start()
    texts = open_texts(tmp_path / "a.jsonl")
    last, peak = texts.take([3999]), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last[0].startswith("3999 ") and peak < (tmp_path / "a.jsonl").stat().st_size / 3
