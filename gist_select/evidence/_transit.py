"""Brings recorded batches from the device to the host, many at a time and without waiting for them."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array
from gist_select.evidence._visits import Visits

BLOCK_BATCHES, BLOCK_ROWS = 256, 2**17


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
        self._rows = 0

    def add(self, *batch: Tensor) -> None:
        """The tensors that make up `Visits`. They must not change afterwards."""
        if self._batches and any(new.device != old.device for new, old in zip(batch, self._batches[0], strict=True)):
            self._send()
        self._batches.append(batch)
        self._rows += len(batch[0])
        if len(self._batches) >= BLOCK_BATCHES or self._rows >= BLOCK_ROWS:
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
        fields = [torch.cat(field) for field in zip(*self._batches, strict=True)]
        tensors = [values.to(torch.device("cpu"), non_blocking=values.is_cuda) for values in fields]
        gpus = {values.device for values in fields if values.is_cuda}
        arrivals = [torch.cuda.current_stream(gpu).record_event() for gpu in gpus]
        self._sent.append(_Sent(tensors, np.array([len(batch[0]) for batch in self._batches]), arrivals))
        self._batches, self._rows = [], 0
