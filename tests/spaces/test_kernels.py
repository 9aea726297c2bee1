"""The tensor kernels against plain indexing."""

import pytest
import torch

from gist_select.spaces import _kernels


@pytest.mark.parametrize("folds", [1, 2, 3, 12, 16])
@pytest.mark.parametrize("width", [1, 7, 64])
@pytest.mark.parametrize("level", [-9.0, 2.0, 9.0])
def test_entries_above_are_those_of_a_comparison(folds, width, level):
    generator = torch.Generator().manual_seed(folds)
    tile = torch.randn(folds * _kernels.FOLD, width, generator=generator)
    limits = level + torch.rand(width, generator=generator)
    row, column, value = _kernels.entries_above(tile, limits)
    assert sorted(torch.stack([row, column], 1).tolist()) == torch.nonzero(tile > limits).tolist()
    assert torch.equal(value, tile[row, column])
