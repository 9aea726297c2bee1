"""Where the heavy steps run. This engine runs them in the calling process."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch

from gist_select.neighbors._builder import LocalProposer, Proposer
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._source import Source

Result = TypeVar("Result")


class Engine:
    def _space(self, source: Source, cosine: bool, device: torch.device, memory: int) -> EmbeddingSpace:
        return EmbeddingSpace(source, cosine, device, memory)

    def _proposer(self, space: EmbeddingSpace) -> Proposer:
        return LocalProposer(space)

    def _map(
        self,
        function: Callable[..., Result],
        jobs: Iterable[tuple[Any, ...]],
        device: torch.device,
        shared: tuple[Any, ...] = (),
    ) -> Iterator[Result]:
        """`function(device, *shared, *job)` for each job, in order. The device is that of whoever runs it."""
        return (function(device, *shared, *job) for job in jobs)


LOCAL = Engine()
