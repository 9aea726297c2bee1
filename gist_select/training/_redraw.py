"""A sampler that draws other rows in each epoch."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import DistributedSampler

from gist_select import _checks
from gist_select._device import to_host
from gist_select._duplicates_result import Deduplication
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.evidence._dynamics import Dynamics, checked_dynamics
from gist_select.evidence._run import worth_of_a_visit
from gist_select.training import _trainers
from gist_select.training._samplers import SelectionSampler

STREAM = 0x72656472  # Keeps our random numbers apart from those of the shuffle.


class RedrawSampler(SelectionSampler):
    """Yields `k` of the rows in each epoch, and others in the next, so that an epoch costs less.

    Without `dynamics` the rows take equal turns in a random order (RS2; Okanovic et al., 2024). With them, turns go
    to the rows that the model is learning, and seldom to those that it has learnt or whose labels it rejects.
    Where the dynamics hold losses, turns are taken from the rows whose losses stand out.
    Ranks, `set_epoch` and resuming work as for `SelectionSampler`.

    Args:
        size: the number of rows in the data set.
        k: the rows of an epoch, over all ranks: a count, or a share of `size`.
        dynamics: those that you record this run into. The sampler's state holds theirs, so save it on all ranks.
        copies: the result of `deduplicate`. A row and its copies share one row's turns, and copies of `against`
            get none.
        seed: decides the turns and the order.
        drop_last: as for `SelectionSampler`.
        rank: as for `SelectionSampler`.
        replicas: as for `SelectionSampler`.
    """

    def __init__(
        self,
        size: int,
        k: int | float,
        *,
        dynamics: Dynamics | None = None,
        copies: Deduplication | None = None,
        seed: int = 0,
        drop_last: bool = False,
        rank: int | None = None,
        replicas: int | None = None,
    ) -> None:
        self._size = _checks.integer(size, "size", 1)
        self.dynamics = None if dynamics is None else checked_dynamics(dynamics, size)
        self._groups = _groups_of(copies, size)
        self._count = int(self._groups.max()) + 1
        self._k, self._seed = _checks.budget(k, size, self._count), _checks.integer(seed, "seed")
        # The turns that each group was owed when the current rows were drawn.
        self._owed, self._visits = np.zeros(self._count, np.float32), 0
        self._last_pass, first = -1, self._in_turn(0)
        super().__init__(
            first, seed=seed, reselect=self._drawn, drop_last=drop_last, rank=rank, replicas=replicas, pool_size=size
        )
        self._has_copies = copies is not None
        if type(self) is RedrawSampler and replicas != 1:
            self.__class__ = _SplittingRedrawSampler

    def state_dict(self) -> dict[str, Any]:
        """The current rows, the epoch and the seed, and what guides the next draws. It is the same on all ranks."""
        state = {**super().state_dict(), "draws": self._settings()}
        if self.dynamics is not None:
            state |= {"owed": torch.from_numpy(self._owed.copy()), "dynamics": self.dynamics.state_dict()}
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on with the draws of the run that saved `state`, and restore its dynamics. Call it on all ranks.

        Args:
            state: what `state_dict` gave, of a sampler with the same settings.
        """
        if not isinstance(state, Mapping) or "draws" not in state:
            raise FormatError("state does not come from RedrawSampler.state_dict")
        if state["draws"] != self._settings():
            raise InputError(f"state comes from a sampler with {state['draws']}, but this one has {self._settings()}")
        super().load_state_dict(state)
        self._last_pass = -1
        if self.dynamics is not None:
            self.dynamics.load_state_dict(state["dynamics"])
            self._owed, self._visits = to_host(state["owed"]).copy(), 0

    def transformers_callback(self) -> Any:
        """As for `SelectionSampler`. A sampler with dynamics needs `attach` instead."""
        if self.dynamics is not None:
            raise InputError("a callback cannot record dynamics: use attach(trainer, sampler=sampler)")
        return super().transformers_callback()

    def __iter__(self) -> Iterator[int]:
        rows = super().__iter__()
        if self._last_pass == self._epoch and not _trainers.starts_epochs():
            warnings.warn("RedrawSampler yields the same rows again: call set_epoch() before each epoch.", stacklevel=2)
        self._last_pass = self._epoch
        return rows

    def _settings(self) -> dict[str, int | bool]:
        return {"size": self._size, "k": self._k, "distinct rows": self._count, "dynamics": self.dynamics is not None}

    def _drawn(self, epoch: int) -> Array:
        """Each group earns its chance in every epoch and pays 1 for a turn. Those that are owed most are drawn."""
        if self.dynamics is None:
            return self._in_turn(epoch)
        visits = int(self.dynamics.visits().sum())
        if visits == self._visits:
            warnings.warn(
                f"RedrawSampler found nothing new in its dynamics at epoch {epoch}. Call dynamics.record() for each"
                " batch. To resume, save state_dict() and pass it to load_state_dict().",
                stacklevel=2,
            )
        worth, self._visits = worth_of_a_visit(self.dynamics), visits
        self._owed[self._groups[self._rows]] -= 1
        self._owed += _chances(self._group_means(worth), self._k)
        groups = np.argpartition(-(self._owed + self._head_starts()), self._k - 1)[: self._k]
        return self._members(groups, np.nan_to_num(worth, nan=1.0), epoch)

    def _in_turn(self, epoch: int) -> Array:
        """What `_drawn` does with equal chances. It needs no state."""
        places = (epoch * self._k + np.arange(self._k)) % self._count
        return self._members(np.argsort(-self._head_starts())[places], np.ones(self._size), epoch)

    def _head_starts(self) -> Array:
        return np.random.default_rng([self._seed, STREAM]).permutation(self._count) / self._count

    def _group_means(self, worth: Array) -> Array:
        """Over the rows that were seen. A group with none counts as much as the best."""
        seen = ~np.isnan(worth) & (self._groups >= 0)
        sums, counts = (np.bincount(self._groups[seen], values, self._count) for values in (worth[seen], None))
        means = sums / np.maximum(counts, 1)
        return np.where(counts > 0, means, means.max() or 1.0)

    def _members(self, groups: Array, worth: Array, epoch: int) -> Array:
        """One row of each of these groups, with odds by its worth."""
        rows = np.flatnonzero(np.isin(self._groups, groups))
        if len(rows) == len(groups):
            return rows
        waits = np.random.default_rng([self._seed, STREAM, epoch + 1]).exponential(1 / worth[rows])
        rows = rows[np.argsort(waits)]
        return np.sort(rows[np.unique(self._groups[rows], return_index=True)[1]])


class _SplittingRedrawSampler(RedrawSampler, DistributedSampler[int]):
    """Lightning and Fabric leave a sampler alone only if it is a DistributedSampler."""


def _groups_of(copies: Deduplication | None, size: int) -> Array:
    """A number that a row shares with its copies, or -1 for a row that is never drawn."""
    if copies is None:
        return np.arange(size)
    if not isinstance(copies, Deduplication):
        raise InputError(f"copies must be the result of deduplicate, not a {type(copies).__name__}")
    _checks.same_length(len(copies.keep) + len(copies.dropped), "copies", size)
    groups = np.full(size, -1)
    groups[copies.keep] = np.arange(len(copies.keep))
    groups[copies.dropped[~copies.leaked]] = groups[copies.originals[~copies.leaked]]
    return groups


def _chances(worth: Array, k: int) -> Array:
    """In proportion to `worth` but at most 1, and adding up to k."""
    ascending = np.sort(worth)
    # The factor that would be right if the largest 0, 1, ... k - 1 had the chance 1. Any wrong guess gives less.
    factors = (k - np.arange(k)) / np.cumsum(ascending)[::-1][:k]
    return np.minimum(worth * factors.max(), 1)
