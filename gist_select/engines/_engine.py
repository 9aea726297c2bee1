"""Where the heavy steps run. This engine runs them in the calling process."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

from gist_select._device import Device
from gist_select.neighbors._builder import LocalProposer, Proposer
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import RowReader

Result = TypeVar("Result")


class Engine:
    def _on(self, device: Device) -> "Engine":
        """Bind the engine to one call, whose `device` argument its workers then obey as the user gave it."""
        return self

    def _space(self, source: RowReader, cosine: bool, device: torch.device, memory: int) -> EmbeddingSpace:
        return EmbeddingSpace(source, cosine, device, memory)

    def _proposer(self, space: EmbeddingSpace) -> Proposer:
        return LocalProposer(space)

    def _map(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], device: torch.device
    ) -> Iterator[Result]:
        """Yield `function(device, *job)` for each job, in order. The device is that of whoever runs it."""
        return (function(device, *job) for job in jobs)

    def _stream(
        self,
        function: Callable[..., Iterable[Result]],
        jobs: Iterable[tuple[Any, ...]],
        device: torch.device,
        shared: tuple[Any, ...] = (),
    ) -> Iterator[Result]:
        """Yield the values of the generator `function(device, *shared, *job)` for each job. Jobs may be interleaved.

        A worker makes its next value only once the caller has dealt with the last. It unpacks `shared` once, with its
        tensors on the CPU, and hands the same objects to all its jobs, which may keep state in them. After a restart
        it unpacks them afresh, and makes its job's earlier values again only to drop them, so those must repeat.
        """
        return (value for job in jobs for value in function(device, *shared, *job))


LOCAL = Engine()
