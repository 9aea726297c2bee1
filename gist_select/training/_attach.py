"""Hands a sampler and dynamics to a trainer. The trainer's library loads only here."""

from typing import Any

from gist_select._errors import InputError
from gist_select.evidence._dynamics import Dynamics
from gist_select.training._attached import Attached, guide_of
from gist_select.training._samplers import SelectionSampler

_MARK = "_gist_select_attached"


def attach(trainer: Any, *, sampler: SelectionSampler | None = None, dynamics: Dynamics | None = None) -> None:
    """Make a Lightning or Transformers trainer record into `dynamics`, and keep it and `sampler` in its checkpoints.

    A Transformers trainer needs nothing else. What its own sampler does, such as repeating prompts or grouping by
    length, it then does with the sampler's rows. For Lightning, give the sampler to the loader too. To record there,
    load `numbered(dataset)`, and return "logits" and "labels", or each row's "losses", from `training_step`.

    Training raises an `InputError` at its start if the trainer holds other rows than the sampler or the dynamics
    were made for, as after TRL has dropped, shuffled or packed them. Give such a trainer `subset(dataset, picks)`.

    Args:
        trainer: a `Trainer` of Lightning or Transformers, or a subclass such as TRL's.
        sampler: chooses the rows of each epoch.
        dynamics: by default those that guide the sampler.
    """
    for name, value, kind in (("sampler", sampler, SelectionSampler), ("dynamics", dynamics, Dynamics)):
        if not isinstance(value, kind | None):
            raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")
    if sampler is None and dynamics is None:
        raise InputError("give a sampler, dynamics or both")
    if dynamics is not None and guide_of(sampler) not in (None, dynamics):
        raise InputError("dynamics must be those that guide the sampler")
    if hasattr(trainer, _MARK):
        raise InputError("trainer is attached already: give the sampler and the dynamics in one call")
    attached = Attached(sampler, dynamics or guide_of(sampler))
    libraries = {kind.__module__.partition(".")[0] for kind in type(trainer).__mro__ if kind.__name__ == "Trainer"}
    if "transformers" in libraries:
        from gist_select.training._transformers import TrainerHooks

        TrainerHooks(trainer, attached).install()
    elif libraries & {"lightning", "pytorch_lightning"}:
        from gist_select.training._lightning import Recording

        trainer.callbacks.insert(0, Recording(attached))  # Ahead of those that save checkpoints.
    else:
        raise InputError(f"trainer must be a Trainer of Lightning or Transformers, not a {type(trainer).__name__}")
    setattr(trainer, _MARK, True)
