"""A row is its id, and an item is embedded once, however the pool changes."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from stored_images import network, picked_ids, picks, picture, samples, write_files, write_folder, write_tars

import gist_select as gs
from gist_select.api._inputs import digest
from gist_select.data import _files
from gist_select.data._paths import matching_rows
from gist_select.data.images import _parts
from gist_select.data.images._folder import FolderSource
from gist_select.embedding import _cache
from gist_select.embedding.images._images import ImageFiles, dataset_fingerprint
from gist_select.embedding.texts import _text_models

IMAGES = samples()


def test_only_new_images_pass_the_model_and_known_files_are_not_read(on_images, monkeypatch):
    read, content = [], _parts.file_content
    monkeypatch.setattr(_parts, "file_content", lambda file: read.append(file) or content(file))

    def cost(location):
        read.clear()
        assert on_images(f"data.images={location}", "k=6") is None
        return sum(on_images.seen), len(read)

    write_folder("pool", IMAGES)
    assert cost("pool") == (24, 24) and cost("pool") == (0, 0)
    write_files("pool", {"cat/0.png": picture(50), "dog/copy.png": IMAGES[3][2]})
    assert cost("pool") == (1, 2)
    os.remove("pool/cat/005.png")
    assert cost("pool") == (0, 0)
    grown = picks()
    shutil.move("pool", "moved")
    assert cost("moved") == (0, 25) and picks() == grown
    shutil.rmtree("cache")
    assert cost("moved") == (24, 25) and picks() == grown


def test_only_new_texts_pass_the_model(cli, monkeypatch):
    seen, batches = [], _text_models.TextEncoder.batches
    monkeypatch.setattr(_text_models.TextEncoder, "batches", lambda *given: seen.extend(given[1]) or batches(*given))
    lines = [f"A note about topic number {number}" for number in range(12)]
    for name, texts in (("a.txt", lines[:10]), ("b.txt", lines[::-1])):
        Path(name).write_text("\n".join(texts))
        assert cli(f"data.texts={name}", "k=3", f"out={name}.run") is None
    assert sorted(seen) == sorted(lines)


@pytest.mark.parametrize("write", [write_folder, write_tars])
def test_a_stopped_run_loses_one_batch_at_most(on_images, write, monkeypatch):
    write("pool", IMAGES)
    add = _cache.VectorCache.add

    def stopped(cache, *batch):
        if len(on_images.seen) == 4:
            for name in ("vectors", "items", "stamps"):  # As a kill in the middle of a write leaves them.
                with (cache.folder / name).open("ab") as stream:
                    stream.write(b"torn")
            raise KeyboardInterrupt
        add(cache, *batch)

    with monkeypatch.context() as patch:
        patch.setattr(_cache.VectorCache, "add", stopped)
        assert on_images("job=embed", "data.images=pool", "model.batch_size=3") == 130
    assert on_images("job=embed", "data.images=pool", "model.batch_size=3") is None and sum(on_images.seen) == 15
    expected = gs.embed("pool", network(), image_size=8).embeddings
    assert gs.read_embeddings("run")[0] == pytest.approx(expected, abs=1e-6)


def test_vectors_that_a_power_cut_lost_are_made_again(tmp_path):
    values = np.arange(12, dtype=np.float32).reshape(6, 2) + 1
    with _cache.VectorCache.opened(tmp_path, "pool") as cache:
        cache.add(np.arange(1, 7), _cache.Vectors([values]))
    values[4] = 0
    (cache.folder / "vectors").write_bytes(values.tobytes())
    with _cache.VectorCache.opened(tmp_path, "pool") as cache:
        assert cache.digests.tolist() == [1, 2, 3, 4]
        assert np.array_equal(cache.loaded(np.array([4, 1, 2])).arrays[0], values[[3, 0, 1]])


def test_the_cache_of_an_earlier_release_is_taken_over(on_images, workdir):
    write_folder("pool", IMAGES)
    checksum = _files.file_records([Path("mlp.pt")])[0]["sha256"]
    name = digest(dataset_fingerprint(ImageFiles(FolderSource(workdir / "pool"))), checksum, "mlp", None, None, 8)
    earlier = gs.embed(workdir / "pool", "mlp", f"cache/embeddings/{name[:24]}", weights="mlp.pt", image_size=8)
    assert on_images("job=embed", "data.images=pool") is None and not on_images.seen
    assert np.array_equal(gs.read_embeddings("run")[0], earlier.embeddings)
    write_files("pool", {"cat/0.png": picture(50)})
    assert on_images("data.images=pool") is None and on_images.seen == [1]


@pytest.mark.parametrize("given", ["one/selection.csv", "one/indices.npy", "one", "[one,two/selection.csv]"])
def test_preselected_rows_follow_their_ids(on_images, given, capsys):
    write_files("pool", {f"={name}": content for name, _, content in IMAGES})  # A table escapes such ids.
    assert on_images("data.images=pool", "k=6", out="one") is None
    assert on_images("data.images=pool", "k=6", "data.preselected=one", out="two") is None
    before = {*picked_ids("one"), *(picked_ids("two") if "two" in given else ())}
    write_files("pool", {f"=cat/0-{number}.png": picture(50 + number) for number in range(5)})
    os.remove(f"pool/{picked_ids('one')[0]}")
    assert on_images("data.images=pool", f"data.preselected={given}", f"k={29 - len(before)}") is None
    assert {*picked_ids()} == {str(path)[5:] for path in Path("pool").rglob("*.png")} - before
    assert "1 rows of one" in capsys.readouterr().err


def test_runs_are_found_by_patterns_and_their_tables_in_any_format(cli, capsys):
    pandas = pytest.importorskip("pandas")

    def run(ids, *arguments):
        pandas.DataFrame({"id": ids, "embedding": np.eye(len(ids)).tolist()}).to_parquet("e.parquet")
        assert cli("data.embeddings=e.parquet", "selector=random", "overwrite=true", *arguments) is None

    run(list("abcdef"), "k=2", "out=runs/r1")
    shutil.copytree("runs/r1", "runs/r2")
    table = pandas.read_csv("runs/r1/selection.csv")
    table.to_parquet("s.parquet")
    table.to_csv("s.tsv.gz", sep="\t", index=False)
    for given in ("runs/*/indices.npy", "runs/*", "runs/r{1..2}/run.json", "s.parquet", "s.tsv.gz"):
        run(list("uvwxyzabcdef"), "k=10", f"data.preselected={given}", "out=run")
        assert {*picked_ids()} == {*"uvwxyzabcdef"} - {*picked_ids("runs/r1")}
    run(list("abcdef"), "k=2", "data.preselected=s.parquet", "data.id_column=none", "out=run")
    assert "so they go by number" in capsys.readouterr().err


def test_a_run_of_another_pool_is_refused_and_one_without_ids_goes_by_number(on_images, cli, capsys):
    write_folder("pool", IMAGES)
    write_files("other", {f"{number}x.png": picture(number) for number in range(24)})
    assert on_images("data.images=pool", "k=6", out="one") is None
    assert "none of its ids" in on_images("data.images=other", "data.preselected=one") and not on_images.seen
    assert on_images("data.images=other", "data.preselected=one", "data.preselected_by=index", "k=18") is None
    assert not {*picks()} & {*picks("one")}
    np.save("e.npy", np.eye(30))
    assert cli("data.embeddings=e.npy", "data.preselected=one", "k=24", "out=plain") is None
    assert not {*picks("plain")} & {*picks("one")} and "a pool of 24 rows" in capsys.readouterr().err


def test_labels_come_back_in_the_tables_of_earlier_runs(cli):
    np.save("e.npy", np.eye(8))
    for name, rows in (("a.csv", "0,3,,cat,\n1,5,,,\n"), ("b.csv", "0,3,,dog,\n1,6,,cat,\n")):
        Path(name).write_text("rank,index,id,label,score\n" + rows)
    assert cli("data.embeddings=e.npy", "data.labels=[a.csv,b.csv]", "selector=random", "k=8", "out=run") is None
    cells = [line.replace('"', "").split(",") for line in Path("run/selection.csv").read_text().splitlines()[1:]]
    assert {row[1]: row[3] for row in cells if row[3]} == {"3": "dog", "6": "cat"}


@pytest.mark.parametrize("form", ["{name}", "pool/{name}", "/data/pool/{name}", "{stem}", ".\\{windows}"])
def test_a_file_beside_the_images_may_spell_their_paths_otherwise(on_images, form):
    write_folder("pool", IMAGES)
    spelled = [form.format(name=name, stem=Path(name).stem, windows=name.replace("/", "\\")) for name, _, _ in IMAGES]
    Path("s.csv").write_text("file,score\n" + "".join(f"{spelled[n]},{n * 7 % 24}\n" for n in range(23, -1, -1)))
    assert on_images("data.images=pool", "data.scores=s.csv", "selector=top_k", "k=3") is None
    assert [row * 7 % 24 for row in picks()] == [23, 22, 21]


def test_no_name_is_matched_by_guessing():
    assert matching_rows(["1.png", "2.png"], ["a/1.png", "b/1.png", "a/2.png"]).tolist() == [-1, 2]
    assert matching_rows(["a/1.png", "b/1.png", "a/2.png"], ["1.png", "2.png"]).tolist() == [-1, -1, 1]
    assert matching_rows(["a/1.png", "2.png"], ["2.png", "1.png"]).tolist() == [-1, 0]
    assert matching_rows(["at/1.png"], ["cat/1.png"]).tolist() == [-1]


def test_a_subset_holds_the_picked_files_in_any_order_of_the_data_set(on_images):
    timm, pandas = pytest.importorskip("timm.data"), pytest.importorskip("pandas")
    write_files("pool", {f"n0{n % 2}/n_{3**n}.png": picture(n) for n in range(16)})
    assert on_images("data.images=pool", "k=6", "export=small") is None
    run, dataset = gs.load_run("run"), timm.ImageDataset("pool")
    rows = gs.subset(dataset, run).indices
    assert [dataset.filename(row) for row in rows] == picked_ids() and rows != picks()
    assert gs.chosen_files(dataset, run) == [f"pool/{name}" for name in picked_ids()]
    frame = pandas.DataFrame({"path": dataset.filenames(absolute=True)[::-1]})
    assert gs.subset(frame, run)["path"].tolist() == gs.chosen_files(dataset, run)
    small = timm.ImageDataset("small")
    assert sorted(small.filenames()) == sorted(picked_ids())
    assert all(
        np.array_equal(small[row][0], dataset[own][0])
        for row, own in zip(gs.subset(small, run).indices, rows, strict=True)
    )
    with pytest.raises(gs.InputError, match="lacks 1 of the 6 picks"):
        gs.subset(torch.utils.data.Subset(dataset, sorted({*range(16)} - {rows[0]})), run)
    with pytest.warns(UserWarning, match="pool of 16 rows, but dataset has 20"):
        assert gs.subset(range(20), run).indices == picks()


def test_a_subset_is_not_misled_by_other_columns_of_ids():
    pandas = pytest.importorskip("pandas")
    run = replace(gs.select(np.eye(4), 2, scores=[0, 3, 2, 1], method="top_k"), ids=("11", "12"))
    frame = pandas.DataFrame({"user_id": [11, 12, 13, 10], "id": [10, 11, 12, 13], "input_ids": [[11, 12]] * 4})
    assert gs.subset(frame, run)["id"].tolist() == [11, 12]
    assert gs.subset(frame[["id"]][::-1], run)["id"].tolist() == [11, 12]
    with pytest.raises(gs.InputError, match="several columns"):
        gs.subset(frame[::-1], run)
