"""An export, read back by another library, equals the source's rows."""

import csv
import datetime
import decimal
import gzip
import json
import sys

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gist_select import InputError
from gist_select._atomic import atomic_write
from gist_select.data import _export
from gist_select.data._export import check_exportable, write_records, write_shards
from gist_select.data._files import shard_files
from gist_select.data.formats._open import open_source

CELLS = ["007", "NA", "1.10", "", " a ", "x\n\ny\r\nz\r", '"q", ;\t', "猫 قطة 🐈\u2028", "9" * 30, '{"a": [1]}', "=1+1"]
ROWS = [{"text": cell, "id": f"{place:03}", "": CELLS[-place]} for place, cell in enumerate(CELLS)]


def exported(source, name, rows=None, **options):
    records, path = open_source(source), source.parent / name
    check_exportable(records, path)
    write_records(records, np.arange(len(records)) if rows is None else np.array(rows), path, **options)
    return path


def read(path):
    if path.suffix == ".parquet":
        return pyarrow.parquet.read_table(path).to_pylist()
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8", newline="") as file:
        if ".json" in path.name:
            return json.load(file) if path.suffix == ".json" else [json.loads(line) for line in file]
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


def json_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("source", ["a.csv", "a.jsonl", "a.json", "a.parquet"])
def test_text_cells_survive_every_pair_of_formats(tmp_path, source, monkeypatch):
    monkeypatch.setattr(_export, "_GROUP_BYTES", 1)
    monkeypatch.setattr(_export, "_BATCH_ROWS", 3)
    rows = [{name or "note": cell for name, cell in row.items()} for row in ROWS]
    with (tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    json_lines(tmp_path / "a.jsonl", rows)
    (tmp_path / "a.json").write_text(json.dumps(rows))
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet", row_group_size=4)
    for name in ("b.csv", "b.tsv", "b.csv.gz", "b.jsonl", "b.json", "b.parquet"):
        assert read(exported(tmp_path / source, name)) == rows, name
        assert read(exported(tmp_path / source, name, [9, 0, 5])) == [rows[0], rows[5], rows[9]], name


def test_json_keeps_the_digits_of_its_numbers(tmp_path):
    line = '{"n": 1.10, "big": 123456789012345678901234567890, "m": [{"a": null, "b": 1e400}], "ok": true}'
    (tmp_path / "a.json").write_text(f"[{line}]")
    assert exported(tmp_path / "a.json", "b.jsonl").read_text() == line + "\n"
    assert read(exported(tmp_path / "a.json", "b.csv")) == [
        {"n": "1.10", "big": "123456789012345678901234567890", "m": '[{"a": null, "b": 1e400}]', "ok": "true"}
    ]


LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3)
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=2) | st.fixed_dictionaries({"a": inner}), max_leaves=4
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(VALUES, min_size=2, max_size=3))
def test_parquet_holds_each_json_value_or_its_json_text(tmp_path_factory, values):
    source = json_lines(tmp_path_factory.mktemp("any") / "a.jsonl", [{"v": value} for value in values])
    found = [row["v"] for row in read(exported(source, "b.parquet"))]
    assert found == values or [json.loads(text) for text in found] == values


def test_chats_and_hashes_keep_their_types_in_parquet(tmp_path, caplog):
    rows = [
        {"messages": [{"role": "user", "content": "hi"}] * n, "hash": 2**63 + n, "odd": [n, "x"][n]} for n in (0, 1)
    ]
    found = read(exported(json_lines(tmp_path / "a.jsonl", rows), "b.parquet"))
    assert found == [{**row, "odd": json.dumps(row["odd"])} for row in rows]
    assert "['odd']" in caplog.text


def test_stored_types_and_metadata_are_kept(tmp_path):
    columns = {
        "when": pa.array([datetime.datetime(2020, 1, 2, 3, 4, 5)] * 3, pa.timestamp("us", "UTC")),
        "price": pa.array([decimal.Decimal("1.10")] * 3),
        "kind": pa.array(["a", "b", "a"]).dictionary_encode(),
        "view": pa.array(["x", None, "z"], pa.string_view()),
        "vector": pa.array([[0.5, 1]] * 3, pa.list_(pa.float32(), 2)),
        "only": pa.array([{"field": 1}] * 3),
    }
    table = pa.table(columns, metadata={"huggingface": "{}"})
    pyarrow.feather.write_feather(table, tmp_path / "a.arrow")
    found = pyarrow.parquet.read_table(exported(tmp_path / "a.arrow", "b.parquet", [1, 2]))
    assert found.to_pylist() == table.to_pylist()[1:]
    assert found.schema.types[:3] == table.schema.types[:3] and found.schema.metadata == table.schema.metadata
    assert exported(tmp_path / "a.arrow", "b.jsonl", [1]).read_text() == (
        '{"when": "2020-01-02T03:04:05+00:00", "price": 1.10, "kind": "b", "view": null, "vector": [0.5, 1.0],'
        ' "only": {"field": 1}}\n'
    )


def test_the_types_of_polars_are_kept(tmp_path):
    import polars

    kinds = polars.Series(list("xyx"), dtype=polars.Categorical)
    frame = polars.DataFrame({"words": [["x"], [], None], "kind": kinds, "only": [{"a": "b"}] * 3})
    frame.write_ipc(tmp_path / "a.arrow")
    frame.write_parquet(tmp_path / "a.parquet")
    for source in ("a.arrow", "a.parquet"):
        assert polars.read_parquet(exported(tmp_path / source, "b.parquet", [1, 2])).equals(frame[1:])


def test_shards_give_all_their_columns_and_those_of_their_folders(tmp_path):
    for label, table in (("a", pa.table({"text": ["x"]})), ("b", pa.table({"n": [1], "text": ["y"]}))):
        (tmp_path / "pool" / f"label={label}").mkdir(parents=True)
        pyarrow.parquet.write_table(table, tmp_path / "pool" / f"label={label}" / "part-0.parquet")
    assert read(exported(tmp_path / "pool", "b.parquet")) == [
        {"text": "x", "n": None, "label": "a"},
        {"text": "y", "n": 1, "label": "b"},
    ]


def test_formulas_are_kept_with_a_warning_or_escaped(tmp_path, caplog):
    source = json_lines(tmp_path / "a.jsonl", [{"text": text} for text in ("-1e-05", "=SUM(A1)", "@home")])
    assert [row["text"] for row in read(exported(source, "b.csv"))] == ["-1e-05", "=SUM(A1)", "@home"]
    assert "2 of the exported cells" in caplog.text and "line 2" in caplog.text and "export_escaped" in caplog.text
    assert [row["text"] for row in read(exported(source, "b.csv", escaped=True))] == ["-1e-05", "'=SUM(A1)", "'@home"]


def test_what_a_format_cannot_hold_is_refused_and_leaves_no_file(tmp_path):
    pyarrow.parquet.write_table(pa.table({"image": [{"bytes": b"\xff"}]}), tmp_path / "a.parquet")
    json_lines(tmp_path / "a.jsonl", [{"text": "fine"}, {"text": "\ud83d"}])
    for source, name, message in [
        ("a.parquet", "b.jsonl", "'image' .* holds bytes"),
        ("a.jsonl", "b.csv", "line 2 holds half a surrogate"),
        ("a.jsonl", "b.parquet", "Export .jsonl"),
        ("a.jsonl", "b.txt", "would lose the columns"),
    ]:
        with pytest.raises(InputError, match=message):
            exported(tmp_path / source, name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.jsonl", "a.parquet"]


def test_a_source_that_changed_is_not_exported(tmp_path):
    records = open_source(json_lines(tmp_path / "a.jsonl", ROWS))
    assert len(records) == len(ROWS)
    json_lines(tmp_path / "a.jsonl", ROWS[1:])
    with pytest.raises(InputError, match="has changed"):
        write_records(records, np.array([1]), tmp_path / "b.jsonl")
    assert not (tmp_path / "b.jsonl").exists()


def test_a_saved_data_set_is_exported_as_one(tmp_path):
    import datasets

    features = datasets.Features(image=datasets.Image(decode=False), label=datasets.ClassLabel(names=["cat", "dog"]))
    images = [{"bytes": bytes([255, row]) * 50, "path": f"{row}.jpg"} for row in range(9)]
    whole = datasets.Dataset.from_dict({"image": images, "label": [1, 0, 1] * 3}, features)
    datasets.DatasetDict(train=whole, test=whole.select([0])).save_to_disk(tmp_path / "saved", num_shards={"train": 3})
    for number in range(3):
        whole.shard(3, number).to_parquet(tmp_path / "hub" / "data" / f"train-0000{number}-of-00003.parquet")
    whole.to_parquet(tmp_path / "hub" / "data" / "validation-00000-of-00001.parquet")
    for name in ("saved", "hub"):
        (folder := tmp_path / f"small-{name}").mkdir()
        write_shards(open_source(shard_files(tmp_path / name, takes_train=True)), np.array([8, 0, 2]), folder)
    shards = sorted(map(str, folder.iterdir()))
    assert [shard[-28:] for shard in shards] == [f"train-0000{number}-of-00002.parquet" for number in (0, 1)]
    parquet = datasets.Dataset.from_parquet(shards, cache_dir=tmp_path / "cache")
    for small in (datasets.load_from_disk(tmp_path / "small-saved"), parquet):
        assert small.to_list() == whole.select([0, 2, 8]).to_list() and small.features["label"] == features["label"]


@pytest.mark.parametrize(("ending", "codec"), [("gz", "gzip"), ("zst", "zstd")])
def test_shards_of_text_keep_their_compression_and_only_those_with_picks_are_read(tmp_path, ending, codec):
    lines = [f'{{"n":{row}}}\r\n'.encode() for row in range(6)]
    for folder in ("in", "out"):
        (tmp_path / folder).mkdir()
    for number in range(3):
        with pa.output_stream(tmp_path / "in" / f"c4.{number}.jsonl.{ending}", codec) as stream:
            stream.write(b"".join(lines[2 * number : 2 * number + 2]))
    source = open_source(tmp_path / "in")
    assert len(source) == 6
    source.shards[1].read = None
    write_shards(source, np.array([5, 1, 4]), tmp_path / "out")
    found = {path.name: pa.input_stream(path, codec).read() for path in (tmp_path / "out").iterdir()}
    assert found == {
        f"c4-00000-of-00002.jsonl.{ending}": lines[1],
        f"c4-00001-of-00002.jsonl.{ending}": lines[4] + lines[5],
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "opening", "records"),
    [
        ("a.csv", "sep=;\r\nMy export\r\ntext;score\r\n", ['"é\nb";0,5\r\n', "c;1\r\n", '"d";2\r\n']),
        ("a.csv", '"text", "label"\r', ['"é", "x"\r', '"b", "y"\r', '"c", "x"\r']),
        ("a.tsv", "text\tlabel\n", ['"Great" é said\ta\n', "plain\tb\n", 'It is 5" long\ta\n']),
        ("a.json", "", ['{"text":"é"} \r\n', '{"text":"b"}\r\n', '{"text":"c"}\r\n']),
        ("a.txt", "", ["é\r\n", "b\r\n", " c \r\n"]),
    ],
)
def test_a_file_comes_back_as_it_went_in(tmp_path, name, opening, records, encoding):
    (tmp_path / name).write_bytes((opening + "".join(records)).rstrip("\r\n").encode(encoding))
    path = exported(tmp_path / name, f"small-{name}", [2, 0])
    assert path.read_bytes() == (opening + records[0] + records[2]).encode(encoding)


def test_shards_of_different_layouts_are_exported_in_one(tmp_path):
    (tmp_path / "pool").mkdir()
    (tmp_path / "pool" / "0.csv").write_text("text;label\na, b;x\n")
    (tmp_path / "pool" / "1.csv").write_text("label,text\ny,c\n")
    assert read(exported(tmp_path / "pool", "b.csv")) == [{"text": "a, b", "label": "x"}, {"text": "c", "label": "y"}]


def test_cells_of_json_and_far_dates_are_exported(tmp_path):
    turns = [{"role": "user", "content": "Time?"}, {"role": "assistant", "tool_calls": [{"name": "clock"}]}]
    chats = pa.ListArray.from_arrays([0, 2, 2], pa.array(map(json.dumps, turns), pa.json_()))
    table = pa.table({"messages": chats, "until": pa.array([2**31 - 1, 0], pa.date32())})
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    assert read(exported(tmp_path / "a.parquet", "b.jsonl")) == [
        {"messages": turns, "until": "5881580-07-11"},
        {"messages": [], "until": "1970-01-01"},
    ]
    assert pyarrow.parquet.read_table(exported(tmp_path / "a.parquet", "b.parquet", [0])).equals(table[:1])


@pytest.mark.skipif(sys.platform == "win32", reason="has no such permissions")
def test_an_export_stays_private_and_clears_what_a_killed_one_left(tmp_path):
    source = json_lines(tmp_path / "a.jsonl", ROWS)
    exported(source, "b.jsonl").chmod(0o600)
    unfinished = [atomic_write(tmp_path / name) for name in ("b.jsonl", "other.jsonl")]
    killed, running = (tmp_path / writer.__enter__().name for writer in unfinished)
    assert exported(source, "b.jsonl").stat().st_mode & 0o777 == 0o600
    assert not killed.exists() and running.exists()
