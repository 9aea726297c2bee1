import weakref

import numpy as np
import pytest
import torch

from gist_select.spaces._kernels import on_host
from gist_select.spaces._source import joined


def test_joined_equals_cat():
    whole = torch.arange(42).view(14, 3)
    assert torch.equal(joined(whole.split([0, 5, 1, 0, 8]), 14), whole)


@pytest.mark.parametrize("most", [1, 2, 7, 1000])
def test_hits_reach_the_host_whole_and_in_order(most):
    sizes = np.random.default_rng(0).integers(0, 9, 40).tolist()
    places, values = 2**40 + torch.arange(sum(sizes)), torch.rand(sum(sizes), dtype=torch.float64)
    chunks = list(on_host(zip(places.split(sizes), values.split(sizes), strict=True), most))
    assert all(0 < chunk.shape[1] <= most for chunk in chunks)
    np.testing.assert_array_equal(np.concatenate(chunks, 1), [places.numpy(), values.numpy()])


@pytest.mark.parametrize(
    "gather", [lambda parts: joined(parts, 100), lambda parts: list(on_host(((part,) for part in parts), 1000))]
)
def test_the_results_of_earlier_steps_are_let_go(gather):
    made, alive = [], []

    def parts():
        for _ in range(50):
            alive.append(sum(reference() is not None for reference in made))
            part = torch.ones(2)
            made.append(weakref.ref(part))
            yield part

    gather(parts())
    assert max(alive) <= 1
