"""A sampler over a selection, for one process or many."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import distributed
from torch.utils.data import DistributedSampler, Sampler

from gist_select import _checks
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.evidence._dynamics import in_group
from gist_select.training import _trainers

STATE_FORMAT = 1


class SelectionSampler(Sampler[int]):
    """Yields the picked rows of the full data set. In a loop of your own, call `set_epoch` before each epoch.

    With several processes the ranks together see each of rank 0's picks once an epoch, under
    DistributedDataParallel, Lightning, Fabric, Accelerate and the Transformers Trainer alike. So
    create the sampler, and call `set_epoch`, on all ranks.

    Args:
        selection: a `Selection`, or row numbers.
        shuffle: whether each epoch has a new order. Otherwise the rows come in pick order.
        seed: decides the order.
        reselect: a function from the epoch to a new selection.
        every: the number of epochs between two calls of `reselect`.
        drop_last: where the picks do not divide evenly, drop some instead of repeating some.
        rank: this process's number. By default that in the process group, also in one that starts later.
        replicas: the number of processes, likewise. Giving it and `rank` turns the exchange of picks off.
        pool_size: the number of rows that the row numbers count in; a `Selection` knows it. `attach` refuses a
            trainer that holds another number.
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
        pool_size: int | None = None,
    ) -> None:
        if (rank is None) != (replicas is None):
            raise InputError("give both rank and replicas, or neither")
        self._follows_group, self._shared = rank is None, False
        self._replicas = _checks.integer(1 if replicas is None else replicas, "replicas", 1)
        self._rank = _checks.integer(0 if rank is None else rank, "rank", 0, self._replicas - 1)
        self._seed, self._every = _checks.integer(seed, "seed"), _checks.integer(every, "every", 1)
        self._shuffle, self._reselect, self._drop_last = shuffle, reselect, drop_last
        self._epoch, self._finished = 0, False
        self._passes: int | None = None
        self._pool_size = None if pool_size is None else _checks.integer(pool_size, "pool_size", 1)
        self._trainer_size: int | None = None
        self._named_picks = selection if getattr(selection, "ids", None) else None
        self._adopt(selection)
        if type(self) is SelectionSampler and replicas != 1:  # With replicas=1 the split is left to the trainer.
            self.__class__ = _SplittingSampler

    @property
    def indices(self) -> Array:
        """The current picks of all ranks together."""
        return self._rows.copy()

    def set_epoch(self, epoch: int) -> None:
        """Begin an epoch.

        Args:
            epoch: its number, which decides the order and whether to select again.
        """
        epoch = _checks.integer(epoch, "epoch")
        if _trainers.counts_passes():  # Such a number only tells that a pass begins: go on from our own epoch.
            moved_on = self._finished or self._passes not in (None, epoch)
            self._passes, epoch = epoch, self._epoch + moved_on
        else:
            self._passes = None
        self._begin(epoch)

    def state_dict(self) -> dict[str, Any]:
        """The picks, the epoch and the seed, as plain values. They are the same on all ranks."""
        place = {"epoch": self._epoch, "finished": self._finished}
        return {"format": STATE_FORMAT, "rows": self._rows.tolist(), "seed": self._seed, **place}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on with the picks and the order of the run that saved `state`. Call it on all ranks.

        Args:
            state: what `state_dict` gave.
        """
        if not isinstance(state, Mapping) or "format" not in state:
            raise FormatError("state does not come from SelectionSampler.state_dict")
        if state["format"] != STATE_FORMAT:
            raise FormatError(f"the sampler's state has format {state['format']!r}: upgrade gist_select to read it")
        epoch, seed = (_checks.integer(state.get(name), f"state[{name!r}]") for name in ("epoch", "seed"))
        self._rows = _not_empty(_checks.row_numbers(state.get("rows"), "state['rows']", self._trainer_size or 2**62))
        self._epoch, self._seed, self._finished, self._passes = epoch, seed, bool(state.get("finished")), None

    def transformers_callback(self) -> Any:
        """A callback with which the Transformers Trainer saves this sampler in its checkpoints, and restores it."""
        from gist_select.training._sampler_callback import SamplerCheckpoints

        return SamplerCheckpoints(self)

    def __len__(self) -> int:
        replicas = self._share()[1]
        return (len(self._rows) + (0 if self._drop_last else replicas - 1)) // replicas

    def __iter__(self) -> Iterator[int]:
        if (epoch := _trainers.untold_epoch()) is not None:
            self._begin(epoch)
        self._join_group()
        rank, replicas = self._share()
        rows = np.random.default_rng([self._seed, self._epoch]).permutation(self._rows) if self._shuffle else self._rows
        part = np.resize(rows, len(self) * replicas)[rank::replicas]
        return _Pass(part.tolist(), self if _trainers.counts_passes() else None)

    def _begin(self, epoch: int) -> None:
        self._join_group()
        if self._reselect is not None and epoch // self._every != self._epoch // self._every:
            self._select_again(self._reselect, epoch)
        self._epoch, self._finished = epoch, False

    def _share(self) -> tuple[int, int]:
        """Which part of the picks to yield, out of how many."""
        if _trainers.splits_rows():
            return 0, 1
        if self._follows_group and in_group():
            return distributed.get_rank(), distributed.get_world_size()
        return self._rank, self._replicas

    def _adopt(self, selection: Any) -> None:
        self._pool_size = getattr(selection, "pool_size", None) or self._pool_size
        agreed: list[Any] = [_checks.row_numbers(selection, "selection", 2**62), self._seed]
        if self._follows_group and in_group():  # Ranks can differ in the last bits of their scores, and so in picks.
            distributed.broadcast_object_list(agreed, src=0)
            self._shared = True
        self._rows, self._seed = _not_empty(agreed[0]), agreed[1]
        if self._trainer_size is not None:
            self._require_pool(self._trainer_size)

    def _require_rows_of(self, dataset: Any) -> None:
        """Raise unless the picks name the same rows in a trainer's data set as they did in their pool."""
        self._require_pool(len(dataset))
        if self._named_picks is not None:
            from gist_select.training._subsets import require_same_order  # It loads the readers of images.

            require_same_order(dataset, self._named_picks)

    def _require_pool(self, size: int) -> None:
        """Raise unless the picks, and all later ones, count in a trainer's data set of `size` rows."""
        if self._pool_size not in (None, size):
            raise InputError(
                f"the sampler was made for {self._pool_size:,} rows, but the trainer holds {size:,}, so its numbers"
                " would name other rows. If the trainer drops or packs rows, give it gs.subset(dataset, picks) instead"
            )
        _checks.row_numbers(self._rows, "selection", size)
        self._trainer_size = size

    def _join_group(self) -> None:
        """Lightning starts its processes only after the loader is built."""
        if self._follows_group and not self._shared and in_group():
            self._adopt(self._rows)

    def _select_again(self, reselect: Callable[[int], Any], epoch: int) -> None:
        before = len(self._rows)
        if epoch % self._every:
            warnings.warn(
                f"SelectionSampler missed the selection of epoch {epoch - epoch % self._every}, and selects anew at"
                f" epoch {epoch}. To resume on the same picks, save state_dict() and pass it to load_state_dict().",
                stacklevel=2,
            )
        self._adopt(reselect(epoch))
        if len(self._rows) != before and _trainers.fixes_epoch_length():
            warnings.warn(
                f"SelectionSampler went from {before:,} to {len(self._rows):,} picks, but this trainer keeps the number"
                " of steps that it counted at the start, and skips picks beyond them. Reselect the same number.",
                stacklevel=2,
            )


class _SplittingSampler(SelectionSampler, DistributedSampler[int]):
    """Lightning and Fabric leave a sampler alone only if it is a DistributedSampler."""


class _Pass(Iterator[int]):
    """One pass over some rows, which tells `owner` when it ends.

    A loader that resumes within an epoch, as torchdata's does, asks this iterator for its place once the sampler has
    a state of its own.
    """

    def __init__(self, rows: list[int], owner: SelectionSampler | None) -> None:
        self.rows, self.owner, self.place = rows, owner, 0

    def __next__(self) -> int:
        if self.place >= len(self.rows):
            if self.owner is not None:
                self.owner._finished, self.owner = True, None
            raise StopIteration
        self.place += 1
        return self.rows[self.place - 1]

    def state_dict(self) -> dict[str, int]:
        return {"place": self.place}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        self.place = state["place"]


def _not_empty(rows: Array) -> Array:
    if len(rows) == 0:
        raise InputError("selection is empty")
    return rows
