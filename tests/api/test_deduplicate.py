import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, make_blobs

import gist_select as gs
from gist_select import _progress
from gist_select._duplicates_result import SetLeaks
from gist_select.spaces import _index


def plain_loop(points, threshold, against=None, scores=None, metric="euclidean"):
    """Each dropped row's (original, distance, leaked)."""
    kept, dropped = [], {}
    for row in range(len(points)) if scores is None else np.argsort(-scores, kind="stable"):
        for leaked, others in ((True, points[:0] if against is None else against), (False, points[kept])):
            gaps = cdist(points[[row]], others, metric)[0]
            if len(gaps) and (gaps.min() < threshold or gaps.min() == 0):
                dropped[row] = (gaps.argmin() if leaked else kept[gaps.argmin()], gaps.min(), leaked)
                break
        else:
            kept.append(row)
    return dropped


def assert_as_plain_loop(points, threshold, memory=None, **options):
    found = gs.deduplicate(points, threshold, memory=memory, **options)
    wanted = plain_loop(points, found.threshold, **options)
    assert found.dropped.tolist() == sorted(wanted)
    assert found.keep.tolist() == [row for row in range(len(points)) if row not in wanted]
    originals, distances, leaked = np.reshape([wanted[row] for row in found.dropped], (-1, 3)).T
    assert found.originals.tolist() == originals.tolist() and found.leaked.tolist() == leaked.tolist()
    np.testing.assert_allclose(found.distances, distances, rtol=1e-7, atol=1e-14)
    return found


def with_copies(points, count, noise, seed=0):
    rng = np.random.default_rng(seed)
    copies = points[rng.integers(len(points), size=count)]
    return np.concatenate([points, copies + noise * rng.standard_normal(copies.shape)])


def normal(rows, features, seed=0):
    return np.random.default_rng([seed, 7]).standard_normal((rows, features))


@pytest.mark.parametrize(("metric", "threshold"), [("euclidean", 0.9), ("cosine", 0.05)])
@pytest.mark.parametrize("seed", range(3))
def test_it_equals_a_plain_loop(metric, threshold, seed):
    rng = np.random.default_rng(seed)
    points = rng.permutation(with_copies(with_copies(normal(300, 5, seed), 200, 0.01), 100, 0))
    scores = rng.integers(-5, 5, 600) if seed else None
    against = with_copies(points[:30], 40, 0.01)[20:] if seed == 2 else None
    assert len(assert_as_plain_loop(points, threshold, metric=metric, scores=scores, against=against).dropped) > 200


def test_it_equals_a_plain_loop_behind_the_filter(monkeypatch):
    for name in ("SKETCH_WORK", "FILTER_PAIRS", "FILTER_WORK"):
        monkeypatch.setattr(_index, name, 0)
    points = with_copies(normal(900, 12) @ normal(12, 128), 500, 0.5).astype(np.float32)
    assert_as_plain_loop(points, 12.0, against=points[::50] + np.float32(0.1))


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_burst_of_a_thousand_leaves_its_best_row(noise):
    points = np.concatenate([normal(500, 8), 9 + noise * normal(1000, 8), normal(100, 8, 1)])
    assert len(assert_as_plain_loop(points, 0.1, "40MB")) == 601
    scores = normal(1600, 1)[:, 0]
    found = assert_as_plain_loop(points, None, scores=scores)
    assert len(found) == 601 and set(found.originals) == {500 + scores[500:1500].argmax()}


@pytest.mark.parametrize("threshold", [0.1, None])
def test_a_huge_burst_is_never_compared_with_itself(threshold):
    points = np.concatenate([normal(3000, 8), 9 + 1e-4 * normal(40_000, 8)])
    gs.deduplicate(points[2900:3100], threshold)  # Compiles.
    tracemalloc.start()
    try:
        assert len(gs.deduplicate(points, threshold, memory="100MB")) == 3001
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_a_chain_is_thinned_and_not_merged():
    found = gs.deduplicate(np.arange(7)[:, None], 1.5)
    assert (found.keep.tolist(), found.originals.tolist()) == ([0, 2, 4, 6], [0, 2, 4])
    assert len(gs.deduplicate(np.arange(7)[:, None], 1)) == 7
    assert_as_plain_loop(np.cumsum(0.1 * normal(2000, 3), 0), 0.3)


def test_threshold_0_drops_exact_copies_only():
    points = np.array([[0.0, 1], [-0.0, 1], [0, 1 + 1e-15], [0, 2], [0, 1]])
    assert gs.deduplicate(points, 0).keep.tolist() == [0, 2, 3]
    assert gs.deduplicate(points, 0, metric="cosine").keep.tolist() == [0]
    assert_as_plain_loop(np.sign(normal(400, 8)), 0, against=np.sign(normal(30, 8, 1)))


@pytest.mark.parametrize("threshold", [None, 0, 1])
def test_the_smallest_pools(threshold):
    assert gs.deduplicate([[1, 2]], threshold).keep.tolist() == [0]
    assert gs.deduplicate(np.ones((50, 3)), threshold).keep.tolist() == [0]
    assert gs.deduplicate([[1, 2]], threshold, against=[[5, 5], [1, 2]]).originals.tolist() == [1]


WITHOUT_COPIES = {
    "normal": lambda: normal(1500, 64),
    "plane": lambda: normal(1500, 2),
    "line": lambda: np.exp(normal(1500, 1)),
    "ruler": lambda: np.arange(200)[:, None],
    "grid": lambda: np.indices((30, 30)).reshape(2, -1).T,
    "clusters": lambda: make_blobs(1500, 32, centers=20, cluster_std=0.3, random_state=0)[0],
    "outlier": lambda: np.concatenate([normal(500, 16), np.full((1, 16), 1e6)]),
    "digits": lambda: load_digits().data,
    "table": lambda: np.column_stack([np.eye(40)[np.arange(1500) % 40], 0.05 * normal(1500, 2)]),
    "table of flags": lambda: np.column_stack([normal(1500, 24) > 1.3, normal(1500, 2, 1)]),
}


@pytest.mark.parametrize("name", WITHOUT_COPIES)
def test_the_default_drops_nothing_from_a_pool_without_copies(name):
    found = gs.deduplicate(WITHOUT_COPIES[name]())
    assert len(found.dropped) == 0 and "does not prove that there are none" in found.reason


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("originals", "copies", "noise"), [(1797, 1, 1e-3), (1797, 20, 0.2), (300, 6000, 0.1)])
def test_the_default_drops_every_planted_copy_and_no_original(metric, originals, copies, noise):
    points = with_copies(load_digits().data[:originals], copies, noise)
    assert gs.deduplicate(points, metric=metric).keep.tolist() == list(range(originals))


@pytest.mark.parametrize("shift", [0.001, 0.1])
def test_copies_that_were_all_shifted_alike_are_not_taken_for_a_table(shift):
    points = normal(1000, 32)
    assert gs.deduplicate(np.concatenate([points, points[:200] + shift])).keep.tolist() == list(range(1000))


def plain_default(points, ratio):
    """The rows that the rule of the default drops, in a pool without bursts."""
    gaps = cdist(points, points)
    reach, kept = np.sort(gaps)[:, 10], []
    for row in range(len(points)):
        if not (gaps[row, kept] < ratio * np.minimum(reach[row], reach[kept])).any():
            kept.append(row)
    return np.setdiff1d(np.arange(len(points)), kept).tolist()


def shading_copies(features, seed=0):
    """600 rows of very different spreads, then copies of the first 200 at every distance up to an unrelated row's."""
    spreads = np.repeat([0.5, 1, 2], 200)[np.random.default_rng(seed).permutation(600), None]
    points = spreads * (normal(600, features, seed) + 2)
    noise = np.linspace(0.05, 1.3, 200)[:, None] * spreads[:200] * normal(200, features, seed + 1)
    return np.concatenate([points, points[:200] + noise])


@pytest.mark.parametrize("seed", range(2))
def test_the_default_finds_copies_that_leave_no_gap_in_dense_and_sparse_parts(seed):
    points = shading_copies(48, seed)
    found = gs.deduplicate(points)
    assert found.dropped.tolist() == plain_default(points, found.ratio)
    assert set(range(600, 680)) < set(found.dropped) and (found.originals == found.dropped - 600).all()
    assert set(found.evidence) == {"near"} and found.groups.tolist() == list(range(len(found.dropped)))
    assert len(found.nearest_kept) == 10 and all(pair.row - 600 == pair.other for pair in found.nearest_kept)
    np.testing.assert_allclose(found.distances, np.linalg.norm(points[found.dropped] - points[found.originals], axis=1))


def loose_groups(groups, size):
    """Each row is an edit of an earlier row of its group, by any amount up to a quarter of the groups' distance."""
    rng, rows = np.random.default_rng(0), [normal(groups, 48)]
    for count in range(1, size):
        rows.append(rows[rng.integers(count)] + rng.uniform(0.02, 0.3, (groups, 1)) * normal(groups, 48, count))
    return np.concatenate(rows), np.tile(np.arange(groups), size)


def test_copies_count_once_in_the_neighbourhoods_that_they_fill():
    points, groups = loose_groups(60, 20)
    found = gs.deduplicate(points)
    assert (groups[found.dropped] == groups[found.originals]).all() and len(found.dropped) > 0.8 * 60 * 19
    assert set(found.originals) <= set(found.keep)


def test_a_test_row_leaks_more_copies_than_a_neighbourhood_holds():
    points, groups = loose_groups(60, 20)
    found = gs.deduplicate(points[5:], against=points[:5])
    leaked = groups[5:][found.dropped[found.leaked]]
    assert leaked.max() == 4 and len(leaked) > 0.8 * 5 * 19


def test_a_pool_of_many_cells_loses_its_copies():
    points = with_copies(normal(5000, 24), 400, 0.1)
    assert gs.deduplicate(points).keep.tolist() == list(range(5000))


def test_copies_are_found_where_float32_cannot_see_them():
    points = np.concatenate([with_copies(normal(300, 16), 20, 1e-3), np.full((1, 16), 1e7)])
    assert gs.deduplicate(points).dropped.tolist() == list(range(300, 320))


def test_a_tight_cluster_is_no_burst_but_a_small_group_as_tight_is():
    centres = 1.4 * normal(3, 32, 1)
    clusters = [
        centre + spread * normal(500, 32, seed)
        for seed, (centre, spread) in enumerate(zip(centres, (1, 1, 0.3), strict=True))
    ]
    assert len(gs.deduplicate(np.concatenate(clusters)).dropped) == 0
    found = gs.deduplicate(np.concatenate([normal(1000, 32), 0.2 * normal(40, 32, 1) + 1]))
    assert found.dropped.tolist() == list(range(1001, 1040)) and set(found.originals) == {1000}


@pytest.mark.parametrize("features", [32, 96])
def test_against_and_avoid_find_the_same_leaks_of_each_set(features):
    points = shading_copies(features)
    pool, sets = points[:600], {"near": points[600:650], "far": np.concatenate([points[[600, 600]], points[790:]])}
    found = gs.deduplicate(pool, against=sets)
    leaks = found.dropped[found.leaked].tolist()
    assert set(range(50)) <= set(leaks) and len(leaks) < 60
    assert gs.select(pool, 5, avoid=np.concatenate(list(sets.values()))).avoided == tuple(leaks)
    near, far = found.test_sets
    assert near == SetLeaks("near", 0, 50, tuple(range(50)), tuple(range(50)))
    assert (far.start, far.size, far.leaked[:2], far.copies[:2]) == (50, 12, (0, 1), (0, 0))
    assert "50 of the 50 rows of near" in found.reason


@pytest.mark.parametrize("threshold", [0, 1.0])
def test_a_threshold_counts_every_test_row_that_has_leaked(threshold):
    pool, test = np.round(2 * normal(60, 3)), np.round(2 * normal(200, 3, 1)) * [1, 1, 0.8]
    gaps = cdist(test, pool).min(1)
    (leaks,) = gs.deduplicate(pool, threshold, against=test).test_sets
    assert leaks.leaked == tuple(np.flatnonzero((gaps < threshold) | (gaps == 0))) != ()


def test_a_similarity_is_a_cosine_threshold_and_the_two_are_told_apart(caplog):
    points = with_copies(normal(200, 16), 50, 0.3)
    assert gs.deduplicate(points, similarity=0.9) == gs.deduplicate(points, 0.1, metric="cosine")
    assert not caplog.records
    assert "as similarity" in gs.deduplicate(points, 0.9, metric="cosine").reason and "Most of the pool" in caplog.text


@pytest.mark.parametrize("threshold", [None, 0.1])
def test_rows_that_do_not_match_are_kept_and_other_labels_are_listed(threshold):
    points = np.concatenate([normal(40, 8), normal(40, 8)[[0, 0, 1, 2, 3]]])
    labels = [*[["x", "y"]] * 40, ["y", "x"], ["z"], ["z"], None, ["y", "x"]]
    found = gs.deduplicate(points, threshold, match=[*"a" * 40, *"bbaaa"], labels=labels)
    assert (found.dropped.tolist(), found.originals.tolist()) == ([41, 42, 43, 44], [40, 1, 2, 3])
    assert found.conflicts.tolist() == [41, 42] and "2 copies have another label" in found.reason


def test_a_checkpoint_of_the_default_gives_its_curve(tmp_path, monkeypatch):
    points, save = with_copies(normal(300, 4), 50, 1e-3), _progress.save_arrays

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_progress, "save_arrays", save_and_stop)
        gs.deduplicate(points, curve=True, checkpoint=tmp_path / "state", checkpoint_every=0)
    assert gs.deduplicate(points, checkpoint=tmp_path / "state") == gs.deduplicate(points, curve=True)


def test_the_default_finds_copies_of_two_kinds_at_any_scale():
    points = with_copies(with_copies(normal(800, 48), 200, 1e-4), 30, 0.2, 1)
    for scale in (1e-12, 1, 1e12):
        assert gs.deduplicate(scale * points).keep.tolist() == list(range(800))


def test_the_curve_and_the_examples_are_true():
    points = with_copies(normal(300, 6), 60, 0.05)
    found = gs.deduplicate(points, 0.2, curve=True)
    assert gs.ThresholdCount(0.2, len(found.dropped)) in found.curve and found.curve[-1].threshold >= 0.4
    for point in found.curve[::-4]:
        assert point.dropped == len(plain_loop(points, point.threshold))
    gaps = cdist(points, points)
    among_kept = np.sort(gaps[np.ix_(found.keep, found.keep)][np.triu_indices(len(found), 1)])
    assert found.nearest_kept[0].distance == pytest.approx(among_kept[0]) and among_kept[0] >= 0.2
    assert [pair.distance for pair in found.farthest_copies] == sorted(found.distances)[:-11:-1]
    for pair in found.farthest_copies + found.nearest_kept:
        assert pair.distance == pytest.approx(gaps[pair.row, pair.other])
    assert gs.deduplicate(points, 0.2).curve == ()


@pytest.mark.parametrize("kind", [torch.tensor, sparse.csr_array, pd.DataFrame, np.float16, np.ndarray.tolist])
def test_both_sets_may_be_of_any_kind(kind):
    points = np.round(3 * normal(200, 3))
    wanted = gs.deduplicate(points[:150], 1.2, against=points[150:])
    assert gs.deduplicate(kind(points[:150]), 1.2, against=points[150:]) == wanted
    assert gs.deduplicate(points[:150], 1.2, against=kind(points[150:])) == wanted


def test_the_other_set_may_be_one_vector():
    assert "2 kept, 1 dropped, 1 of them leaked" in repr(gs.deduplicate(np.eye(3), 0, against=torch.eye(3)[1]))


def test_scores_are_joined_by_their_index():
    frame = pd.DataFrame([[0.0], [0.0], [5.0]], index=list("abc"))
    assert gs.deduplicate(frame, 1, scores=pd.Series({"b": 9, "a": 1, "c": 0})).keep.tolist() == [1, 2]


def test_it_resumes_from_its_own_checkpoint_only(tmp_path, monkeypatch):
    points, save = with_copies(normal(900, 4), 300, 0.01), _progress.save_arrays
    options = {"against": points[:9], "checkpoint": tmp_path / "state", "checkpoint_every": 0}

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_progress, "save_arrays", save_and_stop)
        gs.deduplicate(points, 0.1, **options)
    with pytest.raises(gs.FormatError, match="other data or settings"):
        gs.deduplicate(points, 0.2, **options)
    assert gs.deduplicate(points, 0.1, **options) == gs.deduplicate(points, 0.1, against=points[:9])
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": -1}, "threshold must be"),
        ({"threshold": 2.5, "metric": "cosine"}, "threshold must be"),
        ({"threshold": 0.1, "similarity": 0.9}, "not both"),
        ({"similarity": 90}, "similarity must be"),
        ({"against": {}}, "empty dict"),
        ({"against": {"dev": np.ones((2, 4))}}, r"against\['dev'\] has 4 features"),
        ({"texts": ["a", "b"]}, "texts has 2 entries"),
        ({"texts": "a.txt"}, "one text or record a row"),
        ({"texts": ["a", b"b", "c"]}, "row 1 holds bytes"),
        ({"texts": [*"abc"], "against": np.eye(3)}, "give against_texts too"),
        ({"texts": [*"abc"], "against_texts": ["a"]}, "give against too"),
        ({"texts": [*"abc"], "against": np.eye(3), "against_texts": ["a"]}, "against_texts has 1 entries"),
        ({"texts": [*"abc"], "against": {"a": np.eye(3)}, "against_texts": {"b": [*"abc"]}}, "has the sets"),
        ({"against_texts": ["a"]}, "against_texts needs texts"),
        ({"match": [1]}, "match has 1"),
        ({"metric": "precomputed"}, "metric must be"),
        ({"against": ["a text", "another"]}, "against must be embeddings, not text"),
        ({"scores": [1, 2]}, "scores has 2 entries"),
        ({"against": np.ones((2, 4))}, "against has 4 features"),
        ({"against": [[1, 1, 1], [1, np.nan, 1]]}, "against must be finite, but row 1"),
        ({"against": [[1, 1, 1], [0, 0, 0]], "metric": "cosine"}, "against row 1 is a zero vector"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.deduplicate(np.eye(3), **options)
