"""Files and columns as pandas, polars, datasets, PyTorch, SciPy and Arrow write them."""

import json
import resource
import tracemalloc
import uuid

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from scipy import sparse

import gist_select as gs
from gist_select.data._data import read_field
from gist_select.data._table import ReadOptions
from gist_select.data.formats import _sizes

RNG = np.random.default_rng(0)
X = (RNG.integers(-40, 40, (24, 9)) / 16).astype(np.float32)  # Exact in every format, even at four decimals.
T, IDS, TOKENS = torch.from_numpy(X), [f"d{row}" for row in range(24)], RNG.integers(5, 500, 24)
COLUMNS = {"id": IDS, "n_tokens": TOKENS.tolist(), "embedding": X.tolist()}


def frame(cells):
    return pd.DataFrame({**COLUMNS, "embedding": np.fromiter(cells, object)})


def arrow(column):
    return lambda path: pq.write_table(pa.table({**COLUMNS, "embedding": column}), path, row_group_size=7)


def dumped(value, **options):
    return lambda path: path.write_text(json.dumps(value, **options))


def saved(value):
    return lambda path: torch.save(value, path)


def dataset(path):
    datasets.Dataset.from_dict(COLUMNS).save_to_disk(path, num_shards=3)
    datasets.load_from_disk(path).map(lambda row: {"id": "cached"})


WITH_IDS = {
    "pandas.parquet": frame(X).to_parquet,
    "named index.parquet": frame(X).rename(columns={"id": "sku"}).set_index("sku").to_parquet,
    "pandas.feather": frame(X).to_feather,
    "arrays.csv": frame(X).to_csv,
    "scalars.csv.bz2": frame(map(list, X)).to_csv,
    "tensors.csv.xz": frame(T.clone().requires_grad_() * 1).to_csv,
    "tuples.csv": frame(map(tuple, X.tolist())).to_csv,
    "joined.csv": frame(",".join(map(str, row)) for row in X).to_csv,
    "postgres.csv": frame("{" + ",".join(map(str, row)) + "}" for row in X).to_csv,
    "batches of one.csv": frame(X[:, None].tolist()).to_csv,
    **{
        f"{orient}.json": lambda path, orient=orient: frame(X).to_json(path, orient=orient)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "indented.json": lambda path: frame(X).to_json(path, orient="records", indent=2),
    "lists.json": dumped({**COLUMNS, "model": "small"}),
    "with metadata.json": dumped({"ids": IDS, "embeddings": X.tolist(), "metadatas": [{"page": 1}] * 24}),
    "tokenised.parquet": frame(X).rename(columns={"embedding": "rep"}).assign(attention_mask=[[1]] * 24).to_parquet,
    "products.parquet": frame(X).rename(columns={"embedding": "rep"}).assign(features="wifi, 2 beds").to_parquet,
    "by id.json": dumped(dict(zip(IDS, X.tolist(), strict=True)), indent=1),
    "polars.parquet": pl.DataFrame({**COLUMNS, "embedding": X}).write_parquet,
    "polars.arrow": pl.DataFrame(COLUMNS).write_ipc,
    "polars zstd.arrow": lambda path: pl.DataFrame(COLUMNS).write_ipc(path, compression="zstd"),
    "polars.arrows": lambda path: pl.DataFrame(COLUMNS).write_ipc_stream(path, compression="lz4"),
    "categories.arrow": pl.DataFrame(COLUMNS).cast({"id": pl.Categorical}).write_ipc,
    "polars.json": pl.DataFrame(COLUMNS).write_json,
    "polars.ndjson": pl.DataFrame(COLUMNS).write_ndjson,
    "no tags.jsonl": lambda path: frame(X).assign(tags=[[]] * 24).to_json(path, orient="records", lines=True),
    "dataset": dataset,
    "one split": lambda path: datasets.DatasetDict(train=datasets.Dataset.from_dict(COLUMNS)).save_to_disk(path),
    "tensor.parquet": arrow(pa.FixedShapeTensorArray.from_numpy_ndarray(X)),
    "views.parquet": arrow(pa.array([str(row) for row in X.tolist()], pa.string_view())),
    "struct.parquet": arrow([{"values": row} for row in X.tolist()]),
    "nested.parquet": arrow(X[:, None].tolist()),
    "beside tokens.parquet": frame(X).assign(input_ids=[[1, 2]] * 24, mask=[[1, 1]] * 24).to_parquet,
    "batches.pt": saved([{"ids": IDS[row : row + 8], "emb": T[row : row + 8]} for row in (0, 8, 16)]),
    "by id.pt": saved(dict(zip(IDS, T, strict=True))),
    "objects.npz": lambda path: np.savez(path, embeddings=X, ids=IDS, texts=np.array(IDS, object)),
    "words.vec": lambda path: path.write_text("24 9\n" + pd.DataFrame(X, IDS).to_csv(sep=" ", header=False)),
    "counted.csv": lambda path: pd.DataFrame(X, pd.Index(IDS, name="text")).to_csv(path),
}
WITHOUT_IDS = {
    "rows.json": dumped(X.tolist()),
    "wide.json": pd.DataFrame(X).to_json,
    "rows.pt": saved(list(T)),
    "split.pt": saved(T.split(5)),
    "pair.pt": saved((T, torch.zeros(24))),
    "pairs.pt": saved([(batch, torch.zeros(8)) for batch in T.split(8)]),
    "pooled.npy": lambda path: np.save(path, X[:, :, None, None]),
    "sparse.pt": saved(T.to_sparse()),
    "csr.npz": lambda path: sparse.save_npz(path, sparse.csr_matrix(X)),
    "coo.npz": lambda path: sparse.save_npz(path, sparse.coo_array(X)),
}


@pytest.mark.parametrize("name", [*WITH_IDS, *WITHOUT_IDS])
def test_ordinary_files_give_the_clean_values(name, tmp_path):
    (WITH_IDS | WITHOUT_IDS)[name](tmp_path / name)
    values, ids = gs.read_embeddings(tmp_path / name)
    assert sparse.issparse(values) == name.startswith(("sparse", "csr", "coo"))
    assert np.array_equal(values.toarray() if sparse.issparse(values) else values, X)
    assert ids == (IDS if name in WITH_IDS else None)


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this PyArrow has no UUIDs")
def test_uuids_are_spelled_as_in_text_files(tmp_path):
    names = [uuid.UUID(int=row) for row in range(24)]
    pq.write_table(pa.table({**COLUMNS, "id": pa.array([name.bytes for name in names], pa.uuid())}), tmp_path / "a.pq")
    assert gs.read_embeddings(tmp_path / "a.pq")[1] == list(map(str, names))


def shards(*names):
    return lambda path: (path.mkdir(), [np.save(path / name, X) for name in names])


def splits(path):
    datasets.DatasetDict(dict.fromkeys(("train", "test"), datasets.Dataset.from_dict(COLUMNS))).save_to_disk(path)


REFUSED = {
    "bytes.parquet": (frame(row.tobytes() for row in X).to_parquet, "'embedding'.*binary"),
    "cut.csv": (frame([np.ones(2000)] * 24).to_csv, "line 2, column 'embedding'.*cut short"),
    "ragged.parquet": (arrow([*X[:20].tolist(), *X[20:, 1:].tolist()]), "row 20.*8 numbers, the first has 9"),
    "null.parquet": (arrow([*X[:23].tolist(), None]), "row 23.*0 numbers"),
    "tokens.parquet": (arrow(X.reshape(24, 3, 3).tolist()), r"matrix of numbers.*\(24, 3, 3\) in 'embedding'"),
    "unread.csv": (frame(["AAAA+g=="] * 24).rename(columns={"embedding": "v"}).to_csv, "several.*'n_tokens', 'v'"),
    "box.parquet": (pd.DataFrame(X).add_prefix("e").assign(box=[[1, 2]] * 24).to_parquet, "several.*'box', 'e0'"),
    "counted.csv": (lambda path: pd.DataFrame(X).assign(sure=X[:, 0]).to_csv(path, index=False), "'sure' may be"),
    "short.vec": (lambda path: path.write_text("3 2\na 0.5 1.5\nb 2.5 1.5\n"), "declares 3 rows"),
    "objects.npz": (lambda path: np.savez(path, embeddings=X.astype(object), tokens=TOKENS), "Python objects"),
    "numpy.pt": (saved({"embeddings": X}), "NumPy values.*torch.from_numpy"),
    "classes.npz": (lambda path: np.savez(path, feats=X, class_embeddings=X[:3]), "several candidates"),
    "by row.json": (lambda path: pd.DataFrame(X).to_json(path, orient="index"), "rows or its columns"),
    "two.pt": (saved((T, T)), "several candidates"),
    "broken.json": (lambda path: path.write_text("[\n[1, 2],\n\n[3 4]\n]"), "line 4"),
    "families": (shards("img_0", "img_1", "text_0", "text_1"), r"several kinds of shards \(img_\*, text_\*\).*glob"),
    "modalities": (shards("image", "text"), "several kinds of shards"),
    "with the whole": (shards("emb_0", "emb_1", "emb_all"), "several kinds of shards"),
    "unfinished": (shards("a-0-of-3", "a-2-of-3"), "2 of 3 shards"),
    "splits": (splits, r"one of its folders \(test, train\)"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_doubtful_file_is_refused_with_the_cause(name, tmp_path):
    write, message = REFUSED[name]
    write(tmp_path / name)
    with pytest.raises(gs.FormatError, match=message):
        gs.read_embeddings(tmp_path / name)


@pytest.mark.parametrize("names, warning", [(("cats", "dogs"), "several kinds"), ("013", "lacks shard 2")])
def test_shards_that_may_not_belong_together_get_a_warning(names, warning, tmp_path, caplog):
    shards(*names)(tmp_path / "all")
    assert len(gs.read_embeddings(tmp_path / "all")[0]) == 24 * len(names) and warning in caplog.text


def test_more_shards_than_open_files(tmp_path):
    for number in range(300):
        np.save(tmp_path / f"{number}.npy", np.asfortranarray(X[:2] + number))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        values = gs.read_embeddings(tmp_path)[0]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    rows = RNG.permutation(600)
    assert np.array_equal(values[rows], X[rows % 2] + (rows // 2)[:, None])


@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_hive_folders_are_columns(writer, tmp_path):
    columns = {**COLUMNS, "label": ["sea lion", "a/b", None] * 8, "year": [2020, 2021] * 12}
    if writer == "pandas":
        pd.DataFrame(columns).to_parquet(tmp_path, partition_cols=["label", "year"])
    else:
        pl.DataFrame(columns).write_parquet(tmp_path, partition_by=["label", "year"])
    values, ids = gs.read_embeddings(tmp_path)
    rows = [IDS.index(name) for name in ids]
    assert sorted(rows) == list(range(24)) and np.array_equal(values, X[rows])
    assert read_field(tmp_path, "labels", ReadOptions()).values == [columns["label"][row] for row in rows]


@pytest.mark.parametrize("name", ["lists.parquet", "wide.parquet", "lists.arrow"])
def test_a_matrix_beyond_the_memory_is_streamed(name, tmp_path):
    values = RNG.random((30_000, 32), np.float32)
    table = pl.DataFrame(values) if "wide" in name else pl.DataFrame({"x": values})
    (table.write_ipc if "arrow" in name else table.write_parquet)(tmp_path / name)
    gs.read_embeddings(tmp_path / name)  # So that no import is counted.
    tracemalloc.start()
    read, _ = gs.read_embeddings(tmp_path / name, memory="2MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(read, np.memmap) and np.array_equal(read, values) and peak < 2e6 < values.nbytes


def test_every_damaged_byte_of_an_arrow_file_is_read_or_refused(tmp_path):
    pl.DataFrame({"x": X[:2, :2].tolist()}).write_ipc(tmp_path / "a.arrow", compression="lz4")
    sound, refused = (tmp_path / "a.arrow").read_bytes(), 0
    for place in range(len(sound)):
        (tmp_path / f"{place}.arrow").write_bytes(sound[:place] + b"\0" + sound[place + 1 :])
        try:
            gs.read_embeddings(tmp_path / f"{place}.arrow")
        except gs.FormatError:
            refused += 1
    assert refused > 50


def test_sizes_in_metadata_are_those_of_the_content(tmp_path):
    arrow(X.tolist())(tmp_path / "a.parquet")
    counts = _sizes.parquet_values(pa.BufferReader((tmp_path / "a.parquet").read_bytes()))
    assert counts == [[rows, rows, 9 * rows] for rows in (7, 7, 7, 3)]
    pd.DataFrame({"x": np.zeros(1000)}).to_feather(tmp_path / "a.arrow", chunksize=300)
    assert _sizes.arrow_sizes(pa.BufferReader((tmp_path / "a.arrow").read_bytes())) == (1000, 8000)


IN_MEMORY = {
    "pandas column": lambda: frame(X)["embedding"],
    "pandas table of one column": lambda: frame(X.tolist())[["embedding"]],
    "pandas column of tensors": lambda: frame(T.clone().requires_grad_())["embedding"],
    "pandas sparse": lambda: pd.DataFrame(X).astype(pd.SparseDtype("float32", 0)),
    "polars lists": lambda: pl.Series(X.tolist()),
    "polars arrays": lambda: pl.Series(X),
    "polars table of one column": lambda: pl.DataFrame(COLUMNS).select("embedding"),
    "arrow lists": lambda: pa.chunked_array([X[:5].tolist(), X[5:].tolist()]),
    "arrow tensors": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "datasets": lambda: datasets.Dataset.from_dict({"x": X[::-1]}).select(range(23, -1, -1))["x"],
    "datasets as tensors": lambda: datasets.Dataset.from_dict(COLUMNS).with_format("torch")["embedding"],
    "scipy csr": lambda: sparse.csr_matrix(X),
    "scipy coo": lambda: sparse.coo_array(X),
    "torch coo": lambda: T.half().to_sparse(),
    "torch csr": T.to_sparse_csr,
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", IN_MEMORY)
def test_columns_and_sparse_matrices_give_the_dense_picks(form):
    assert gs.select(IN_MEMORY[form](), 6).indices.tolist() == gs.select(X, 6).indices.tolist()


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    matrix = sparse.random_array((8000, 3000), density=0.01, format="csr", dtype=np.float32, rng=0)
    expected = gs.max_min(matrix.toarray(), 5).indices
    tracemalloc.start()
    picks = gs.max_min(matrix, 5, memory="40MB").indices
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(picks, expected) and peak < 4 * 8000 * 3000 / 2


@pytest.mark.parametrize(
    "points, metric, message",
    [
        (pd.Series([X[0], X[1], X[2, :4]]), "cosine", r"row 2 has shape \(4,\)"),
        (pd.Series([X[0], None, X[2]]), "cosine", "row 1 holds None"),
        (sparse.eye(4), "precomputed", "dense matrix of distances"),
        (np.array([[0, -0.01, 1], [-0.01, 0, 1], [1, 1, 0]]), "precomputed", "negative distance, but row 0, column 1"),
    ],
)
def test_bad_points_are_named(points, metric, message):
    with pytest.raises(gs.InputError, match=message):
        gs.select(points, 2, metric=metric)


@pytest.mark.parametrize("dtype, error", [(np.float32, -1e-7), (np.float16, -1e-3)])
def test_distances_that_rounding_made_negative_are_zero(dtype, error):
    distances = np.array([[error, error, 1], [error, 0, 1], [1, 1, error]], dtype)
    assert gs.select(distances, 3, metric="precomputed").diversity == 0 and distances[0, 1] < 0


@pytest.mark.parametrize("text", ["3\n0 1 5\n0 2 4\n1 2 3\n", "3\n2\n0 0 0\n2 0 4\n1 3 4\n"])
def test_mdplib_max_min_files(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    matrix, k = gs.read_mdplib(tmp_path / "a.txt")
    assert matrix.tolist() == [[0, 5, 4], [5, 0, 3], [4, 3, 0]] and k is None


def test_directed_distances_that_rounding_made_negative_are_zero():
    clean = RNG.random((9, 9))
    clean[2, 5] = 0
    for closure in (False, True):
        rounded = gs.asymmetric_max_min(np.where(clean == 0, -1e-7, clean), 9, closure=closure)
        assert rounded.diversity == 0
    with pytest.raises(gs.InputError, match="negative"):
        gs.asymmetric_max_min(np.where(clean == 0, -1, clean * 1e9), 3)


def test_a_glob_over_folders_of_two_kinds_gets_a_warning(tmp_path, caplog):
    for folder in ("rank0", "rank1", "img_emb", "text_emb"):
        shards("part")(tmp_path / folder)
    assert len(gs.read_embeddings(tmp_path / "rank*/*.npy")[0]) == 48 and not caplog.text
    gs.read_embeddings(tmp_path / "*_emb/*.npy")
    assert "several kinds of shards (img_emb/part, text_emb/part)" in caplog.text


def test_whole_numbers_under_no_usual_name_get_a_warning(tmp_path, caplog):
    pd.DataFrame({"text": IDS, "encoded": [[101, token, 102] for token in TOKENS]}).to_parquet(tmp_path / "a.parquet")
    assert gs.read_embeddings(tmp_path / "a.parquet")[0].shape == (24, 3) and "may be tokens" in caplog.text
