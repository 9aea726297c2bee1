"""What the trainer that is calling a sampler right now expects of it.

Trainers wrap a sampler without telling it, and Accelerate has no way to mark one as split already. That a trainer is
imported or running says nothing about a given loader, so the call stack is the only evidence. Each name below is a
module and the start of a function's qualified name; tests/training/test_trainers.py runs the real libraries.
A name that a library has dropped would match nothing, in silence, so each calling library is first checked for them.
"""

import functools
import importlib
import inspect
from types import FrameType

from gist_select._internals import changed_library, require_internals

_Caller = tuple[str, str]

_ACCELERATE, _TRANSFORMERS, _FIT_LOOP = "accelerate.data_loader", "transformers.trainer", "loops.fit_loop"
_SPLITTERS = (
    (_ACCELERATE, "BatchSamplerShard."),
    (_ACCELERATE, "DataLoader"),
    ("fabric.utilities.distributed", "_DatasetSamplerWrapper."),
)
_PASS_COUNTERS = (
    (_ACCELERATE, "DataLoaderShard.__iter__"),
    (_ACCELERATE, "DataLoaderDispatcher.__iter__"),
    ("fabric.wrappers", "_FabricDataLoader.__iter__"),
)
_IN_FABRIC: dict[str, tuple[str, ...]] = {
    "utilities.distributed": ("_DatasetSamplerWrapper",),
    "wrappers": ("_FabricDataLoader.__iter__",),
}
_IN_LIGHTNING: dict[str, tuple[str, ...]] = {_FIT_LOOP: ("_FitLoop.setup_data",)}
_RELIED_ON: dict[str, dict[str, tuple[str, ...]]] = {
    "accelerate": {
        "data_loader": ("BatchSamplerShard", "SkipBatchSampler", "DataLoaderShard", "DataLoaderDispatcher"),
    },
    "transformers": {"trainer": ("Trainer",)},
    "lightning_fabric": _IN_FABRIC,
    "lightning.fabric": _IN_FABRIC,
    "pytorch_lightning": _IN_LIGHTNING,
    "lightning.pytorch": _IN_LIGHTNING,
}


@functools.cache
def _check_library(calling_module: str) -> None:
    """Raise if this module belongs to a trainer that no longer defines the names above where we look for them."""
    for root, modules in _RELIED_ON.items():
        if not calling_module.startswith(f"{root}."):
            continue
        package = root.partition(".")[0]
        for name, paths in modules.items():
            try:
                module = importlib.import_module(f"{root}.{name}")
            except ModuleNotFoundError:
                raise changed_library(package, f"{root}.{name}") from None
            require_internals(package, module, *paths)
            for kind in (path.partition(".")[0] for path in paths):
                if getattr(module, kind).__module__ != module.__name__:  # Moved, and only imported here.
                    raise changed_library(package, f"{module.__name__}.{kind}")


def _frames(*callers: _Caller) -> list[FrameType]:
    """The running calls of these functions, innermost first. Modules match by their end: Lightning has two names."""
    frame, found = inspect.currentframe(), []
    while frame := frame and frame.f_back:
        module, function = str(frame.f_globals.get("__name__")), frame.f_code.co_qualname
        _check_library(module)
        if any(module.endswith(end) and function.startswith(start) for end, start in callers):
            found.append(frame)
    return found


def splits_rows() -> bool:
    """The caller deals the rows out to the ranks itself, so it needs all of them."""
    return bool(_frames(*_SPLITTERS))


def counts_passes() -> bool:
    """The caller's "epoch" is the number of passes over its loader, which starts at 0 again in a resumed run."""
    return bool(_frames(*_PASS_COUNTERS))


def fixes_epoch_length() -> bool:
    """The caller counted the steps of an epoch before the first one."""
    return bool(_frames((_FIT_LOOP, "_FitLoop."), (_TRANSFORMERS, "Trainer.")))


def starts_epochs() -> bool:
    """The caller calls `set_epoch` itself, and may begin a pass twice."""
    return fixes_epoch_length() or counts_passes()


def untold_epoch() -> int | None:
    """The epoch, where a resumed trainer starts to read rows without a `set_epoch` that reaches the sampler."""
    for frame in _frames((_FIT_LOOP, "_FitLoop.setup_data")):  # Loader workers start here, ahead of set_epoch.
        loop = frame.f_locals["self"]
        require_internals(type(loop).__module__.partition(".")[0], loop, "epoch_progress.current.processed")
        return int(loop.epoch_progress.current.processed)
    if _frames((_ACCELERATE, "SkipBatchSampler.")):  # One wrapper deeper than Accelerate's set_epoch looks.
        calls = _frames((_TRANSFORMERS, "Trainer."))
        for frame in calls:
            if isinstance(epoch := frame.f_locals.get("epoch"), int):
                return epoch
        if calls:
            raise changed_library("transformers", "the variable `epoch` in the Trainer's loop")
    return None
