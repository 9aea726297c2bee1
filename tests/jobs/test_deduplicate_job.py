import csv
import json
from pathlib import Path

import fsspec
import numpy as np
import pytest

import gist_select as gs

RNG = np.random.default_rng(0)
WORDS = ["".join(letters) for letters in RNG.choice(list("abcdefghijklmnop"), (2000, 6))]
TEXTS = [" ".join(row) for row in RNG.choice(WORDS, (80, 12))]
BY_WORDS = ("job=deduplicate", "job.compare=words", "data.texts=train.jsonl", "out=run")


def write(name, records):
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))


def read(name):
    with open(name, newline="") as stream:
        return list(csv.DictReader(stream))


def test_words_alone_name_each_copy_leak_and_conflict(cli):
    rows = [{"id": f"r{row}", "question": TEXTS[row], "answer": TEXTS[row + 30], "label": "a"} for row in range(20)]
    rows[0] |= {"question": "", "answer": ""}
    rows.append(rows[5] | {"id": "again", "question": TEXTS[5].upper(), "label": "b"})
    write("train.jsonl", rows)
    write("dev.jsonl", [{"question": ""}, {"question": TEXTS[3]}, {"question": TEXTS[70]}])
    write("test.jsonl", [{"question": TEXTS[71], "answer": "1"}, {"question": TEXTS[8], "answer": "2"}])
    settings = ["data.against=[dev.jsonl,test.jsonl]", "data.skip_unreadable=true", "export=clean.jsonl", "report=true"]
    assert cli(*BY_WORDS, *settings) is None
    found = gs.load_run("run")
    assert (found.dropped.tolist(), found.originals.tolist(), found.conflicts.tolist()) == ([3, 8, 20], [1, 4, 5], [20])
    sets = [(one.name, one.start, one.size, one.leaked, one.copies) for one in found.test_sets]
    assert sets == [("dev.jsonl", 0, 3, (1,), (3,)), ("test.jsonl", 3, 2, (1,), (8,))]
    names = ("id", "evidence", "test_set", "original_index", "original_id", "original_label", "label_conflict")
    assert [[row[name] for name in names] for row in read("run/duplicates.csv")] == [
        ["r3", "contained", "dev.jsonl", "1", "", "", "0"],
        ["r8", "contained", "test.jsonl", "1", "", "", "0"],
        ["again", "equal", "", "5", "r5", "a", "1"],
    ]
    first = read("run/leaks.csv")[0]
    assert (first["test_text"], first["id"], first["text"]) == (TEXTS[3], "r3", f"{TEXTS[3]}\n\n{TEXTS[33]}")
    assert len(Path("clean.jsonl").read_text().splitlines()) == 17
    page = Path("run/report.html").read_text()
    assert "Leaked from test.jsonl" in page and "r8, row 1 of test.jsonl" in page and "b against a" in page


def chat(*blocks):
    return [
        {"role": "user", "content": [*blocks, {"type": "text", "text": "A dog?"}]},
        {"role": "bot", "content": "No"},
    ]


@pytest.mark.parametrize(
    "record",
    [
        lambda row: {"messages": chat(), "image": f"{row % 3}.jpg"},
        lambda row: {"messages": chat({"type": "image_url", "image_url": {"url": f"{row % 3}.png"}})},
        lambda row: {"text": "Which is right?", "choices": [TEXTS[row % 3], "none"]},
    ],
)
def test_rows_that_differ_in_a_picture_or_another_text_are_kept(cli, record):
    write("train.jsonl", [{"id": row, "stamp": f"t{row}", **record(row)} for row in range(6)])
    assert cli(*BY_WORDS) is None
    assert gs.load_run("run").keep.tolist() == [0, 1, 2]
    assert json.loads(Path("run/run.json").read_text())["figures"]["not_compared"] == "id, stamp"
    for match, kept in (("[]", 1), ("stamp", 6)):
        assert cli(*BY_WORDS, f"job.match={match}", "overwrite=true") is None
        assert len(gs.load_run("run")) == kept


def test_own_embeddings_meet_their_texts_by_id(cli):
    texts, points = [*TEXTS[:30], TEXTS[0].title(), TEXTS[40]], RNG.standard_normal((32, 16))
    points[31] = points[1]
    write("train.jsonl", [{"id": f"r{row}", "text": text} for row, text in enumerate(texts)][::-1])
    np.savez("emb.npz", embeddings=points, ids=[f"r{row}" for row in range(32)])
    own = ["job=deduplicate", "data.texts=train.jsonl", "data.embeddings=emb.npz", "out=run", "overwrite=true"]
    for settings, dropped in (([], ["r30"]), (["job.similarity=0.99"], ["r31"])):
        assert cli(*own, *settings) is None
        assert [row["id"] for row in read("run/duplicates.csv")] == dropped


def test_a_model_that_reads_only_the_start_drops_no_document_and_misses_no_leak(cli):
    write("train.jsonl", [{"text": "notice " * 260 + " ".join(TEXTS[row : row + 3])} for row in (0, 3, 6, 9, 9)])
    write("test.jsonl", [{"text": TEXTS[4]}])
    assert cli("job=deduplicate", "data.texts=train.jsonl", "data.against=test.jsonl", "out=run") is None
    assert gs.load_run("run").keep.tolist() == [0, 2, 3]
    assert cli("data.texts=train.jsonl", "data.avoid=test.jsonl", "k=2", "selector=random", "out=picks") is None
    assert gs.load_run("picks").avoided == (1,)


def test_a_run_of_an_earlier_release_loads_also_from_a_url(cli):
    np.save("emb.npy", [[0.0], [0], [0.1], [5]])
    assert cli("job=deduplicate", "data.embeddings=emb.npy", "job.threshold=1", "out=run") is None
    wanted, record = gs.load_run("run"), json.loads(Path("run/run.json").read_text())
    later = ("evidence", "overlaps", "conflicts", "ratio", "leak_ratio", "test_sets")
    record["result"] = {name: value for name, value in record["result"].items() if name not in later}
    Path("run/run.json").write_text(json.dumps(record))
    np.savez("run/duplicates.npz", **{k: v for k, v in np.load("run/duplicates.npz").items() if k not in later})
    assert gs.load_run("run") == wanted and wanted.evidence.tolist() == ["equal", "near"]
    fsspec.filesystem("memory").put("run", "/earlier-run", recursive=True)
    assert gs.load_run("memory://earlier-run") == wanted


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("job.similarity=0.9", "about embeddings"),
        ("job.match=colour", "'colour', which is no column"),
        ("model.name=other", "where job.compare is not words"),
        ("data.against=emb.npy", "as texts"),
    ],
)
def test_settings_that_do_not_fit_words_are_refused(cli, setting, message):
    write("train.jsonl", [{"text": text} for text in TEXTS])
    np.save("emb.npy", np.eye(3))
    assert message in cli(*BY_WORDS, setting)
