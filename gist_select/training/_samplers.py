"""A sampler over a selection, for one process or many."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import distributed
from torch.utils.data import Sampler

from gist_select import _checks
from gist_select._errors import InputError
from gist_select._typing import Array


def _in_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


class SelectionSampler(Sampler[int]):
    """Yields the picked rows of the full data set. Call `set_epoch` before each epoch.

    Under DistributedDataParallel every rank gets an equally long part of rank 0's selection. So
    creating the sampler, and a `set_epoch` that reselects, must happen on all ranks.

    Args:
        selection: a `Selection`, or row numbers.
        reselect: a function from the epoch to a new selection, called every `every` epochs after the first.
        drop_last: where the picks do not divide evenly, drop some instead of repeating some.
        rank, replicas: default those of the process group. Giving them turns the exchange off.
    """

    def __init__(
        self,
        selection: Any,
        *,
        shuffle: bool = True,
        seed: int = 0,
        reselect: Callable[[int], Any] | None = None,
        every: int = 1,
        drop_last: bool = False,
        rank: int | None = None,
        replicas: int | None = None,
    ) -> None:
        if (rank is None) != (replicas is None):
            raise InputError("give both rank and replicas, or neither")
        self._shared = rank is None and _in_group()
        if rank is None:
            rank, replicas = (distributed.get_rank(), distributed.get_world_size()) if self._shared else (0, 1)
        self._replicas = _checks.integer(replicas, "replicas", 1)
        self._rank = _checks.integer(rank, "rank", 0, self._replicas - 1)
        self._seed, self._every = _checks.integer(seed, "seed"), _checks.integer(every, "every", 1)
        self._shuffle, self._reselect, self._drop_last = shuffle, reselect, drop_last
        self._epoch = 0
        self._rows = self._agreed(selection)

    @property
    def indices(self) -> Array:
        """The current picks of all ranks together."""
        return self._rows.copy()

    def _agreed(self, selection: Any) -> Array:
        rows = [_checks.row_numbers(selection, "selection", 2**62)]
        if self._shared:  # Ranks can differ in the last bits of their scores, and so in their picks.
            distributed.broadcast_object_list(rows, src=0)
        if len(rows[0]) == 0:
            raise InputError("selection is empty")
        return rows[0]

    def set_epoch(self, epoch: int) -> None:
        epoch = _checks.integer(epoch, "epoch")
        if self._reselect is not None and epoch // self._every != self._epoch // self._every:
            self._rows = self._agreed(self._reselect(epoch))
        self._epoch = epoch

    def __len__(self) -> int:
        return (len(self._rows) + (0 if self._drop_last else self._replicas - 1)) // self._replicas

    def __iter__(self) -> Iterator[int]:
        rows = np.random.default_rng([self._seed, self._epoch]).permutation(self._rows) if self._shuffle else self._rows
        return iter(np.resize(rows, len(self) * self._replicas)[self._rank :: self._replicas].tolist())
