"""Lists, patterns and URLs give the rows that the same files give in a local folder."""

import gzip
import json
import multiprocessing
import pickle
import sys

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from object_store import object_store

import gist_select as gs
from gist_select.data import _remote
from gist_select.data._files import file_records, shard_files
from gist_select.data._location import download, exists, file_at, files_below, stamp_of, upload
from gist_select.data.formats._open import open_source

VALUES = np.random.default_rng(0).standard_normal((12, 3))
IDS = [f"r{row}" for row in range(12)]
NOISE = np.random.default_rng(0).bytes(2**21)


@pytest.fixture
def store(monkeypatch, tmp_path):
    monkeypatch.setenv("GIST_SELECT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_remote, "_PAUSES", (0, 0))
    with object_store(monkeypatch) as running:
        yield running


def shards(folder, ending):
    folder.mkdir(exist_ok=True)
    for number in range(3):
        path, rows = folder / f"part-{number + 8:02}.{ending}", slice(4 * number, 4 * number + 4)
        table = pa.table({"id": IDS[rows], "embedding": VALUES[rows].tolist()})
        if ending == "npy":
            np.save(path, VALUES[rows])
        elif ending == "jsonl.gz":
            path.write_bytes(gzip.compress("\n".join(map(json.dumps, table.to_pylist())).encode()))
        else:
            (pq.write_table if ending == "parquet" else pyarrow.feather.write_feather)(table, path)
    return folder


@pytest.mark.parametrize("ending", ["parquet", "arrow", "jsonl.gz", "npy"])
def test_every_location_gives_the_same_rows(store, tmp_path, ending):
    folder, memory = shards(tmp_path / "my pool", ending), f"memory://{tmp_path.name}"
    bucket, series = store.add(folder, "bucket/pool"), f"part-{{08..10}}.{ending}"
    upload(folder, memory)
    roots = [str(folder), folder.as_uri(), memory, bucket]
    patterns = [f"{root}{inner}" for root in roots for inner in ("", f"/{series}", f"/part-*.{ending}")]
    web = f"{store.address}/bucket/pool/{series}?signature=1"
    for location in (*patterns, web, sorted(folder.iterdir()), (f"{bucket}/part-0*", folder / f"part-10.{ending}")):
        values, ids = gs.read_embeddings(location)
        assert np.array_equal(values, VALUES) and ids == (None if ending == "npy" else IDS), location
    assert (tmp_path / "cache").exists() == (ending == "npy")
    fsspec.filesystem("memory").rm(memory, recursive=True)


def test_a_list_keeps_its_order_and_its_mistakes_are_named(tmp_path):
    first, second, third = sorted(shards(tmp_path, "parquet").iterdir())
    assert shard_files([third, first]) == shard_files(tmp_path / "part-{10,08}.parquet") == [third, first]
    for location, message in [
        ([], "is empty"),
        ([second, tmp_path], "part-09.parquet twice"),
        (tmp_path / "part-{08..11}.parquet", "part-11.parquet does not exist"),
        (tmp_path / "part-{10..08}.parquet", "must rise"),
    ]:
        with pytest.raises(gs.FormatError, match=message):
            shard_files(location)


def test_what_a_folder_holds_beside_its_shards_is_named(tmp_path, caplog):
    for name in ("README.md", "_SUCCESS", "part-11.parquet.lz4", "part-12.json"):
        (shards(tmp_path, "parquet") / name).write_text("x")
    assert len(shard_files(tmp_path)) == 3
    assert caplog.messages == [f"Not read, of what {tmp_path} holds: part-11.parquet.lz4, part-12.json"]
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(gs.FormatError, match="Delta table"):
        shard_files(tmp_path)


def test_notes_are_no_shards_of_text(tmp_path):
    for name in ("0.json.gz", "citations-1.json.gz", "dataset_info.json", "README.txt"):
        (tmp_path / name).write_text("x")
    assert [file.name for file in shard_files(tmp_path)] == ["0.json.gz", "citations-1.json.gz"]


@pytest.mark.parametrize("on_web", [False, True])
def test_a_broken_connection_is_taken_up_where_it_broke(store, monkeypatch, on_web):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    store.objects["bucket/a.bin"], store.faults, store.faults_from = NOISE, 2, 2**19
    file = file_at(f"{store.address}/bucket/a.bin" if on_web else "s3://bucket/a.bin")
    with file.open("rb") as stream:
        assert b"".join(iter(lambda: stream.read(5000), b"")) == NOISE
    starts = [start for _, start, _ in store.reads]
    assert not store.faults and starts == sorted(starts) and len(starts) - 2 == len(set(starts)) <= 4
    store.faults, store.faults_from = 99, 0
    with pytest.raises(ConnectionError, match="failed 3 times.*a.bin"), file.open("rb") as stream:
        stream.read(1)


def test_a_server_without_ranges_is_read_all_the_same(store):
    store.objects["bucket/a.bin"], store.ranges = NOISE, False
    with file_at(f"{store.address}/bucket/a.bin").open("rb") as stream:
        assert (stream.seek(-9, 2), stream.read(), stream.seek(5), stream.read(3)) == (
            2**21 - 9,
            NOISE[-9:],
            5,
            NOISE[5:8],
        )


def test_only_the_wanted_part_of_a_remote_shard_is_fetched(store, tmp_path):
    images = [{"bytes": NOISE[row::4], "path": f"{row}.jpg"} for row in range(4)]
    pq.write_table(pa.table({"image": images}), tmp_path / "a.parquet", row_group_size=1)
    source = open_source(store.add(tmp_path))
    shard = pickle.loads(pickle.dumps(source.shards[0]))
    assert list(shard.values("image", [2])) == [images[2]]
    assert file_records(source.files)[0].keys() == {"path", "bytes", "stamp"}
    assert sum(end - start for _, start, end in store.reads) < 0.6 * len(NOISE)
    source.check_unchanged()
    store.objects["bucket/a.parquet"] = store.objects["bucket/a.parquet"][::-1]
    with pytest.raises(gs.FormatError, match="has changed"):
        source.check_unchanged()


@pytest.mark.parametrize("opener", [pa.ipc.new_stream, pa.ipc.new_file])
def test_arrow_is_counted_without_its_batches_and_a_cut_is_found(store, tmp_path, opener):
    table = pa.table({"image": [NOISE] * 2, "label": pa.array(["a", "b"]).dictionary_encode()})
    with opener(tmp_path / "a.arrow", table.schema) as writer:
        writer.write_table(table, 1)
    assert len(open_source(store.add(tmp_path))) == 2
    assert sum(end - start for _, start, end in store.reads) < len(NOISE)
    store.objects["bucket/a.arrow"] = store.objects["bucket/a.arrow"][: -(2**20)]
    with pytest.raises(gs.FormatError, match="a.arrow is not a readable Arrow file"):
        open_source("s3://bucket/a.arrow")


def test_an_array_is_downloaded_again_only_when_it_has_changed(store, tmp_path):
    for values, reads in ((VALUES, 1), (VALUES, 1), (-VALUES, 2)):
        np.save(tmp_path / "a.npy", values)
        upload(tmp_path / "a.npy", "s3://bucket/a.npy")
        assert np.array_equal(gs.read_embeddings("s3://bucket/a.npy")[0], values) and len(store.reads) == reads
    assert len(list((tmp_path / "cache").rglob("*.npy"))) == 1


def test_folders_go_up_and_come_down(store, tmp_path):
    (tmp_path / "up" / "a b").mkdir(parents=True)
    for name in ("one.txt", "a b/two.txt"):
        (tmp_path / "up" / name).write_text(name)
    upload(tmp_path / "up", "s3://bucket/run")
    listed = {str(file): stamp_of(file) for file in files_below("s3://bucket/run/")}
    assert listed == {url: stamp_of(file_at(url)) for url in ("s3://bucket/run/one.txt", "s3://bucket/run/a b/two.txt")}
    assert exists("s3://bucket/run") and not exists("s3://bucket/ru")
    download("s3://bucket/run", tmp_path / "down")
    assert (tmp_path / "down" / "a b" / "two.txt").read_text() == "a b/two.txt"


def _check_start(file):
    with file.open("rb") as stream:
        assert stream.read(4) == NOISE[:4]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_file_is_read_after_a_fork(store):
    store.objects["bucket/a.bin"] = NOISE
    _check_start(file := file_at("s3://bucket/a.bin"))
    child = multiprocessing.get_context("fork").Process(target=_check_start, args=[file], daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_other_readers_take_urls(store):
    store.objects["bucket/edges.txt"] = b"1 2 0.5\n2 3 1.5\n"
    assert gs.read_edge_list("s3://bucket/edges.txt").weights.tolist() == [0.5, 1.5]


def test_what_cannot_be_reached_is_named(store, monkeypatch):
    for root in ("s3:/", store.address):
        with pytest.raises(gs.FormatError, match="bucket/a.npy does not exist"):
            gs.read_embeddings(f"{root}/bucket/a.npy")
        with pytest.raises(PermissionError, match="credentials.*private/a.npy"):
            gs.read_embeddings(f"{root}/private/a.npy")
    with pytest.raises(gs.InputError, match="no URL that fsspec reads"):
        gs.read_embeddings("s4://bucket/a.npy")
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "gs", raising=False)
    with pytest.raises(gs.InputError, match=r"gcsfs is not installed.*\[gcs\]"):
        gs.read_embeddings("gs://bucket/a.npy")
