"""Hands a sampler and dynamics to a trainer. The trainer's library loads only here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gist_select._errors import FormatError, InputError
from gist_select.evidence._dynamics import Dynamics
from gist_select.training._redraw import RedrawSampler
from gist_select.training._samplers import SelectionSampler

STATE_FORMAT = 1
_MARK = "_gist_select_attached"


@dataclass(frozen=True)
class Attached:
    """What a trainer records into and keeps in its checkpoints."""

    sampler: SelectionSampler | None
    dynamics: Dynamics | None

    def state_dict(self) -> dict[str, Any]:
        return {"format": STATE_FORMAT, **{name: part.state_dict() for name, part in self._parts().items()}}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state.get("format") != STATE_FORMAT:
            raise FormatError(f"the checkpoint has format {state.get('format')!r}: upgrade gist_select to read it")
        for name, part in self._parts().items():
            if name not in state:
                raise InputError(f"the checkpoint holds no {name}: attach what the run that saved it had attached")
            part.load_state_dict(state[name])

    def _parts(self) -> dict[str, SelectionSampler | Dynamics]:
        """A guided sampler's state holds that of its dynamics."""
        parts = {"sampler": self.sampler, "dynamics": None if _guide_of(self.sampler) else self.dynamics}
        return {name: part for name, part in parts.items() if part is not None}


def attach(trainer: Any, *, sampler: SelectionSampler | None = None, dynamics: Dynamics | None = None) -> None:
    """Make a Lightning or Transformers trainer record into `dynamics`, and keep it and `sampler` in its checkpoints.

    A Transformers trainer needs nothing else. For Lightning, give the sampler to the loader too. To record there,
    load `numbered(dataset)`, and return "logits" and "labels" beside the "loss" from `training_step`.

    Args:
        dynamics: by default those that guide the sampler.
    """
    for name, value, kind in (("sampler", sampler, SelectionSampler), ("dynamics", dynamics, Dynamics)):
        if not isinstance(value, kind | None):
            raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")
    if sampler is None and dynamics is None:
        raise InputError("give a sampler, dynamics or both")
    if dynamics is not None and _guide_of(sampler) not in (None, dynamics):
        raise InputError("dynamics must be those that guide the sampler")
    if hasattr(trainer, _MARK):
        raise InputError("trainer is attached already: give the sampler and the dynamics in one call")
    attached = Attached(sampler, dynamics or _guide_of(sampler))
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


def _guide_of(sampler: SelectionSampler | None) -> Dynamics | None:
    return sampler.dynamics if isinstance(sampler, RedrawSampler) else None
