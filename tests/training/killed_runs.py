"""Guided training in two processes: whole, killed, and resumed. Writes what each rank saw. Run by test_killed.py."""

import gc
import json
import multiprocessing
import os
import signal
import socket
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
import transformers
from torch.utils.data import DataLoader, TensorDataset

import gist_select as gs

SIZE, K, BATCH, EPOCHS, DEATH = 40, 18, 3, 7, 11  # Three steps an epoch, so death comes within the fourth.
LABELS = torch.arange(SIZE) % 3
# The first column tells the model's log which row it sees.
FEATURES = torch.cat([torch.arange(SIZE)[:, None], torch.randn(SIZE, 3, generator=torch.manual_seed(0))], 1)
FEATURES[torch.arange(SIZE), LABELS + 1] += 2


class Model(pl.LightningModule):
    def __init__(self, dies):
        super().__init__()
        self.layer, self.seen, self.dies = torch.nn.Linear(3, 3), [], dies

    def forward(self, features, labels):
        if self.dies and len(self.seen) + 1 == DEATH:
            torch.distributed.barrier()  # Rank 0 has written its last checkpoint.
            os.kill(os.getpid(), signal.SIGKILL)
        logits = self.layer(features[:, 1:])
        self.seen.append([features[:, 0].long().tolist(), logits.tolist(), labels.tolist()])
        return {"loss": torch.nn.functional.cross_entropy(logits, labels), "logits": logits}

    def training_step(self, batch, _):
        _, (features, labels) = batch
        return {**self(features, labels), "labels": labels}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5)


def loader_of(sampler):
    return DataLoader(gs.numbered(TensorDataset(FEATURES, LABELS)), BATCH, sampler=sampler)


def plain(model, sampler, folder, resume):
    torch.distributed.init_process_group("gloo")
    first, optimiser, shared = 0, model.configure_optimizers(), torch.nn.parallel.DistributedDataParallel(model)
    if resume:
        saved = torch.load(folder / "last.pt")
        model.load_state_dict(saved["model"])
        sampler.load_state_dict(saved["sampler"])
        first = saved["epoch"] + 1
    for epoch in range(first, EPOCHS):
        sampler.set_epoch(epoch)
        for rows, (features, labels) in loader_of(sampler):
            outputs = shared(features, labels)
            sampler.dynamics.record(rows, outputs["logits"], labels)
            optimiser.zero_grad()
            outputs["loss"].backward()
            optimiser.step()
        state = {"model": model.state_dict(), "sampler": sampler.state_dict(), "epoch": epoch}
        if torch.distributed.get_rank() == 0:
            torch.save(state, folder / "last.pt")


def lightning(model, sampler, folder, resume):
    saving = pl.callbacks.ModelCheckpoint(folder, "last", enable_version_counter=False)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(accelerator="cpu", devices=2, max_epochs=EPOCHS, callbacks=saving, **quiet)
    gs.attach(trainer, sampler=sampler)
    trainer.fit(model, loader_of(sampler), ckpt_path=folder / "last.ckpt" if resume else None)


def hugging_face(model, sampler, folder, resume):
    arguments = transformers.TrainingArguments(
        str(folder),
        use_cpu=True,
        ddp_backend="gloo",
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=BATCH,
        learning_rate=0.3,
        save_steps=5,
        report_to=[],
        disable_tqdm=True,
    )
    items = [{"features": FEATURES[row], "labels": int(LABELS[row]), "unused": "text"} for row in range(SIZE)]
    trainer = transformers.Trainer(model, arguments, train_dataset=items)
    gs.attach(trainer, sampler=sampler)
    trainer.train(resume)


def scores_of(dynamics):
    return {name: getattr(dynamics, name)().tolist() for name in ("aum", "el2n", "forgetting", "dual")}


def uneven(rank):
    """Rank 0 makes three steps an epoch and rank 1 two, on other rows each epoch, and they merge only at the end."""
    dynamics, everything, generator = gs.Dynamics(11, window=3), [], torch.manual_seed(1)
    for _ in range(60):
        for place, rows in enumerate(torch.randperm(10, generator=generator).view(5, 2)):
            everything.append([rows.tolist(), torch.randn(2, 3, generator=generator).tolist(), (rows % 3).tolist()])
            if place % 2 == rank:
                dynamics.record(*everything[-1])
    return {"seen": everything, "scores": scores_of(dynamics)}


def run(rank, train, fate, folder, port):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2", GROUP_RANK="0")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    torch.manual_seed(fate == "resumed")
    model, dynamics = Model(dies=fate == "killed"), gs.Dynamics(SIZE, window=3)
    sampler = gs.RedrawSampler(SIZE, K, dynamics=dynamics, seed=rank + 2 * (fate == "resumed"))  # Rank 0's seed holds.
    checkpoints = folder / train.__name__ / ("whole" if fate == "whole" else "killed")
    checkpoints.mkdir(parents=True, exist_ok=True)
    train(model, sampler, checkpoints, fate == "resumed")
    if rank == 0:
        dynamics.aum()  # After a merge, one rank may read alone.
    found = {"seen": model.seen, "scores": scores_of(dynamics), "uneven": train is plain and uneven(rank)}
    (folder / f"{train.__name__} {fate} {rank}.json").write_text(json.dumps(found))
    torch.distributed.barrier()


def main(folder):
    assert transformers.Trainer  # Loaded lazily; the forks share the imports and the compiled loop.
    warm = gs.Dynamics(1)
    warm.record([0], [[0, 1]], [0])
    warm.merge()
    gc.freeze()  # Trainers collect garbage often, and would walk every library's objects each time.
    fork = multiprocessing.get_context("fork")
    for train in (plain, lightning, hugging_face):
        for fate in ("whole", "killed", "resumed"):
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
            ranks = [fork.Process(target=run, args=(rank, train, fate, folder, port), daemon=True) for rank in range(2)]
            for rank in ranks:
                rank.start()
            for rank in ranks:
                rank.join(120)
            codes = [rank.exitcode for rank in ranks]
            assert -signal.SIGKILL in codes if fate == "killed" else codes == [0, 0], (train.__name__, fate, codes)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
