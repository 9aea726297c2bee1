"""Texts and images in; copies and leaks left out; records and images out."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch
import torchvision
from PIL import Image

import gist_select as gs
from gist_select.jobs import _selection
from gist_select.jobs.pool import _embedding
from gist_select.jobs.runs import _export

POINTS = np.random.default_rng(0).normal(size=(30, 16))
ROWS = [
    {"id": f"{row:03}", "text": f"<b>w{row}</b>\n", "label": "ab"[row % 2], "price": f"{row % 3 + 1}.10"}
    for row in range(30)
]
IMAGES = ["data.images=photos", "model.weights=net.pt", "model.image_size=32", "model.workers=0"]


def write(path, rows):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def picks(folder="run"):
    return sorted(np.load(f"{folder}/indices.npy").tolist())


def figures():
    return json.loads(Path("run/run.json").read_text())["figures"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A text model in which the word w7 is POINTS[7], and a network for images."""
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding
    from tokenizers import Tokenizer, pre_tokenizers
    from tokenizers.models import WordLevel

    folder = tmp_path_factory.mktemp("models")
    tokenizer = Tokenizer(WordLevel({**{f"w{row}": row for row in range(30)}, "?": 30}, "?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    weights = np.vstack([POINTS, np.zeros(16)]).astype(np.float32)
    model = SentenceTransformer(modules=[StaticEmbedding(tokenizer, weights)], device="cpu")
    model.save(str(folder / "words"), create_model_card=False)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        torch.save(torchvision.models.resnet18(num_classes=2).state_dict(), folder / "net.pt")
    return folder


@pytest.fixture
def texts(workdir, saved):
    write("train.csv", ROWS)
    return ["data.texts=train.csv", f"model.name={saved / 'words'}", "out=run"]


@pytest.fixture
def own(workdir):
    write("train.csv", ROWS)
    np.save("emb.npy", POINTS)
    return ["data.embeddings=emb.npy", "selector=max_min", "k=5", "out=run"]


@pytest.fixture
def photos(workdir, saved):
    for row in range(8):
        path = Path("photos", ["cat", "dog/young"][row % 2], f"{row}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.random.default_rng(row).integers(0, 255, (4, 4, 3), np.uint8)).save(path)
    os.symlink(saved / "net.pt", "net.pt")


def test_texts_are_selected_shown_and_exported(cli, texts, capsys):
    assert cli(*texts, "k=6", "quota=equal", "export=new/small.csv", "report=true") is None
    assert read("new/small.csv") == [ROWS[row] for row in picks()]
    assert sorted(row["label"] for row in read("run/selection.csv")) == list("aaabbb")
    assert figures()["texts_cut_short"] == 0 and "Exported 6 records" in capsys.readouterr().out
    page = Path("run/report.html").read_text()
    assert f"&lt;b&gt;w{picks()[0]}&lt;/b&gt;" in page and "<b>" not in page


def test_skipped_texts_leave_every_other_file_in_line(cli, texts):
    rows = [{**row, "text": "" if place in (0, 9) else row["text"]} for place, row in enumerate(ROWS)]
    write("train.csv", rows)
    write("scores.csv", [{"id": row["id"], "score": int(row["id"]) % 11} for row in ROWS[::-1]])
    Path("have.txt").write_text("index\n10\n")
    arguments = [*texts, "data.scores=scores.csv", "data.preselected=have.txt", "selector=top_k", "k=2"]
    assert "line 2" in cli(*arguments)
    assert cli(*arguments, "data.skip_unreadable=true", "export=small.csv") is None
    assert picks() == [20, 21] and read("small.csv") == rows[20:22] and figures()["texts_skipped"] == 2


@pytest.mark.parametrize("key", ["avoid", "test_texts"])
def test_no_pick_copies_a_test_text(cli, texts, key):
    Path("test.txt").write_text("".join(ROWS[row]["text"] for row in (3, 4, 20)))
    assert cli(*texts, f"data.{key}=test.txt", "k=27", "selector=random") is None
    assert picks() == [row for row in range(30) if row not in (3, 4, 20)]
    assert gs.load_run("run").avoided == (3, 4, 20)
    assert [row["id"] for row in read("run/avoided.csv")] == ["003", "004", "020"]


def test_a_target_of_texts_draws_the_picks(cli, texts):
    Path("wanted.jsonl").write_text("".join(json.dumps({"text": ROWS[row]["text"]}) + "\n" for row in (5, 17)))
    assert cli(*texts, "data.target=wanted.jsonl", "data.labels_key=none", "selector=max_min", "k=4") is None
    pool = POINTS / 7  # The mean of seven tokens.
    served, plain = (gs.select(pool, 4, method="max_min", target=target) for target in (pool[[5, 17]], None))
    assert picks() == sorted(served.indices) != sorted(plain.indices)


@pytest.mark.parametrize(
    "costs", ["price report=true", "train.csv", "costs.npy", "tokens", "tokens data.texts=named.csv"]
)
def test_costs_come_from_a_column_a_file_or_the_tokens(cli, texts, costs):
    prices = np.array([float(row["price"]) for row in ROWS])
    np.save("costs.npy", prices)
    write("named.csv", [{"text": row["text"], "tokens": row["price"]} for row in ROWS])
    assert cli(*texts, *f"data.costs={costs}".split(), "k=40") is None
    spent = 7 * len(picks()) if costs == "tokens" else prices[picks()].sum()
    assert 33 < gs.load_run("run").cost == pytest.approx(spent) and spent <= 40


def test_deduplicate_names_each_copy_and_leak(cli, texts):
    rows = [{**ROWS[0], "id": "none", "text": ""}, *ROWS, {**ROWS[7], "id": "again", "price": "9"}]
    write("train.csv", rows)
    write("test.csv", [{"text": ""}, {"text": ROWS[2]["text"]}])
    arguments = ["job=deduplicate", "data.against=test.csv", "data.scores=price", "data.skip_unreadable=true"]
    assert cli(*texts, *arguments, "export=clean.csv", "report=true") is None
    found = gs.load_run("run")
    assert [found.dropped.tolist(), found.originals.tolist(), found.leaked.tolist()] == [[3, 8], [1, 31], [True, False]]
    assert read("clean.csv") == [row for row in rows if row["id"] not in ("none", "002", "007")]
    assert [(row["id"], row["original_id"]) for row in read("run/duplicates.csv")] == [("002", ""), ("007", "again")]
    page = Path("run/report.html").read_text()
    assert page.count("&lt;b&gt;w7&lt;/b&gt;") >= 2 and "row 1 of the other set" in page and "Not dropped" in page


def test_texts_that_only_start_alike_are_not_dropped_in_silence(cli, workdir):
    write("long.csv", [{"text": "word " * 300 + end} for end in ("one", "one", "another")])
    assert cli("job=deduplicate", "job.threshold=0.01", "data.texts=long.csv", "out=run") is None
    assert [(row["index"], row["unread"]) for row in read("run/duplicates.csv")] == [("1", "0"), ("2", "1")]
    assert (figures()["texts_cut_short"], figures()["dropped_unread"]) == (3, 1)


def test_a_stored_deduplication_loads_as_the_librarys(cli, workdir):
    points = np.vstack([POINTS, POINTS[:3] + 0.01])
    np.save("emb.npy", points)
    assert cli("job=deduplicate", "data.embeddings=emb.npy", "job.threshold=0.5", "out=run", "report=true") is None
    assert gs.load_run("run") == gs.deduplicate(points, 0.5, curve=True) and picks() == list(range(30))
    np.savez("run/duplicates.npz", **{**np.load("run/duplicates.npz"), "keep": np.arange(3)})
    with pytest.raises(gs.FormatError, match="not the one"):
        gs.load_run("run")


@pytest.mark.parametrize("key", ["records", "texts"])
def test_own_embeddings_are_joined_with_their_records_by_id(cli, own, key):
    np.savez("emb.npz", embeddings=POINTS[::-1], ids=[row["id"] for row in ROWS[::-1]])
    assert cli(*own, "data.embeddings=emb.npz", f"data.{key}=train.csv", "data.labels=label", "export=a.csv") is None
    assert read("a.csv") == [ROWS[row] for row in sorted(29 - row for row in picks())]
    assert all(row["label"] == "ab"[int(row["id"]) % 2] for row in read("run/selection.csv"))


def test_a_table_of_embeddings_exports_its_own_rows(cli, own):
    rows = [{**row, "embedding": point.tolist()} for row, point in zip(ROWS, POINTS, strict=True)]
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), "pool.parquet")
    assert cli(*own, "data.embeddings=pool.parquet", "export=a.parquet") is None
    assert pyarrow.parquet.read_table("a.parquet").to_pylist() == [rows[row] for row in picks()]
    write("pool.csv", [rows[0], dict.fromkeys(rows[0], ""), *rows[1:]])
    assert cli(*own, "data.embeddings=pool.csv", "export=a.csv", "overwrite=true") is None
    assert [row["id"] for row in read("a.csv")] == [ROWS[row]["id"] for row in picks()]


def test_each_job_of_a_sweep_has_its_own_export(cli, own):
    assert cli("-m", *own[:2], "out=run", "k=3,4", "data.records=train.csv", "export=v1.2.csv") is None
    for job in (0, 1):
        assert read(f"v1.2-{job}.csv") == [ROWS[row] for row in picks(f"run/{job}")]
    assert [_export.numbered(name, 3) for name in ("a.jsonl.gz", "v1.2")] == ["a-3.jsonl.gz", "v1.2-3"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("export=train.csv", "would overwrite"),
        ("export=soft.csv", "would overwrite"),
        ("export=hard.csv", "would overwrite"),
        ("export=here/train.csv", "would overwrite"),
        ("data.texts=soft.csv export=train.csv", "would overwrite"),
        ("data.avoid=old.csv export=old.csv", "would overwrite"),
        ("data.texts=shards export=train.csv", "would overwrite"),
        ("data.texts=shards export=shards/small.csv", "become a part"),
        ("data.texts=shards/*.csv export=here/shards/small.csv", "become a part"),
        ("export=run/selection.csv", "the run's own"),
        ("export=old.csv overwrite=false", "exists"),
        ("export=old.csv/small.csv", "cannot be written"),
        ("export=small.xlsx", "must end in"),
        ("export=small.tar", "must end in"),
        ("export=small.txt", "lose the columns"),
        ("export=small.csv k=31", "31"),
        ("data.texts_key=body", "body"),
        ("selector.partition=label", "partition must be"),
        ("data.target=old.csv data.target_key=body", "body"),
        ("model.name=resnet18 data.embeddings=emb.npy data.costs=tokens", "needs the run to embed"),
        ("data.avoid=missing.csv", "missing.csv"),
        ("data.texts=null model.name=resnet18 data.embeddings=emb.npy export=small.csv", "data.records"),
        ("model.name=resnet18 data.embeddings=emb.npy data.texts=old.csv export=small.csv", "has 3 rows"),
    ],
)
def test_a_mistake_is_refused_before_the_long_work(cli, texts, own, monkeypatch, arguments, message):
    write("old.csv", ROWS[:3])
    os.mkdir("shards")
    for source, link in (("train.csv", "soft.csv"), (".", "here"), ("../train.csv", "shards/0.csv")):
        os.symlink(source, link)
    os.link("train.csv", "hard.csv")
    monkeypatch.setattr(_embedding, "load_text_model", None)
    monkeypatch.setattr(_selection, "selected", None)
    assert message in cli(*texts, "overwrite=true", *arguments.split())
    assert read("train.csv") == ROWS and read("old.csv") == ROWS[:3] and not list(Path().glob("small*"))


def test_images_are_exported_with_their_classes_and_only_an_export_is_replaced(cli, photos, monkeypatch):
    def exported():
        return sorted(path.relative_to("small").as_posix() for path in Path("small").rglob("*.png"))

    def run(*arguments):
        return cli(*IMAGES, "selector=random", "out=run", "overwrite=true", "export=small", *arguments)

    for arguments in (["k=6"], ["k=4", "export_links=true"]):
        assert run(*arguments) is None
        names = sorted(json.loads(Path("run/ids.json").read_text()))
        assert exported() == names
        assert all(Path("small", name).read_bytes() == Path("photos", name).read_bytes() for name in names)
        assert Path("small", names[0]).is_symlink() == (len(names) == 4)
    assert "become a part" in run("export=photos/cat") and "would overwrite" in run("export=.")
    with monkeypatch.context() as full_disk:
        full_disk.setattr(shutil, "copyfile", lambda *_: open("/dev/full", "wb", 0).write(b"0"))  # noqa: SIM115
        assert "No space" in run("k=2")
    assert exported() == names and not list(Path().glob(".*partial")) and len(picks()) == 2
    Path("small/notes.txt").write_text("mine")
    assert "notes.txt" in run() and exported() == names


def test_copies_and_test_images_are_left_out_of_a_folder(cli, photos):
    os.mkdir("test")
    shutil.copy("photos/cat/2.png", "test")
    assert cli(*IMAGES, "data.test_images=test", "selector=random", "k=7", "out=run") is None
    assert gs.load_run("run").avoided == (1,)
    shutil.copy("photos/cat/0.png", "photos/cat/9.png")
    arguments = ["job=deduplicate", "job.threshold=0.001", "data.against=test", "export=clean", "report=true"]
    assert cli(*IMAGES, *arguments, "out=dedup") is None
    assert sorted(path.stem for path in Path("clean").rglob("*.png")) == list("0134567")
    assert Path("dedup/report.html").read_text().count("data:image/png") > 4
