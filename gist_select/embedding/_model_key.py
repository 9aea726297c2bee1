"""The key by which stored embeddings know their model."""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor, nn

from gist_select._device import to_host
from gist_select.embedding.images._images import lasting_repr


def job_of(network: nn.Module, *settings: Any) -> str:
    """What a folder of embeddings knows its model by. Stored folders depend on it, so it must never change."""
    summary = hashlib.sha256(lasting_repr(*settings))
    for tensor in network.state_dict().values():
        if isinstance(tensor, Tensor):
            summary.update(np.ascontiguousarray(to_host(tensor)).tobytes())
    return summary.hexdigest()
