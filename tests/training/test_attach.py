"""The hooks in one process. test_killed.py runs them in two."""

import datasets
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import transformers
from torch.utils.data import DataLoader

import gist_select as gs

ITEMS = [{"features": [float(row), 0.0], "labels": 0, "text": "unused"} for row in range(12)]


class Echo(pl.LightningModule):
    """Its logits are its input, so a row's AUM is its number."""

    config = transformers.PretrainedConfig()

    def __init__(self, returns=("loss", "logits", "labels")):
        super().__init__()
        self.weight, self.returns, self.seen = torch.nn.Parameter(torch.zeros(())), returns, []

    def forward(self, features, labels=None):
        self.seen += features[:, 0].tolist() if self.training else []
        return {"loss": self.weight * 0, "logits": features + self.weight}

    def training_step(self, batch, _):
        features = batch[1] if isinstance(batch, list) else batch
        outputs = {**self(features), "labels": torch.zeros(len(features), dtype=torch.int64)}
        return {name: outputs[name] for name in self.returns}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def hugging_face(folder, items=ITEMS, **options):
    settings = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "per_device_train_batch_size": 2} | options
    arguments = transformers.TrainingArguments(str(folder), **settings)
    return transformers.Trainer(Echo(), arguments, train_dataset=items, eval_dataset=items)


@pytest.mark.parametrize(
    "items, options",
    [
        (ITEMS, {"label_smoothing_factor": 0.1, "gradient_accumulation_steps": 2}),
        (datasets.Dataset.from_list(ITEMS), {"eval_strategy": "epoch"}),
    ],
)
def test_transformers_records_training_and_not_evaluation(tmp_path, items, options):
    trainer, dynamics = hugging_face(tmp_path, items, **options), gs.Dynamics(12)
    gs.attach(trainer, dynamics=dynamics)
    trainer.train()
    assert dynamics.visits().tolist() == [3] * 12 and dynamics.aum().tolist() == list(range(12))
    assert trainer.train_dataset is items


@pytest.mark.parametrize("step", [2, 3, 4])
def test_transformers_resumes_a_sampler_within_and_between_epochs(tmp_path, step):
    def train(resume):
        trainer = hugging_face(tmp_path, save_steps=1)
        gs.attach(trainer, sampler=gs.RedrawSampler(12, 6, dynamics=gs.Dynamics(12), seed=bool(resume) + 0))
        trainer.train(resume)
        return trainer.model.seen

    whole, checkpoint = train(None), tmp_path / f"checkpoint-{step}"
    assert len(whole) == 18 and train(str(checkpoint)) == whole[2 * step :]
    (checkpoint / "gist_select.pt").write_bytes((checkpoint / "gist_select.pt").read_bytes()[:300])
    with pytest.raises(gs.FormatError, match="gist_select.pt is damaged"):
        train(str(checkpoint))
    (checkpoint / "gist_select.pt").unlink()
    with pytest.raises(gs.InputError, match="gist_select.pt is missing"):
        train(str(checkpoint))


def fit(model, items, resume=None, **attached):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(accelerator="cpu", max_epochs=2, enable_checkpointing=False, **quiet)
    if attached:
        gs.attach(trainer, **attached)
    trainer.fit(model, DataLoader(items, 2, shuffle=True), ckpt_path=resume)
    return trainer


def test_lightning_records_and_names_what_is_not_wired(tmp_path):
    features, dynamics = torch.tensor([item["features"] for item in ITEMS]), gs.Dynamics(12)
    fit(Echo(), gs.numbered(features), dynamics=dynamics)
    np.testing.assert_equal([dynamics.aum(), dynamics.visits()], [range(12), [2] * 12])
    with pytest.raises(gs.InputError, match="load numbered"):
        fit(Echo(), features, dynamics=dynamics)
    with pytest.raises(gs.InputError, match='must return "logits" and "labels"'):
        fit(Echo(["loss"]), gs.numbered(features), dynamics=dynamics)
    with pytest.raises(gs.InputError, match="does not use the attached sampler"):
        fit(Echo(), features, sampler=gs.RedrawSampler(12, 6))
    fit(Echo(), features).save_checkpoint(tmp_path / "bare.ckpt")
    with pytest.raises(gs.InputError, match="had nothing attached"):
        fit(Echo(), gs.numbered(features), tmp_path / "bare.ckpt", dynamics=dynamics)


def test_bad_arguments(tmp_path):
    trainer, dynamics = hugging_face(tmp_path), gs.Dynamics(12)
    for target, given, message in (
        (trainer, {}, "give a sampler, dynamics or both"),
        (trainer, {"sampler": [1]}, "sampler must be a SelectionSampler"),
        (trainer, {"sampler": gs.RedrawSampler(12, 6, dynamics=gs.Dynamics(12)), "dynamics": dynamics}, "guide"),
        (Echo(), {"dynamics": dynamics}, "trainer must be a Trainer"),
    ):
        with pytest.raises(gs.InputError, match=message):
            gs.attach(target, **given)
    gs.attach(trainer, dynamics=gs.Dynamics(13))
    with pytest.raises(gs.InputError, match="attached already"):
        gs.attach(trainer, dynamics=dynamics)
    with pytest.raises(gs.InputError, match="dynamics has 13 entries, but there are 12 rows"):
        trainer.train()
    with pytest.raises(gs.InputError, match="dataset must have a length"):
        gs.numbered(iter(ITEMS))
