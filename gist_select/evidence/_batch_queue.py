"""Measures recorded batches and brings them to the host, without waiting for the device.

Small tensor operations cost more than their arithmetic, so a step only copies its batch, and many are measured at once.
"""

import warnings
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._errors import InputError
from gist_select._typing import Array
from gist_select.evidence._visits import Visits, are_probabilities, as_logits, measured

BLOCK_BATCHES, BLOCK_LOGITS = 256, 2**19


class Block(NamedTuple):
    visits: Visits
    batch_sizes: Array


class _Transfer(NamedTuple):
    """The host tensors are filled once all `arrivals` have happened."""

    tensors: list[Tensor]
    batch_sizes: Array
    arrivals: list[torch.cuda.Event]


class BatchQueue:
    """Collects recorded batches, measures them in blocks, and copies the results to the host.

    `kind` says what the batches hold: "losses", "logits", "probabilities", or "auto" for either of the last two.
    With "auto" they count as probabilities for as long as all of them can be.
    """

    def __init__(self, kind: str) -> None:
        self.kind, self._were_probabilities = kind, kind == "probabilities"
        self._batches: list[tuple[Tensor, ...]] = []
        self._sent: deque[_Transfer] = deque()
        self._logits = 0
        self._layout: tuple[object, ...] = ()  # What the batches of a block have in common.

    def add(self, rows: Tensor, logits: Tensor, labels: Tensor) -> None:
        layout = (rows.device, logits.device, labels.device, logits.dtype, logits.shape[1])
        if self._batches and layout != self._layout:
            self._send()
        self._batches.append((rows.clone(), logits.detach().clone(), labels.clone()))
        self._layout, self._logits = layout, self._logits + logits.numel()
        if len(self._batches) >= BLOCK_BATCHES or self._logits >= BLOCK_LOGITS:
            self._send()

    def arrived(self) -> Iterator[Block]:
        while self._sent and all(arrival.query() for arrival in self._sent[0].arrivals):
            tensors, batch_sizes, _ = self._sent.popleft()
            rows, labels, measures, *probabilities = (values.numpy().copy() for values in tensors)
            if probabilities and len(rows) and self.kind != "logits":
                self._learn_kind(bool(probabilities[0]))
            yield Block(Visits(rows, labels, measures), batch_sizes)

    def everything(self) -> Iterator[Block]:
        """Wait for the device, and yield all blocks."""
        if self._batches:
            self._send()
        for sent in self._sent:
            for arrival in sent.arrivals:
                arrival.synchronize()
        return self.arrived()

    def _learn_kind(self, probabilities: bool) -> None:
        if self.kind == "probabilities":
            if not probabilities:
                raise InputError("logits_kind is 'probabilities', but some rows lie outside 0 to 1 or do not sum to 1")
            return
        if self._were_probabilities and not probabilities:
            warnings.warn(
                "Dynamics took the first outputs for probabilities, but later ones are logits, so the first visits are"
                " scored wrongly. Record again with logits_kind='logits'.",
                stacklevel=2,
            )
        self.kind, self._were_probabilities = "auto" if probabilities else "logits", probabilities

    def _measured(self, outputs: Tensor, labels: Tensor) -> list[Tensor]:
        """The measures, and unless the outputs are known to be logits, a flag that says if they were probabilities."""
        if self.kind == "losses":
            return [outputs]
        labels = labels.to(outputs.device, non_blocking=outputs.is_cuda)
        if self.kind == "logits":
            return [measured(as_logits(outputs, None), labels)]
        flag = are_probabilities(outputs, self._were_probabilities)
        return [measured(as_logits(outputs, flag), labels), flag]

    def _send(self) -> None:
        with torch.autocast("cpu", enabled=False):
            rows, logits, labels = (torch.cat(field) for field in zip(*self._batches, strict=True))
            fields = rows, labels, *self._measured(logits.float(), labels)
        tensors = [values.to(torch.device("cpu"), non_blocking=values.is_cuda) for values in fields]
        gpus = {values.device for values in fields if values.is_cuda}
        arrivals = [torch.cuda.current_stream(gpu).record_event() for gpu in gpus]
        self._sent.append(_Transfer(tensors, np.array([len(batch[0]) for batch in self._batches]), arrivals))
        self._batches, self._logits = [], 0
