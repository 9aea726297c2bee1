"""Gives the Transformers Trainer a sampler, records its dynamics, and keeps both in its checkpoints."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from transformers import TrainerCallback

from gist_select._atomic import atomic_write
from gist_select._errors import FormatError, InputError
from gist_select.evidence._dynamics import checked_dynamics
from gist_select.training._attached import Attached
from gist_select.training._numbered import numbered

STATE_FILE = "gist_select.pt"
_ROWS = "gist_select_rows"


class TrainerHooks(TrainerCallback):
    """Wraps methods of one trainer, since callbacks see neither batches nor logits and cannot choose the sampler."""

    def __init__(self, trainer: Any, attached: Attached) -> None:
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
        if self.attached.dynamics is not None:
            checked_dynamics(self.attached.dynamics, len(dataset))
        sampler = self.own_sampler() if self.attached.sampler is None else self.attached.sampler
        unused = [sampler]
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

    def loss(self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None) -> Any:
        dynamics = self.attached.dynamics
        if dynamics is None or _ROWS not in inputs:  # Evaluation comes this way too.
            return self.own_loss(model, inputs, return_outputs=return_outputs, num_items_in_batch=num_items_in_batch)
        batch = {name: values for name, values in inputs.items() if name != _ROWS}
        loss, outputs = self.own_loss(model, batch, return_outputs=True, num_items_in_batch=num_items_in_batch)
        if "labels" not in inputs or not isinstance(outputs, Mapping) or "logits" not in outputs:
            raise InputError('to record dynamics, batches must hold "labels" and the model must return "logits"')
        dynamics.record(inputs[_ROWS], outputs["logits"], inputs["labels"])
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
        return {**self.collate([item for _, item in pairs]), _ROWS: torch.tensor([row for row, _ in pairs])}
