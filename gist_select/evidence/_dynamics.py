"""What a training run shows of each row."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from gist_select import _checks
from gist_select._device import to_host
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.evidence._transit import Block, Transit
from gist_select.evidence._visits import Tally, Visits, add_visits

STATE_FORMAT = 1
NO_LABEL = (-1, -100)
UNMERGED_VISITS = 2**22  # Over 100 MB.


def in_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


class Dynamics:
    """Records a classifier's predictions during training, and scores the rows by them.

    A row's own count of visits is its epoch. A row that was never seen scores NaN.

    With several processes, each rank records its own batches. Reading scores or `state_dict` first merges
    them, so do that on all ranks, or call `merge` on all ranks beforehand.

    Args:
        size: the number of rows in the data set.
        window: the number of visits in a window of `dual`.
        shared: False if the other ranks of the process group train other models, or record nothing.
    """

    def __init__(self, size: int, *, window: int = 10, shared: bool = True) -> None:
        self._tally = Tally.empty(_checks.integer(size, "size", 1), _checks.integer(window, "window", 2))
        self._shared, self._merged, self._classes = shared, False, 0
        self._partial = False  # Whether other ranks hold the rest of what was recorded here.
        self._transit = Transit()
        self._unmerged: list[Block] = []

    @property
    def size(self) -> int:
        return len(self._tally.visits)

    def record(self, rows: Any, logits: Any, labels: Any) -> None:
        """Note one batch: its (batch,) row numbers, (batch, classes) logits and (batch,) class numbers.

        Rows labelled -1 or -100 are passed over. This never waits for a GPU, so bad row numbers or labels that
        lie on one are refused by a later call.
        """
        logits = _tensor(logits, "logits")
        if logits.ndim != 2 or logits.shape[1] < 2:
            raise InputError(
                f"logits must have shape (batch, classes) with two classes or more, not {tuple(logits.shape)}."
                " For a single logit z, pass the two columns 0 and z."
            )
        rows, labels = _integers(rows, "rows", len(logits)), _integers(labels, "labels", len(logits))
        if rows.device.type == "cpu":
            self._check_rows(np.from_dlpack(rows))
        if labels.device.type == "cpu":
            _check_labels(np.from_dlpack(labels), logits.shape[1])
        self._transit.add(rows, logits, labels)
        self._classes, self._merged, self._partial = max(self._classes, logits.shape[1]), False, self._is_split()
        self._take(self._transit.arrived())

    def aum(self) -> Array:
        """The mean of the label's logit minus the highest other logit (Pleiss et al., 2020). Low for wrong labels."""
        tally = self._current()
        return self._where_seen(tally.margin_sum / np.maximum(tally.visits, 1))

    def el2n(self) -> Array:
        """The distance from the probabilities to the one-hot label, at the row's latest visit (Paul et al., 2021)."""
        return self._where_seen(self._current().error)

    def forgetting(self) -> Array:
        """How often a right prediction was followed by a wrong one (Toneva et al., 2019).

        As in the paper, a row that was never right ranks as the most forgotten: it gets its number of visits.
        """
        tally = self._current()
        return self._where_seen(np.where(tally.right | (tally.forgotten > 0), tally.forgotten, tally.visits))

    def dual(self) -> Array:
        """Difficulty times uncertainty (Cho et al., 2025).

        That is one minus the mean of the label's probability, times its standard deviation, averaged over all
        windows of consecutive visits. A row with too few visits has one short window.
        """
        tally = self._current()
        return self._where_seen(tally.dual_sum / np.maximum(tally.visits - tally.recent.shape[1] + 1, 1))

    def visits(self) -> Array:
        """How often each row was recorded."""
        return self._current().visits.astype(np.int64)

    def merge(self) -> None:
        """Bring in what the other ranks have recorded. Call it on all ranks, after each epoch of a long run."""
        self._take(self._transit.everything())
        if self._is_split() and not self._merged:
            everyone: list[Any] = [None] * distributed.get_world_size()
            distributed.all_gather_object(everyone, (self.size, self._unmerged))
            if len(sizes := {size for size, _ in everyone}) > 1:
                raise InputError(f"size must be that of the whole data set on all ranks, not {sorted(sizes)}")
            self._unmerged, self._merged = [], True
            if logs := [log for _, log in everyone if log]:
                self._add(_interleaved(logs))
        elif self._unmerged:
            raise InputError("the process group ended before the ranks' records were merged: call merge() before that")

    def state_dict(self) -> dict[str, Any]:
        """Tensors to save beside the model. They are the same on all ranks."""
        arrays = self._current()._asdict()
        return {"format": STATE_FORMAT, **{name: torch.from_numpy(values.copy()) for name, values in arrays.items()}}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state, and drop what was recorded here."""
        if not isinstance(state, Mapping) or "format" not in state:
            raise FormatError("state does not come from Dynamics.state_dict")
        if state["format"] != STATE_FORMAT:
            raise FormatError(f"the dynamics' state has format {state['format']!r}: upgrade gist_select to read it")
        if missing := [name for name in Tally._fields if name not in state]:
            raise FormatError(f"state does not come from Dynamics.state_dict: it lacks {missing[0]!r}")
        arrays = [to_host(state[name]) for name in Tally._fields]
        for name, saved, own in zip(Tally._fields, arrays, self._tally, strict=True):
            if saved.shape != own.shape:
                raise InputError(f"state[{name!r}] has shape {saved.shape}, but size and window ask for {own.shape}")
        for saved, own in zip(arrays, self._tally, strict=True):
            own[:] = saved
        self._transit, self._unmerged, self._merged = Transit(), [], True

    def _current(self) -> Tally:
        self.merge()
        return self._tally

    def _where_seen(self, values: Array) -> Array:
        return np.where(self._tally.visits > 0, values.astype(np.float64), np.nan)

    def _is_split(self) -> bool:
        return self._shared and in_group() and distributed.get_world_size() > 1

    def _check_rows(self, rows: Array) -> None:
        if not _all_below(rows, self.size):
            outside = (rows < 0) | (rows >= self.size)
            _checks.refuse(outside, rows, "rows", f"hold row numbers from 0 to {self.size - 1}")

    def _take(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._check_rows(block.visits.rows)
            _check_labels(block.visits.labels, self._classes)
            if not self._partial:
                self._add(block.visits)
                continue
            before = sum(len(earlier.visits.rows) for earlier in self._unmerged)
            self._unmerged.append(block)
            if before <= max(UNMERGED_VISITS, self.size) < before + len(block.visits.rows):
                warnings.warn("Dynamics grows until the ranks merge: call merge() after each epoch.", stacklevel=3)

    def _add(self, visits: Visits) -> None:
        labelled, finite = visits.labels >= 0, np.isfinite(visits.measures).all(1)
        if (broken := labelled & ~finite).any():
            warnings.warn(
                f"Dynamics passed over {broken.sum():,} visits whose logits were not finite, the first of row"
                f" {visits.rows[broken][0]}.",
                stacklevel=2,
            )
        add_visits(self._tally, Visits(*(values[labelled & finite] for values in visits)))


def checked_dynamics(dynamics: Any, rows: int | None = None) -> Dynamics:
    if not isinstance(dynamics, Dynamics):
        raise InputError(f"dynamics must be a Dynamics, not a {type(dynamics).__name__}")
    _checks.same_length(dynamics.size, "dynamics", rows)
    return dynamics


def _tensor(values: Any, name: str) -> Tensor:
    return (
        values if isinstance(values, Tensor) else torch.from_numpy(np.array(_checks.numeric(values, name), order="C"))
    )


def _integers(values: Any, name: str, count: int) -> Tensor:
    tensor = _tensor(values, name)
    if tensor.shape != (count,) or (count and (tensor.is_floating_point() or tensor.dtype == torch.bool)):
        raise InputError(
            f"{name} must hold one integer for each of the {count} rows of logits, not {tensor.dtype} of shape"
            f" {tuple(tensor.shape)}"
        )
    return tensor.long()


def _all_below(values: Array, limit: int) -> bool:
    """And none negative: read without a sign, those are huge."""
    return bool(values.view(np.uint64).max(initial=0) < limit)


def _check_labels(labels: Array, classes: int) -> None:
    if not _all_below(labels, classes):
        odd = (labels < 0) | (labels >= classes)
        _checks.refuse(
            odd & ~np.isin(labels, NO_LABEL), labels, "labels", f"hold class numbers from 0 to {classes - 1}"
        )


def _interleaved(logs: list[list[Block]]) -> Visits:
    """The ranks' visits, step by step. A rank with fewer batches is taken to have spread them over the same time."""
    times = []
    for log in logs:
        sizes = np.concatenate([sizes for _, sizes in log])
        times.append(np.repeat((np.arange(len(sizes)) + 0.5) / len(sizes), sizes))
    order = np.argsort(np.concatenate(times), kind="stable")
    blocks = [visits for log in logs for visits, _ in log]
    return Visits(*(np.concatenate(field)[order] for field in zip(*blocks, strict=True)))
