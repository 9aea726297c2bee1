"""`deduplicate` with texts: by their words alone, and together with embeddings."""

import tempfile

import numpy as np
import pandas as pd
import pytest

import gist_select as gs
from gist_select._progress import SILENT
from gist_select.words import _corpus
from gist_select.words._overlap import verdicts

RNG = np.random.default_rng(0)
WORDS = np.array(["".join(letters) for letters in RNG.choice(list("abcdefghijklmnop"), (3000, 6))])


def texts(count, length, seed=0):
    return [" ".join(row) for row in np.random.default_rng([seed, length]).choice(WORDS, (count, length))]


def edited(text, edits, seed=0):
    words, rng = np.array(text.split()), np.random.default_rng(seed)
    words[rng.choice(len(words), edits, replace=False)] = rng.choice(WORDS, edits)
    return " ".join(words)


def pairs(found):
    return dict(zip(found.dropped.tolist(), found.originals.tolist(), strict=True))


OTHERS = texts(60, 40, 9)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("How do I top up my card?", "how do i  TOP-UP my card"),
        ("I can't log in", "I cant login."),
        ("Stra\xdfe \u201cNord\u201d", "STRASSE nord"),
        ("caf\xe9 \uff21\uff11", "cafe\u0301 a1"),
        ("\u4f60\u597d\uff0c\u4e16\u754c", "\u4f60\u597d\u4e16\u754c\u3002"),
        ("covid-19 (new)", "COVID 19, new"),
        ("a fee of $1", "A fee of \u20ac1"),
        ("", " "),
    ],
)
def test_case_spacing_and_punctuation_make_no_difference(one, other):
    found = gs.deduplicate(texts=[one, other])
    assert pairs(found) == {1: 0} and found.evidence.tolist() == ["equal"] and np.isnan(found.distances).all()


def test_signs_that_carry_meaning_do():
    distinct = ["2+3", "2-3", "2*3", "2/3", "23", "2.3", "2 3", "-23", ".23", "23%", "C++", "C#", "C", "x<y", "x>y"]
    distinct += ["(a+b)*c", "a+(b*c)", "good \U0001f600", "good \U0001f621", "ok :)", "ok :(", "???", "!!!", "\ud800"]
    distinct += ["$ to \u20ac", "\u20ac to $", "\u4f60\u597d", "\u518d\u89c1", "from rome to oslo", "from oslo to rome"]
    assert len(gs.deduplicate(texts=distinct).dropped) == 0


def test_minhash_finds_what_comparing_all_pairs_finds():
    rows = texts(80, 60)
    rows += [edited(rows[row % 50], 1 + row % 9, row) for row in range(90)]
    later, earlier = np.tril_indices(len(rows), -1)
    with _corpus.Corpus(10**9, SILENT) as corpus:
        corpus.add(rows, "texts")
        copies = verdicts(corpus, corpus.counted(np.arange(len(rows))), later, earlier).copies
    dropped = set()
    for row, other in zip(later[copies], earlier[copies], strict=True):
        dropped |= set() if other in dropped else {row}
    found = gs.deduplicate(texts=rows)
    assert set(found.dropped) == dropped == set(range(80, 170)) and set(found.evidence) == {"overlap"}
    assert found.originals.tolist() == [row % 50 for row in range(90)]
    np.testing.assert_allclose(found.overlaps, 1 - (1 + np.arange(90) % 9) / 60, atol=0.04)


def test_a_burst_of_edited_copies_is_dropped_for_its_best_row():
    rows = OTHERS + [edited(texts(1, 100)[0], 2, seed) for seed in range(400)]
    found = gs.deduplicate(texts=rows, scores=np.arange(460) == 77)
    assert {*range(60), 77} <= set(found.keep) and np.sum(found.originals == 77) > 300
    assert len(found.dropped) > 388  # MinHash may miss a pair, and edits that lie close together look like content.


@pytest.mark.parametrize(("count", "length"), [(3, 40), (30, 40), (30, 5), (30, 1)])
def test_shared_boilerplate_makes_no_copies_and_hides_none(count, length):
    rows = [f"{texts(1, 300)[0]} {body}" for body in texts(count, length)]
    rows += [edited(rows[1], 1)] if length == 40 else []
    embeddings = np.concatenate([np.ones((len(rows), 8)), RNG.standard_normal((60, 8))])  # The model saw the header.
    for found in (gs.deduplicate(texts=rows + OTHERS), gs.deduplicate(embeddings, texts=rows + OTHERS)):
        assert pairs(found) == ({count: 1} if length == 40 else {})


def test_other_numbers_an_added_passage_or_another_field_keep_a_row():
    story, context = texts(1, 50)[0], texts(1, 150)[0]
    rows = [f"{story} 12", f"{story} 13", context, f"{context} {texts(1, 30)[0]}"]
    assert len(gs.deduplicate(texts=rows + OTHERS).dropped) == 0
    records = [(context, "when was she born", "yes"), (context, "where was she born", "yes")]
    records += [(context, "when was she born", "no"), (edited(context, 3), "When was she born?", "Yes.")]
    for given in (records, pd.DataFrame(records), [dict(zip("abc", record, strict=True)) for record in records]):
        assert pairs(gs.deduplicate(texts=given)) == {3: 0}


@pytest.mark.parametrize("threshold", [None, 0.5])
def test_words_must_agree_to_what_embeddings_propose(threshold):
    base = RNG.standard_normal((60, 32))
    reordered = " ".join(OTHERS[0].split()[:20][::-1])
    rows = [" ".join(text.split()[:20]) for text in OTHERS]
    rows += [reordered, texts(1, 20)[0], f"{rows[2][:20]} \U0001f600", f"{rows[2][:20]} \U0001f621"]
    embeddings = np.concatenate([base, base[:2] + 0.01, np.ones((2, 32))])
    found = gs.deduplicate(embeddings, threshold, texts=rows)
    assert pairs(found) == {60: 0} and found.evidence.tolist() == ["near"]
    assert "2 rows that are near another are kept" in found.reason
    assert {61, 63} <= {pair.row for pair in found.nearest_kept}


def test_a_test_question_is_found_whatever_surrounds_it():
    questions, prompt, filler = texts(30, 20, 1), texts(1, 15, 2)[0], texts(8, 200, 3)
    test = [(prompt, question, "yes") for question in questions] + [(prompt, "Who wrote Hamlet?", "no")]
    pool = [
        (f"{filler[0]} {questions[0].upper()}! {filler[1]}",),
        [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": f"{questions[1]} {questions[2]}"}],
        (edited(questions[3], 1), "another answer"),
        (f"{filler[2]} {' '.join(questions[4].split()[:13])}",),
        ("Q: who wrote Hamlet A: Shakespeare",),
        *[(f"{text} {questions[5]}",) for text in texts(30, 30, 4)],
    ]
    clean = [(prompt, text, "yes") for text in OTHERS] + [(" ".join(questions[6].split()[:7]),), ("no",)]
    found = gs.deduplicate(texts=pool + clean, against_texts={"quiz": test, "other": texts(5, 20, 5)})
    assert found.dropped.tolist() == list(range(35)) and found.leaked.all() and set(found.evidence) == {"contained"}
    assert found.originals.tolist() == [0, 1, 3, 4, 30, *[5] * 30]
    quiz, other = found.test_sets
    assert (quiz.leaked, quiz.copies, other.leaked) == ((0, 1, 2, 3, 4, 5, 30), (0, 1, 1, 2, 3, 5, 4), ())


def test_a_reworded_test_row_is_a_leak_unless_its_numbers_differ():
    base, test = RNG.standard_normal((60, 32)), [f"{text} 7" for text in texts(3, 12, 6)]
    mixed = [" ".join(text.split()[::-1]) for text in test]
    rows = [mixed[0], mixed[1].replace("7", "8"), *OTHERS[2:]]
    found = gs.deduplicate(base, texts=rows, against=base[:3] + 0.1, against_texts=test)
    assert pairs(found) == {0: 0} and found.evidence.tolist() == ["near"]
    assert {1, 2} <= {pair.row for pair in found.nearest_kept if pair.leaked}


def test_a_long_reworded_test_row_is_a_leak_whatever_its_numbers():
    base, test = RNG.standard_normal((60, 32)), texts(1, 80, 6)[0]
    rows = [" ".join(["8", *test.split()[::-1]]), *OTHERS[1:]]
    assert pairs(gs.deduplicate(base, texts=rows, against=base[:1] + 0.1, against_texts=[f"{test} 7"])) == {0: 0}


def test_texts_are_read_once_and_may_lie_in_a_temporary_file(tmp_path, monkeypatch):
    rows = texts(300, 50)
    rows += [edited(row, 2) for row in rows[::7]] + [f"{OTHERS[0]} {OTHERS[1]}"]
    wanted = gs.deduplicate(texts=rows, against_texts=OTHERS)
    (tmp_path / "pool.txt").write_text("\n".join(rows))
    spooled = tempfile.SpooledTemporaryFile
    monkeypatch.setattr(tempfile, "SpooledTemporaryFile", lambda _: spooled(1))
    monkeypatch.setattr(_corpus, "BATCH_CHARACTERS", 2000)
    monkeypatch.setattr(_corpus, "BLOCK_WORDS", 500)
    with open(tmp_path / "pool.txt") as lines:
        assert gs.deduplicate(texts=lines, against_texts=iter(OTHERS)) == wanted
    assert wanted.dropped.tolist() == list(range(300, len(rows)))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, gs.InputError, "give embeddings, texts or both"),
        ({"texts": []}, gs.InputError, "holds no texts"),
        ({"texts": ["a"], "similarity": 0.9}, gs.InputError, "about embeddings"),
        ({"texts": ["a"], "against": ["a"]}, gs.InputError, "its texts in against_texts"),
        ({"texts": ["a"], "memory": "1MB"}, gs.BudgetError, "texts or more needs"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        gs.deduplicate(**options)


def garbled(text, share, seed=0):
    """As a scanner reads it: a wrong letter or digit in a share of the words."""
    rng = np.random.default_rng(seed)
    return " ".join(
        word[:-1] + rng.choice(list("qrstuvwxyz")) if rng.random() < share else word for word in text.split()
    )


def test_a_whole_number_is_the_same_with_a_point_and_a_zero():
    rows = ["sold in 1994, at 3", "sold in 1994.0, at 3.0", "sold in 1994.05, at 3", "sold in 1994.0.1, at 3"]
    assert pairs(gs.deduplicate(texts=rows)) == {1: 0}


def test_garbled_words_are_no_passage_and_excuse_a_garbled_number():
    story = texts(1, 150)[0].split()
    noisy = [f"{word}x" if 40 <= place < 100 and place % 3 == 0 else word for place, word in enumerate(story)]
    replaced = [*story[:40], *texts(1, 30)[0].split(), *story[70:]]
    for words, number, wanted in ((noisy, 70, {1: 0}), (story, 70, {}), (replaced, 76, {})):
        rows = [f"{' '.join(story)} 76", f"{' '.join(words)} {number}"]
        assert pairs(gs.deduplicate(texts=rows + OTHERS)) == wanted


def test_a_burst_of_garbled_copies_is_no_boilerplate():
    rows = OTHERS + [garbled(texts(1, 200)[0], 0.1, seed) for seed in range(40)]
    found = gs.deduplicate(texts=rows)
    assert len(found.dropped) >= 30 and found.originals.min() == 60  # MinHash misses a few that share so little.


def test_things_that_change_sides_make_another_row_however_near_the_embeddings_are():
    base, start = RNG.standard_normal((60, 32)), texts(1, 15)[0]
    ends = ["kansas city to cleveland", "cleveland to kansas city", "please kansas city to cleveland"]
    embeddings = np.concatenate([base[:1] + 0.01 * base[1:4], base[3:]])
    assert pairs(gs.deduplicate(embeddings, texts=[f"{start} {end}" for end in ends] + OTHERS[3:])) == {2: 0}
