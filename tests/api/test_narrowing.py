"""`avoid`, `target` and `costs`."""

import math

import numpy as np
import pandas as pd
import pytest
import reference as ref
from pretend_gpu import PretendGpu, on_gpu
from scipy.spatial.distance import cdist, pdist

import gist_select as gs
from gist_select import _progress
from gist_select.api._inputs import Points, subgraph
from gist_select.api._methods import METHODS
from gist_select.api._runtime import Runtime
from gist_select.selectors._targeted import round_robin

RNG = np.random.default_rng(0)
LABELS = np.arange(300) % 6
CENTRES = 3 * RNG.standard_normal((6, 12))
POINTS = CENTRES[LABELS] + RNG.standard_normal((300, 12))
SCORES = RNG.random(300)
COSTS = np.ceil(np.exp(1 + 4 * SCORES))
LEAKS = np.sort(np.argsort(-SCORES)[:40])
TEST_SET = np.concatenate([POINTS[LEAKS] + 0.02 * RNG.standard_normal((40, 12)), CENTRES + 2])
TARGET = CENTRES[[1, 4]]
ROUTES = {
    "quota": lambda: {"labels": LABELS, "quota": "equal"},
    "preselected": lambda: {"preselected": [LEAKS[0], 1, 2]},
    "labels": lambda: {"labels": LABELS, "partition": "labels"},
    "clusters": lambda: {"partition": 3},
    "graph": lambda: {"graph": gs.knn_graph(POINTS, 8, backend="torch")},
}


@pytest.mark.parametrize("method", METHODS)
def test_avoiding_rows_is_selecting_from_the_others(method):
    rest = np.delete(np.arange(300), LEAKS)
    scores = SCORES.copy()
    scores[rest[:2]] = 0, 1
    picks = gs.select(POINTS, 0.1, scores=scores, method=method, avoid=TEST_SET)
    plain = gs.select(POINTS[rest], 30, scores=scores[rest], method=method)
    assert picks.avoided == tuple(LEAKS) and picks.indices.tolist() == rest[plain.indices].tolist()
    assert (picks.objective, picks.guarantee) == (plain.objective, plain.guarantee)


@pytest.mark.parametrize(("metric", "within"), [("euclidean", 3.0), ("cosine", 0.03), ("euclidean", 0)])
def test_the_avoided_rows_are_those_within_the_distance(metric, within):
    avoid = np.concatenate([POINTS[:20], POINTS[:5]])
    gaps = cdist(POINTS, avoid, metric).min(1)
    picks = gs.select(POINTS, 5, avoid=avoid, avoid_within=within, metric=metric)
    assert picks.avoided == tuple(np.flatnonzero((gaps < within) | (gaps == 0))) and picks.avoid_within == within


def test_leaks_are_found_in_a_pool_of_bursts():
    points = np.repeat(POINTS[:30], 60, 0) + 1e-3 * RNG.standard_normal((1800, 12))
    assert gs.select(points, 5, avoid=POINTS[:2]).avoided == tuple(range(120))


def test_too_few_rows_beside_the_avoided_ones_is_said():
    assert len(gs.select(POINTS, 260, avoid=TEST_SET)) == 260
    with pytest.raises(gs.InputError, match="only 260 candidates, since avoid rules out 40 rows"):
        gs.select(POINTS, 261, avoid=TEST_SET)
    with pytest.raises(gs.InputError, match=r"class 0, which has 0 candidates, since avoid"):
        gs.select(POINTS, 12, labels=LABELS, quota="equal", avoid=POINTS[LABELS == 0])
    with pytest.raises(gs.InputError, match="all candidates cost only 0, since avoid"):
        gs.select(POINTS, 50, costs=COSTS, avoid=POINTS)


def test_doubtful_rows_keep_their_numbers():
    labels = LABELS.copy()
    wrong = np.delete(np.arange(300), LEAKS)[[100, 200]]
    labels[wrong] = (labels[wrong] + 1) % 6
    assert sorted(gs.select(POINTS, 60, labels=labels, avoid=TEST_SET).details.doubtful) == wrong.tolist()


def test_dynamics_follow_their_rows_and_only_auto_takes_them():
    labels, wrong, dynamics = LABELS.copy(), np.delete(np.arange(300), LEAKS)[[100, 200]], gs.Dynamics(300)
    labels[wrong] = (labels[wrong] + 1) % 6
    for epoch in range(1, 6):
        dynamics.record(np.arange(300), 2 * epoch * np.eye(6)[LABELS], labels)
    assert sorted(gs.select(POINTS, 60, dynamics=dynamics, avoid=TEST_SET).details.doubtful) == wrong.tolist()
    with pytest.raises(gs.InputError, match="only method='auto' reads dynamics"):
        gs.select(POINTS, 60, dynamics=dynamics, method="gist")


@pytest.mark.parametrize("method", METHODS)
def test_every_target_gets_its_share(method):
    picks = gs.select(POINTS, 20, scores=SCORES + (LABELS == 1), method=method, target=TARGET)
    assert np.bincount(LABELS[picks.indices], minlength=6).tolist() == [0, 10, 0, 0, 10, 0]
    assert picks.guarantee is None


def test_labels_keep_the_picks_to_the_classes_of_the_targets():
    line = np.column_stack([np.arange(200), 9 * np.eye(200)])
    labels = np.where((np.arange(200) % 4 == 0) & (abs(np.arange(200) - 50) > 5), "other", "wanted")
    assert "other" in labels[gs.select(line, 25, target=line[[50]]).indices]
    assert "other" not in labels[gs.select(line, 25, target=line[[50]], labels=labels).indices]


def test_a_lone_target_is_not_pulled_toward_the_others():
    grid = np.indices((60, 21)).reshape(2, -1).T
    picks = grid[gs.select(grid, 60, target=[[10, 10], [50, 10]]).indices]
    assert np.allclose(picks[picks[:, 0] < 30].mean(0), [10, 10], atol=1)


def test_a_burst_beside_a_target_gives_one_pick():
    points = np.concatenate([POINTS, TARGET[0] + 1e-3 * RNG.standard_normal((1000, 12))])
    for target in (TARGET, TARGET[:1]):
        rows = gs.select(points, 20, target=target, method="random").indices
        assert np.sum(rows >= 300) <= 1 and np.sum(LABELS[rows[rows < 300]] == 1) >= 9


@pytest.mark.parametrize("k", [1, 7, 300])
def test_any_number_of_targets_and_picks(k):
    for target in (POINTS, POINTS[:1], np.zeros((5, 12)), 1e4 + POINTS[:3]):
        assert len(set(gs.select(POINTS, k, target=target).indices)) == k


def test_turns_are_those_of_a_plain_loop():
    targets, open_rows = RNG.standard_normal((700, 12)) + CENTRES[0], LABELS != 2
    pool = Points(POINTS, "points", "euclidean", Runtime.checked())
    turns = {}
    for column in np.argsort(np.where(open_rows, cdist(targets, POINTS), np.inf), 1).T:
        for target, row in enumerate(column.tolist()):
            turns.setdefault(row, target)
    rows, served = round_robin(
        pool.space_with(pool.other(targets, "target"), "target"), np.where(open_rows, 0, np.inf), 90
    )
    assert list(zip(rows, served, strict=True)) == list(turns.items())[:90]


@pytest.mark.parametrize("method", METHODS)
def test_a_cost_limit_is_nearly_filled_and_never_exceeded(method):
    for costs, k, total in ((COSTS, 2000, 2000), (1 / COSTS, 0.2, 0.2 * np.sum(1 / COSTS))):
        picks = gs.select(POINTS, k, scores=SCORES, method=method, costs=costs)
        assert 0.99 * total <= picks.cost == math.fsum(costs[picks.indices]) <= total
        assert len(set(picks.indices)) == len(picks) and picks.guarantee is None
        gaps = pdist(POINTS[picks.indices])
        assert picks.diversity == pytest.approx(gaps.mean() if method == "max_sum" else gaps.min())


@pytest.mark.parametrize("method", ["auto", "gist", "herding"])
def test_equal_costs_are_a_count(method):
    options = {"scores": SCORES, "method": method, "labels": LABELS}
    wanted = gs.select(POINTS, 87, **options).indices.tolist()
    for k, cost in ((87, 1), (43.5, 0.5), (0.29, 3)):
        assert gs.select(POINTS, k, costs=np.full(300, cost), **options).indices.tolist() == wanted


def test_costs_at_their_extremes(caplog):
    assert len(gs.select(POINTS, 1.0, costs=SCORES)) == 300
    assert gs.select(POINTS, 1, costs=np.where(LABELS == 0, 0, 1)).cost == 1
    assert gs.select(POINTS[:3], 50, costs=[2, 99, 3]).cost == 5 and "no other candidate fits" in caplog.text
    assert gs.select(POINTS[:3], 5, costs=[2, 99, 3], preselected=[1]).cost == 5


def test_costs_keep_the_shares_of_the_classes():
    counts = np.bincount(LABELS[gs.select(POINTS, 0.3, costs=COSTS, labels=LABELS, method="herding").indices])
    assert len(counts) == 6 and np.ptp(counts) <= 3


def test_costs_work_on_a_matrix_and_on_a_graph():
    wanted = gs.select(POINTS, 900, costs=COSTS, method="max_min")
    matrix = gs.select(ref.distances(POINTS), 900, costs=COSTS, method="max_min", metric="precomputed")
    assert matrix.indices.tolist() == wanted.indices.tolist()
    assert 890 <= gs.select(gs.knn_graph(POINTS, 8, backend="torch"), 900, costs=COSTS).cost <= 900


def test_costs_are_joined_by_their_index():
    frame, costs = pd.DataFrame(POINTS[:3], index=list("abc")), pd.Series({"c": 1, "b": 9, "a": 9})
    assert gs.select(frame, 2, costs=costs).indices.tolist() == [2]


def test_a_subgraph_keeps_its_distances():
    graph, rows, runtime = gs.knn_graph(POINTS, 8, backend="torch"), np.flatnonzero(SCORES < 0.4), Runtime.checked()
    whole, part = (each._space(runtime.device, runtime.memory) for each in (graph, subgraph(graph, rows)))
    assert np.allclose(part.full_matrix("test"), whole.matrix(rows, rows))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("method", ["auto", "gist"])
def test_they_work_together_on_every_route(method, route):
    options = {"scores": SCORES, "method": method, "avoid": TEST_SET, "target": TARGET, **ROUTES[route]()}
    results = [gs.select(POINTS, 18, **options)]
    assert len(results[0]) == 18
    if route == "quota":
        assert np.bincount(LABELS[results[0].indices]).tolist() == [3] * 6
        return
    results.append(gs.select(POINTS, 500, costs=COSTS, **options))
    assert 450 <= COSTS[results[1].indices].sum() <= 500
    for picks in results:
        assert set(LABELS[picks.indices]) == {1, 4}
        assert not set(picks.indices) & {*LEAKS, *options.get("preselected", ())}


def test_rows_that_are_not_copied_give_the_same_picks():
    points = np.tile(POINTS, 200)
    options = {"avoid": points[:9], "method": "max_min"}
    assert (
        gs.select(points, 9, memory="40MB", **options).indices.tolist()
        == gs.select(points, 9, **options).indices.tolist()
    )


def test_fake_cuda_tensors_give_the_same_picks():
    options = {"avoid": TEST_SET, "target": TARGET, "costs": COSTS}
    wanted = gs.select(POINTS, 500, **options).indices.tolist()
    with PretendGpu():
        assert gs.select(on_gpu(POINTS), 500, **options).indices.tolist() == wanted
        assert gs.deduplicate(on_gpu(POINTS), against=on_gpu(TEST_SET)).dropped.tolist() == LEAKS.tolist()


@pytest.mark.parametrize("change", [{"avoid": TEST_SET[5:]}, {"target": CENTRES[:2]}, {"costs": COSTS + 1}])
def test_a_checkpoint_belongs_to_them(change, tmp_path, monkeypatch):
    options = {"scores": SCORES, "method": "gist", "avoid": TEST_SET, "target": CENTRES, "costs": COSTS}
    wanted, save = gs.select(POINTS, 2000, **options), _progress.save_arrays
    options |= {"checkpoint": tmp_path / "state", "checkpoint_every": 0}

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_progress, "save_arrays", save_and_stop)
        gs.select(POINTS, 2000, **options)
    with pytest.raises(gs.FormatError, match="other data or settings"):
        gs.select(POINTS, 2000, **options | change)
    assert gs.select(POINTS, 2000, **options) == wanted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"avoid": np.ones((2, 3))}, "avoid has 3 features"),
        ({"target": np.full((2, 12), np.inf)}, "target must be finite, but row 0"),
        ({"target": np.ones((0, 12))}, "target is empty"),
        ({"avoid_within": 1}, "avoid_within needs avoid"),
        ({"embeddings": 1 - np.eye(12), "metric": "precomputed", "avoid": TARGET}, "avoid needs embeddings"),
        ({"costs": -COSTS}, "costs must not be negative, but row 0"),
        ({"costs": COSTS[1:]}, "costs has 299 entries"),
        ({"costs": 0 * COSTS}, "costs must add up to"),
        ({"costs": COSTS, "k": 2}, "the cheapest row costs 3"),
        ({"costs": COSTS, "k": 10**9}, "all candidates cost only"),
        ({"costs": COSTS, "k": -1}, "k must be"),
        ({"costs": COSTS, "labels": LABELS, "quota": "equal"}, "no group enough for its cheapest row"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.select(**{"embeddings": POINTS, "k": 5, **options})
