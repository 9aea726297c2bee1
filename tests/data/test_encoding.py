import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

import gist_select as gs

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "income": np.where(np.arange(400) % 10 == 3, np.nan, RNG.normal(5e4, 2e4, 400).round()),
        "age": RNG.normal(40, 9, 400).round(1),
        "city": RNG.choice(["Oslo", "Lima", None], 400),
        "source": RNG.choice(["web", "shop"], 400, p=[0.8, 0.2]),
    }
)


@pytest.mark.parametrize("convert", [lambda table: table, pa.Table.from_pandas, lambda table: table.to_dict("list")])
def test_numbers_are_scaled_categories_encoded_and_gaps_filled(convert):
    numbers = TABLE[["income", "age"]].fillna(TABLE.income.median())
    marks = pd.get_dummies(TABLE[["city", "source"]].fillna(""))
    expected = np.hstack([(numbers - numbers.mean()) / numbers.std(ddof=0), marks])
    assert np.asarray(gs.encode_table(convert(TABLE))) == approx(expected, abs=1e-5)


def test_another_table_is_encoded_like_the_pool_and_keeps_its_index():
    assert gs.encode_table(TABLE[7:9], like=TABLE).equals(gs.encode_table(TABLE)[7:9])
    with pytest.raises(gs.InputError, match="lacks the column 'age'"):
        gs.encode_table(TABLE.drop(columns="age"), like=TABLE)


def test_dates_are_numbers_and_free_text_is_left_out(caplog):
    table = pd.DataFrame({"day": pd.date_range("2020", periods=99), "note": [f"note {row}" for row in range(99)]})
    assert gs.encode_table(table).to_numpy()[:, 0] == approx((np.arange(99) - 49) / np.arange(99).std(), abs=1e-5)
    assert "note" in caplog.text


def test_text_among_numbers_is_named(caplog):
    gs.encode_table(TABLE)
    assert "mostly numbers" not in caplog.text
    gs.encode_table({"price": [3.5, 4, None, "#DIV/0!", 7, 12]})
    assert "'price' holds mostly numbers" in caplog.text and "row 3 holds '#DIV/0!'" in caplog.text


def test_a_frame_that_is_no_features_names_its_column_and_the_remedy():
    with pytest.raises(gs.InputError, match="column 'city'.*encode_table"):
        gs.select(TABLE, 9)
    with pytest.raises(gs.InputError, match="row 3 has a gap in column 'income'.*encode_table"):
        gs.select(TABLE[["age", "income"]], 9)
    with pytest.warns(UserWarning, match="scale of 'income'.*encode_table"):
        gs.select(TABLE[["age", "income"]].dropna(), 9)


@pytest.mark.parametrize("file", ["t.csv", "t.parquet"])
def test_a_file_of_mixed_columns_is_a_pool(cli, file, capsys):
    table = TABLE.assign(price=TABLE.age * 2.5)
    table.to_csv(file, index=False) if file == "t.csv" else table.to_parquet(file)
    table[:5].to_csv("test.csv", index=False)
    assert "data.encode_table=true" in cli(f"data.embeddings={file}", "out=a")
    options = "data.labels=price", "data.groups=source", "quota=equal", "data.avoid=test.csv", "export=small.csv"
    assert cli(f"data.embeddings={file}", "data.encode_table=true", *options, "k=40", "out=b") is None
    assert "scaled 2 columns of numbers, encoded 2 of categories, filled 40 gaps" in capsys.readouterr().out
    features, others = gs.encode_table(TABLE), {"labels": table.price, "groups": table.source, "quota": "equal"}
    expected = gs.select(features, 40, avoid=features[:5], **others)
    assert gs.load_run("b").indices.tolist() == expected.indices.tolist() and set(range(5)) <= set(expected.avoided)
    assert pd.read_csv("small.csv").source.value_counts().tolist() == [20, 20]


def test_unasked_a_file_gets_warnings_of_its_text_and_its_scales(cli, capsys):
    TABLE.dropna().assign(income=lambda table: table.income + 0.5).to_csv("t.csv", index=False)
    assert cli("data.embeddings=t.csv", "out=a") is None
    said = capsys.readouterr().err
    assert "the text in 'city', 'source' is not read" in said and "the scale of 'income' decides" in said


def test_groups_come_from_a_file_of_their_own_and_share_a_cost(cli):
    np.save("x.npy", RNG.standard_normal((400, 4)))
    np.save("tokens.npy", costs := 1 + np.arange(400) % 5)
    TABLE.source.to_csv("groups.csv", index=False)
    options = "data.groups=groups.csv", "data.costs=tokens.npy", "quota={web:0.25,shop:0.75}"
    assert cli("data.embeddings=x.npy", *options, "k=200", "out=a") is None
    picks = gs.load_run("a").indices
    assert np.bincount(TABLE.source[picks] == "shop", costs[picks]).tolist() == [50, 150]
