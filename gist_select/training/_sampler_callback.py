"""Keeps a sampler in the checkpoints of the Transformers Trainer."""

from typing import Any

from transformers import TrainerCallback

_KEY = "SelectionSampler"


class SamplerCheckpoints(TrainerCallback):
    """For `SelectionSampler.transformers_callback`. The state travels in trainer_state.json.

    This is no `ExportableState`: the Trainer restores those only on request, and as new objects without the sampler.
    """

    def __init__(self, sampler: Any) -> None:
        self.sampler, self.noted = sampler, False

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if _KEY in state.stateful_callbacks:
            self.sampler.load_state_dict(state.stateful_callbacks[_KEY])

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.noted = False  # The sampler learns of the epoch only after this hook.

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if not self.noted:
            state.stateful_callbacks[_KEY], self.noted = self.sampler.state_dict(), True
