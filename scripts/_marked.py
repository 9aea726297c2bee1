"""Public sets with marked duplicates, read from checkouts of their repositories on GitHub, all in one folder.

megagonlabs/ditto, AI-team-UoA/pyJedAI, lamps-lab/docconflation, impresso/llm-transcript-postcorrection,
lm-sys/llm-decontaminator, and CoLRev-Environment/bib-dedupe at commit c66515a.
"""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gist_select._typing import Array

Marked = tuple[list[str], Array]  # Texts, and the cluster of each.
SCANS = "llm-transcript-postcorrection/data/datasets/ocr/original"


def _table(path: Path, **options: Any) -> pd.DataFrame:
    return pd.read_csv(path, keep_default_na=False, dtype=str, encoding_errors="replace", **options)


def _joined(table: pd.DataFrame, columns: str) -> list[str]:
    return [" ".join(" ".join(cells).split()) for cells in table[columns.split()].to_numpy()]


def _clusters(ids: Iterable[Any], groups: Iterable[Any]) -> Array:
    rows = {name: row for row, name in enumerate(ids)}
    known = ([rows[name] for name in group if name in rows] for group in groups)
    links = np.array([(group[0], row) for group in known for row in group[1:]])
    return sparse.csgraph.connected_components(sparse.coo_array((np.ones(len(links)), links.T), (len(rows),) * 2))[1]


def _pairs(name: str, parts: str, sources: Path) -> Marked:
    """The records of Ditto's marked pairs, each with its columns joined to one text."""
    files = (sources / f"ditto/data/er_magellan/{name}/{part}.txt" for part in parts.split())
    lines = [line.split("\t") for file in files for line in file.read_text().splitlines()]
    sides = [[" ".join(re.sub(r"COL \w+ VAL", "", side).split()) for side in line[:2]] for line in lines]
    texts = np.unique(sides).tolist()
    return texts, _clusters(texts, (pair for pair, line in zip(sides, lines, strict=True) if line[2] == "1"))


def _dblp_scholar(sources: Path) -> Marked:
    """Only the records with a marked match, since the marks of the others are in other splits."""
    texts, clusters = _pairs("Structured/DBLP-GoogleScholar", "valid test", sources)
    matched = np.flatnonzero(np.bincount(clusters)[clusters] > 1)
    return [texts[row] for row in matched], clusters[matched]


def _review(name: str, sources: Path) -> Marked:
    """What the literature search of a systematic review found in several databases."""
    folder = sources / "bib-dedupe/data" / name
    records, merged = _table(folder / "records_pre_merged.csv"), _table(folder / "merged_record_ids.csv")
    return _joined(records, "title author journal year"), _clusters(records.ID, merged.merged_ids.str.split(";"))


def _cora(sources: Path) -> Marked:
    folder = sources / "pyJedAI/data/der/cora"
    texts = _joined(_table(folder / "cora.csv", sep="|"), "author title venue institution volume pages publisher year")
    return texts, _clusters(range(len(texts)), pd.read_csv(folder / "cora_gt.csv", sep="|", header=None).to_numpy())


def _cddb(sources: Path) -> Marked:
    discs, marks = (_table(sources / f"pyJedAI/data/der/cddb/{name}.csv") for name in ("cddb", "gt"))
    return _joined(discs, "artist title tracks"), _clusters(discs.id, marks.to_numpy())


def _citeseer(sources: Path) -> Marked:
    folder = sources / "docconflation/citeseerx"
    papers, marks = _table(folder / "testFiles/TrialAbstract.csv").drop_duplicates("id"), _table(folder / "GT.csv")
    groups = (re.findall(r"[\d.]+", text) for text in _joined(marks, "id duplicates"))
    return _joined(papers, "title abstract"), _clusters(papers.id, groups)


def _newspapers(number: int, sources: Path) -> Marked:
    """Each article as a scanner read it, and as people corrected it."""
    (file,) = (sources / SCANS).glob(f"overproof/dataset{number}/*/allArticles.txt")
    articles = file.read_text(errors="replace").split("*$*OVERPROOF*$*")[1:]
    lines = [[line.split("||@@||") for line in article.splitlines()[1:]] for article in articles]
    texts = [" ".join(line[side] for line in article if len(line) > 2) for article in lines for side in (0, 1)]
    return texts, np.arange(len(texts)) // 2


def _books(sources: Path) -> Marked:
    """The same for pages of old English and French books."""
    pages = [file.read_text().splitlines() for file in sorted((sources / SCANS).glob("icdar-2017/*/*monograph/*.txt"))]
    texts = [text for page in pages for text in (page[0][14:], re.sub("[@#]", "", page[2][14:]))]
    return texts, np.arange(len(texts)) // 2


TUNED_ON: dict[str, Callable[[Path], Marked]] = {
    "dblp_scholar": _dblp_scholar,
    "cora": _cora,
    "respiratory": partial(_review, "respiratory"),
    "trove": partial(_newspapers, 2),
    "amazon_google": partial(_pairs, "Structured/Amazon-Google", "train valid test"),
}
HELD_OUT: dict[str, Callable[[Path], Marked]] = {
    "cytology": partial(_review, "cytology_screening"),
    "haematology": partial(_review, "haematology"),
    "stroke": partial(_review, "stroke"),
    "citeseer": _citeseer,
    "chronicling_america": partial(_newspapers, 3),
    "icdar_books": _books,
    "abt_buy": partial(_pairs, "Textual/Abt-Buy", "train valid test"),
    "cddb": _cddb,
}


def marked(name: str, sources: Path) -> Marked:
    """A set in a random order, without its empty records."""
    texts, clusters = (TUNED_ON | HELD_OUT)[name](sources)
    order = [row for row in np.random.default_rng(0).permutation(len(texts)) if texts[row].strip()]
    return [texts[row] for row in order], clusters[order]


def reworded(name: str, sources: Path) -> tuple[list[str], list[str]]:
    """The problems of HumanEval or of a subject of MMLU, and GPT-4's rewording of each."""
    folder = sources / "llm-decontaminator/data"

    def lines(path: str) -> list[str]:
        return [json.loads(line)["text"] for line in (folder / path).read_text().splitlines()]

    if name == "humaneval":
        originals, copies = lines("test/HumanEval.jsonl"), lines("rephrase/humaneval_python.jsonl")
    else:
        originals = _table(folder / f"rephrase/{name}_test.csv", header=None)[0].tolist()
        copies = lines(f"rephrase/{name}_test_rephrase_english_filtered_question.jsonl")
    pairs = [pair for pair in zip(originals, copies, strict=True) if pair[1].strip()]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
