"""Gives the Transformers Trainer a sampler, records its dynamics, and keeps both in its checkpoints."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Subset
from transformers import TrainerCallback

from gist_select._atomic import atomic_write
from gist_select._errors import FormatError, InputError
from gist_select._internals import require_internals
from gist_select._typing import Array
from gist_select.training._attached import Attached
from gist_select.training._model_outputs import record_outputs
from gist_select.training._numbered import numbered
from gist_select.training._own_order import OwnOrder, only_shuffles
from gist_select.training._trl import require_given_rows, trl_classes

STATE_FILE = "gist_select.pt"
_ROWS = "gist_select_rows"
_PRIVATE_METHODS = (
    "_get_train_sampler",
    "_save_checkpoint",
    "_load_optimizer_and_scheduler",
    "_remove_unused_columns",
    "_get_collator_with_removed_columns",
    "_get_output_dir",
)


class TrainerHooks(TrainerCallback):
    """Wraps methods of one trainer, since callbacks see neither batches nor logits and cannot choose the sampler."""

    def __init__(self, trainer: Any, attached: Attached) -> None:
        require_internals("transformers", trainer, *_PRIVATE_METHODS)
        self.trainer, self.attached = trainer, attached
        self.own_sampler, self.own_loader = trainer._get_train_sampler, trainer.get_train_dataloader
        self.own_loss = trainer.compute_loss
        self.own_save, self.own_load = trainer._save_checkpoint, trainer._load_optimizer_and_scheduler

    def install(self) -> None:
        trainer = self.trainer
        trainer.get_train_dataloader, trainer.compute_loss = self.loader, self.loss
        trainer._save_checkpoint, trainer._load_optimizer_and_scheduler = self.save, self.load
        trainer.add_callback(self)

    def loader(self) -> Any:
        """The trainer builds it as ever, while its sampler, data set and collator are swapped for ours."""
        trainer, dataset, collator = self.trainer, self.trainer.train_dataset, self.trainer.data_collator
        with_rows = numbered(trainer._remove_unused_columns(dataset) if hasattr(dataset, "remove_columns") else dataset)
        self._check_rows(dataset)
        unused = [self._sampler(dataset)]
        try:
            trainer._get_train_sampler = lambda *_: unused.pop()
            if self.attached.dynamics is not None:
                trainer.train_dataset = with_rows
                if not hasattr(dataset, "remove_columns"):
                    trainer.data_collator = trainer._get_collator_with_removed_columns(collator, "training")
                trainer.data_collator = _WithRows(trainer.data_collator)
            loader = self.own_loader()
        finally:
            trainer._get_train_sampler = self.own_sampler
            trainer.train_dataset, trainer.data_collator = dataset, collator
        if unused and self.attached.sampler is not None:
            raise InputError(f"a {type(trainer).__name__} builds its loader without asking for a sampler")
        return loader

    def _check_rows(self, dataset: Any) -> None:
        sampler, dynamics, size = self.attached.sampler, self.attached.dynamics, len(dataset)
        require_given_rows(self.trainer, self.attached)
        if sampler is not None:
            sampler._require_rows_of(dataset)
        if dynamics is not None and dynamics.size != size:
            raise InputError(
                f"dynamics has {dynamics.size:,} entries, but there are {size:,} rows in the trainer. If it drops rows"
                " that are too long, leave those out beforehand"
            )

    def _sampler(self, dataset: Any) -> Any:
        ours, own = self.attached.sampler, self.own_sampler(dataset)
        if ours is None or own is ours:
            return own
        return ours if only_shuffles(own, len(dataset)) else OwnOrder(ours, self._own_sampler_for)

    def _own_sampler_for(self, rows: Array) -> Any:
        """Subclasses read the trainer's data set as often as their argument, so both are the picked rows."""
        trainer, whole = self.trainer, self.trainer.train_dataset
        is_arrow = hasattr(whole, "remove_columns")
        trainer.train_dataset = whole.select(rows, keep_in_memory=True) if is_arrow else Subset(whole, rows.tolist())
        try:
            return self.own_sampler(trainer.train_dataset)
        except (AttributeError, TypeError, LookupError) as error:
            raise InputError(
                f"the sampler of a {type(trainer).__name__} cannot be made for a part of its data set ({error!r}). Give"
                " the trainer the picked rows instead, as gs.subset does"
            ) from error
        finally:
            trainer.train_dataset = whole

    def loss(self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None) -> Any:
        dynamics = self.attached.dynamics
        if dynamics is None or _ROWS not in inputs:  # Evaluation comes this way too.
            return self.own_loss(model, inputs, return_outputs=return_outputs, num_items_in_batch=num_items_in_batch)
        batch = {name: values for name, values in inputs.items() if name != _ROWS}
        if return_outputs or not trl_classes(self.trainer):
            loss, outputs = self.own_loss(model, batch, return_outputs=True, num_items_in_batch=num_items_in_batch)
        else:  # Asked for its outputs, TRL would run the model a second time.
            seen: list[Any] = []
            with model.register_forward_hook(lambda module, arguments, result: seen.append(result)):
                loss = self.own_loss(model, batch, return_outputs=False, num_items_in_batch=num_items_in_batch)
            outputs = seen.pop() if seen else None
        record_outputs(dynamics, inputs[_ROWS], self.trainer.model, inputs, outputs)
        return (loss, outputs) if return_outputs else loss

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.attached.dynamics is not None:
            self.attached.dynamics.merge()

    def save(self, model: Any, trial: Any) -> None:
        """Before the trainer's own files, so that a checkpoint which it finds whole has ours."""
        state, trainer = self.attached.state_dict(), self.trainer
        if "sampler" in state:
            state["sampler"]["finished"] = False  # The loader reads ahead, and the trainer knows its own place.
        if trainer.args.should_save:
            folder = Path(trainer._get_output_dir(trial), f"checkpoint-{trainer.state.global_step}")
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(folder / STATE_FILE) as stream:
                torch.save(state, stream)
        self.own_save(model, trial)

    def load(self, checkpoint: str | None) -> None:
        self.own_load(checkpoint)
        if checkpoint is not None:
            self.attached.load_state_dict(_saved_state(Path(checkpoint, STATE_FILE)))


def _saved_state(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path} is missing: the run that saved this checkpoint had nothing attached")
    try:
        return torch.load(path, weights_only=True)
    except (RuntimeError, EOFError, OSError, ValueError, LookupError, pickle.UnpicklingError) as error:
        raise FormatError(f"{path} is damaged: {error}") from None


@dataclass(frozen=True)
class _WithRows:
    collate: Callable[[list[Any]], Any]

    def __call__(self, pairs: list[tuple[int, Any]]) -> dict[str, Any]:
        if not isinstance(batch := self.collate([item for _, item in pairs]), Mapping):
            raise InputError(
                f"to record dynamics, batches must be dictionaries of tensors, not a {type(batch).__name__}"
            )
        return {**batch, _ROWS: torch.tensor([row for row, _ in pairs])}
