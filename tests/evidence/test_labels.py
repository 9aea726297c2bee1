import numpy as np
import pytest
import reference as ref
import torch
from pytest import approx
from sklearn.linear_model import Ridge

import gist_select as gs
from gist_select._classes import encode_labels, known_classes
from gist_select._progress import SILENT
from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.evidence import _linear
from gist_select.evidence._features import CELL_ROWS, Splitter, features_of, squared_distances
from gist_select.evidence._neighbourhood import neighbourhood


def features(points, metric="euclidean"):
    return features_of(Points(points, "points", metric, Runtime.checked(device="cpu")).space())


def test_the_discriminant_equals_a_refit_without_each_row():
    points, labels, _ = ref.labelled(90, 4, 5)
    view, rows = features(points), np.arange(90)
    found = _linear.Discriminant(_linear.Moments.of(view, rows, labels, 4), 0.3).held_out(
        view.fetch(rows), torch.tensor(labels)
    )

    def within(rows):
        return (
            sum(
                np.cov(points[rows[labels[rows] == label]].T, ddof=0) * (labels[rows] == label).sum()
                for label in range(4)
            )
            / 90
        )

    shrinkage = 0.3 * within(rows).trace() / 5 * np.eye(5)
    for row in rows:
        precision = np.linalg.inv(within(np.delete(rows, row)) + shrinkage)
        for label in range(4):
            others = points[(labels == label) & (rows != row)]
            gap = points[row] - others.mean(0)
            assert found[row, label] == approx(-gap @ precision @ gap / (1 + 1 / len(others)) / 2, abs=2e-3)


def test_the_ridge_probe_equals_scikit_learns():
    points, labels, _ = ref.labelled(1500, 7, 12, spread=4)
    rows, test = np.flatnonzero(labels[:200] != 3), np.arange(200, 1500)
    model = Ridge(_linear.RIDGE * points[rows].var(0).sum()).fit(points[rows], np.eye(7)[labels[rows]])
    expected = 100 * np.mean(model.predict(points[test]).argmax(1) == labels[test])
    assert 30 < expected < 90
    assert 100 * _linear.ridge_hits(features(points), labels, rows, test).mean() == approx(expected)


def test_the_ridge_regression_equals_a_refit_without_each_row():
    points, rows = ref.labelled(60, 4, 5)[0], np.arange(60)
    targets, view = np.sin(points[:, :2]), features(points)
    found = _linear.Ridge(view, rows, targets).held_out(view.fetch(rows), torch.tensor(targets).float())
    for row in rows:
        model = Ridge(_linear.RIDGE * points.var(0).sum()).fit(points[rows != row], targets[rows != row])
        assert found[row].numpy() == approx(model.predict(points[[row]])[0], abs=1e-4)


def test_neighbours_are_the_nearest_labelled_rows_that_are_no_copies():
    points, labels, _ = ref.labelled(200, 5, 4)
    points[1:3], labels[::7] = points[0] + 1e-4, -1
    found = neighbourhood(features(points), [np.arange(200)], np.full(200, 0.01), 0.01, labels >= 0, SILENT)
    matrix = ref.distances(points)
    assert found.copies.tolist() == [3] * 3 + [1] * 197
    for row in range(3):
        others = [other for other in np.argsort(matrix[row]) if other > 2 and labels[other] >= 0]
        assert found.around[row].tolist() == others[:10]


def test_a_distance_matrix_gives_vectors_that_have_its_distances():
    matrix = ref.distances(ref.labelled(500, 3, 6)[0])
    view = features(matrix, "precomputed")
    assert squared_distances(view.fetch(np.arange(500))).numpy() == approx(view.squared(matrix), abs=1e-5)


@pytest.mark.parametrize("identical", [False, True])
def test_cells_hold_every_row_once_and_outliers_do_not_form_their_own(identical):
    points = np.ones((5000, 3)) if identical else np.random.default_rng(0).standard_cauchy((5000, 3))
    cells = Splitter(features(points), 10**9, np.random.default_rng(0), SILENT).cells(np.arange(5000))
    assert sorted(np.concatenate(cells)) == list(range(5000))
    assert all(CELL_ROWS // 5 <= len(cell) <= CELL_ROWS for cell in cells)


@pytest.mark.parametrize(
    "labels, expected",
    [
        (["a", None, "", "b", float("nan"), "a"], [0, -1, -1, 1, -1, 0]),
        ([2, -1, 0, 1], [0, -1, 1, 2]),
        (["2", "-1", "0"], [0, -1, 1]),
        (np.array([2.0, -1, 0, np.nan]), [0, -1, 1, -1]),
        ([0, -100, 1], [0, -1, 1]),
        ([-1, 1, -1], [0, 1, 0]),
        ([-1, 0, 1], [0, 1, 2]),
        ([-2, -1, 0, 1, 2], [0, 1, 2, 3, 4]),
    ],
)
def test_which_rows_have_no_label(labels, expected):
    assert known_classes(*encode_labels(labels, partial=True))[1].tolist() == expected


@pytest.mark.parametrize("classes, dimensions", [(2, 8), (30, 16), (30, 500), (1000, 32)])
def test_the_doubtful_rows_are_the_wrongly_labelled_ones(classes, dimensions):
    points, labels, wrong = ref.labelled(max(1500, 10 * classes), classes, dimensions, wrong=0.2)
    doubtful = list(gs.select(points, 0.3, labels=labels).details.doubtful)
    assert wrong[doubtful].mean() > 0.95 and wrong[doubtful].sum() > 0.9 * wrong.sum()


def test_labels_that_are_merely_hard_are_not_doubted():
    points, labels, _ = ref.labelled(3000, 10, 8, spread=4)
    details = gs.select(points, 0.3, labels=labels).details
    assert int(details.rule.split("agreed with ")[1][:2]) < 75 and len(details.doubtful) < 30


def test_a_class_in_several_places_is_not_doubted_where_a_linear_probe_fails():
    rng = np.random.default_rng(0)
    corners = rng.integers(2, size=(2000, 2))
    points, labels = 8 * corners + rng.standard_normal((2000, 2)), corners[:, 0] ^ corners[:, 1]
    labels[:100] ^= 1
    assert len(set(gs.select(points, 0.1, labels=labels).details.doubtful) ^ set(range(100))) <= 5


@pytest.mark.parametrize("classes", [2, 20])
def test_embeddings_that_say_nothing_of_the_labels_cast_no_doubt(classes):
    rng = np.random.default_rng(0)
    assert (
        gs.select(rng.standard_normal((2000, 16)), 0.1, labels=rng.integers(classes, size=2000)).details.doubtful == ()
    )


@pytest.mark.parametrize("classes, gap", [(2, 6), (2, 100), (10, 8), (10, 300)])
def test_wrong_labels_are_found_where_all_classes_lie_equally_far_apart(classes, gap):
    rng, labels = np.random.default_rng(0), np.arange(1000) % classes
    points = gap * np.eye(20)[labels] + rng.standard_normal((1000, 20))
    assert gs.select(points, 0.1, labels=labels).details.doubtful == ()
    labels[:150] = (labels[:150] + rng.integers(1, classes, 150)) % classes
    assert len(set(gs.select(points, 0.1, labels=labels).details.doubtful) ^ set(range(150))) <= 2
