"""Images in the layouts that public data sets and download tools leave."""

import csv
import json
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stored_images import (
    CLASSES,
    network,
    picked_ids,
    picks,
    picture,
    samples,
    write_files,
    write_folder,
    write_parquet,
    write_tar,
    write_tars,
)

import gist_select as gs
from gist_select.data.images import _tar
from gist_select.data.images._open import open_images

IMAGES = samples(8)
NAMES = [name for name, _, _ in IMAGES]
LABELS = [CLASSES[label] for _, label, _ in IMAGES]


def contents(images):
    return [images.content(row) for row in range(len(images))]


def write_table(name, **columns):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


@pytest.mark.parametrize(("train", "other"), [("seg_train", "seg_test"), ("data/train", None)])
def test_a_split_is_no_class_whatever_stands_before_its_name_or_beside_it(workdir, train, other):
    write_folder(f"set/{train}", IMAGES)
    write_folder(f"set/{other}", IMAGES if other else [])
    assert open_images("set").labels(None, "") == LABELS


def test_an_export_leaves_the_annotations_of_other_splits(on_images):
    write_files("set", {"train/1.png": picture(1), "val/1.png": picture(2), "val/1.txt": b"val"})
    assert on_images("data.images=set", "k=1", "export=small") is None
    assert [path.name for path in Path("small").rglob("1.*")] == ["1.png"]


def test_an_export_keeps_the_chosen_rows_of_the_metadata(on_images, capsys):
    lines = [json.dumps({"file_name": name, "text": f"picture {row}"}) for row, name in enumerate(NAMES)]
    write_folder("set/train", IMAGES)
    Path("set/train/metadata.jsonl").write_text("\n".join(lines[::-1]))
    assert on_images("data.images=set", "k=3", "export=small") is None and "not exported" not in capsys.readouterr().err
    assert Path("small/train/metadata.jsonl").read_text().splitlines() == [lines[row] for row in sorted(picks())[::-1]]


def test_a_list_or_a_glob_of_folders_is_one_folder(workdir):
    write_folder("whole", IMAGES)
    write_folder("old", IMAGES[::2])
    write_folder("new", IMAGES[1::2])
    write_files("new", {"cat/other.jpg": picture(9)})
    for location in ("whole/*/*.png", "whole/{cat,dog}", ["old", "new/*/*.png"]):
        images = open_images(location)
        assert images.field.ids == NAMES and images.labels(None, "") == LABELS
        assert contents(images) == [content for _, _, content in IMAGES]
    assert len(gs.embed(["old", "new"], network(), image_size=8).rows) == 9
    with pytest.raises(gs.FormatError, match="000.png would have one id"):
        open_images(["old", "whole"])


def test_an_export_does_not_become_a_part_of_a_pattern(on_images):
    write_folder("set", IMAGES)
    for location, export in (("set/**/*.png", "set/small"), ("set/{cat,dog}", "set/cat/small")):
        assert "would become a part of it" in on_images(f"data.images={location}", f"export={export}")
    for _ in range(2):
        assert on_images("data.images=set/{cat,dog}", "k=2", "export=small") is None


def test_shards_in_a_folder_of_images_are_named(workdir, caplog):
    write_files("set", {"preview.png": picture(0), "train.parquet": b"PAR1"})
    assert len(open_images("set")) == 1 and "shards such as train.parquet" in caplog.text


@pytest.mark.parametrize(
    ("name", "line", "labels"),
    [
        ("list.csv", "{path}", None),
        ("list.csv", "{path},{label}", LABELS),
        ("list.tsv", "{path}\tpet {row}x", None),
        ("list.txt", "{path} {number}", list("00001111")),
    ],
)
def test_a_manifest_without_a_header_loses_no_row(workdir, name, line, labels):
    write_folder(".", IMAGES)
    lines = (line.format(path=NAMES[row], label=LABELS[row], number=row // 4, row=row) for row in range(8))
    Path(name).write_text("\n".join(lines))
    images = open_images(name)
    assert images.field.ids == NAMES and images.labels(None, "") == labels


def test_each_manifest_names_the_images_beside_it(workdir):
    for number, folder in enumerate("ab"):
        write_files(folder, {"0.png": picture(number), "list.csv": b"path\n0.png\n"})
    images = open_images("*/list.csv")
    assert contents(images) == [picture(0), picture(1)] and len(set(images.field.ids)) == 2
    with pytest.raises(gs.InputError, match="one place in the export"):
        images.check_export(False)


def test_a_manifest_is_joined_by_its_paths_or_its_ids(on_images):
    write_folder("set", IMAGES)
    scores = [row * 3 % 8 for row in range(8)]
    write_table("set/own.csv", id=range(7, -1, -1), path=NAMES)
    write_table("by_path.csv", path=[f"set/{name}" for name in NAMES[::-1]], score=scores[::-1])
    write_table("set/counted.csv", image_id=range(8), path=NAMES)
    write_table("by_id.csv", image_id=range(8), score=scores)
    for manifest, file in (("own", "by_path"), ("counted", "by_id")):
        assert on_images(f"data.images=set/{manifest}.csv", f"data.scores={file}.csv", "selector=top_k", "k=2") is None
        assert picks() == [5, 2]
    assert on_images("data.images=set/own.csv", "data.preselected=run", "k=6", out="rest") is None
    assert sorted(picks("rest")) == [0, 1, 3, 4, 6, 7]
    write_table("set/shuffled.csv", **{"": range(7, -1, -1)}, label=LABELS, photo=NAMES)
    assert open_images("set/shuffled.csv").field.ids == NAMES


def test_a_tar_of_splits_stands_for_its_training_split(on_images):
    members = {f"set/val/{name}": picture(50 + row) for row, name in enumerate(NAMES)}
    members |= {"set/noisy.csv": b"path", "README.txt": b""} | {f"set/train/{name}": c for name, _, c in IMAGES}
    for name in ("set.tar", "set.tgz"):
        write_tar(name, members)
        assert on_images(f"data.images={name}", "k=1.0", f"export=small-{name[-3:]}") is None
        assert sorted(picked_ids()) == [f"set/train/{name[:-4]}" for name in NAMES]
        assert contents(open_images(f"small-{name[-3:]}")) == [content for _, _, content in IMAGES]
    with pytest.raises(gs.InputError, match="holds the splits"):
        len(open_images("set.tar", takes_train=False))


def test_the_downloads_of_img2dataset(on_images):
    for number, folder in enumerate("ab"):
        write_files(folder, {"00000.parquet": b"PAR1", "00000_stats.json": b"{}"})
        write_tar(f"{folder}/00000.tar", {"__0.png": picture(number), "__meta__/1.png": b""})
    assert open_images(["a", "b"]).field.ids == ["a/00000.tar/__0", "b/00000.tar/__0"]
    urls = [f"https://example.org/{name}" for name in NAMES]
    columns = {"key": [f"{row:09}" for row in range(8)], "url": urls, "jpg": [content for _, _, content in IMAGES]}
    pq.write_table(pa.table(columns), "set.parquet")
    assert on_images("data.images=set.parquet", "k=3") is None and picked_ids() == [urls[row] for row in picks()]


def test_picks_of_a_shard_that_has_left_are_not_those_of_another(on_images):
    for shard in range(2):
        write_tar(f"{shard}.tar", {f"{key}.png": picture(4 * shard + key) for key in range(4)})
    Path("old.csv").write_text("rank,index,id,label\n0,1,0.tar/1,\n1,6,1.tar/2,\n")
    assert on_images("data.images=1.tar", "data.preselected=old.csv", "k=3") is None
    assert sorted(picked_ids()) == ["0", "1", "3"]


def test_tars_that_are_named_after_their_classes_keep_their_names(on_images):
    Path("set").mkdir()
    for number, name in enumerate(("n01440764", "n01443537")):
        write_tar(f"set/{name}.tar", {f"{name}_{row}.JPEG": picture(4 * number + row) for row in range(4)})
    assert on_images("data.images=set", "data.labels_key=shard", "quota=equal", "k=2", "export=small") is None
    assert open_images("small").labels("shard", "") == ["n01440764", "n01443537"]
    with tarfile.open("whole.tar", "w") as whole:
        whole.add("set")
    assert "holds tar files, such as set/n01440764.tar" in on_images("data.images=whole.tar")


def test_a_count_is_checked_against_no_more_tars_than_hold_it(on_images, monkeypatch):
    write_tars("tars", IMAGES, 4, "tar.gz")
    opened, decompressed = [], _tar.decompressed
    monkeypatch.setattr(_tar, "decompressed", lambda file: opened.append(int(file.name[9])) or decompressed(file))
    assert on_images("data.images=tars", "k=2", "data.labels_key=none") is None and opened == [0, 0, 1, 2, 3]


def test_shards_that_an_earlier_save_left_are_no_rows(workdir, caplog):
    datasets = pytest.importorskip("datasets")
    whole = datasets.Dataset.from_dict({"image": [content for _, _, content in IMAGES]})
    whole.select(range(3)).save_to_disk("saved", num_shards=1)
    whole.save_to_disk("saved", num_shards=2)
    assert len(open_images("saved")) == 8 and "holds: data-00000-of-00001.arrow" in caplog.text
    write_parquet("set", IMAGES[:4], 2)
    write_parquet("set", IMAGES, 3)
    with pytest.raises(gs.FormatError, match="a series of 2 shards, and one of 3"):
        open_images("set")


def test_shards_must_agree_on_their_class_names(workdir):
    def write(number, names, label):
        declared = {"huggingface": json.dumps({"info": {"features": {"label": {"names": names}}}})}
        pq.write_table(pa.table({"image": [picture(number)], "label": [label]}, metadata=declared), f"{number}.parquet")

    write(0, ["cat"], 0)
    write(1, ["cat", "dog"], 1)
    assert open_images("*.parquet").labels(None, "") == ["cat", "dog"]
    write(1, ["ant", "cat"], 0)
    with pytest.raises(gs.FormatError, match="number the classes of 'label' differently"):
        open_images("*.parquet").labels(None, "")


def test_images_without_embeddings_are_not_left_out_in_silence(on_images, cli, capsys):
    write_folder("set", [*IMAGES, ("cat/junk.png", 0, b"junk")])
    assert on_images("job=embed", "data.images=set", "data.skip_unreadable=true", out="embedded") is None
    write_files("set", {"cat/new.png": picture(9)})
    both = ["data.embeddings=embedded", "data.images=set", "data.skip_unreadable=true"]
    assert cli(*both, "selector=random", "k=8", "out=run") is None and np.array_equal(np.sort(picks()), range(8))
    said = capsys.readouterr().err
    assert "lacks 1 unreadable rows" in said and "2 such rows are left out" in said
