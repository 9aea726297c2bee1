"""Checkpoints as trainers write them: nested, prefixed, with more than the network or with only its backbone."""

import argparse
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gist_select._errors import FormatError

_WRAPPERS = ("module", "_orig_mod")


def unwrapped(name: str) -> str:
    """Drop from a name the parts that DistributedDataParallel and torch.compile add, at any depth."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


@torch.no_grad()
def void(tensors: Iterable[Tensor]) -> None:
    """Fill untrained weights with NaN, so that whatever is computed from them cannot pass for a result."""
    for tensor in tensors:
        tensor.fill_(torch.nan)


class Weights:
    """The tensors of a .safetensors file or of `torch.save`."""

    def __init__(self, path: Path) -> None:
        from safetensors.torch import load_file

        self.path = path
        try:
            with torch.serialization.safe_globals([argparse.Namespace]):  # Training scripts save their arguments.
                state = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
        except FileNotFoundError:
            raise FormatError(f"checkpoint {path} does not exist") from None
        except Exception:  # Unpicklers raise nearly anything.
            raise FormatError(
                f"checkpoint {path} is damaged or holds Python objects: save model.state_dict()"
            ) from None
        for key in ("state_dict", "model_state_dict", "model"):
            if isinstance(state, dict) and isinstance(state.get(key), dict):
                state = state[key]
        self.tensors = {unwrapped(name): tensor for name, tensor in _flattened(state)}
        # Modules read their version to convert old checkpoints. Keyed by the prefix of the module's weights.
        self.versions = {
            f"{unwrapped(name)}.".lstrip("."): version for name, version in getattr(state, "_metadata", {}).items()
        }
        if not self.tensors:
            raise FormatError(f"checkpoint {path} holds no state dict")

    def classes_for(self, network: nn.Module, classes: int) -> int:
        """Find the size of the stored head, given a network that was built with `classes`."""
        own = _own_tensors(network)
        stored = _renamed(self.tensors, *self._change_of_prefix(own))
        heads = (name for name, tensor in reversed(own.items()) if name in stored and tensor.shape[:1] == (classes,))
        return next((len(stored[name]) for name in heads), classes)

    def load_into(self, network: nn.Module) -> list[str]:
        """Load the weights, and return the names of those that the file lacks. Those are left void."""
        own, spelled = _own_tensors(network), {unwrapped(name): name for name in network.state_dict()}
        change = self._change_of_prefix(own)
        stored = _renamed(self.tensors, *change)
        state: Any = OrderedDict((spelled.get(name, name), tensor) for name, tensor in stored.items())
        state._metadata = {name[:-1]: version for name, version in _renamed(self.versions, *change).items()}
        void(tensor for tensor in own.values() if tensor.is_floating_point())
        try:
            missing, unexpected = network.load_state_dict(state, strict=False)
        except (RuntimeError, ValueError) as error:
            raise self._misfit(" ".join(str(error).split())[:300]) from None
        # Heads and losses of the training task may be left over. More inside the network means another network.
        loaded = {name.partition(".")[0] for name in own if name in stored}
        for name in unexpected:
            if name != "mask_token" and ("." not in name or name.partition(".")[0] in loaded):
                raise self._misfit(f"the model has no {name}")
        return [name for name in missing if own.get(unwrapped(name), torch.zeros(0)).isnan().any()]

    def _change_of_prefix(self, own: dict[str, Tensor]) -> tuple[str, str]:
        """Find the prefixes to drop from and add to the stored names, so that most fit and the first is there."""
        first = next(iter(own), "").split(".")
        fits, anchors = {}, {}
        for depth in range(len(first)):
            added, tail = "".join(f"{part}." for part in first[:depth]), ".".join(first[depth:])
            for anchor in (name for name in self.tensors if f".{name}".endswith(f".{tail}")):
                change = anchor.removesuffix(tail), added
                if all(change) and tail == "weight":  # That would match any layer of the same shape.
                    continue
                stored = _renamed(self.tensors, *change)
                fits[change] = sum(name in own and stored[name].shape == own[name].shape for name in stored)
                anchors[change] = anchor
        if not (most := max(fits.values(), default=0)):
            raise self._misfit(f"it holds {next(iter(self.tensors))} and others, but no {'.'.join(first)} that fits")
        best = [change for change, count in fits.items() if count == most]
        plain = [change for change in best if change[0] in ("", "model.")]
        if not plain and len(rivals := {anchors[change] for change in best}) > 1:
            raise FormatError(f"checkpoint {self.path} holds several networks, with {sorted(rivals)}: save one of them")
        return (plain or best)[0]

    def _misfit(self, reason: str) -> FormatError:
        return FormatError(f"checkpoint {self.path} does not fit the model: {reason}")


def _renamed(entries: dict[str, Any], dropped: str, added: str) -> dict[str, Any]:
    return {added + name.removeprefix(dropped): value for name, value in entries.items() if name.startswith(dropped)}


def _own_tensors(network: nn.Module) -> dict[str, Tensor]:
    return {unwrapped(name): tensor for name, tensor in _flattened(network.state_dict())}


def _flattened(state: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    for name, value in state.items() if isinstance(state, Mapping) else ():
        if isinstance(value, Tensor):
            yield f"{prefix}{name}", value
        else:
            yield from _flattened(value, f"{prefix}{name}.")
