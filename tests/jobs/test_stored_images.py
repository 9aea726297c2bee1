"""Images as folders, manifests, Parquet and tars: the same picks, and exports that their libraries read."""

import csv
import json
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stored_images import (
    CLASSES,
    members_of,
    network,
    picked_ids,
    picks,
    picture,
    samples,
    write_files,
    write_folder,
    write_manifest,
    write_parquet,
    write_tar,
    write_tars,
)

import gist_select as gs
from gist_select.data.images import _tar
from gist_select.engines._engine import Engine

IMAGES = samples()


def test_every_way_of_storing_gives_the_same_picks(on_images, workdir):
    write_folder("folder", IMAGES)
    write_manifest("listed", IMAGES)
    write_parquet("parquet", IMAGES)
    write_tars("tars", IMAGES)
    write_tars("zipped", IMAGES, 2, "tar.gz")
    locations = ["folder", "listed/train.csv", "parquet", "tars", "zipped", "tars/train-{0000..0002}.tar"]
    locations += [
        "parquet/*.parquet",
        "[zipped/train-0000.tar.gz,zipped/train-0001.tar.gz]",
        f"file://{workdir}/folder",
    ]
    found, selecting = [], ["selector=gist", "k=8", "model.batch_size=5"]
    for number, location in enumerate(locations):
        assert on_images(f"data.images={location}", *selecting, f"cache=cache{number}") is None
        assert on_images.seen == [5, 5, 5, 5, 4], location
        assert [Path(name).stem for name in picked_ids()] == [f"{row:03}" for row in picks()]
        labels = [row["label"] for row in csv.DictReader(Path("run/selection.csv").read_text().splitlines())]
        assert labels in ([CLASSES[row // 12] for row in picks()], [str(row // 12) for row in picks()])
        found.append(picks())
    assert found == [found[0]] * len(locations)


def test_python_takes_the_same_locations(workdir):
    write_folder("folder", IMAGES)
    write_parquet("parquet", IMAGES)
    write_tars("tars", IMAGES)
    plain = gs.embed("folder", network(), image_size=8)
    for location, out in (("parquet", None), ("tars", "out"), ("tars", "out"), (["tars/train-0000.tar"], None)):
        found = gs.embed(location, network(), out, image_size=8)
        assert found.embeddings == pytest.approx(plain.embeddings[: len(found.rows)], abs=1e-6)
        assert found.labels.tolist() == plain.labels[: len(found.rows)].tolist() and "007" in found.ids[7]
    assert gs.embed("parquet", network(), image_size=8).classes == CLASSES
    write_tars("tars", [*IMAGES[:-1], (*IMAGES[-1][:2], picture(99))])
    with pytest.raises(gs.InputError, match="023.png in tars/train-0002.tar has changed"):
        gs.embed("tars", network(), "out", image_size=8)


@pytest.mark.parametrize("ending", ["tar", "tar.gz"])
def test_an_export_of_tars_has_every_member_and_webdataset_reads_it(on_images, ending):
    webdataset = pytest.importorskip("webdataset")
    write_tars("tars", IMAGES, 3, ending)
    assert on_images("data.images=tars", "k=7", "export=small", "report=true") is None
    shards = sorted(map(str, Path("small").glob(f"*.{ending}")))
    read = webdataset.WebDataset(shards, shardshuffle=False)
    members = [{f"{one['__key__']}.{name}": one[name] for name in one if name[0] != "_"} for one in read]
    assert members == [members_of(IMAGES[row]) for row in sorted(picks())]
    assert on_images("data.images=small", "k=7", out="again") is None and not on_images.seen


def test_an_export_of_parquet_or_saved_arrow_is_read_by_datasets(on_images):
    datasets = pytest.importorskip("datasets")
    write_parquet("parquet", IMAGES)
    whole = datasets.Dataset.from_parquet("parquet/*.parquet", cache_dir="hub")
    whole.save_to_disk("saved", num_shards=2)
    for source, load in (
        ("parquet", lambda: datasets.Dataset.from_parquet("small/*.parquet", cache_dir="hub")),
        ("saved", lambda: datasets.load_from_disk("small")),
    ):
        assert on_images(f"data.images={source}", "k=7", "export=small") is None
        small = load()
        assert small.features == whole.features and small.features["label"].names == CLASSES
        stored = [(cell["bytes"], label) for cell, label in zip(*small.data.table.to_pydict().values(), strict=True)]
        assert stored == [(IMAGES[row][2], IMAGES[row][1]) for row in sorted(picks())]
    assert on_images("data.images=parquet", "k=7") is None
    assert gs.subset(whole.select(range(23, -1, -1)), gs.load_run("run")).indices == [23 - row for row in picks()]


def test_a_manifest_is_exported_with_its_columns_and_its_images(on_images):
    write_manifest("listed", IMAGES)
    lines = Path("listed/train.csv").read_text().splitlines()
    assert (
        on_images("data.images=listed/train.csv", "data.scores=quality", "selector=top_k", "k=4", "export=small")
        is None
    )
    assert sorted(picks()) == [4, 9, 14, 19]
    assert Path("small/train.csv").read_text().splitlines() == [lines[0], *(lines[row + 1] for row in sorted(picks()))]
    assert {path.read_bytes() for path in Path("small").rglob("*.png")} == {IMAGES[row][2] for row in picks()}
    Path("listed/train.csv").rename("moved.csv")
    assert "set data.root" in on_images("data.images=moved.csv", "k=4")
    assert on_images("data.images=moved.csv", "data.root=listed", "k=4", "export=few.csv") is None
    assert len(Path("few.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize(
    ("image", "annotation"),
    [
        ("images/{}.png", "labels/{}.txt"),
        ("JPEGImages/{}.png", "Annotations/{}.xml"),
        ("images/train/{}.png", "labels/train/{}.txt"),
        ("a/{}.png", "a/{}.png.json"),
        ("{}.png", "{}.txt"),
    ],
)
def test_an_image_takes_its_annotation_along(on_images, image, annotation, capsys):
    write_files("set", {image.format(n): picture(n) for n in range(8)} | {"classes.yaml": b""})
    write_files("set", {annotation.format(n): b"%d" % n for n in range(8)})
    assert on_images("data.images=set", "k=3", "export=small") is None
    exported = {path.relative_to("small").as_posix() for path in Path("small").rglob("[!.]*.*")}
    assert exported == {name.format(row) for row in picks() for name in (image, annotation)}
    assert "1 other files, such as classes.yaml" in capsys.readouterr().err


def test_a_root_of_splits_stands_for_its_training_split(on_images, capsys):
    write_folder("set/train", IMAGES)
    write_folder("set/val", IMAGES[::4])
    assert on_images("data.images=set", "k=6", "quota=equal") is None
    assert sorted(name[:9] for name in picked_ids()) == ["train/cat"] * 3 + ["train/dog"] * 3
    assert "those of train, and not of val" in capsys.readouterr().err
    assert "holds the splits train, val: name one" in on_images("data.images=set/train", "data.avoid=set")
    write_files("vehicles", {"train/0.png": picture(0), "bus/0.png": picture(1)})
    assert on_images("data.images=vehicles", "k=2") is None


@pytest.mark.parametrize("location", ["folder", "listed/train.csv", "parquet", "tars", "zipped"])
def test_mistakes_are_refused_before_the_model_runs(on_images, location):
    write_folder("folder", IMAGES)
    write_manifest("listed", IMAGES)
    write_parquet("parquet", IMAGES)
    write_tars("tars", IMAGES)
    write_tars("zipped", IMAGES, 2, "tar.gz")
    np.save("short.npy", np.arange(5.0))
    mistakes = {"data.scores=typo.npy": "typo.npy", "data.scores=short.npy": "has 5 rows", "data.avoid=no": "no"}
    mistakes |= {"k=25": "25", "export=small.txt": "export", "data.labels_key=colour": "colour"}
    for mistake, message in mistakes.items():
        assert message in on_images(f"data.images={location}", mistake, f"cache={len(mistake)}") and not on_images.seen


def test_compressed_shards_are_read_once_and_later_runs_read_none(on_images, monkeypatch):
    write_tars("tars", IMAGES, 3, "tar.gz")
    opened, decompressed = [], _tar.decompressed
    monkeypatch.setattr(_tar, "decompressed", lambda file: opened.append(file.name) or decompressed(file))
    for _ in range(2):
        assert on_images("data.images=tars", "k=0.25") is None
        assert opened == [f"train-{number:04}.tar.gz" for number in range(3)]


@pytest.mark.parametrize(
    ("cut", "member"), [(4 * 1024 + 700, "009.cls"), (4 * 1024, "009.png"), (4 * 1024 + 100, "009.png")]
)
def test_a_cut_tar_is_named_with_its_member(on_images, cut, member):
    write_tars("tars", IMAGES)
    shard = Path("tars/train-0001.tar")
    shard.write_bytes(shard.read_bytes()[:cut])
    error = on_images("data.images=tars", "data.skip_unreadable=true")
    assert "train-0001.tar is damaged" in error and member in error and not on_images.seen


def test_a_damaged_header_or_stream_is_no_end_of_a_tar(on_images):
    write_tars("tars", IMAGES)
    content = bytearray(Path("tars/train-0001.tar").read_bytes())
    content[3 * 1024 + 10] ^= 1
    Path("tars/train-0001.tar").write_bytes(content)
    assert "train-0001.tar is damaged in or after 008.json" in on_images("data.images=tars")
    write_tars("zipped", samples(side=64), 1, "tar.gz")
    Path("zipped/train-0000.tar.gz").write_bytes(Path("zipped/train-0000.tar.gz").read_bytes()[:100_000])
    error = on_images("data.images=zipped")
    assert "train-0000.tar.gz is a damaged" in error and ".png" in error


@pytest.mark.parametrize(
    ("write", "name"),
    [(write_tars, "009.png in {}/set/train-0001.tar"), (write_parquet, "cat/009.png in {}/set/train-00001")],
)
def test_a_damaged_image_is_named_with_its_shard_or_skipped(on_images, write, name):
    write("set", [*IMAGES[:9], (*IMAGES[9][:2], b"junk"), *IMAGES[10:]])
    assert name.format(Path.cwd()) in on_images("data.images=set")
    for scores in (np.arange(24.0), np.delete(np.arange(24.0), 9)):  # With the damaged image, or without.
        np.save("scores.npy", scores)
        arguments = ["data.skip_unreadable=true", "data.scores=scores.npy", "selector=top_k", "k=15", "export=small"]
        assert on_images("data.images=set", *arguments) is None
        assert picks() == [*range(23, 9, -1), 8] and "008" in picked_ids()[-1]


def test_the_layouts_of_tars(on_images):
    write_tar("classes.tar", {f"./{name}": content for name, _, content in IMAGES} | {"./._0.png": b""})
    assert on_images("data.images=classes.tar", "k=4", "quota=equal") is None
    assert sorted(name[:4] for name in picked_ids()) == ["cat/", "cat/", "dog/", "dog/"]
    write_tar("pairs.tar", {f"{n}.{side}.png": picture(n + len(side)) for n in range(4) for side in ("left", "right")})
    assert "data.images_key (they end in left.png, right.png)" in on_images("data.images=pairs.tar")
    assert on_images("data.images=pairs.tar", "data.images_key=right.png", "k=2", "export=small") is None
    with tarfile.open("small/shard-000000.tar") as small:
        assert small.getnames() == [f"{n}.{side}.png" for n in sorted(picks()) for side in ("left", "right")]
    Path("again").mkdir()
    for number in range(2):
        write_tar(f"again/{number}.tar", {f"{n}.png": picture(4 * number + n) for n in range(4)})
    assert on_images("data.images=again", "k=8") is None and "1.tar/3" in picked_ids()
    write_tar("apart.tar", {"a.png": picture(0), "b.png": picture(1), "a.cls": b"1"})
    assert "members of sample a lie apart" in on_images("data.images=apart.tar")


def test_a_table_of_two_image_columns_asks_for_one(on_images):
    pq.write_table(
        pa.table({side: [picture(n + len(side)) for n in range(4)] for side in ("left", "right")}), "a.parquet"
    )
    assert "name one with data.images_key" in on_images("data.images=a.parquet")
    assert on_images("data.images=a.parquet", "data.images_key=right", "k=2", "export=b.parquet") is None
    assert pq.read_table("b.parquet").equals(pq.read_table("a.parquet").take(sorted(picks())))


def test_the_embed_job_writes_what_later_jobs_and_other_programs_take(on_images, cli):
    write_parquet("set", IMAGES)
    assert on_images("data.images=set", "k=8", "selector=auto") is None
    assert on_images("job=embed", "data.images=set", "export=vectors.parquet", out="embedded") is None
    embeddings, ids = gs.read_embeddings("embedded")
    assert ids == [name for name, _, _ in IMAGES] and pq.read_table("vectors.parquet")["label"][23].as_py() == "dog"
    assert embeddings == pytest.approx(gs.embed("set", network(), image_size=8).embeddings, abs=1e-6)
    assert cli("data.embeddings=embedded", "k=8", "out=alone") is None and picks("alone") == picks()
    write_folder("folder", IMAGES[::-1])
    on_images.seen.clear()
    assert cli("data.embeddings=vectors.parquet", "data.images=folder", "k=8", "export=small", "out=both") is None
    assert picks("both") == picks() and not on_images.seen
    assert {path.read_bytes() for path in Path("small").rglob("*.png")} == {IMAGES[row][2] for row in picks()}
    assert json.loads(Path("embedded/run.json").read_text())["figures"]["embedded"] == 24


class Elsewhere(Engine):
    """Its worker gets copies of all that it is sent, as on a cluster. `before` runs ahead of each job."""

    def __init__(self, before=lambda: None):
        self.before, self.jobs = before, 0

    def _stream(self, function, jobs, device, shared=()):
        shared = pickle.loads(pickle.dumps(shared))
        for job in map(pickle.dumps, jobs):
            self.jobs += 1
            self.before()
            yield from map(pickle.loads, map(pickle.dumps, function(device, *shared, *pickle.loads(job))))


def test_each_worker_reads_whole_shards_and_must_see_the_same(workdir):
    write_folder("folder", IMAGES)
    write_parquet("parquet", IMAGES)
    write_tars("tars", IMAGES, 3, "tar.gz")
    expected = gs.embed("folder", network(), image_size=8).embeddings
    for location in ("parquet", "tars"):
        found = gs.embed(location, network(), image_size=8, engine=(engine := Elsewhere()))
        assert engine.jobs == 3 and found.embeddings == pytest.approx(expected, abs=1e-6) and len(found.ids) == 24
    with pytest.raises(gs.FormatError, match="a worker sees other content .*train-0000"):
        gs.embed("tars", network(), image_size=8, engine=Elsewhere(lambda: write_tars("tars", IMAGES[1:], 3, "tar.gz")))


def test_sets_to_avoid_may_be_stored_in_any_way_or_be_embeddings(on_images):
    write_folder("folder", IMAGES)
    write_tars("tars", IMAGES[:2], 1)
    write_parquet("parquet", IMAGES[2:4], 1)
    vectors = gs.embed("folder", network(), image_size=8).embeddings[4:6]
    pq.write_table(pa.table({"embedding": vectors.tolist()}), "folder/vectors.parquet")
    avoiding = ["data.avoid=[tars,parquet,folder/vectors.parquet]", "data.avoid_within=0.001"]
    assert on_images("data.images=folder", *avoiding, "k=18") is None
    assert sorted(picks()) == list(range(6, 24)) and sum(on_images.seen) == 24
