"""The hooks in one process. test_killed.py runs them in two."""

import accelerate
import datasets
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import transformers
from torch.utils.data import DataLoader, SequentialSampler, WeightedRandomSampler
from transformers.trainer_pt_utils import LengthGroupedSampler

import gist_select as gs
from gist_select.training import _trainers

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


def fit(model, items, resume=None, shuffle=True, **attached):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(accelerator="cpu", max_epochs=2, enable_checkpointing=False, **quiet)
    if attached:
        gs.attach(trainer, **attached)
    trainer.fit(model, DataLoader(items, 2, shuffle, None if shuffle else attached["sampler"]), ckpt_path=resume)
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


def test_lightning_records_losses_and_restores_only_to_resume(tmp_path):
    class Regression(Echo):
        def training_step(self, batch, _):
            return {"loss": self.weight * 0, "losses": batch[1][:, 0]}

        def test_step(self, batch, _):
            pass

    rows, dynamics = gs.numbered(torch.tensor([item["features"] for item in ITEMS])), gs.Dynamics(12)
    fit(Regression(), rows).save_checkpoint(tmp_path / "bare.ckpt")
    fit(Regression(), rows, dynamics=dynamics).save_checkpoint(tmp_path / "early.ckpt")
    trainer = fit(Regression(), rows, dynamics=dynamics)
    for name in ("early.ckpt", "bare.ckpt"):
        trainer.test(Regression(), DataLoader(rows), tmp_path / name, verbose=False)
    np.testing.assert_equal([dynamics.loss(), dynamics.visits()], [range(12), [4] * 12])
    fit(Regression(), rows, tmp_path / "early.ckpt", dynamics=dynamics)
    assert dynamics.visits().tolist() == [2] * 12


def test_a_selection_from_another_pool_is_refused(tmp_path):
    def picks(rows):
        return gs.select(np.arange(rows)[:, None], 4, method="random")

    for sampler, message in (
        (gs.SelectionSampler(picks(13)), "made for 13 rows, but the trainer holds 12"),
        (gs.SelectionSampler(picks(12), reselect=lambda epoch: picks(11)), "made for 11 rows"),
        (gs.SelectionSampler([1, 2], pool_size=11), "made for 11 rows"),
        (gs.SelectionSampler([1, 12]), "row numbers from 0 to 11"),
    ):
        gs.attach(trainer := hugging_face(tmp_path, save_strategy="no"), sampler=sampler)
        with pytest.raises(gs.InputError, match=message):
            trainer.train()
    with pytest.raises(gs.InputError, match="made for 13 rows, but the trainer holds 12"):
        fit(Echo(), torch.zeros(12, 2), shuffle=False, sampler=gs.RedrawSampler(13, 6))


def test_a_data_set_with_the_picks_ids_in_other_rows_is_refused(tmp_path, cli):
    (tmp_path / "pool.csv").write_text("id,x\n" + "".join(f"r{row},{row}\n" for row in range(12)))
    assert cli("data.embeddings=pool.csv", "selector=random", "k=4", "out=run") is None
    picks, items = gs.load_run("run"), datasets.Dataset.from_list(ITEMS).add_column("id", [f"r{n}" for n in range(12)])
    gs.attach(trainer := hugging_face(tmp_path, items), sampler=gs.SelectionSampler(picks))
    assert len(trainer.get_train_dataloader()) == 2
    gs.attach(trainer := hugging_face(tmp_path, items.shuffle(0)), sampler=gs.SelectionSampler(picks))
    with pytest.raises(gs.InputError, match="ids of the picks in other rows.*gs.subset"):
        trainer.train()


def test_lightning_notices_another_sampler_and_rows_that_were_numbered_anew():
    features = torch.tensor([item["features"] for item in ITEMS])
    with pytest.warns(UserWarning, match="12 entries, but the loader numbers 2 rows"):
        fit(Echo(), gs.numbered(gs.subset(features, [5, 7])), dynamics=gs.Dynamics(12))
    fit(Echo(), gs.subset(gs.numbered(features), [5, 7]), dynamics=(dynamics := gs.Dynamics(12)))
    assert np.flatnonzero(dynamics.visits()).tolist() == [5, 7]
    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, max_epochs=1)
    gs.attach(trainer, sampler=gs.SelectionSampler([1, 2]))
    with pytest.raises(gs.InputError, match="does not use the attached sampler"):
        trainer.fit(Echo(), DataLoader(features, sampler=gs.SelectionSampler([3, 4])))


def with_own_sampler(trainer, make):
    trainer._get_train_sampler = lambda dataset=None: make(trainer.train_dataset)
    return trainer


def by_size(dataset):
    return LengthGroupedSampler(3, lengths=[item["features"][0] for item in dataset])


@pytest.mark.parametrize("items", [ITEMS, datasets.Dataset.from_list(ITEMS)])
@pytest.mark.parametrize("shuffle, order", [(True, [2, 5, 9]), (False, [9, 2, 5])])
def test_the_trainers_own_order_and_repeats_are_kept(tmp_path, items, shuffle, order):
    for make, expected in (
        (SequentialSampler, order),
        (lambda rows: sorted([*range(len(rows))] * 2), np.repeat(order, 2)),
    ):
        trainer, dynamics = with_own_sampler(hugging_face(tmp_path, items, save_strategy="no"), make), gs.Dynamics(12)
        gs.attach(trainer, sampler=gs.SelectionSampler([9, 2, 5], shuffle=shuffle), dynamics=dynamics)
        trainer.train()
        assert trainer.model.seen == list(expected) * 3
        assert dynamics.aum()[order].tolist() == order and trainer.train_dataset is items


def test_groups_by_length_follow_the_redrawn_rows_and_resume(tmp_path):
    def train(resume):
        trainer = with_own_sampler(hugging_face(tmp_path, save_steps=4), by_size)
        gs.attach(trainer, sampler=gs.RedrawSampler(12, 6))
        trainer.train(resume)
        return trainer.model.seen

    whole = train(None)
    assert sorted(whole[:12]) == list(range(12)) and train(str(tmp_path / "checkpoint-4")) == whole[8:]
    assert all(whole[start] == max(whole[start : start + 6]) for start in (0, 6, 12))
    assert all(whole[start + 1] > whole[start + 2] for start in range(0, 18, 3))


@pytest.mark.parametrize(
    "make", [lambda rows: WeightedRandomSampler(range(12), 12), lambda rows: [[0, 1]], lambda rows: rows.copy()]
)
def test_an_own_sampler_that_cannot_be_kept_is_refused(tmp_path, make):
    gs.attach(trainer := with_own_sampler(hugging_face(tmp_path), make), sampler=gs.SelectionSampler([9, 2, 5]))
    with pytest.raises(gs.InputError, match="gs.subset"):
        trainer.train()


def test_a_library_without_the_internals_that_we_use_is_named(tmp_path, monkeypatch):
    trainer = hugging_face(tmp_path)
    gs.attach(trainer, sampler=gs.SelectionSampler([9, 2, 5]))
    _trainers._check_library.cache_clear()
    monkeypatch.setattr(accelerate.data_loader.BatchSamplerShard, "__module__", "accelerate.samplers")
    with pytest.raises(gs.InputError, match="relies on accelerate.data_loader.BatchSamplerShard.* tested with acc"):
        trainer.train()
    assert len(list(gs.SelectionSampler([9, 2, 5]))) == 3, "a loop of one's own does not depend on it"
    monkeypatch.delattr(transformers.Trainer, "_save_checkpoint")
    with pytest.raises(gs.InputError, match="relies on Trainer._save_checkpoint, which transformers .* does not have"):
        gs.attach(hugging_face(tmp_path), dynamics=gs.Dynamics(12))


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
