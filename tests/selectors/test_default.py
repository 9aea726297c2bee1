"""The default, and the baselines that it is measured against."""

import zlib

import numpy as np
import pytest
import reference as ref
import torch
from pretend_gpu import PretendGpu, on_gpu
from pytest import approx
from torch.overrides import TorchFunctionMode

import gist_select as gs
from gist_select.constraints._budget import level
from gist_select.selectors._balanced_sample import _herded


def test_kernel_herding_takes_the_row_that_leaves_the_least_discrepancy():
    rng = np.random.default_rng(0)
    kernel, shares = np.exp(-(ref.distances(rng.standard_normal((25, 3))) ** 2)), rng.dirichlet(np.ones(25))
    taken = [3, 9]
    for place in _herded(kernel, kernel @ shares, np.zeros(25), np.isin(np.arange(25), taken)):
        gaps = {row: np.isin(np.arange(25), [*taken, row]) / (len(taken) + 1) - shares for row in range(25)}
        assert place == min(set(gaps) - set(taken), key=lambda row: gaps[row] @ kernel @ gaps[row])
        taken.append(place)
    assert len(taken) == 25


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "precomputed"])
def test_without_labels_the_picks_follow_the_pool_more_closely_than_random_ones(metric):
    points, labels, _ = ref.labelled(1500, 30, 16)
    given = ref.distances(points) if metric == "precomputed" else points
    counts = np.bincount(labels[gs.select(given, 150, metric=metric).indices], minlength=30)
    assert counts.min() >= 3 and counts.std() < np.sqrt(5) / 2


@pytest.mark.parametrize("share", [0.05, 0.3, 0.7])
@pytest.mark.parametrize("options", [{}, {"quota": "proportional"}, {"partition": 2}, {"metric": "cosine"}])
def test_wrong_labels_are_left_out_and_classes_keep_their_share(share, options):
    points, labels, wrong = ref.labelled(2000, 10, 16, wrong=0.2)
    picks = gs.select(points, share, labels=labels, **options).indices
    assert wrong[picks].mean() < 0.02
    assert np.bincount(labels[picks]) == approx(np.full(10, len(picks) / 10), rel=0.21)


def test_picks_move_from_typical_rows_to_the_boundary_as_data_grows_plentiful():
    rng, labels = np.random.default_rng(0), np.arange(8000) % 2
    points = rng.standard_normal((8000, 6))
    points[:, 0] += 4 * labels - 2
    near = np.abs(points[:, 0]) < 1
    scarce, ample = (gs.select(points, share, labels=labels) for share in (0.005, 0.3))
    assert near[scarce.indices].mean() <= near.mean() < near[ample.indices].mean() / 2
    assert "typical rows" in scarce.details.rule and "near another class" in ample.details.rule
    assert near[gs.select(points, 0.3, logits=4 * points[:, 0]).indices].mean() > 2 * near.mean()


def test_tiny_classes_get_a_pick_and_rows_without_labels_their_share():
    points, labels, wrong = ref.labelled(2000, 5, 8, wrong=0.1)
    given = [None if row % 2 else label for row, label in enumerate(labels)]
    given[0], given[2], given[4] = "one", "two", "two"
    result = gs.select(points, 200, labels=given)
    assert {given[row] for row in result.indices} >= {"one", "two"} and 0 not in result.details.doubtful
    assert (result.indices % 2).sum() == approx(100, abs=3) and "1,000 rows without a label" in result.details.rule
    assert len(set(result.details.doubtful) ^ {row for row in np.flatnonzero(wrong) if row % 2 == 0}) <= 6


@pytest.mark.parametrize("labels", [np.arange(300), np.zeros(300), [None] * 300, np.arange(300) // 2])
@pytest.mark.parametrize("k", [1, 30, 300])
def test_labels_that_cannot_help_do_no_harm(labels, k):
    points, classes, _ = ref.labelled(300, 3, 4)
    picks = gs.select(points, k, labels=labels).indices
    assert len(set(picks)) == k and np.ptp(np.bincount(classes[picks], minlength=3)) <= 4


def test_identical_rows_with_labels_are_still_picked():
    assert len(set(gs.select(np.ones((50, 3)), 20, labels=np.arange(50) % 2).indices)) == 20


def test_on_a_graph_each_class_gets_its_share():
    points, labels, _ = ref.labelled(400, 4, 4)
    result = gs.select(gs.knn_graph(points, 5, backend="torch"), 40, labels=labels)
    assert np.bincount(labels[result.indices]) == approx(np.full(4, 10), abs=2) and "at random" in result.details.rule


@pytest.mark.parametrize("rows", [800, 6000])
def test_a_new_round_goes_where_the_preselected_rows_are_not(rows):
    points, classes, _ = ref.labelled(rows, 8, 12)
    have = np.flatnonzero(classes > 0)[:140]
    labels = np.where(np.isin(np.arange(rows), have), classes, -1)
    for given in (None, labels):
        assert (classes[gs.select(points, 20, preselected=have, labels=given).indices] == 0).sum() >= 12


def test_a_burst_of_copies_gets_one_pick():
    points = ref.labelled(3000, 5, 16)[0]
    points[:1000] = points[np.arange(1000) % 10] + 1e-3 * np.random.default_rng(0).standard_normal((1000, 16))
    assert sorted(row % 10 for row in gs.select(points, 0.3).indices if row < 1000) == list(range(10))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(("crowd", "picks"), [(50, 1), (1500, 450)])
def test_a_tight_crowd_is_a_burst_unless_it_is_a_part_of_the_pool(labelled, crowd, picks):
    rng, labels = np.random.default_rng(0), np.arange(15000) // 5000
    points = rng.standard_normal((15000, 16)) + 3 * np.eye(16)[labels]
    points[:crowd] = points[0] + 0.04 * rng.standard_normal((crowd, 16))
    found = gs.select(points, 0.3, labels=labels if labelled else None).indices
    assert (found < crowd).sum() == approx(picks, rel=0.5)


@pytest.mark.parametrize("seed", [0, 42])
@pytest.mark.parametrize("method", ["auto", "ccs"])
def test_the_picks_do_not_echo_a_callers_random_numbers(method, seed):
    points = np.random.default_rng(7).standard_normal((3000, 32))
    picks = gs.select(points, 0.1, scores=points[:, 0], method=method, seed=seed).indices
    assert np.mean(np.random.default_rng(seed).random(3000)[picks]) == approx(0.5, abs=0.06)
    assert np.mean(np.argsort(np.random.default_rng(seed).permutation(3000))[picks]) == approx(1500, abs=180)
    assert set(picks) != set(gs.select(points, 0.1, scores=points[:, 0], method=method, seed=seed + 1).indices)


def test_scores_move_picks_between_regions_and_a_lower_diversity_between_rows():
    points, classes, _ = ref.labelled(4000, 4, 16)
    counts = np.bincount(classes[gs.select(points, 400, scores=classes).indices])
    assert 20 < counts[0] < counts[1] < counts[2] < counts[3]
    scores = np.random.default_rng(1).random(4000)
    means = [scores[gs.select(points, 400, scores=scores, diversity=d).indices].mean() for d in (0.5, 0.4, 0.1)]
    assert means[0] + 0.1 < means[1] < means[2] and means[2] > 0.9


@pytest.mark.parametrize("diversity", [1e-300, 0.001])
def test_a_tiny_diversity_comes_near_to_the_best_scores(diversity):
    points, scores = ref.labelled(2000, 4, 16)[0], np.random.default_rng(1).permutation(2000)
    assert scores[gs.select(points, 0.6, scores=scores, diversity=diversity).indices].min() >= 795


def test_logits_stand_for_their_margins():
    points, logits = ref.labelled(200, 3, 4)[0], np.random.default_rng(0).standard_normal((200, 3))
    assert gs.select(points, 9, logits=logits, method="mmr") == gs.select(
        points, 9, scores=gs.margin(logits), method="mmr"
    )
    with pytest.raises(gs.InputError, match="logits has 199 entries"):
        gs.select(points, 9, logits=logits[1:])


class LargestTensor(TorchFunctionMode):
    elements = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_nothing_holds_rows_by_classes_or_rows_by_rows():
    points, labels, _ = ref.labelled(8000, 2000, 16)
    with LargestTensor() as largest:
        gs.select(points, 0.3, labels=labels)
    assert largest.elements < 8000 * 2000 / 4


@pytest.mark.parametrize("method", ["auto", "herding", "ccs"])
@pytest.mark.parametrize("dimensions", [8, 400])
def test_labels_are_read_alike_on_fake_cuda_tensors(method, dimensions):
    points, labels, _ = ref.labelled(1100, 5, dimensions, wrong=0.1)
    expected = gs.select(points, 50, labels=labels, method=method)
    with PretendGpu():
        assert gs.select(on_gpu(points), 50, labels=on_gpu(labels), method=method) == expected


@pytest.mark.parametrize(
    "options, checksums",
    [
        ({"k": 0.05}, {3551447983}),
        ({"k": 0.5, "metric": "cosine", "seed": 3}, {2128681201, 3769593008}),
        ({"k": 900, "scores": None, "preselected": range(50)}, {3715981856, 3802621492}),
        (
            {"k": 0.4, "labels": np.arange(2000) % 3, "quota": "equal", "partition": 2, "diversity": 0.3},
            {1856368351, 1233001823},
        ),
    ],
)
def test_tilted_keeps_the_picks_that_the_default_had_at_format_1(options, checksums):
    """Its float32 products round by processor. These are the picks of commit 0e21459 on AMD Zen and on a Xeon."""
    points, scores = ref.clustered(2000, 16)
    assert zlib.crc32(gs.select(points, method="tilted", **{"scores": scores, **options}).indices) in checksums


@pytest.mark.parametrize("labelled", [False, True])
def test_herding_equals_a_plain_loop(labelled):
    points, labels, _ = ref.labelled(90, 3, 5)
    picks = gs.select(points, 30, labels=labels if labelled else None, method="herding", preselected=[0, 1, 2])
    expected = []
    for rows in [np.flatnonzero(labels == label) for label in range(3)] if labelled else [np.arange(90)]:
        taken = [row for row in rows if row < 3]
        for _ in range(len(rows) // 3):
            gap = {row: np.linalg.norm(points[[*taken, row]].mean(0) - points[rows].mean(0)) for row in rows}
            taken.append(min(set(rows) - set(taken), key=gap.get))
        expected += [row for row in taken if row >= 3]
    assert picks.indices.tolist() == expected


def test_ccs_drops_the_hardest_rows_and_draws_evenly_from_the_strata():
    points, scores = ref.labelled(10_000, 2, 2)[0], np.linspace(0, 1, 10_000) ** 2
    picks = gs.select(points, 0.1, scores=scores, method="ccs").indices
    assert picks.max() / 10_000 == approx(0.7, abs=0.005)
    assert np.histogram(scores[picks], 10)[0] == approx(np.full(10, 100), abs=3)
    assert gs.select(points, 0.1, scores=scores, method="ccs", diversity=0).indices.max() > 9900


def test_ccs_takes_its_difficulty_from_labels_where_there_are_no_scores():
    points, labels, wrong = ref.labelled(1000, 5, 8, wrong=0.2)
    assert wrong[gs.select(points, 0.1, labels=labels, method="ccs").indices].mean() < 0.03
    with pytest.raises(gs.InputError, match="needs scores, or embeddings with labels"):
        gs.select(points, 0.1, method="ccs")


@pytest.mark.parametrize("seed", range(20))
def test_a_balanced_quota_is_as_equal_as_the_sizes_allow(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 12, 6)
    counts = level(sizes, total := int(rng.integers(sizes.sum() + 1)))
    assert counts.sum() == total and (counts <= sizes).all() and (counts[counts < sizes] >= counts.max() - 1).all()


def test_a_balanced_quota_takes_all_of_a_small_class():
    labels = np.repeat([0, 1, 2], [3, 40, 57])
    picks = gs.select(ref.labelled(100, 2, 4)[0], 30, labels=labels, quota="balanced", preselected=[0]).indices
    assert np.bincount(labels[picks]).tolist() == [2, 14, 14]
