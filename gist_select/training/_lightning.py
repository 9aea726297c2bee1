"""Records dynamics under Lightning, and keeps them and a sampler in its checkpoints."""

import sys
from collections.abc import Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any

from torch.utils.data import (
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from gist_select._errors import InputError
from gist_select.training._attached import Attached

if TYPE_CHECKING or "lightning.pytorch" not in sys.modules:  # Lightning has two names.
    from pytorch_lightning import Callback
else:
    from lightning.pytorch import Callback

_TORCH_SAMPLERS = (SequentialSampler, RandomSampler, DistributedSampler, SubsetRandomSampler, WeightedRandomSampler)


class Recording(Callback):
    state_key = "gist_select"

    def __init__(self, attached: Attached) -> None:
        self.attached = attached

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        used = getattr(getattr(trainer.train_dataloader, "batch_sampler", None), "sampler", None)
        if self.attached.sampler is None:
            return
        if type(used) in _TORCH_SAMPLERS:
            raise InputError("the training loader does not use the attached sampler: pass it as the loader's sampler=")
        if used is self.attached.sampler and isinstance(dataset := trainer.train_dataloader.dataset, Sized):
            used._require_pool(len(dataset))

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.attached.dynamics is None or not outputs:  # A step may skip its batch.
            return
        if not isinstance(outputs, Mapping) or not ("losses" in outputs or {"logits", "labels"} <= outputs.keys()):
            raise InputError(
                'to record dynamics, training_step must return "logits" and "labels" beside "loss", or one loss for'
                ' each row as "losses"'
            )
        if not isinstance(batch, Sequence) or len(batch) != 2 or getattr(batch[0], "ndim", 1) != 1:
            raise InputError("to record dynamics, batches must be pairs (rows, batch): load numbered(dataset)")
        if "losses" in outputs:
            self.attached.dynamics.record_loss(batch[0], outputs["losses"])
        else:
            self.attached.dynamics.record(batch[0], outputs["logits"], outputs["labels"])

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self.attached.dynamics is not None:
            self.attached.dynamics.merge()

    def state_dict(self) -> dict[str, Any]:
        return self.attached.state_dict()

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """In place of `load_state_dict`, which cannot tell a resumed run from a test of an earlier checkpoint."""
        if trainer.state.fn != "fit":
            return
        if self.state_key not in checkpoint["callbacks"]:
            raise InputError("the run that saved this checkpoint had nothing attached: load only its weights")
        self.attached.load_state_dict(checkpoint["callbacks"][self.state_key])
