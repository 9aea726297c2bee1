"""Whether a trainer of TRL still holds the rows that it was given. Its constructor may drop, shuffle or pack them."""

import warnings
from typing import Any

from gist_select._errors import InputError
from gist_select.training._attached import Attached

_PREPARING = {"SFTTrainer", "DPOTrainer", "RewardTrainer", "ORPOTrainer", "CPOTrainer", "BCOTrainer"}
_ADVICE = "Give the trainer gs.subset(dataset, picks) instead"


def trl_classes(trainer: Any) -> set[str]:
    """The names of the trainer's classes that come from TRL."""
    return {kind.__name__ for kind in type(trainer).__mro__ if kind.__module__.partition(".")[0] == "trl"}


def require_given_rows(trainer: Any, attached: Attached) -> None:
    """Raise where row numbers would name other rows than the user's, in ways that no size shows."""
    classes, name = trl_classes(trainer), type(trainer).__name__
    if "KTOTrainer" in classes:
        raise InputError(f"a {name} shuffles its rows and pairs them within fixed batches. {_ADVICE}")
    if not (classes & _PREPARING or classes and hasattr(trainer, "_prepare_dataset")) or not attached.names_rows:
        return
    for setting in ("packing", "shuffle_dataset"):
        if getattr(trainer.args, setting, False):
            raise InputError(f"with {setting}=True a {name} gives the rows other numbers. {_ADVICE}, or turn that off")
    if attached.knows_pool:
        return
    dataset, size_it = trainer.train_dataset, "make the sampler from a Selection, or with pool_size="
    before = getattr(getattr(dataset, "data", None), "num_rows", len(dataset))  # A filter only hides rows.
    if before != len(dataset):
        raise InputError(
            f"the {name} holds {len(dataset):,} of {before:,} rows: it drops those that are too long, which renumbers"
            f" the others. {_ADVICE}. If you left them out yourself, {size_it}"
        )
    warnings.warn(f"A {name} may drop rows, which renumbers the others. To have that checked, {size_it}.", stacklevel=2)
