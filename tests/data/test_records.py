import csv
import gzip
import json
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from gist_select import FormatError
from gist_select.data._columns import label_column
from gist_select.data._data import records_field
from gist_select.data._label_column import column_labels
from gist_select.data._table import ReadOptions
from gist_select.data.formats._open import open_source

TEXTS = ["007", "NA", "1.10", "", " padded ", "two\n\nlines\r\nmore", 'a "quote", a; comma\t', "猫 قطة 🐈", "x" * 2**20]
ROWS = [{"utterance": text, "intent": f"class {place % 2}"} for place, text in enumerate(TEXTS)]


def cells(path, **options):
    return [record.cells for record in open_source(path, ReadOptions(**options)).rows()]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_delimited_cells_come_back_as_written(tmp_path, delimiter, encoding):
    with (tmp_path / "a.csv").open("w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, list(ROWS[0]), delimiter=delimiter)
        writer.writeheader()
        writer.writerows(ROWS)
    limit = csv.field_size_limit()
    assert cells(tmp_path / "a.csv") == ROWS
    assert csv.field_size_limit() == limit


def test_every_other_format_gives_the_same_records(tmp_path):
    table = pa.Table.from_pylist(ROWS)
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet", row_group_size=4)
    pyarrow.feather.write_feather(table, tmp_path / "a.arrow")
    (tmp_path / "a.json").write_text(json.dumps(ROWS, indent=1))
    (tmp_path / "columns.json").write_text(json.dumps(table.to_pydict()))
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress("\n\n".join(map(json.dumps, ROWS)).encode()))
    (tmp_path / "shards").mkdir()
    for number, start in ((2, 0), (10, 5)):
        pyarrow.parquet.write_table(table.slice(start, 5), tmp_path / "shards" / f"part{number}.parquet")
    for path in tmp_path.iterdir():
        assert cells(path) == ROWS, path.name
        assert (len(open_source(path)), open_source(path).names) == (len(ROWS), list(ROWS[0]))


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.txt", "one, two\r\n\nthree\n\n", [["one, two"], [""], ["three"]]),
        ("a.csv", 'text\n"a, b"\n""\nc; d\n', [["a, b"], [""], ["c; d"]]),
        ("a.csv", "My export\n\ntext,label\na,1\n,\nb,2\n,\n", [["a", "1"], ["", ""], ["b", "2"]]),
        ("a.csv", "My export\nutterance,intent\na,b\nc,d\n", [["a", "b"], ["c", "d"]]),
        ("a.csv", "Export, 2026\n\ntext,label\na,x\nb,y\n", [["a", "x"], ["b", "y"]]),
        ("a.csv", "My export\nid;text\nr0;a b\nr1;c\n", [["r0", "a b"], ["r1", "c"]]),
        ("a.csv", "text\nOne | its long body\nTwo | its own body\n", [["One | its long body"], ["Two | its own body"]]),
        ("a.tsv", 'label\ttext\nx\t"two\nlines"\ny\tone\n', [["x", "two\nlines"], ["y", "one"]]),
        ("a.txt", "a long line\0\n", [["a long line\0"]]),
        ("a.csv", ",0\n0,a b c\n1,d\n", [["0", "a b c"], ["1", "d"]]),
        ("a.csv", "question,0\nanswer,1\nquestion,2\n", [["question", "0"], ["answer", "1"], ["question", "2"]]),
        ("a.csv", 'text, label\n"a, b", "c, d"\n', [["a, b", "c, d"]]),
        ("a.json", '{"text": {"0": "a", "1": "b"}}', [["a"], ["b"]]),
        ("a.csv", "sep=;\ntext;score\na;0,5\n", [["a", "0,5"]]),
        (
            "a.csv",
            "lost my card,card\nfee,fees\nstolen,card\n",
            [["lost my card", "card"], ["fee", "fees"], ["stolen", "card"]],
        ),
        ("a.csv", 'code,label\n"a;\nb;\nc;\nd;\ne;\nf;\ng;",x\n', [["a;\nb;\nc;\nd;\ne;\nf;\ng;", "x"]]),
        ("a.tsv", 'sentence\tlabel\n"No" he said\t1\n"open\t0\n', [['"No" he said', "1"], ['"open', "0"]]),
    ],
)
def test_files_as_people_save_them(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content.encode())
    assert [list(row.values()) for row in cells(tmp_path / name)] == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "text,label\na,1\nb,2\nc, d,3\ne,4\nf,5\n", "line 4: it has 3 cells"),
        ("a.csv", 'text,label\na,1\n"b,2\nc,3\n', "line 3: .* quote left open"),
        ("a.csv", "text,text\na,b\n", "two columns are named 'text'"),
        ("a.csv", "Where is my card?\nWhat is the fee?\n", "may be a header or data"),
        ("a.csv", "text,2023\na,1\nb,2\n", "may be a header or data"),
        ("a.csv", "text,label\n", "holds no records"),
        ("a.jsonl", '{"text": "a"}\n{"text": \n', "line 2"),
        ("a.npy", "x", "holds no records"),
    ],
)
def test_damage_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(FormatError, match=message):
        len(open_source(tmp_path / name))


@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_one_broken_byte_is_found(tmp_path, encoding):
    (tmp_path / "a.txt").write_bytes("кошка\n".encode() * 5001 + b"\xff\nmore\n")
    with pytest.raises(FormatError, match="line 5002"):
        cells(tmp_path / "a.txt", encoding=encoding)


PICTURES = [{"bytes": bytes([255, row]) * 5000, "path": f"{row}.jpg"} for row in range(12)]


@pytest.mark.parametrize("name", ["a.parquet", "saved"])
def test_shards_give_chosen_cells_and_class_names(tmp_path, name):
    import datasets

    features = datasets.Features(image=datasets.Image(decode=False), label=datasets.ClassLabel(names=["cat", "dog"]))
    dataset = datasets.Dataset.from_dict({"image": PICTURES, "label": [1, 0, -1] * 4}, features)
    dataset.to_parquet(tmp_path / "a.parquet", batch_size=4)
    dataset.save_to_disk(tmp_path / "saved")
    source = open_source(tmp_path / name)
    shard = pickle.loads(pickle.dumps(source.shards[0]))
    assert list(shard.values("image", [1, 2, 11])) == [PICTURES[row] for row in (1, 2, 11)]
    assert list(shard.values("image.path", [0, 9])) == ["0.jpg", "9.jpg"] and not list(shard.values("image", []))
    assert label_column(source, None, "labels", ["image"]) == "label"
    assert column_labels(source, "label", "labels") == ["dog", "cat", None] * 4
    ((shard, rows),) = source.split(np.arange(12) > 9)
    assert [record.cells["label"] for record in shard.records(rows)] == [0, -1]


def test_bytes_that_nobody_asks_for_are_not_read(tmp_path):
    path, table = tmp_path / "a.parquet", pa.table({"image": PICTURES, "label": [0, 1] * 6})
    pyarrow.parquet.write_table(table, path, row_group_size=4, compression="none", use_dictionary=False)
    start = pyarrow.parquet.read_metadata(path).row_group(1).column(0).data_page_offset
    path.write_bytes(path.read_bytes()[:start] + bytes(20) + path.read_bytes()[start + 20 :])
    source = open_source(path)
    assert list(source.shards[0].values("image", [3, 8])) == [PICTURES[3], PICTURES[8]]
    assert column_labels(source, "label", "labels") == ["0", "1"] * 6
    assert [cell["path"] for cell in PICTURES] in [key.cells for key in records_field(source).keys]
    with pytest.raises(FormatError, match="a.parquet is not a readable"):
        list(source.shards[0].values("image", [5]))


@pytest.mark.parametrize(("name", "mark", "rows"), [("a.tsv", "\t", 4), ("a.csv", ",", 2)])
def test_quotes_that_would_join_rows_are_named(tmp_path, caplog, name, mark, rows):
    (tmp_path / name).write_text('label|text\n0|"Never\n1|plain\n0|It is 27"\n1|last\n'.replace("|", mark))
    source = open_source(tmp_path / name)
    assert len(source) == source.value_tables("labels")[0].rows(0) == rows
    assert "line 2: quotes enclose lines that look like rows" in caplog.text
