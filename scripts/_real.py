"""Pools with the labels that people or rules gave them, of every kind, and their judges."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import _judges
import numpy as np
import pandas as pd
from _common import CACHE, public_data
from _pools import CIFAR_JUDGE, Pool, clean_pool, for_validation

import gist_select as gs
from gist_select._typing import Array


@dataclass(frozen=True)
class Task:
    """A folder of real/ with train.csv.gz and test.csv.gz. Without a column `text` it is a table."""

    column: str
    judge: Callable[[Any, Array, Any, Array, int], float]
    unused: tuple[str, ...] = ()


NOISY = Task("noisy_label", _judges.text_accuracy)
SETS = Task("labels", _judges.text_precision)
TASKS = {
    "noisy_ag_news": NOISY,
    "yoruba": NOISY,
    "trec_rules": NOISY,
    "atis": Task("label", _judges.text_macro_f1),
    "adult": Task("label", _judges.table_auc),
    "semeval18": SETS,
    "emobank": Task("V", _judges.text_r2),
    "bike": Task("cnt", _judges.table_r2, ("dteday",)),
    "insurance": Task("charges", _judges.table_r2),
    "hausa": NOISY,
    "goemotions": SETS,
    "concrete": Task("strength", _judges.table_r2),
}
HELD_OUT = ("hausa", "goemotions", "concrete")  # These had no part in choosing any rule.
POOLS = ("cifar100n", *TASKS)


def present(names: Any) -> list[str]:
    return [name for name in names if (public_data() / "real" / name).is_dir()]


def _read(name: str, split: str) -> pd.DataFrame:
    return pd.read_csv(public_data() / "real" / name / f"{split}.csv.gz", keep_default_na=False)


def _cifar100n() -> Pool:
    """The rows whose given label is one of the 25 classes that the true labels cover."""
    table, images = _read("cifar100n", "labels"), clean_pool("cifar100")
    classes = np.unique(table.clean_label)
    table, test = table[table.noisy_label.isin(classes)], np.isin(images.test_labels, classes)
    given, true, asked = (
        np.searchsorted(classes, labels) for labels in (table.noisy_label, table.clean_label, images.test_labels[test])
    )
    rows = table.row.to_numpy()
    return Pool(images.items[rows], given, images.test_items[test], asked, CIFAR_JUDGE, images.embeddings[rows], true)


def _pool(name: str) -> Pool:
    task, train, test = TASKS[name], _read(name, "train"), _read(name, "test")
    labels, asked = train[task.column].to_numpy(), test["label" if task is NOISY else task.column].to_numpy()
    if task is SETS:
        rows = pd.concat([train, test]).labels.str.get_dummies("|").to_numpy()
        labels, asked = rows[: len(train)], rows[len(train) :]
    if "text" in train:
        items, test_items = (part.text.to_numpy(object) for part in (train, test))
        embeddings = np.array(gs.embed(items.tolist(), out=CACHE / "texts" / name).embeddings)
    else:
        table = pd.concat([train, test]).drop(columns=[task.column, *task.unused])
        columns = pd.get_dummies(table, dtype=float)
        items, test_items = columns.to_numpy(float)[: len(train)], columns.to_numpy(float)[len(train) :]
        embeddings = gs.encode_table(table[: len(train)]).to_numpy()
    truth = train.clean_label.to_numpy() if task is NOISY else None
    return Pool(items, labels, test_items, asked, task.judge, embeddings, truth)


@cache
def real_pool(name: str, split: str = "test") -> Pool:
    pool = _cifar100n() if name == "cifar100n" else _pool(name)
    return for_validation(pool) if split == "validation" else pool
