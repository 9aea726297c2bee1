"""Pools large enough for blocks, shortlists and projections to do real work, against plain loops."""

import contextlib

import numpy as np
import pytest
import reference as ref
import torch
from pytest import approx

import gist_select as gs
from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.selectors import _farthest_first, _packing, _scan
from gist_select.selectors._masks import pack
from gist_select.spaces import _borders, _embedding, _index, _kernels, _sketch, _space
from gist_select.utilities import _facility_location


@pytest.fixture(scope="module")
def pool():
    points, scores = ref.clustered(3000, 256)
    return points, scores, ref.distances(points)


@pytest.fixture(autouse=True, params=["float32", "8-bit"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("GIST_SELECT_KERNEL", request.param)


@pytest.fixture
def projected(monkeypatch):
    """Use the projection filter on a small pool, and count how often."""
    calls = []
    for name in ("ProjectionFilter", "RoundedFilter", "same_cells"):
        original, kind = getattr(_index, name), name.replace("Rounded", "Projection")
        monkeypatch.setattr(_index, name, lambda *given, f=original, kind=kind: calls.append(kind) or f(*given))
    monkeypatch.setattr(_index, "KERNEL_PICKS", 0)
    monkeypatch.setattr(_index, "SKETCH_WORK", 0)
    monkeypatch.setattr(_index, "FILTER_PAIRS", 64)
    monkeypatch.setattr(_index, "FILTER_WORK", 0)
    monkeypatch.setattr(_sketch, "ROWS_PER_CELL", 64)
    return calls


def plain_scan(matrix, order, threshold, k, preselected=(), classes=None, room=None):
    picks, nearest = [], matrix[list(preselected)].min(0, initial=np.inf)
    room = None if room is None else dict(room)
    for row in order:
        if len(picks) < k and row not in preselected and nearest[row] >= threshold and (not room or room[classes[row]]):
            picks.append(row)
            nearest = np.minimum(nearest, matrix[row])
            if room:
                room[classes[row]] -= 1
    return picks


def check_sweep(result, matrix, weights, k, lam, preselected=(), classes=None, room=None):
    order, best = np.argsort(-weights, kind="stable").tolist(), -np.inf
    for point in result.details.frontier:
        picks = plain_scan(matrix, order, point.threshold, k, preselected, classes, room)
        if len(picks) == k:
            gaps = matrix[np.ix_(picks, [*picks, *preselected])] + np.eye(k, k + len(preselected)) * 9
            best = max(best, weights[picks].sum() + lam * gaps.min())
        if point.threshold == result.details.threshold:
            assert result.indices.tolist() == picks
    assert result.objective == approx(best, rel=1e-12)


@pytest.mark.parametrize("k", [30, 900, 2800])
@pytest.mark.parametrize("memory", ["4GB", "44MB"])
def test_the_projected_scan_is_exact(pool, projected, k, memory):
    points, scores, matrix = pool
    result = gs.gist(points, scores, k, lam=k, eps=0.1, exact_k=True, memory=memory)
    check_sweep(result, matrix, scores, k, k)
    assert ("same_cells" if k == 30 else "ProjectionFilter") in projected


@pytest.mark.parametrize("route", ["stages", "cells", "cells of the rows"])
@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize(
    ("outlier", "scale", "width", "metric"),
    [(1, 1, 256, "euclidean"), (1, 1e-3, 256, "euclidean"), (300, 100, 128, "euclidean"), (1, 1, 256, "cosine")],
)
def test_no_close_pair_is_missed(projected, monkeypatch, route, half, outlier, scale, width, metric):
    rng = np.random.default_rng(0)
    points = (scale * (rng.random((1500, 3)) @ rng.standard_normal((3, width)) + 5)).astype(np.float32)
    points[:100], points[-1] = points[0], outlier * points[-1]
    rows = np.arange(1500)
    targets = rows[: 1300 if route == "cells of the rows" else None]
    matrix, meetings = ref.distances(points, metric)[:, targets], []
    # Each radius is a hair beyond some pair's distance.
    radii = np.sort(matrix, axis=0)[rng.integers(1, 15, len(targets)), targets] * (1 + 1e-9)
    radii[::500] = np.inf
    original = _borders.Visits.meetings
    monkeypatch.setattr(_borders.Visits, "meetings", lambda self: (meetings.append(m) or m for m in original(self)))
    monkeypatch.setattr(_borders, "GATHER_COST", 1e9 if route == "stages" else 1e-9)
    space = Points(points, "points", metric, Runtime.checked()).space()
    space.workspace.tensor_cores = half
    space.prepare(1500)
    found = np.zeros_like(matrix, bool)
    for pairs in space.close_pairs(rows, targets, radii):
        true = matrix[pairs.row, pairs.target]
        assert (pairs.low <= true).all() and (true <= pairs.high).all() and not found[pairs.row, pairs.target].any()
        found[pairs.row, pairs.target] = True
    assert found[matrix < radii].all() and "ProjectionFilter" in projected
    assert bool(meetings) == (route != "stages")
    assert sum(len(visitors) * len(members) for visitors, members in meetings) < matrix.size / 2


@pytest.mark.parametrize("method", ["gist", "max_min", "mmr"])
@pytest.mark.parametrize("memory", ["4GB", "44MB"])
def test_visiting_cells_leaves_the_picks_as_they_are(pool, request, monkeypatch, method, memory):
    points, scores, _ = pool
    expected = gs.select(points, 0.6, scores=scores, method=method)
    request.getfixturevalue("projected")
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)
    monkeypatch.setattr(_borders, "GATHER_COST", 1e-9)
    assert gs.select(points, 0.6, scores=scores, method=method, memory=memory) == expected


@pytest.fixture
def outlooks(projected, monkeypatch):
    """Bound the thresholds on a small pool, and keep what was found."""
    found = []

    def recorded(space, order, weights, thresholds, goal, monitor):
        found.append((thresholds, _packing.outlook(space, order, weights, thresholds, goal, monitor)))
        return found[-1][1]

    monkeypatch.setattr(_packing, "LEAST_WORK", 0)
    monkeypatch.setattr(_packing, "TRIAL_GROUPS", 4)
    monkeypatch.setattr(_scan, "outlook", recorded)
    return found


@pytest.mark.parametrize("weights", ["scores", "ties", "level"])
@pytest.mark.parametrize("k, lam", [(300, 1), (900, 0.2), (900, 5), (2000, 1)])
def test_the_clique_cover_bounds_each_threshold(pool, outlooks, weights, k, lam):
    points, scores, matrix = pool
    scores = {"scores": scores, "ties": scores.round(), "level": np.ones(len(scores))}[weights]
    check_sweep(gs.gist(points, scores, k, lam=lam * k, eps=0.1, exact_k=True), matrix, scores, k, lam * k)
    (thresholds, found), order = outlooks[0], np.argsort(-scores, kind="stable").tolist()
    for threshold, bound in zip(thresholds, found.utility, strict=True):
        picks = plain_scan(matrix, order, threshold, k)
        assert len(picks) < k or scores[picks].sum() <= bound + 1e-9
    assert (found.utility < np.inf).sum() > 3


@pytest.mark.parametrize("k", [300, 2000])
def test_thresholds_that_the_clique_cover_rules_out_are_never_started(pool, outlooks, k):
    points, scores, _ = pool
    result = gs.gist(points, scores, k, lam=k, eps=0.1, exact_k=True)
    assert sum(point.size == 0 for point in result.details.frontier) > 5


def test_thresholds_that_cannot_fill_a_large_budget_are_not_scanned(pool, outlooks):
    points, scores, _ = pool
    result = gs.gist(points, scores, 2000, lam=100 * 2000, eps=0.1, exact_k=True)
    found = outlooks[0][1]
    assert sum(point.size == 0 for point in result.details.frontier) > 5
    assert (found.utility[found.unlikely] == -np.inf).all()


@pytest.mark.parametrize("stop", [1, 3, 5, 1000])
def test_a_winner_that_was_guessed_to_lose_still_wins_after_resuming(pool, projected, monkeypatch, tmp_path, stop):
    def wrong_guess(space, order, weights, thresholds, goal, monitor):
        return _packing.Outlook(np.full(len(thresholds), np.inf), thresholds > 0)

    blocks, take = [], _scan.ThresholdScan._take_block

    def interrupted(scan, end):
        blocks.append(end)
        if len(blocks) == stop + 1:
            raise KeyboardInterrupt
        take(scan, end)

    points, scores, _ = pool
    expected = gs.select(points, 300, scores=scores, method="gist")
    monkeypatch.setattr(_scan, "outlook", wrong_guess)
    monkeypatch.setattr(_scan.ThresholdScan, "_take_block", interrupted)
    options = {"scores": scores, "method": "gist", "checkpoint": tmp_path / "scan.npz", "checkpoint_every": 0}
    with contextlib.suppress(KeyboardInterrupt):
        gs.select(points, 300, **options)
    result = gs.select(points, 300, **options)
    assert result.indices.tolist() == expected.indices.tolist() and result.objective == approx(expected.objective)
    assert result.details.threshold == expected.details.threshold > 0


def test_strips_and_short_last_blocks_keep_the_picks(pool, projected, monkeypatch):
    points, scores, matrix = pool
    monkeypatch.setattr(_scan, "STRIP", 37)
    monkeypatch.setattr(_scan, "SMALL_BLOCK", 32)
    check_sweep(gs.gist(points, scores, 1500, lam=1500, eps=0.2, exact_k=True), matrix, scores, 1500, 1500)


def heads(matrix, threshold, cliques):
    return np.flatnonzero(_packing.heads(pack(matrix < threshold), np.arange(len(matrix)), cliques)).tolist()


@pytest.mark.parametrize("seed", range(20))
def test_a_clique_cover_is_at_least_the_largest_spread_set(seed):
    matrix = ref.distances(np.random.default_rng(seed).random((10, 2)))
    largest = ref.optimum(10, range(1, 11), len, lambda picks: ref.min_distance(matrix, picks) >= 0.4)
    assert largest <= len(heads(matrix, 0.4, True)) <= largest + 3


@pytest.mark.parametrize("threshold", [0.01, 0.1, 0.3, 2])
def test_the_heads_equal_the_plain_loops(threshold):
    matrix = ref.distances(np.random.default_rng(0).random((200, 2)))
    left, firsts = list(range(200)), []
    while left:
        clique = []
        for row in left:
            if (matrix[row, clique] < threshold).all():
                clique.append(row)
        left, firsts = [row for row in left if row not in clique], [*firsts, clique[0]]
    assert heads(matrix, threshold, True) == firsts
    assert heads(matrix, threshold, False) == plain_scan(matrix, range(200), threshold, 200)


def test_the_scan_streams_a_float16_memmap(pool, projected, tmp_path, monkeypatch):
    points, scores, _ = pool
    np.save(tmp_path / "pool.npy", np.tile(points, 15).astype(np.float16)[:1500])
    stored = np.load(tmp_path / "pool.npy", mmap_mode="r")
    monkeypatch.setattr(_embedding.EmbeddingSpace, "prepare", lambda self, picks: None)
    result = gs.gist(stored, scores[:1500], 400, lam=50, eps=0.2, exact_k=True, memory="40MB")
    check_sweep(result, ref.distances(stored), scores[:1500], 400, 50)


def test_the_scan_with_quotas_and_preselected_rows(pool, projected):
    points, scores, matrix = pool
    classes, room, fixed = np.arange(3000) % 3, {0: 100, 1: 250, 2: 50}, list(range(100, 300))
    result = gs.gist(points, scores, 400, lam=400, exact_k=True, labels=classes, quota=room, preselected=fixed)
    check_sweep(result, matrix, scores, 400, 400, fixed, classes, room)


def test_a_burst_of_copies_shrinks_the_block_instead_of_filling_memory(pool, monkeypatch):
    points, scores = np.vstack([pool[0][:1000], np.tile(pool[0][:1], (2000, 1))]), -np.arange(3000.0) + 3000
    points = np.roll(points[1:], 1999, axis=0)[np.r_[1999:2999, 0:1999]]
    sizes, original = [], _scan.ThresholdScan._take_block
    monkeypatch.setattr(_scan.ThresholdScan, "_take_block", lambda s, end: sizes.append(s.position) or original(s, end))
    result = gs.gist(points, scores[1:], 1000, lam=1e9, eps=0.3, exact_k=True, memory="33MB")
    assert len(sizes) > len(set(sizes))
    assert len(np.unique(points[result.indices], axis=0)) == 1000


@pytest.mark.parametrize("method", ["gist", "max_min", "max_sum"])
def test_running_out_of_device_memory_halves_the_block_and_goes_on(pool, monkeypatch, method):
    points, scores, _ = pool
    expected, failures = gs.select(points, 300, scores=scores, method=method), []

    def limited(kernel, other):
        def run(*operands):
            if len(operands[0]) * len(operands[other]) > 100_000:
                failures.append(kernel)
                raise torch.OutOfMemoryError
            return kernel(*operands)

        return run

    monkeypatch.setattr(_kernels, "closeness", limited(_kernels.closeness, 2))
    monkeypatch.setattr(_kernels, "squared_distances", limited(_kernels.squared_distances, 2))
    assert gs.select(points, 300, scores=scores, method=method).indices.tolist() == expected.indices.tolist()
    assert failures


def plain_greedy(bonus, lam, matrix, k, combine, state, first=None):
    picks = []
    for _ in range(k):
        values = bonus + lam * state if picks or first is None else bonus * 1.0
        values[picks] = -np.inf
        picks.append(int(np.argmax(values >= values.max() * (1 - 1e-11))))
        state = combine(state, matrix[picks[-1]])
    return picks


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("offset", [0, 1000])
def test_farthest_first_and_mmr_equal_the_plain_loop(pool, metric, offset):
    points, scores = pool[0] + np.float32(offset), pool[1]
    matrix, far = ref.distances(points, metric), np.full(3000, np.inf)
    lam = 1 / matrix.max()
    assert gs.max_min(points, 700, metric=metric).indices.tolist() == plain_greedy(
        0 * scores, 1, matrix, 700, np.minimum, far, True
    )
    result = gs.max_sum(points, scores, 300, lam=lam, metric=metric, algorithm="mmr")
    assert result.indices.tolist() == plain_greedy(scores, lam, matrix, 300, np.minimum, far, True)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "precomputed"])
@pytest.mark.parametrize("lam", [0, 0.001, 10])
def test_max_sum_greedy_equals_the_plain_loop(pool, metric, lam):
    points, scores, matrix = pool
    matrix = ref.distances(points, metric) if metric == "cosine" else matrix
    result = gs.max_sum(matrix if metric == "precomputed" else points, scores, 600, lam=lam, metric=metric)
    assert result.indices.tolist() == plain_greedy(scores / 2, lam, matrix, 600, np.add, np.zeros(3000))
    assert result.diversity == approx(matrix[np.ix_(result.indices, result.indices)].sum() / 2)


def test_ties_beyond_the_shortlist_go_to_the_lowest_row():
    points = np.random.default_rng(0).integers(0, 3, (2500, 4))
    matrix, zeros = ref.distances(points), np.zeros(2500)
    assert gs.max_min(points, 150).indices.tolist() == plain_greedy(
        zeros, 1, matrix, 150, np.minimum, zeros + np.inf, True
    )
    assert gs.max_sum(points, None, 150).indices.tolist() == plain_greedy(zeros, 1, matrix, 150, np.add, zeros)


def plain_facilities(matrix, k, threshold=0.0):
    similarity, best, picks = 1 - matrix / matrix.max(), np.zeros(len(matrix)), []
    while len(picks) < k:
        gains = np.where((matrix[picks] >= threshold).all(0), np.maximum(similarity - best, 0).sum(1), -1)
        gains[picks] = -1
        if gains.max() < 0:
            break
        picks.append(int(np.argmax(gains >= gains.max() * (1 - 1e-11))))
        best = np.maximum(best, similarity[picks[-1]])
    return picks, best.sum()


@pytest.mark.parametrize("memory", ["4GB", "33MB"])
@pytest.mark.parametrize("float64_rows", [0, 10**6])
def test_facility_location_stored_or_in_blocks(pool, monkeypatch, memory, float64_rows):
    monkeypatch.setattr(_facility_location, "FLOAT64_ROWS", float64_rows)
    points, matrix = pool[0][:2100], pool[2][:2100, :2100]
    picks, value = plain_facilities(matrix, 90)
    result = gs.gist(points, gs.FacilityLocation(), 90, lam=0, algorithm="lazy_greedy", memory=memory)
    assert result.utility == approx(value, rel=1e-4)
    assert not float64_rows or result.indices.tolist() == picks


@pytest.mark.parametrize("lam", [1, 300])
def test_the_submodular_sweep_shares_prefixes_without_changing_a_set(pool, lam):
    points, matrix = pool[0][:700], pool[2][:700, :700]
    result, best = gs.gist(points, gs.FacilityLocation(), 80, lam=lam, eps=0.2), 0
    for point in result.details.frontier:
        picks, value = plain_facilities(matrix, 80, point.threshold)
        best = max(best, value + lam * ref.min_distance(matrix, picks))
        assert point.pruned or (point.size, point.utility) == (len(picks), approx(value))
    assert result.objective == approx(max(best, gs.gist(points, gs.FacilityLocation(), 2, lam=lam).objective))


@pytest.mark.parametrize("on_graph", [True, False])
@pytest.mark.parametrize("quota", [None, {0: 50, 1: 250, 2: 100}])
@pytest.mark.parametrize("tied", [True, False])
def test_the_compiled_pairwise_loop_equals_the_general_one(pool, on_graph, quota, tied):
    points, scores = pool[0][:1500], np.ones(1500) if tied else pool[1][:1500]
    graph = gs.knn_graph(points, 10, backend="torch")
    settings = {"lam": 50, "eps": 0.3, "labels": np.arange(1500) % 3, "quota": quota, "preselected": [3, 4]}
    utility = 0.5 * gs.Pairwise(scores, graph)
    fast, general = (
        gs.gist(graph if on_graph else points, given, 400, **settings)
        for given in (utility, utility + gs.Linear(np.zeros(1500)))
    )
    assert fast.indices.tolist() == general.indices.tolist()
    assert fast.objective == approx(general.objective, rel=1e-12)


def awkward_pool(kind, rows=1500, width=128):
    """Pools on which rounding, ties or crowding could make a fast path differ from the plain loop."""
    rng = np.random.default_rng(1)
    points, scores = ref.clustered(rows, width, seed=1)
    if kind == "ties":
        points, scores = np.tile(rng.integers(0, 3, (rows, 8)), width // 8), rng.integers(0, 4, rows) / 4
    elif kind == "copies":
        points[rng.random(rows) < 0.6] = points[0]
        points[1::7] = points[1]
    elif kind == "offset":
        points = points + np.float32(3000)
    elif kind == "float16":
        points = (40 * points).astype(np.float16)
    return points, scores


@pytest.mark.parametrize("kind", ["ties", "copies", "offset", "float16"])
@pytest.mark.parametrize("memory", ["4GB", "44MB"])
def test_stale_bounds_and_the_filter_leave_farthest_first_exact(projected, monkeypatch, kind, memory):
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)
    monkeypatch.setattr(_farthest_first, "SHORTLIST", 32)
    points, scores = awkward_pool(kind)
    matrix, far = ref.distances(points), np.full(len(points), np.inf)
    result = gs.max_min(points, 900, memory=memory)
    picks = plain_greedy(0 * scores, 1, matrix, 900, np.minimum, far, True)
    assert result.indices.tolist() == picks
    assert result.diversity == approx(matrix[np.ix_(picks, picks)][np.triu_indices(900, 1)].min(), rel=1e-11)
    lam = 2 / matrix.max()
    result = gs.max_sum(points, scores, 900, lam=lam, algorithm="mmr", memory=memory)
    assert result.indices.tolist() == plain_greedy(scores, lam, matrix, 900, np.minimum, far, True)
    assert {"ProjectionFilter", "same_cells"} <= set(projected)


@pytest.mark.parametrize("kind", ["ties", "copies", "offset", "float16"])
def test_the_projected_scan_is_exact_on_awkward_pools(projected, kind):
    points, scores = awkward_pool(kind)
    points = points if kind == "offset" else points / 128  # `check_sweep` needs distances below 9.
    result = gs.gist(points, scores, 300, lam=300, eps=0.2, exact_k=True)
    check_sweep(result, ref.distances(points), scores, 300, 300)


def test_farthest_first_with_quotas_and_many_preselected_rows(pool, projected, monkeypatch):
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)
    points, _, matrix = pool
    classes, room, fixed = np.arange(3000) % 3, {0: 30, 1: 700, 2: 270}, np.arange(100, 600)
    result = gs.max_min(points, 1000, labels=classes, quota=room, preselected=fixed)
    nearest, left, picks = matrix[fixed].min(0), np.array(list(room.values())), []
    nearest[fixed] = -1
    for _ in range(1000):
        picks.append(int(np.where(left[classes] > 0, nearest, -1).argmax()))
        nearest = np.minimum(nearest, matrix[picks[-1]])
        nearest[picks[-1]], left[classes[picks[-1]]] = -1, left[classes[picks[-1]]] - 1
    assert result.indices.tolist() == picks


def test_a_shortlist_with_too_many_close_pairs_is_cut(pool, monkeypatch):
    points, _, matrix = pool
    monkeypatch.setattr(_farthest_first, "SHORTLIST", 16)
    monkeypatch.setattr(_space, "BYTES_PER_PAIR", 2**27)
    answers, original = [], _space.Space.pairs_among
    monkeypatch.setattr(_space.Space, "pairs_among", lambda *given: answers.append(original(*given)) or answers[-1])
    expected = plain_greedy(np.zeros(3000), 1, matrix, 1000, np.minimum, np.full(3000, np.inf), True)
    assert gs.max_min(points, 1000).indices.tolist() == expected
    assert any(answer is None for answer in answers)


def test_mmr_without_a_weight_on_distance_picks_by_score(pool, projected, monkeypatch):
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)
    points, scores, _ = pool
    result = gs.select(points, 600, scores=scores, method="mmr", diversity=0)
    assert result.indices.tolist() == np.argsort(-scores)[:600].tolist()


def test_farthest_first_multiplies_less_than_one_product(projected, monkeypatch):
    monkeypatch.setattr(_farthest_first, "LEAST_PAIRS", 0)
    points, counts, closeness = ref.clustered(8000, 128)[0], [], _kernels.closeness
    monkeypatch.setattr(
        _kernels, "closeness", lambda a, halves, b: counts.append(len(a) * len(b)) or closeness(a, halves, b)
    )
    gs.max_min(points, 2400)
    assert sum(counts) < 0.7 * 8000 * 2400
