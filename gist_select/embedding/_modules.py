"""Copy a user's module, so that running it changes nothing of theirs."""

import copy
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn


def private_copy(model: Any) -> nn.Module:
    """Copy a module, without the wrappers of compiled and parallel training, which hide the layers."""
    parallel = (nn.DataParallel, nn.parallel.DistributedDataParallel)
    while isinstance(model, parallel) or "_orig_mod" in dict(model.named_children()):
        model = next(model.children())
    # Tensors kept from a training step, as by weight_norm, cannot be copied with their history.
    kept = (value for module in model.modules() for value in vars(module).values() if isinstance(value, Tensor))
    copies = {id(value): value.detach().clone() for value in kept if not value.is_leaf}
    network = copy.deepcopy(model, copies)
    for module in network.modules():
        if "forward" in vars(module):
            module.forward = _with_copies(module.forward, copies)
    return network


def _with_copies(function: Any, copies: dict[int, Any]) -> Any:
    """Rebuild a patched `forward`, which `deepcopy` leaves calling the original modules."""

    def copied(value: Any) -> Any:
        if isinstance(value, MethodType) and (owner := copied(value.__self__)) is not value.__self__:
            return MethodType(value.__func__, owner)
        return copies.get(id(value), value) if isinstance(value, nn.Module) else value

    def copied_cell(cell: CellType) -> CellType:
        is_kept = cell == CellType() or copied(cell.cell_contents) is cell.cell_contents
        return cell if is_kept else CellType(copied(cell.cell_contents))

    function = copied(getattr(function, "_torchdynamo_orig_callable", function))
    if isinstance(function, MethodType):
        return MethodType(_with_copies(function.__func__, copies), function.__self__)
    if not isinstance(function, FunctionType):
        return function
    code, names = function.__code__, function.__globals__
    changed = {name: copied(names[name]) for name in code.co_names if copied(names.get(name)) is not names.get(name)}
    defaults, cells = map(copied, function.__defaults__ or ()), map(copied_cell, function.__closure__ or ())
    rebuilt = FunctionType(code, names | changed if changed else names, None, tuple(defaults), tuple(cells))
    rebuilt.__kwdefaults__ = function.__kwdefaults__
    return rebuilt


def weight_type(network: nn.Module) -> torch.dtype | None:
    """Return the type of the first floating-point weight, if there is one."""
    return next((weight.dtype for weight in network.parameters() if weight.is_floating_point()), None)
