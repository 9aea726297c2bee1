"""Files in any formats and row orders line up as the clean ones do, or the message names the cause."""

import json
import logging
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from omegaconf import OmegaConf

import gist_select as gs
from gist_select._frames import in_order_of
from gist_select._spellings import merged_spellings
from gist_select.api._scores import bald
from gist_select.data._texts import open_texts
from gist_select.jobs.pool._pool_files import with_files

RNG = np.random.default_rng(0)
ROWS = 30
X, SCORES = RNG.integers(-999, 999, (ROWS, 4)) / 64, RNG.permutation(ROWS) / 32 + 1 / 64
LABELS, ORDER = RNG.choice(["cat", "dog", "sea lion"], ROWS).tolist(), RNG.permutation(ROWS)
NUMBERS, WORDS = RNG.permutation(9000)[:ROWS], [f"d{row}" for row in RNG.permutation(ROWS)]
TEXTS = [f"what is note {row % 25} about" for row in range(ROWS)]
DATA = OmegaConf.to_container(OmegaConf.load(Path(__file__).parents[2] / "configs/config.yaml").data)

pytestmark = pytest.mark.usefixtures("workdir")


def pool_of(**data):
    return with_files(None, {"data": DATA | data, "memory": None, "cache": None, "export": None})


def table(rows=slice(None), index=None, **columns):
    return pd.DataFrame({name: list(cells) for name, cells in columns.items()}, index).iloc[rows]


def joined(embeddings, scores, **data):
    np.save("e.npy", X)
    if embeddings is not None:
        embeddings.assign(embedding=list(X)).to_parquet("e.parquet")
    scores.to_csv("s.csv")
    return pool_of(embeddings="e.npy" if embeddings is None else "e.parquet", scores="s.csv", **data)


def arrays(frame):
    return {name: np.array(frame[name].tolist()) for name in frame}


def in_shards(frame, path):
    Path(path).mkdir()
    for number, start in enumerate(range(0, ROWS + 3, 3)):
        frame.iloc[start : start + 3].to_parquet(f"{path}/part-{number}.parquet", index=False)


WRITERS = {
    "pandas.csv": lambda frame, path: frame.to_csv(path, index=False),
    "semicolons.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
    "fresh index.tsv.gz": lambda frame, path: frame.reset_index(drop=True).to_csv(path, sep="\t"),
    "polars.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
    "polars.arrow": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "records.json": lambda frame, path: frame.to_json(path, orient="records"),
    "lines.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "arrays.npz": lambda frame, path: np.savez(path, **arrays(frame)),
    "torch.pt": lambda frame, path: torch.save(
        {
            name: cells.tolist() if cells.dtype.kind == "U" else torch.tensor(cells)
            for name, cells in arrays(frame).items()
        },
        path,
    ),
    "dataset": lambda frame, path: datasets.Dataset.from_pandas(frame, preserve_index=False).save_to_disk(path),
    "shards": in_shards,
}
INDEX_WRITERS = {"a.csv": pd.DataFrame.to_csv, "a.parquet": pd.DataFrame.to_parquet, "a.json": pd.DataFrame.to_json}


@pytest.mark.parametrize("seed", range(120))
def test_any_mix_of_formats_and_orders(seed):
    """A file is only reordered if it carries something that shows it. Where all files carry it, they must be joined."""
    rng = np.random.default_rng(seed)
    name = rng.choice(["id", "movieId", "sku", "doc", "idx", "index of pandas"])
    keys = [NUMBERS, WORDS, np.arange(ROWS)][kind := rng.integers(3)]
    writers, files, keyed = INDEX_WRITERS if "pandas" in name else WRITERS, {}, []
    for role, cells in {"embeddings": X.tolist(), "scores": SCORES, "labels": LABELS}.items():
        frame = table(**{role[:-1]: cells})
        keyed.append(rng.random() < 0.8)
        if keyed[-1]:
            frame = frame.set_axis(keys) if "pandas" in name else frame.assign(**{name: keys})
            frame = frame.iloc[:, :: rng.choice([1, -1])]
            if role != "embeddings" and (keyed[0] or kind == 2):
                frame = frame.iloc[[ORDER, np.argsort(SCORES), np.arange(ROWS)[::-1], np.arange(ROWS)][rng.integers(4)]]
        form = rng.choice(list(writers))
        writers[form](frame, files.setdefault(role, f"{role} {form}"))
    try:
        pool = pool_of(**files)
    except gs.FormatError as error:
        assert kind == 2 and (not keyed[0] or "pandas" in name) and "out of order" in str(error), error
        pool = pool_of(**files, match_by="row_number")
    assert np.array_equal(pool.embeddings, X) and np.array_equal(pool.scores, SCORES) and pool.labels == LABELS
    picks = gs.select(pool.embeddings, 6, scores=pool.scores, labels=pool.labels, quota="equal", method="gist")
    assert picks == gs.select(X, 6, scores=SCORES, labels=LABELS, quota="equal", method="gist")


@pytest.mark.parametrize(
    "embeddings, scores, match",
    [
        (table(id=NUMBERS), table(ORDER, score=SCORES, product=NUMBERS), "by 'product', as 'id'"),
        (table(a=WORDS), table(ORDER, score=SCORES, b=WORDS), "by 'b', as 'a'"),
        (table(id=NUMBERS), table(ORDER, id=NUMBERS * 1.0, score=SCORES), "by 'id'"),
        (table(id="é" + pd.Series(WORDS)), table(ORDER, id="e\u0301" + pd.Series(WORDS), score=SCORES), "by 'id'"),
        (table(id=NUMBERS, path=WORDS), table(ORDER, path=WORDS, score=SCORES), "by 'path'"),
        (table(id=NUMBERS), table(ORDER, NUMBERS, score=SCORES), "by the saved index, as 'id'"),
        (table(id=range(ROWS)), table(ORDER, score=SCORES), "by the saved index, as 'id'"),
        (table(index=range(0, 60, 2), n=[1] * ROWS), table(ORDER, range(0, 60, 2), score=SCORES), "by the saved index"),
        (table(id=range(ROWS)), table(score=SCORES, rank=SCORES.argsort().argsort()), "by position"),
        (table(id=WORDS), table(text=TEXTS, score=SCORES), "by position"),
        (table(text=TEXTS), table(text=TEXTS, score=SCORES), "by position"),
        (table(label=LABELS), table(label=["cat", *LABELS[:-1]], score=SCORES), "by position"),
        (None, table(text=TEXTS, score=SCORES), "by position"),
        (None, table(index=NUMBERS, score=SCORES), "by position"),
        (None, table(n_tokens=NUMBERS, score=torch.tensor(SCORES.round(3))), "by position"),
    ],
)
def test_evidence_of_order_is_used(embeddings, scores, match):
    pool = joined(embeddings, scores)
    assert np.allclose(pool.scores, SCORES, atol=1e-3) and pool.inputs["taken"]["scores"]["matched"].startswith(match)


@pytest.mark.parametrize(
    "embeddings, scores, message",
    [
        (None, table(ORDER, score=SCORES), "out of order"),
        (None, table(score=SCORES, item=ORDER + 1), "out of order in 'item'"),
        (None, table(id=WORDS, score=SCORES).sort_values("score", ignore_index=True), "in the order of its scores"),
        (
            table(label=LABELS),
            table(ORDER, label=LABELS, score=SCORES).reset_index(drop=True),
            "same 'label' in another",
        ),
        (table(text=TEXTS), table(ORDER, text=TEXTS, score=SCORES).reset_index(drop=True), "same 'text' in another"),
        (table(sku=NUMBERS), table(ORDER, sku=[-1, *NUMBERS[1:]], score=SCORES), f"lacks the id '{NUMBERS[0]}'"),
        (table(sku=NUMBERS), table(ORDER, sku=[NUMBERS[1], *NUMBERS[1:]], score=SCORES), "repeats the id"),
        (table(text=TEXTS), table(text=["new", *TEXTS[:-1]], score=SCORES), "same 'text' in another"),
        (table(id=WORDS), table(id=NUMBERS, score=SCORES), "lacks the id"),
        (table(label=LABELS), table(target=np.array(LABELS)[ORDER], score=SCORES), "same 'target' in another"),
        (table(sku=[f"{sku:06}" for sku in NUMBERS]), table(ORDER, sku=NUMBERS, score=SCORES), "same 'sku' in another"),
        (table(id=range(ROWS), sku=NUMBERS), table(id=range(ROWS), sku=NUMBERS[ORDER], score=SCORES), "order of 'sku'"),
    ],
)
def test_evidence_of_order_that_cannot_be_used_is_refused(embeddings, scores, message):
    with pytest.raises(gs.FormatError, match=message):
        joined(embeddings, scores)
    assert joined(embeddings, scores, match_by="position").scores.tolist() == scores["score"].tolist()


OBJECTS = [{"source": "web", "origin": {"doc_id": int(number), "year": 2020}} for number in NUMBERS]


@pytest.mark.parametrize("form", ["lines.jsonl", "records.json", "polars.parquet", "polars.arrow", "dataset", "shards"])
@pytest.mark.parametrize("first", [True, False])
def test_ids_inside_objects_are_joined(form, first):
    def write(frame, path):
        WRITERS[form](frame.iloc[:, :: 1 if first else -1], path)
        return path

    nested = write(table(meta=OBJECTS, embedding=X.tolist()), f"e {form}")
    table(ORDER, doc_id=NUMBERS, score=SCORES).to_csv("s.csv", index=False)
    pool = pool_of(embeddings=nested, scores="s.csv")
    assert np.array_equal(pool.scores, SCORES) and "'meta.origin.doc_id'" in pool.inputs["taken"]["scores"]["matched"]
    table(id=NUMBERS, embedding=X).to_parquet("e.parquet")
    scores = write(table(ORDER, meta=[cell | {"run": 2} for cell in OBJECTS], score=SCORES), f"s {form}")
    for embeddings in (nested, "e.parquet"):
        assert np.array_equal(pool_of(embeddings=embeddings, scores=scores).scores, SCORES)


def test_ids_inside_the_objects_of_records_are_joined():
    table(ORDER, text=TEXTS, meta=OBJECTS).to_json("r.jsonl", orient="records", lines=True)
    table(doc_id=NUMBERS, embedding=X).to_parquet("e.parquet")
    assert np.array_equal(pool_of(embeddings="e.parquet", records="r.jsonl").source_rows, np.argsort(ORDER))


def test_objects_that_name_no_rows_change_nothing(caplog):
    notes = [{"lang": "en", "length": row % 7} if row else None for row in range(ROWS)]
    assert np.array_equal(joined(table(meta=notes), table(score=SCORES)).scores, SCORES) and not caplog.text


@pytest.mark.parametrize("name", ["predicted_label", "pred_class", "pseudo_label"])
def test_predictions_are_the_labels_only_alone(name):
    def labels(**columns):
        table(**{name: guesses}, confidence=SCORES, **columns).to_csv("l.csv", index=False)
        return joined(None, table(score=SCORES), labels="l.csv").labels

    guesses = [*LABELS[1:], "cat"]
    assert labels() == labels(split=["train"] * ROWS) == guesses and labels(label=LABELS) == LABELS
    with pytest.raises(gs.FormatError, match=f"several candidates.*'{name}', 'gold'"):
        labels(gold=LABELS)
    table(text=TEXTS, gold=LABELS, **{name: guesses}).to_csv("t.csv", index=False)
    with pytest.raises(gs.FormatError, match=f"several candidates.*'{name}', 'gold'"):
        open_texts("t.csv")


def test_a_measure_that_is_named_like_a_score_is_not_dropped_in_silence(caplog):
    table(height=X[:, 0], width=X[:, 1], score=SCORES).to_csv("e.csv", index=False)
    assert gs.read_embeddings("e.csv")[0].shape == (ROWS, 2) and not caplog.text
    table(height=X[:, 0], width=X[:, 1], weight=X[:, 2]).to_csv("e.csv", index=False)
    assert gs.read_embeddings("e.csv")[0].shape == (ROWS, 2) and "'weight' is not read" in caplog.text


def test_json_that_may_be_turned_is_warned_of(caplog):
    pd.DataFrame(X.T).to_json("e.json", orient="index")
    gs.read_embeddings("e.json")
    assert "is read as 30 rows of 4 columns" in caplog.text


def test_two_files_that_disagree_cannot_both_lend_their_order():
    table(ORDER, sku=NUMBERS, label=LABELS).to_csv("l.csv", index=False)
    with pytest.raises(gs.FormatError, match="no ids to tell which is theirs"):
        joined(None, table(sku=NUMBERS, score=SCORES), labels="l.csv")
    np.save("ids.npy", NUMBERS)
    assert joined(None, table(sku=NUMBERS, score=SCORES), labels="l.csv", ids="ids.npy").labels == LABELS


def test_partitions_are_no_order_to_go_by():
    table(id=WORDS, embedding=X, label=LABELS).to_parquet("hive", partition_cols=["label"])
    np.save("s.npy", SCORES)
    with pytest.raises(gs.FormatError, match="hive is partitioned"):
        pool_of(embeddings="hive", scores="s.npy")
    table(id=WORDS, score=SCORES).to_csv("s.csv")
    pool = pool_of(embeddings="hive", scores="s.csv", labels="hive")
    rows = [WORDS.index(name) for name in pool.ids]
    assert np.array_equal(pool.scores, SCORES[rows]) and pool.labels == [LABELS[row] for row in rows]


def test_numbered_partitions_keep_the_order_with_a_warning(caplog):
    table(embedding=X, shard=np.arange(ROWS) // 2).to_parquet("hive", partition_cols=["shard"])
    np.save("s.npy", SCORES)
    assert np.array_equal(pool_of(embeddings="hive", scores="s.npy").embeddings, X) and "in the order of" in caplog.text


def test_an_archive_may_hold_every_role():
    np.savez("all.npz", x=X, y=LABELS, margins=SCORES, ids=WORDS, preselected=[3, 1])
    pool = pool_of(**dict.fromkeys(("embeddings", "scores", "labels", "preselected"), "all.npz"))
    assert (pool.labels, pool.ids, pool.preselected.tolist(), pool.scores.tolist()) == (
        LABELS,
        WORDS,
        [3, 1],
        [*SCORES],
    )


PARTLY = [row % 3 if row % 4 else None for row in range(ROWS)]
PARTLY_LABELLED = {
    "pandas.csv": lambda path: table(label=PARTLY).to_csv(path, index=False),
    "NA.csv": lambda path: table(text=TEXTS, label=PARTLY).to_csv(path, index=False, na_rep="NA"),
    "polars.csv": pl.DataFrame({"label": PARTLY}).write_csv,
    "pandas.parquet": table(label=PARTLY).to_parquet,
    "floats.npy": lambda path: np.save(path, np.array(PARTLY, float)),
    "list.json": lambda path: Path(path).write_text(json.dumps(PARTLY)),
    "keys.jsonl": lambda path: Path(path).write_text(
        "\n".join(json.dumps({"n": 1} if label is None else {"label": label}) for label in PARTLY)
    ),
    "by id.csv": lambda path: table(ORDER, id=WORDS, label=PARTLY).dropna().astype({"label": int}).to_csv(path),
    "by index.csv": table(label=PARTLY).dropna().astype(int).to_csv,
}


@pytest.mark.parametrize("name", PARTLY_LABELLED)
def test_rows_without_a_label_get_none(name):
    PARTLY_LABELLED[name](name)
    pool = joined(table(id=WORDS), table(score=SCORES), labels=name)
    assert pool.labels == [None if label is None else str(label) for label in PARTLY]
    assert pool.inputs["taken"]["labels"]["unlabelled"] == 8


def test_an_index_of_row_numbers_is_not_taken_for_ids_that_count_from_one():
    table(label=LABELS).iloc[5:9].to_csv("l.csv")
    labels = joined(table(id=range(1, ROWS + 1)), table(score=SCORES), labels="l.csv").labels
    assert labels == [None] * 5 + LABELS[5:9] + [None] * 21


def test_a_shuffled_pool_and_the_scores_made_from_it_go_by_position_with_a_warning(caplog):
    files = table(index=ORDER, n=NUMBERS), table(score=SCORES)
    assert np.array_equal(joined(*files).scores, SCORES)
    assert "e.parquet numbers its rows out of order" in caplog.text
    assert np.array_equal(joined(*files, match_by="row_number").scores, SCORES[ORDER])


def test_spellings_of_one_class_are_merged(caplog):
    table(label=["Cat", "cat ", *LABELS[2:]]).to_parquet("l.parquet")
    assert joined(None, table(score=SCORES), labels="l.parquet").labels == ["cat", "cat", *LABELS[2:]]
    assert "'cat', 'Cat'" in caplog.text
    assert joined(None, table(score=SCORES), labels="l.parquet", merge_labels=False).labels[0] == "Cat"
    assert merged_spellings(["A", "a", "3", "3.0", "é", "e\u0301", None, 3], "labels") == [*"Aa33éé", None, 3]


def test_spellings_of_one_class_are_warned_of_in_python():
    with pytest.warns(match="'Cat', 'cat '"):
        gs.select(X, 3, labels=["Cat", "cat ", *LABELS[2:]], quota="proportional")


def test_the_header_of_a_series_without_a_name():
    np.save("e.npy", X)
    pd.Series(SCORES).to_csv("s.csv", index=False)
    assert np.array_equal(pool_of(embeddings="e.npy", scores="s.csv").scores, SCORES)


def test_one_logit_and_stacks_of_passes():
    np.savez("e.npz", x=X, ids=WORDS)
    stack = RNG.normal(size=(5, ROWS, 3))
    np.savez("stack.npz", logits=stack[:, ORDER], ids=np.array(WORDS)[ORDER])
    table(ORDER, id=WORDS, logits=stack.swapaxes(0, 1).tolist()).to_parquet("stack.parquet")
    for name in ("stack.npz", "stack.parquet"):
        pool = pool_of(embeddings="e.npz", logits=name, score="bald")
        assert np.array_equal(pool.logits, stack) and np.allclose(pool.scores, bald(stack))
    np.save("one.npy", SCORES)
    table(ORDER, id=WORDS, logit=SCORES, n_tokens=NUMBERS).to_csv("one.csv")
    for name in ("one.npy", "one.csv"):
        scores = pool_of(embeddings="e.npz", logits=name, logits_kind="logits").scores
        assert np.allclose(scores, 1 - np.tanh(SCORES / 2))


def test_a_run_states_what_it_took(cli, capsys):
    joined(table(sku=NUMBERS), table(sku=NUMBERS[ORDER], score=SCORES[ORDER]))
    assert cli("data.embeddings=e.parquet", "data.scores=s.csv", "selector=top_k", "out=run") is None
    logging.getLogger("gist_select").setLevel(logging.WARNING)  # Hydra left the root logger at ERROR.
    said = "".join(capsys.readouterr())
    assert "embeddings: e.parquet; took 'embedding'; 30 x 4 values; left out 'sku'" in said
    assert "scores: s.csv; took 'score'; 30 values; rows matched by 'sku'" in said
    inputs = json.loads(Path("run/run.json").read_text())["inputs"]
    assert inputs["taken"]["embeddings"]["shape"] == [30, 4] and inputs["scores"][0]["path"] == "s.csv"


def test_pandas_indexes_are_joined_or_warned_of():
    named, counted = table(index=WORDS, x=X, score=SCORES), table(x=X, score=SCORES)
    assert in_order_of(named.x, named.score.sort_values(), "scores").tolist() == SCORES.tolist()
    shuffled = counted.iloc[ORDER]
    for embeddings, scores in ((shuffled.x, shuffled.score), (X, named.score), (X, SCORES), (shuffled.x, SCORES)):
        assert in_order_of(embeddings, scores, "scores") is scores
    doubts = (
        (X, shuffled.score),
        (counted.x, shuffled.score),
        (shuffled.x, counted.score),
        (X, named.score.sort_values()),
    )
    for embeddings, scores in doubts:
        with pytest.warns(match="out of order.*to_numpy"):
            gs.select(embeddings, 3, scores=scores, method="top_k")
    assert gs.select(named.x, 3, scores=named.score.sort_values()) == gs.select(X, 3, scores=SCORES)
    with pytest.raises(gs.InputError, match=f"lacks '{WORDS[0]}'"):
        in_order_of(named.x, named.score.rename({WORDS[0]: "other"}), "scores")


@pytest.mark.parametrize("step, zone", [("D", None), ("250ms", None), ("D", "UTC")])
@pytest.mark.parametrize("writer", ["pandas.csv", "polars.csv"])
def test_times_join_however_they_are_spelled(step, zone, writer):
    times = pd.date_range("2020", periods=ROWS, freq=step, tz=zone)
    table(time=times, embedding=X).to_parquet("e.parquet")
    scores = table(ORDER, time=times, score=SCORES)
    scores.to_csv("s.csv", index=False) if writer == "pandas.csv" else pl.from_pandas(scores).write_csv("s.csv")
    assert np.array_equal(pool_of(embeddings="e.parquet", scores="s.csv").scores, SCORES)


def test_ids_that_cannot_be_read_do_not_give_way_to_position():
    np.savez("e.npz", embeddings=X, ids=np.array(WORDS, object))
    table(ORDER, id=WORDS, score=SCORES).to_csv("s.csv", index=False)
    with pytest.raises(gs.FormatError, match="cannot be joined.*dtype=str"):
        pool_of(embeddings="e.npz", scores="s.csv")


def test_a_scrambled_index_of_a_filtered_table_is_warned_of(caplog):
    joined(table(index=np.sort(NUMBERS), n=[1] * ROWS), table(score=SCORES))
    assert not caplog.text
    joined(table(index=NUMBERS, n=[1] * ROWS), table(score=SCORES))
    assert "taken to be in the same order" in caplog.text


def test_one_row_too_many_shows_an_unusual_header():
    table(ORDER, sku=WORDS, species=LABELS).to_csv("l.csv", index=False)
    assert joined(table(sku=WORDS), table(score=SCORES), labels="l.csv").labels == LABELS
    pd.Series(LABELS).to_csv("l.csv", index=False)
    pd.Series(WORDS).to_csv("ids.csv", index=False)
    pool = joined(None, table(score=SCORES), labels="l.csv", ids="ids.csv")
    assert (pool.labels, pool.ids) == (LABELS, WORDS)
    for surplus in (["cat", *LABELS], [0, *NUMBERS % 3]):
        pd.Series(surplus).to_csv("l.csv", index=False, header=False)
        with pytest.raises(gs.FormatError, match="has 31 rows"):
            pool_of(embeddings="e.npy", labels="l.csv")


def test_mappings_from_ids_to_scores():
    table(id=WORDS, embedding=X).to_parquet("e.parquet")
    torch.save({WORDS[row]: float(SCORES[row]) for row in ORDER}, "s.pt")
    table(ORDER, WORDS, el2n=SCORES).to_json("s.json", orient="index")
    for name in ("s.pt", "s.json"):
        assert np.array_equal(pool_of(embeddings="e.parquet", scores=name).scores, SCORES)


def test_the_top_probability_is_not_taken_for_a_binary_classifiers():
    np.save("e.npy", X)
    table(cat=SCORES, dog=1 - SCORES, prob=np.maximum(SCORES, 1 - SCORES)).to_csv("p.csv", index=False)
    with pytest.raises(gs.FormatError, match="several candidates"):
        pool_of(embeddings="e.npy", logits="p.csv")


@pytest.mark.parametrize("job", ["max_sum", "densest_subgraph"])
def test_a_solvers_scores_line_up_with_its_matrix(job, cli):
    def picks(*settings):
        error = cli(f"job={job}", "k=3", "job.iterations=20", *settings, "out=run", "overwrite=true")
        return error or sorted(np.load("run/indices.npy"))

    matrix = (1 - np.eye(ROWS)) / 100
    np.save("m.npy", matrix)
    np.save("s.npy", SCORES)
    pd.DataFrame(matrix, WORDS).to_csv("m.csv")
    table(ORDER, id=WORDS, score=SCORES).to_csv("ids.csv", index=False)
    table(ORDER, score=SCORES).to_csv("index.csv")
    clean = picks("job.input=m.npy", "data.scores=s.npy")
    named = ["job.input=m.csv", "job.format=matrix"] if job == "max_sum" else ["job.input=m.csv"]
    assert len(clean) == 3 and picks(*named, "data.scores=ids.csv") == clean
    assert "out of order" in picks("job.input=m.npy", "data.scores=index.csv")
    assert picks("job.input=m.npy", "data.scores=index.csv", "data.match_by=row_number") == clean
