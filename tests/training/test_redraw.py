import json
import pickle

import numpy as np
import pytest
import torch

import gist_select as gs
from gist_select.training._redraw import _chances

LABELS = np.arange(200) % 10
KINDS = np.arange(200) // 50  # Learnt, being learnt twice over, and rejected.
LOGITS = np.eye(10)[LABELS] * np.array([9, 2, 2, -5])[KINDS, None]


def epochs(sampler, numbers):
    found = []
    for epoch in numbers:
        sampler.set_epoch(epoch)
        found.append(list(sampler))
        if sampler.dynamics is not None:
            sampler.dynamics.record(found[-1], LOGITS[found[-1]], LABELS[found[-1]])
    return found


def guided(k=0.3, **options):
    return gs.RedrawSampler(200, k, dynamics=gs.Dynamics(200), **options)


@pytest.mark.parametrize("size, k", [(20, 6), (7, 7), (9, 1), (1, 1)])
def test_without_dynamics_no_row_has_another_turn_before_all_have_had_theirs(size, k):
    turns = np.zeros(size, int)
    for rows in epochs(gs.RedrawSampler(size, k), range(25)):
        assert len(set(rows)) == len(rows) == k
        turns[rows] += 1
        assert np.ptp(turns) <= 1


def test_uniform_draws_follow_the_seed_and_the_epoch_alone():
    whole = epochs(gs.RedrawSampler(100, 0.3, seed=1), range(6))
    assert epochs(gs.RedrawSampler(100, 0.3, seed=1), [5, 2]) == [whole[5], whole[2]]
    assert set(gs.RedrawSampler(100, 0.3, seed=2)) != set(whole[0])
    halves = [list(gs.RedrawSampler(100, 0.3, seed=1, rank=rank, replicas=2)) for rank in range(2)]
    assert halves == [whole[0][::2], whole[0][1::2]]
    sampler = gs.RedrawSampler(100, 0.3)
    sampler.load_state_dict(json.loads(json.dumps(gs.RedrawSampler(100, 0.3, seed=1).state_dict())))
    assert epochs(sampler, range(6)) == whole


def test_guided_turns_go_to_the_rows_that_are_being_learnt_and_no_row_is_given_up():
    seen = epochs(guided(), range(60))
    assert all(len(set(rows)) == 60 for rows in seen) and len(np.unique(seen[:5])) == 200
    turns = np.bincount(np.ravel(seen))
    assert turns[(KINDS == 0) | (KINDS == 3)].max() * 5 < turns[KINDS == 1].min() and turns.min() >= 2


def test_a_class_that_the_model_rejects_keeps_its_share():
    sampler, turns = guided(), np.zeros(10)
    for epoch in range(40):
        sampler.set_epoch(epoch)
        labels = LABELS[sampler.indices]
        sampler.dynamics.record(sampler.indices, np.eye(10)[labels] * np.where(labels == 0, -4, 2)[:, None], labels)
        turns += np.bincount(labels, minlength=10)
    assert turns.min() > 0.95 * turns.max()


@pytest.mark.parametrize("k", [1, 7, 39, 40])
def test_chances_equal_those_of_capping_one_row_at_a_time(k):
    worth, capped = np.random.default_rng(k).lognormal(0, 2, 40), np.zeros(40, bool)
    while (plain := np.where(capped, 1, worth * (k - capped.sum()) / worth[~capped].sum())).max() > 1 + 1e-9:
        capped[plain.argmax()] = True
    np.testing.assert_allclose(_chances(worth, k), plain)


@pytest.mark.parametrize("guide", [False, True])
def test_near_copies_share_the_turns_of_one_row_and_leaked_rows_get_none(guide):
    points = np.random.default_rng(0).normal(size=(200, 8))
    points[60:100:10] = points[50] + 1e-4
    copies = gs.deduplicate(points, 0.01, against=points[[101]])
    sampler = guided(copies=copies) if guide else gs.RedrawSampler(200, 0.3, copies=copies)
    seen = np.array(epochs(sampler, range(100)))
    turns = np.bincount(seen.ravel(), minlength=200)
    assert np.isin(seen, range(50, 100, 10)).sum(1).max() == 1 and turns[101] == 0
    assert abs(turns[50:100:10].sum() - turns[110]) <= 1 and turns[50:100:10].max() < turns[110] / 2
    with pytest.raises(gs.InputError, match="only 195 candidates"):
        gs.RedrawSampler(200, 1.0, copies=copies)


@pytest.mark.parametrize("stop", [0, 1, 6])
def test_a_restored_guided_sampler_draws_as_the_whole_run(stop, tmp_path):
    first, second = guided(seed=3), guided()
    epochs(first, range(stop + 1))
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    later = range(stop + 1, 12)
    assert epochs(pickle.loads(pickle.dumps(second)), later) == epochs(first, later)
    for other in (guided(0.5), gs.RedrawSampler(200, 0.3)):
        with pytest.raises(gs.InputError, match="state comes from a sampler with"):
            other.load_state_dict(first.state_dict())


def test_a_loop_that_forgets_to_record_or_to_start_an_epoch_is_warned():
    with pytest.warns(UserWarning, match="nothing new in its dynamics at epoch 1"):
        guided().set_epoch(1)
    sampler = gs.RedrawSampler(10, 3)
    list(sampler)
    with pytest.warns(UserWarning, match="set_epoch"):
        list(sampler)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"k": 0}, "k must be"),
        ({"size": [1, 2]}, "size must be an integer"),
        ({"dynamics": gs.Dynamics(4)}, "dynamics has 4 entries, but there are 10 rows"),
        ({"copies": [0, 1]}, "copies must be the result of deduplicate"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.RedrawSampler(**{"size": 10, "k": 3, **options})
