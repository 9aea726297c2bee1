"""Runs a trainer's own sampler over our rows, so that its repeats, groups and order are kept."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import RandomSampler, Sampler

from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.training._samplers import SelectionSampler


def only_shuffles(sampler: Any, size: int) -> bool:
    """Whether a trainer's sampler over `size` rows stands for nothing that ours does not do."""
    return sampler is None or (type(sampler) is RandomSampler and not sampler.replacement and len(sampler) == size)


class OwnOrder(Sampler[int]):
    """Yields the rows of `picks` as the trainer would if they were its whole data set.

    Args:
        sampler_for: gives the trainer's sampler for a data set of just these rows.
    """

    def __init__(self, picks: SelectionSampler, sampler_for: Callable[[Array], Any]) -> None:
        self.picks, self.sampler_for = picks, sampler_for
        self.rows = np.empty(0, np.int64)
        self.own: Any = None
        self._ordered()  # Refuses before training starts.

    def set_epoch(self, epoch: int) -> None:
        self.picks.set_epoch(epoch)

    def __len__(self) -> int:
        return len(self._current())

    def __iter__(self) -> Iterator[int]:
        iter(self.picks)  # A resumed trainer's epoch reaches the picks here.
        return iter(self._ordered())

    def _current(self) -> Any:
        """The trainer's sampler for the present picks. Making one may read every row, so it is kept."""
        rows = np.sort(self.picks.indices) if self.picks._shuffle else self.picks.indices
        if not np.array_equal(rows, self.rows):
            self.own, self.rows = self.sampler_for(rows), rows
        return self.own

    def _ordered(self) -> list[int]:
        """The order depends on the seed and the epoch alone, so all ranks and a resumed run agree on it."""
        own, epoch = self._current(), self.picks._epoch
        seed = int(np.random.default_rng([self.picks._seed, epoch]).integers(2**62))
        if hasattr(own, "set_epoch"):
            own.set_epoch(epoch)
        with torch.random.fork_rng(devices=[]):
            generator = getattr(own, "generator", None)
            (generator if isinstance(generator, torch.Generator) else torch.default_generator).manual_seed(seed)
            places = list(own)
        if not all(isinstance(place, int | np.integer) and 0 <= place < len(self.rows) for place in places):
            raise InputError(
                f"the trainer's own {type(own).__name__} cannot be kept on top of a sampler, since it does not yield"
                " single rows of the data set that it is given. Give the trainer gs.subset(dataset, picks) instead"
            )
        return self.rows[np.array(places, np.int64)].tolist()
