"""Trains under every trainer in two processes, and writes the rows that each rank saw. Run by test_trainers.py."""

import gc
import json
import os
import sys
import warnings
from pathlib import Path

import accelerate
import lightning_fabric
import pytorch_lightning as pl
import torch
import transformers
from torch.utils.data import DataLoader

import gist_select as gs

EPOCHS, BATCH = 5, 2
DATA = [{"row": row} for row in range(100)]


class Recorder(pl.LightningModule):
    """Its picks depend on the steps made so far, as a real model's do, and on the rank, which must not matter."""

    def __init__(self, rank, sizes=(12, 12, 12)):
        super().__init__()
        self.layer, self.seen, self.rank, self.sizes = torch.nn.Linear(1, 1), [], rank, sizes
        self.register_buffer("steps", torch.zeros((), dtype=torch.int64))

    def picks(self, epoch):
        first = int(self.steps) + 50 * self.rank
        return range(first, first + self.sizes[epoch // 2])

    def new_sampler(self, kind=gs.SelectionSampler, **options):
        self.sampler = kind(self.picks(0), reselect=self.picks, every=2, seed=self.rank, **options)
        return self.sampler

    def new_loader(self, workers=0):
        return DataLoader(DATA, BATCH, sampler=self.new_sampler(), num_workers=workers)

    def forward(self, row):
        self.seen.append(row.tolist())
        self.steps += 1
        return {"loss": self.layer(row[:, None].float()).mean()}

    def training_step(self, batch, _):
        return self(batch["row"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)

    def on_save_checkpoint(self, checkpoint):
        checkpoint["sampler"] = self.sampler.state_dict()

    def on_load_checkpoint(self, checkpoint):
        self.sampler.load_state_dict(checkpoint["sampler"])


class OwnSampler(gs.SelectionSampler):
    pass


def lightning_runs(rank, folder):
    def fit(model, loader, resume=None):
        gc.collect()  # A forked loader may hang if it collects an earlier trainer, whose threads it lacks.
        saving = pl.callbacks.ModelCheckpoint(folder / "lightning", "{epoch}", save_top_k=-1)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = pl.Trainer(accelerator="cpu", devices=2, max_epochs=EPOCHS, callbacks=saving, **quiet)
        trainer.fit(model, loader, ckpt_path=resume and folder / "lightning" / resume)
        return model.seen

    model = Recorder(rank)
    assert not torch.distributed.is_initialized()
    yield "lightning", fit(model, model.new_loader())
    for done in (2, 3):
        model = Recorder(rank)
        yield f"lightning from {3 * done}", fit(model, model.new_loader(workers=1), f"epoch={done - 1}.ckpt")
    model = Recorder(0)
    yield "lightning, replicas=1", fit(model, DataLoader(DATA, BATCH, sampler=model.new_sampler(rank=0, replicas=1)))
    model = Recorder(rank)
    yield "lightning, subclass", fit(model, DataLoader(DATA, BATCH, sampler=model.new_sampler(OwnSampler)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Recorder(rank, (12, 16, 16))
        fit(model, model.new_loader())
    yield "warnings", [str(warning.message) for warning in caught if "SelectionSampler" in str(warning.message)]


def passes(model, loader, epochs):
    for _ in range(epochs):
        for batch in loader:
            model(batch["row"])
    return model.seen


def fabric_runs(rank, folder):
    fabric = lightning_fabric.Fabric(accelerator="cpu", devices=2)
    fabric.launch()
    for done in (2, 3):
        model, resumed = Recorder(rank), Recorder(rank)
        loader, later = fabric.setup_dataloaders(model.new_loader(), resumed.new_loader())
        passes(model, loader, done)
        fabric.save(folder / "fabric.pt", {"model": model, "sampler": model.sampler})
        fabric.load(folder / "fabric.pt", {"model": resumed, "sampler": resumed.sampler})
        yield "fabric", passes(model, loader, EPOCHS - done)
        yield f"fabric from {3 * done}", passes(resumed, later, EPOCHS - done)
    model = Recorder(rank, (12, 16, 8))
    yield "other sizes", passes(model, fabric.setup_dataloaders(model.new_loader()), EPOCHS)


def accelerate_runs(rank, folder):
    def prepared(**options):
        settings = accelerate.DataLoaderConfiguration(**options)
        accelerator, model = accelerate.Accelerator(cpu=True, dataloader_config=settings), Recorder(rank)
        loader = accelerator.prepare(model.new_loader())
        accelerator.register_for_checkpointing(model, model.sampler)
        return accelerator, model, loader

    accelerator, model, loader = prepared()
    passes(model, loader, 3)
    accelerator.save_state(folder / "accelerate")
    accelerator.wait_for_everyone()
    yield "accelerate", passes(model, loader, EPOCHS - 3)
    accelerator, model, loader = prepared()
    accelerator.load_state(folder / "accelerate")
    yield "accelerate from 9", passes(model, loader, EPOCHS - 3)
    yield "accelerate, dispatched", passes(*prepared(dispatch_batches=True)[1:], EPOCHS)
    model = Recorder(rank)
    loader = model.new_loader()
    for epoch in range(EPOCHS):
        model.sampler.set_epoch(epoch)
        passes(model, loader, 1)
    yield "a plain loader beside accelerate", model.seen


def transformers_runs(rank, folder):
    def train(resume=None):
        model = Recorder(rank)
        sampler = model.new_sampler()

        class Trainer(transformers.Trainer):
            def _get_train_sampler(self, *_):
                return sampler

        arguments = transformers.TrainingArguments(
            str(folder / "transformers"),
            use_cpu=True,
            ddp_backend="gloo",
            num_train_epochs=EPOCHS,
            per_device_train_batch_size=BATCH,
            save_steps=1,
            save_strategy="no" if resume else "steps",
            report_to=[],
            disable_tqdm=True,
        )
        trainer = Trainer(model, arguments, train_dataset=DATA, callbacks=[sampler.transformers_callback()])
        trainer.train(resume and str(folder / "transformers" / f"checkpoint-{resume}"))
        torch.distributed.barrier()
        return model.seen

    yield "transformers", train()
    for step in (2, 6, 7, 9):
        yield f"transformers from {step}", train(step)


def run(rank, folder, port):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2", GROUP_RANK="0")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=port)
    groups = (lightning_runs, fabric_runs, accelerate_runs, transformers_runs)
    seen = {name: batches for runs in groups for name, batches in runs(rank, folder)}
    (folder / f"{rank}.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    assert transformers.Trainer  # Loaded lazily; forking after the imports halves their cost.
    gc.freeze()  # Trainers collect garbage often, and would walk every library's objects each time.
    torch.multiprocessing.start_processes(run, (Path(sys.argv[1]), sys.argv[2]), 2, start_method="fork")
