"""The sampler and the dynamics of one trainer, and their state in its checkpoints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gist_select._errors import FormatError, InputError
from gist_select.evidence._dynamics import Dynamics
from gist_select.training._redraw import RedrawSampler
from gist_select.training._samplers import SelectionSampler

STATE_FORMAT = 1


@dataclass(frozen=True)
class Attached:
    """What a trainer records into and keeps in its checkpoints."""

    sampler: SelectionSampler | None
    dynamics: Dynamics | None

    @property
    def names_rows(self) -> bool:
        """Whether it matters which row has which number. It does not to equal turns."""
        return self.dynamics is not None or not isinstance(self.sampler, RedrawSampler) or self.sampler._has_copies

    @property
    def knows_pool(self) -> bool:
        return self.dynamics is not None or (self.sampler is not None and self.sampler._pool_size is not None)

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
        parts = {"sampler": self.sampler, "dynamics": None if guide_of(self.sampler) else self.dynamics}
        return {name: part for name, part in parts.items() if part is not None}


def guide_of(sampler: SelectionSampler | None) -> Dynamics | None:
    return sampler.dynamics if isinstance(sampler, RedrawSampler) else None
