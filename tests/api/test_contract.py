"""What every method of `select` promises."""

import random
import runpy
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import PretendGpu, on_gpu
from pytest import approx

import gist_select as gs
from gist_select import _progress
from gist_select.api._methods import METHODS

BLIND_TO_COPIES = ("top_k", "random", "herding", "ccs")
POINTS, SCORES = ref.clustered(120, 6)
LABELS = [("cat", 7, (1, 2), None)[row % 7 % 4] for row in range(120)]
OWN = runpy.run_path(Path(__file__).parents[2] / "examples/own_selector/my_selector.py")["far_and_hard"]
SELECTORS = [*METHODS, OWN]


@pytest.fixture(params=SELECTORS, scope="module")
def method(request):
    return request.param


def picks(method, points=POINTS, k=20, **options):
    return gs.select(points, k, **{"scores": SCORES[: len(points)], "method": method, **options}).indices.tolist()


@pytest.mark.parametrize("rows, k", [(1, 1), (2, 1), (2, 2), (40, 1), (40, 13), (40, 40)])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_identical_rows_give_k_distinct_picks(method, rows, k, metric):
    result = gs.select(np.ones((rows, 3)), k, scores=np.ones(rows), method=method, metric=metric)
    assert result.indices.dtype == np.int64 and len(set(result.indices)) == len(result.indices) == k
    assert result.diversity == 0 and np.isfinite(result.objective)


def test_every_kind_of_input_gives_the_same_picks_and_is_left_alone(method, tmp_path):
    whole = np.random.default_rng(0).integers(0, 120, (120, 6))
    np.save(tmp_path / "points.npy", whole.astype(np.float16))
    frozen = whole.astype(np.float32)
    frozen.flags.writeable = False
    forms = [
        frozen,
        np.load(tmp_path / "points.npy", mmap_mode="r"),
        whole.tolist(),
        np.asfortranarray(whole.astype(">f8")),
        whole[::-1].astype(np.uint16)[::-1],
        *(torch.tensor(whole, dtype=dtype) for dtype in (torch.bfloat16, torch.float16, torch.int8)),
        torch.tensor(whole, dtype=torch.float64, requires_grad=True),
    ]
    scores, expected = SCORES.copy(), picks(method, whole)
    for form in forms:
        assert picks(method, form, scores=scores) == expected
        assert np.array_equal(form.detach().float() if isinstance(form, torch.Tensor) else form, whole)
    assert np.array_equal(scores, SCORES)


def test_global_state_is_neither_used_nor_changed(method, capsys):
    expected = picks(method)

    def state():
        seeds = (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate())
        return *seeds, torch.get_num_threads(), torch.get_float32_matmul_precision(), torch.is_grad_enabled()

    torch.set_float32_matmul_precision("medium")
    torch.set_default_dtype(torch.float64)
    try:
        before = state()
        with torch.autocast("cpu"):
            assert picks(method) == expected
        assert state() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.set_default_dtype(torch.float32)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("quota", ["proportional", "equal", {"cat": 15, None: 5}])
def test_quotas_are_met_beside_preselected_rows(method, quota):
    chosen = picks(method, labels=LABELS, quota=quota, preselected=range(7))
    counts = [sum(LABELS[row] == label for row in chosen) for label in ("cat", 7, (1, 2), None)]
    assert counts == ([6, 6, 5, 3] if quota == "proportional" else [5] * 4 if quota == "equal" else [15, 0, 0, 5])
    assert min(chosen) >= 7


def test_an_impossible_quota_names_the_class(method):
    with pytest.raises(ValueError, match="18 rows of class None, which has 17"):
        picks(method, labels=LABELS, quota={"cat": 2, None: 18})


@pytest.mark.parametrize("name", [name for name in SELECTORS if name not in (*BLIND_TO_COPIES, "max_sum", "submod")])
def test_copies_of_preselected_rows_are_avoided(name):
    points = np.vstack([POINTS[10:60], POINTS[10:20]])
    assert max(picks(name, points, 10, scores=None, preselected=np.arange(10))) < 50


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6), diversity=st.sampled_from([0, 0.3, 1]), fixed=st.integers(0, 2), cosine=st.booleans()
)
def test_the_reported_figures_are_those_of_the_picks(method, seed, diversity, fixed, cosine):
    points, scores, k, _ = ref.instance(seed)
    points, metric = np.hstack([points, 1 + np.abs(points[:, :1])]), "cosine" if cosine else "euclidean"
    preselected, matrix = list(range(min(fixed, len(points) - k))), ref.distances(points, metric)
    result = gs.select(
        points, k, scores=scores, method=method, diversity=diversity, preselected=preselected, metric=metric
    )
    rows = result.indices.tolist()
    assert len(set(rows) - set(preselected)) == len(rows) == k
    distance = ref.min_distance(matrix, rows, preselected)
    if method == "max_sum":
        distance = ref.sum_distance(matrix, rows, preselected) / max(1, len(ref.pairs_of(rows, preselected)))
    mean = ((scores - scores.min()) / (np.ptp(scores) or 1))[rows].mean()
    assert result.diversity_exact and result.diversity == approx(distance, rel=1e-6, abs=1e-20)
    assert result.objective == approx((1 - diversity) * mean + diversity * distance / (matrix.max() or 1), rel=1e-6)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), power=st.integers(-40, 40), shift=st.sampled_from([0, 5, -1000]))
def test_scaling_and_shifting_change_nothing(method, seed, power, shift):
    rng = np.random.default_rng(seed)
    points, scores = rng.standard_normal((60, 4)), rng.random(60)
    moved = picks(method, (points + shift) * 10.0**power, 12, scores=(scores + shift) * 10.0**-power)
    assert moved == picks(method, points, 12, scores=scores)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_fake_cuda_tensors_give_the_same_picks(method, metric):
    expected = picks(method, metric=metric, preselected=[3])
    with PretendGpu() as gpu:
        assert picks(method, on_gpu(POINTS), metric=metric, preselected=[3]) == expected
    assert gpu.crossings > 0


class Interrupted(Exception):
    pass


@pytest.mark.parametrize(
    "name, partition", [(name, None) for name in METHODS if name not in ("top_k", "random", "ccs")] + [("max_min", 5)]
)
def test_a_checkpoint_resumes_to_the_same_result(name, partition, tmp_path, monkeypatch):
    points, scores = ref.clustered(1300, 8)
    settings = {"scores": scores, "method": name, "partition": partition, "eps": 0.3}
    expected, save, saves = gs.select(points, 700, **settings), _progress.save_arrays, []

    def save_and_stop(*arguments):
        save(*arguments)
        saves.append(1)
        if len(saves) in (1, 3):
            raise Interrupted

    monkeypatch.setattr(_progress, "save_arrays", save_and_stop)
    settings |= {"checkpoint": tmp_path / "state.npz", "checkpoint_every": 0}
    with pytest.raises(Interrupted):
        gs.select(points, 700, **settings)
    with pytest.raises(ValueError, match="other data or settings"):
        gs.select(points, 699, **settings)
    try:
        result = gs.select(points, 700, **settings)
    except Interrupted:
        result = gs.select(points, 700, **settings)
    assert result.indices.tolist() == expected.indices.tolist() and result.objective == approx(expected.objective)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.cuda
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_cuda_agrees_with_the_cpu(method, metric):
    points, scores = ref.clustered(2000, 128)
    settings = {"scores": scores, "method": method, "metric": metric}
    on_gpu = gs.select(torch.from_numpy(points).cuda(), 300, **settings)
    assert on_gpu.indices.tolist() == gs.select(points, 300, device="cpu", **settings).indices.tolist()
