"""Images, exports and runs on an object store: a mock on this machine."""

import shutil
from pathlib import Path

import fsspec
import pytest
from object_store import object_store
from stored_images import picks, samples, write_folder, write_manifest, write_parquet, write_tars

import gist_select as gs
from gist_select.data import _remote

IMAGES = samples(side=24)


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(_remote, "_PAUSES", (0, 0))
    for name in ("_FIRST_READ", "_LONGEST_READ"):  # So that a shard takes several requests.
        monkeypatch.setattr(_remote, name, 2**14)
    with object_store(monkeypatch) as running:
        yield running


def test_a_url_gives_the_picks_of_the_disk_despite_broken_connections(on_images, store):
    for write in (write_folder, write_manifest, write_parquet, write_tars):
        write(write.__name__, IMAGES)
    assert on_images("data.images=write_folder", "k=0.25", out="local") is None
    for name, inner in (
        ("folder", ""),
        ("manifest", "/train.csv"),
        ("parquet", ""),
        ("tars", "/train-{0000..0002}.tar"),
    ):
        url = store.add(Path(f"write_{name}"), f"bucket/{name}")
        store.faults, store.faults_from = 2, 2000
        assert on_images(f"data.images={url}{inner}", "k=0.25", f"cache=cache-{name}") is None
        assert picks() == picks("local") and sum(on_images.seen) == 24
    fetched = sum(end - start for name, start, end in store.reads if name.endswith(".tar"))
    assert not store.faults and fetched <= 2 * 2**14 + sum(path.stat().st_size for path in Path("write_tars").iterdir())


def test_a_lost_connection_skips_no_image_and_the_run_resumes(on_images, store):
    write_tars("tars", IMAGES, 1)
    arguments = [f"data.images={store.add(Path('tars'), 'bucket/tars')}", "data.skip_unreadable=true", "k=0.25"]
    store.faults, store.faults_from = 10**6, 60_000
    assert "train-0000.tar" in on_images(*arguments, "model.batch_size=2")
    store.faults, before = 0, sum(on_images.seen)
    assert on_images(*arguments) is None and before + sum(on_images.seen) == 24 and len(picks()) == 6


def test_a_run_and_its_export_go_to_urls(on_images):
    write_tars("tars", IMAGES)
    memory = fsspec.filesystem("memory")
    try:
        assert on_images("data.images=tars", "k=5", "export=memory://bucket/small", out="memory://bucket/run") is None
        assert "exists" in on_images("data.images=tars", "k=5", "export=memory://bucket/small")
        assert on_images("data.images=tars", "k=19", "data.preselected=memory://bucket/run", out="rest") is None
        memory.get("/bucket", "copied", recursive=True)
    finally:
        memory.rm("/bucket", recursive=True)
    assert sorted([*gs.load_run("copied/run").indices, *picks("rest")]) == list(range(24))
    assert not Path("memory:").exists() and not list(Path("outputs").iterdir())
    shutil.rmtree("tars")
    assert on_images("data.images=copied/small", "k=5") is None and not on_images.seen
