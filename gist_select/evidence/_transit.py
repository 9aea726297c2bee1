"""Measures recorded batches and brings them to the host, without waiting for the device.

Small tensor operations cost more than their arithmetic, so a step only copies its batch, and many are measured at once.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array
from gist_select.evidence._visits import Visits, measured

BLOCK_BATCHES, BLOCK_LOGITS = 256, 2**19


class Block(NamedTuple):
    visits: Visits
    batch_sizes: Array


class _Sent(NamedTuple):
    """The host tensors are filled once all `arrivals` have happened."""

    tensors: list[Tensor]
    batch_sizes: Array
    arrivals: list[torch.cuda.Event]


class Transit:
    def __init__(self) -> None:
        self._batches: list[tuple[Tensor, ...]] = []
        self._sent: deque[_Sent] = deque()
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
            yield Block(Visits(*(values.numpy().copy() for values in tensors)), batch_sizes)

    def everything(self) -> Iterator[Block]:
        """This does wait."""
        if self._batches:
            self._send()
        for sent in self._sent:
            for arrival in sent.arrivals:
                arrival.synchronize()
        return self.arrived()

    def _send(self) -> None:
        with torch.autocast("cpu", enabled=False):
            rows, logits, labels = (torch.cat(field) for field in zip(*self._batches, strict=True))
            fields = rows, labels, measured(logits, labels.to(logits.device, non_blocking=logits.is_cuda))
        tensors = [values.to(torch.device("cpu"), non_blocking=values.is_cuda) for values in fields]
        gpus = {values.device for values in fields if values.is_cuda}
        arrivals = [torch.cuda.current_stream(gpu).record_event() for gpu in gpus]
        self._sent.append(_Sent(tensors, np.array([len(batch[0]) for batch in self._batches]), arrivals))
        self._batches, self._logits = [], 0
