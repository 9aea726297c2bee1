"""Seed the global random generators for a while, and put them back."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def own_random_numbers(device: torch.device | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that seeds the global generators, which are put back afterwards."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        current = torch.cuda.current_device()  # This also makes the generators.
        generators.append(torch.cuda.default_generators[current if device.index is None else device.index])

    def seed(number: int) -> None:
        for generator in generators:
            generator.manual_seed(number)
        random.seed(number)
        np.random.seed(number % 2**32)

    with ExitStack() as restore:
        for generator in generators:
            restore.callback(generator.set_state, generator.get_state())
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        yield seed
