"""What a training run shows of each row."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from gist_select import _checks
from gist_select._device import moved, to_host
from gist_select._errors import FormatError, InputError
from gist_select._typing import Array
from gist_select.evidence._batch_queue import BatchQueue, Block
from gist_select.evidence._losses import LossTally, add_losses
from gist_select.evidence._visits import NOT_A_CLASS, Tally, Visits, add_visits, class_numbers

STATE_FORMAT = 1
NO_LABEL = (-1, -100)
UNMERGED_VISITS = 2**22  # Over 100 MB.
_LOSSES = "For regression, soft labels or a label for each token, record a loss for each row with record_loss"


def in_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


class Dynamics:
    """Records how a model does on each row during training, and scores the rows by that.

    Give a classifier's predictions to `record`, and any other model's losses to `record_loss`.
    A row's own count of visits is its epoch. A row that was never seen scores NaN.

    With several processes, each rank records its own batches. Reading scores or `state_dict` first merges
    them, so do that on all ranks, or call `merge` on all ranks beforehand.

    Args:
        size: the number of rows in the data set.
        window: the number of visits in a window of `dual`.
        shared: False if the other ranks of the process group train other models, or record nothing.
        logits_kind: what `record` is given: "logits" (or log-probabilities), "probabilities", or "auto", which takes
            the values for probabilities as long as all lie from 0 to 1 and several classes' sum to 1.
    """

    def __init__(self, size: int, *, window: int = 10, shared: bool = True, logits_kind: str = "auto") -> None:
        size, self._window = _checks.integer(size, "size", 1), _checks.integer(window, "window", 2)
        self._logits_kind = _checks.choice(logits_kind, "logits_kind", ("auto", "logits", "probabilities"))
        self._tally: Tally | LossTally = Tally.empty(size, self._window)
        self._settled = False  # Whether it is known which of the two this records.
        self._shared, self._merged, self._classes = shared, False, 0
        self._partial = False  # Whether other ranks hold the rest of what was recorded here.
        self._queue = BatchQueue(self._logits_kind)
        self._unmerged: list[Block] = []

    @property
    def size(self) -> int:
        return len(self._tally.visits)

    def record(self, rows: Any, logits: Any, labels: Any) -> None:
        """Note a classifier's predictions for one batch.

        This never waits for a GPU, so bad row numbers or labels that lie on one are refused by a later call.

        Args:
            rows: (batch,) row numbers.
            logits: (batch, classes) logits or probabilities; from a binary classifier, (batch,) or (batch, 1).
            labels: (batch,) class numbers. Rows labelled -1 or -100 are passed over.
        """
        logits, labels = _tensor(logits, "logits"), _tensor(labels, "labels")
        logits = logits[:, None] if logits.ndim == 1 else logits
        if logits.ndim != 2 or not logits.shape[1]:
            raise InputError(
                f"logits must have shape (batch, classes) or (batch,), not {tuple(logits.shape)}. {_LOSSES}"
            )
        if labels.shape not in ((len(logits),), (len(logits), 1)):
            raise InputError(
                f"labels must hold one integer for each of the {len(logits)} rows of logits, not shape"
                f" {tuple(labels.shape)}. {_LOSSES}"
            )
        rows, labels = self._row_numbers(rows, len(logits)), class_numbers(labels.reshape(-1))
        classes = max(2, logits.shape[1])
        if labels.device.type == "cpu":
            _check_labels(np.from_dlpack(labels.contiguous()), classes)
        self._note(rows, logits, labels, classes, losses=False)

    def record_loss(self, rows: Any, losses: Any, *, mask: Any = None) -> None:
        """Note each row's loss in one batch, for regression, language models and any other task.

        Like `record`, this never waits for a GPU.

        Args:
            rows: (batch,) row numbers.
            losses: (batch,), as a loss function gives with `reduction="none"`. Further dimensions, such as tokens,
                are averaged.
            mask: of the same shape, true for the entries that count. A row with none is passed over.
        """
        losses = _tensor(losses, "losses").detach()
        if losses.ndim == 0:
            raise InputError("losses must hold a loss for each row, not their mean: use reduction='none'")
        counted = torch.ones_like(losses, dtype=torch.bool) if mask is None else _tensor(mask, "mask") != 0
        if counted.shape != losses.shape:
            raise InputError(f"mask must have the shape of losses, {tuple(losses.shape)}, not {tuple(counted.shape)}")
        rows, counted = self._row_numbers(rows, len(losses)), moved(counted, losses.device)
        counts, sums = (values[..., None].flatten(1).sum(1) for values in (counted, losses.float().where(counted, 0)))
        self._note(rows, (sums / counts)[:, None], (counts > 0).long() - 1, 1, losses=True)

    def loss(self) -> Array:
        """The mean of the losses that `record_loss` was given. High for wrong rows."""
        tally = self._current()
        if not isinstance(tally, LossTally):
            if self._settled:
                raise InputError("dynamics holds a classifier's predictions, not losses: use aum() or el2n()")
            return np.full(self.size, np.nan)
        return self._where_seen(tally.loss_sum / np.maximum(tally.visits, 1))

    def aum(self) -> Array:
        """The mean of the label's logit minus the highest other logit (Pleiss et al., 2020). Low for wrong labels."""
        tally = self._predictions()
        return self._where_seen(tally.margin_sum / np.maximum(tally.visits, 1))

    def el2n(self) -> Array:
        """The distance from the probabilities to the one-hot label, at the row's latest visit (Paul et al., 2021)."""
        return self._where_seen(self._predictions().error)

    def forgetting(self) -> Array:
        """How often a right prediction was followed by a wrong one (Toneva et al., 2019).

        As in the paper, a row that was never right ranks as the most forgotten: it gets its number of visits.
        """
        tally = self._predictions()
        return self._where_seen(np.where(tally.right | (tally.forgotten > 0), tally.forgotten, tally.visits))

    def dual(self) -> Array:
        """Difficulty times uncertainty (Cho et al., 2025).

        That is one minus the mean of the label's probability, times its standard deviation, averaged over all
        windows of consecutive visits. A row with too few visits has one short window.
        """
        tally = self._predictions()
        return self._where_seen(tally.dual_sum / np.maximum(tally.visits - tally.recent.shape[1] + 1, 1))

    def visits(self) -> Array:
        """How often each row was recorded."""
        return self._current().visits.astype(np.int64)

    def merge(self) -> None:
        """Bring in what the other ranks have recorded. Call it on all ranks, after each epoch of a long run."""
        self._take(self._queue.everything())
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
        """Go on from a saved state, and drop what was recorded here.

        Args:
            state: what `state_dict` gave.
        """
        if not isinstance(state, Mapping) or "format" not in state:
            raise FormatError("state does not come from Dynamics.state_dict")
        if state["format"] != STATE_FORMAT:
            raise FormatError(f"the dynamics' state has format {state['format']!r}: upgrade gist_select to read it")
        tally = LossTally.empty(self.size) if "loss_sum" in state else Tally.empty(self.size, self._window)
        if missing := [name for name in tally._fields if name not in state]:
            raise FormatError(f"state does not come from Dynamics.state_dict: it lacks {missing[0]!r}")
        for name, own in tally._asdict().items():
            if (saved := to_host(state[name])).shape != own.shape:
                raise InputError(f"state[{name!r}] has shape {saved.shape}, but size and window ask for {own.shape}")
            own[:] = saved
        losses = isinstance(tally, LossTally)
        self._tally, self._settled = tally, losses or bool(tally.visits.any())
        self._queue, self._unmerged, self._merged = BatchQueue("losses" if losses else self._logits_kind), [], True

    def _current(self) -> Tally | LossTally:
        self.merge()
        return self._tally

    def _predictions(self) -> Tally:
        if not isinstance(tally := self._current(), Tally):
            raise InputError(
                "dynamics holds losses, but this needs a classifier's predictions. Its loss() is high for wrong rows"
            )
        return tally

    def _settle(self, losses: bool) -> None:
        """The first batch decides whether this holds losses or predictions."""
        if losses != isinstance(self._tally, LossTally):
            if self._settled:
                raise InputError("one Dynamics takes either record or record_loss: make a second one for the other")
            self._tally, self._queue = LossTally.empty(self.size), BatchQueue("losses")
        self._settled = True

    def _note(self, rows: Tensor, outputs: Tensor, labels: Tensor, classes: int, *, losses: bool) -> None:
        self._settle(losses)
        self._queue.add(rows, outputs, labels)
        self._classes, self._merged, self._partial = max(self._classes, classes), False, self._is_split()
        self._take(self._queue.arrived())

    def _row_numbers(self, values: Any, count: int) -> Tensor:
        rows = _tensor(values, "rows")
        if rows.shape != (count,) or (count and (rows.is_floating_point() or rows.dtype == torch.bool)):
            raise InputError(
                f"rows must hold one integer for each of the batch's {count} rows, not {rows.dtype} of shape"
                f" {tuple(rows.shape)}"
            )
        if (rows := rows.long()).device.type == "cpu":
            self._check_rows(np.from_dlpack(rows))
        return rows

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
        self._settle(losses := visits.measures.shape[1] == 1)  # A rank may have recorded nothing itself.
        if (broken := labelled & ~finite).any():
            warnings.warn(
                f"Dynamics passed over {broken.sum():,} visits whose {'losses' if losses else 'logits'} were not"
                f" finite, the first of row {visits.rows[broken][0]}.",
                stacklevel=2,
            )
        kept = Visits(*(values[labelled & finite] for values in visits))
        if isinstance(self._tally, LossTally):
            add_losses(self._tally, kept)
        else:
            add_visits(self._tally, kept)


def checked_dynamics(dynamics: Any, rows: int | None = None) -> Dynamics:
    if not isinstance(dynamics, Dynamics):
        raise InputError(f"dynamics must be a Dynamics, not a {type(dynamics).__name__}")
    _checks.same_length(dynamics.size, "dynamics", rows)
    return dynamics


def _tensor(values: Any, name: str) -> Tensor:
    return (
        values if isinstance(values, Tensor) else torch.from_numpy(np.array(_checks.numeric(values, name), order="C"))
    )


def _all_below(values: Array, limit: int) -> bool:
    """And none negative: read without a sign, those are huge."""
    return bool(values.view(np.uint64).max(initial=0) < limit)


def _check_labels(labels: Array, classes: int) -> None:
    if not _all_below(labels, classes):
        if NOT_A_CLASS in labels:
            raise InputError(f"labels must hold one integer for each row, but some are fractions. {_LOSSES}")
        odd = (labels < 0) | (labels >= classes)
        rule = f"hold class numbers from 0 to {classes - 1} (for regression, use record_loss)"
        _checks.refuse(odd & ~np.isin(labels, NO_LABEL), labels, "labels", rule)


def _interleaved(logs: list[list[Block]]) -> Visits:
    """The ranks' visits, step by step. A rank with fewer batches is taken to have spread them over the same time."""
    times = []
    for log in logs:
        sizes = np.concatenate([sizes for _, sizes in log])
        times.append(np.repeat((np.arange(len(sizes)) + 0.5) / len(sizes), sizes))
    order = np.argsort(np.concatenate(times), kind="stable")
    blocks = [visits for log in logs for visits, _ in log]
    return Visits(*(np.concatenate(field)[order] for field in zip(*blocks, strict=True)))
