"""Tables as people save them must give the right values, or an error that names the option."""

import codecs
import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from safetensors.numpy import save_file

import gist_select as gs
from gist_select.data._data import read_field
from gist_select.data._table import ReadOptions

VALUES = np.array([[0.5, -1.25, 3.0], [1234.5, 0.125, -2.5], [0.75, 2.0, 1e-3], [4.5, 5.5, 6.5]])
IDS = ["007", "é 2", "1e3", "x"]
CLEAN = "id,label,e0,e1,e2\n" + "".join(
    f"{name},{row % 2},{a},{b},{c}\n" for row, (name, (a, b, c)) in enumerate(zip(IDS, VALUES, strict=True))
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "another code page in an unused column": CLEAN.replace(",1,", ",кошка,")
    .encode()
    .replace("кошка".encode(), "кошка".encode("cp1251")),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").encode(),
    "declared separator": f"sep=;\n{EUROPEAN}".encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "upper case": CLEAN.replace("id,label,e", "ID,Label,E").encode(),
    "title": f"My export, 2026\n\n{CLEAN}".encode(),
    "padded title": f"Export;;;;\n;;;;\n{EUROPEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()).encode(),
    "pandas index": "".join(
        f"{row - 1 if row else ''},{line}\n" for row, line in enumerate(CLEAN.splitlines())
    ).encode(),
    "gzip": gzip.compress(codecs.BOM_UTF8 + CLEAN.encode()),
    "lists in cells": (
        "id,embedding\n" + "".join(f'{name},"{row.tolist()}"\n' for name, row in zip(IDS, VALUES, strict=True))
    ).encode(),
}


def written(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_one(form, tmp_path):
    values, ids = gs.read_embeddings(written(tmp_path, SAVED[form]))
    assert np.array_equal(values, VALUES) and ids == IDS


@pytest.mark.parametrize("header", ["", "0,1,2\n", "# a,b,c\n", "x,y,z\n", "A title\n"])
@pytest.mark.parametrize("delimiter", [",", "\t", "   "])
def test_plain_matrices_with_any_header(header, delimiter, tmp_path):
    text = header + "".join(",".join(map(str, row)) + "\n" for row in VALUES)
    values, ids = gs.read_embeddings(written(tmp_path, text.replace(",", delimiter), "data.txt"))
    assert np.array_equal(values, VALUES) and ids is None


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n0.25\n1\n",
        "Score\n0,5\n0,25\n1\n",
        "0,5\n0,25\n1\n",
        "Margins of run 3\nscore\n0.5\n0.25\n1",
        ",0\n0,0.5\n1,0.25\n2,1\n",
        "a;0,5\nb;0,25\nc;1\n",
    ],
)
def test_one_column_of_scores(text, tmp_path):
    assert read_field(written(tmp_path, text), "scores", ReadOptions()).values.tolist() == [0.5, 0.25, 1]


@pytest.mark.parametrize("name", ["labels.csv", "labels.txt"])
@pytest.mark.parametrize("header", ["", "Label\n"])
def test_labels_may_hold_spaces(name, header, tmp_path):
    path = written(tmp_path, header + "tabby cat\nsea lion\nfox\n", name)
    assert read_field(path, "labels", ReadOptions()).values == ["tabby cat", "sea lion", "fox"]


@pytest.mark.parametrize(
    "text, message, option",
    [
        ("1,0.5,0.25\n0,1.5,2.5\n", "column '0' may be an id.*embeddings_key", {"key": "1:"}),
        ("patient,a,b\n17,0.5,0.25\n4,1.5,2.5\n", "'patient' may be an id", {"key": ["a", "b"]}),
        ("e0,e1,confidence\n0.5,0.25,0.1\n1.5,2.5,0.3\n", "'confidence' may be", {"key": "e*"}),
        ("a;b\n1,500;2,250\n3,125;4,000\n", "line 2.*option decimal", {"decimal": "comma"}),
        ("0,1,2,3\n5,6,9,8\n7,7,7,1\n", "option header", {"header": True}),
        ("user_id,item_id,a,b\nu,i,0.5,0.25\nv,j,1.5,2.5\n", "several candidates.*id_column", {"id_column": "item_id"}),
        ("e0,e1\n0.5,0.25\n1.5,oops\n2.5,1\n", "line 3, column 'e1': 'oops'", None),
        ("0.5,oops\n1.5,2.5\n3.5,4.5\n", "line 1, column '1': 'oops'", None),
        ("id,a,b\nЖуков,0.5,1.5\nb,2.5,3.5\n".encode("cp1251"), "option encoding", {"encoding": "cp1251"}),
        ("id,a,b\ncafé,0.5,1.5\n".encode() + b"\xe9,2.5,3.5\n", "option encoding", None),
        ('e0,e1,id\n0.5,1,a\n1.5,2,"b\n2.5,3,c\n', "line 3: .*quote left open", None),
        ("e0,e1\n0.5,\n1.5,2\n", "line 2, column 'e1': the cell is empty", None),
        ("e0,e1\n0.5,1\n1.5,2\n1,2,3\n4,5\n", "line 4: it has 3 cells", None),
        ("id,e0,e1\na,0.5,1\nb,1.5,2\nTotal,2,3\n", "line 4.*totals", None),
    ],
)
def test_doubt_is_an_error_that_names_its_remedy(text, message, option, tmp_path):
    with pytest.raises(gs.FormatError, match=f"data.csv.*{message}"):
        gs.read_embeddings(written(tmp_path, text))
    assert option is None or len(gs.read_embeddings(tmp_path / "data.csv", **option)[0]) == 2


def save_as(path, values, ids):
    lists = {"id": ids, "embedding": values.tolist(), "label": [1] * len(ids)}
    wide = {"id": ids, **{f"f{column}": values[:, column] for column in range(values.shape[1])}}
    if path.name == "fortran.npy":
        np.save(path, np.asfortranarray(values.astype(">f8")))
    elif path.suffix == ".npz":
        np.savez_compressed(path, x=values, logits=values, ids=ids)
    elif path.suffix == ".pt":
        torch.save({"features": torch.from_numpy(values), "ids": ids, "epoch": 3}, path)
    elif path.suffix == ".safetensors":
        save_file({"x": values, "scores": values[:, 0].copy()}, path)
    elif path.suffix == ".parquet":
        pq.write_table(pa.table(lists if path.stem == "lists" else wide), path)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(record) + "\n" for record in pa.table(lists).to_pylist()))
    else:
        path.write_text("".join("\t".join(map(str, row)) + "\n" for row in (wide, *zip(*wide.values(), strict=True))))


@pytest.mark.parametrize(
    "name", ["fortran.npy", "a.npz", "a.pt", "a.safetensors", "lists.parquet", "wide.parquet", "a.jsonl", "a.tsv"]
)
@settings(max_examples=15, deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(values=arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 4)), elements=st.floats(-1e30, 1e30)))
def test_what_is_written_reads_back(name, tmp_path, values):
    ids = [f"00{row}" for row in range(len(values))]
    (tmp_path / name).unlink(missing_ok=True)
    save_as(tmp_path / name, values, ids)
    read, read_ids = gs.read_embeddings(tmp_path / name)
    assert np.array_equal(read, values) and read_ids == (None if name.endswith(("npy", "safetensors")) else ids)


@pytest.mark.parametrize("words", [["a", ",", '"', "b"], ['"', "a", "b", '"x', '"""']])
def test_word_vectors_may_be_those_of_quotes(words, tmp_path):
    values, ids = gs.read_embeddings(written(tmp_path, "".join(f"{word} 0.5 1.5\n" for word in words), "a.txt"))
    assert ids == words and values.tolist() == [[0.5, 1.5]] * len(words)


def test_several_arrays_are_listed_with_the_option(tmp_path):
    np.savez(tmp_path / "a.npz", first=VALUES, second=2 * VALUES)
    with pytest.raises(gs.FormatError, match=r"embeddings_key.*first \(4, 3\), second"):
        gs.read_embeddings(tmp_path / "a.npz")
    assert np.array_equal(gs.read_embeddings(tmp_path / "a.npz", key="second")[0], 2 * VALUES)


def test_shards_come_in_natural_order(tmp_path):
    for number in (10, 2, 1):
        np.save(tmp_path / f"part-{number}.npy", np.full((2, 3), number))
    (tmp_path / "README.txt").write_text("notes")
    for location in (tmp_path, tmp_path / "part-*.npy"):
        assert np.asarray(gs.read_embeddings(location)[0])[:, 0].tolist() == [1, 1, 2, 2, 10, 10]
    np.save(tmp_path / "part-3.npy", np.ones((2, 4)))
    with pytest.raises(gs.FormatError, match="part-3.npy differ"):
        gs.read_embeddings(tmp_path)


def test_no_damaged_byte_in_a_parquet_footer_ends_the_process(tmp_path):
    save_as(tmp_path / "lists.parquet", VALUES, IDS)
    sound, refused = (tmp_path / "lists.parquet").read_bytes(), 0
    for place in range(len(sound) - int.from_bytes(sound[-8:-4], "little"), len(sound)):
        try:
            gs.read_embeddings(written(tmp_path, sound[:place] + b"\0" + sound[place + 1 :], "lists.parquet"))
        except gs.FormatError:
            refused += 1
    assert refused > 100


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
def test_nothing_is_unpickled(name, tmp_path):
    trap = Trap(tmp_path / "sprung")
    save = {"a.npy": np.save, "a.npz": np.savez, "a.pt": lambda path, _: torch.save(trap, path)}[name]
    save(tmp_path / name, np.array([[trap]]))
    with pytest.raises(gs.FormatError, match="Python objects"):
        gs.read_embeddings(tmp_path / name)
    assert not trap.path.exists()
