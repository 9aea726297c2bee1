"""Records dynamics under Lightning, and keeps them and a sampler in its checkpoints."""

import sys
import warnings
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
from gist_select.training._numbered import _Numbered
from gist_select.training._samplers import SelectionSampler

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
        dynamics, dataset = self.attached.dynamics, getattr(trainer.train_dataloader, "dataset", None)
        if self.attached.sampler is not None:
            _check_loader(trainer.train_dataloader, self.attached.sampler)
        if dynamics is not None and isinstance(dataset, _Numbered) and len(dataset) != dynamics.size:
            warnings.warn(
                f"Dynamics has {dynamics.size:,} entries, but the loader numbers {len(dataset):,} rows. To train on a"
                " part of the data, number it first: gs.subset(gs.numbered(dataset), picks).",
                stacklevel=2,
            )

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


def _check_loader(loader: Any, sampler: SelectionSampler) -> None:
    """A sampler of an unknown kind passes, since it may wrap ours."""
    used = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if used is not sampler:
        if type(used) in _TORCH_SAMPLERS or isinstance(used, SelectionSampler):
            raise InputError("the training loader does not use the attached sampler: pass it as the loader's sampler=")
    elif isinstance(dataset := loader.dataset, Sized):
        sampler._require_rows_of(dataset.dataset if isinstance(dataset, _Numbered) else dataset)
