"""What a loss for each row is worth: finding wrong rows, and guiding the sampler.

benchmark_losses.py samplers    small models on public data, with equal turns and with guided ones
benchmark_losses.py sft         DistilGPT2 under TRL's SFTTrainer: the rows that it trains on, and their losses
"""

import argparse
import functools
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from _common import header, public_data, row
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn import functional

import gist_select as gs
from gist_select._typing import Array

EPOCHS, SHARE, BATCH, SWAPPED = 30, 0.3, 128, 0.2


@dataclass(frozen=True)
class Task:
    """`loss` gives one for each row. `truth` is known where the given targets are really wrong."""

    inputs: tuple[Tensor, Tensor]
    targets: tuple[Tensor, Tensor]
    model: Callable[[], nn.Module]
    loss: Callable[[nn.Module, Tensor, Tensor], Tensor]
    score: Callable[[nn.Module, Tensor, Tensor], float]
    truth: Tensor | None = None


def tables(name: str, split: str) -> list[pd.DataFrame]:
    """The rows to train on and those to ask. For validation both come from the training file."""
    train, test = (
        pd.read_csv(public_data() / "real" / name / f"{part}.csv.gz", keep_default_na=False)
        for part in ("train", "test")
    )
    asked = train.sample(frac=0.2, random_state=0)
    return [train, test] if split == "test" else [train.drop(asked.index), asked]


def standardised(train: Array, test: Array) -> tuple[Tensor, Tensor]:
    mean, spread = train.mean(0), train.std(0) + 1e-9
    return torch.tensor((train - mean) / spread).float(), torch.tensor((test - mean) / spread).float()


def word_features(parts: list[pd.DataFrame]) -> tuple[Tensor, Tensor]:
    words = TfidfVectorizer(min_df=2, sublinear_tf=True).fit(parts[0].text)
    axes = TruncatedSVD(128, n_iter=2, random_state=0).fit(words.transform(parts[0].text))
    return standardised(*(axes.transform(words.transform(part.text)) for part in parts))


def network(width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs))


def regression(name: str, column: str, split: str) -> Task:
    """Scored by R², in percent."""
    parts = tables(name, split)
    if "text" in parts[0]:
        inputs = word_features(parts)
    else:
        table = pd.concat(parts).drop(columns=[column, "dteday"], errors="ignore")
        columns = pd.get_dummies(table.astype({"hr": str} if "hr" in table else {})).to_numpy(float)
        inputs = standardised(*np.split(columns, [len(parts[0])]))

    def loss(model: nn.Module, rows: Tensor, wanted: Tensor) -> Tensor:
        return (model(rows)[:, 0] - wanted).square()

    def score(model: nn.Module, rows: Tensor, wanted: Tensor) -> float:
        return 100 * float(1 - loss(model, rows, wanted).mean() / wanted.var())

    targets = standardised(*(part[column].to_numpy(float) for part in parts))
    return Task(inputs, targets, lambda: network(inputs[0].shape[1], 1), loss, score)


def news(split: str) -> Task:
    """A classifier of which only the loss is recorded, on labels that people got wrong. Scored by accuracy."""
    train, asked = parts = tables("noisy_ag_news", split)
    columns = train.noisy_label, asked["label" if split == "test" else "clean_label"], train.clean_label
    given, wanted, truth = (torch.tensor(np.searchsorted(np.unique(train.clean_label), each)) for each in columns)

    def loss(model: nn.Module, rows: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(model(rows), labels, reduction="none")

    def score(model: nn.Module, rows: Tensor, labels: Tensor) -> float:
        return 100 * float((model(rows).argmax(1) == labels).float().mean())

    return Task(word_features(parts), (given, wanted), lambda: network(128, 4), loss, score, truth)


TASKS: dict[str, Callable[[str], Task]] = {
    "bike": functools.partial(regression, "bike", "cnt"),
    "news": news,
    "emobank": functools.partial(regression, "emobank", "V"),
}


def swapped(count: int, share: float, seed: int) -> Array:
    """For each row, the row whose target it gets."""
    sources, rows = np.arange(count), np.random.default_rng([seed, 7]).permutation(count)[: int(share * count)]
    sources[rows] = np.roll(rows, 1)
    return sources


def trained(task: Task, share: float, guided: bool, seed: int) -> tuple[float, float, float]:
    """The score, the percentage of wrong rows among those drawn, and how well the mean loss ranks them."""
    torch.manual_seed(seed)
    inputs, model, size = task.inputs[0], task.model(), len(task.inputs[0])
    targets = task.targets[0][swapped(size, share, seed)]
    wrong = (targets != (task.targets[0] if task.truth is None else task.truth)).numpy()
    optimiser, dynamics = torch.optim.Adam(model.parameters(), 5e-3), gs.Dynamics(size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    sampler = gs.RedrawSampler(size, SHARE, dynamics=dynamics if guided else None, seed=seed)
    for epoch in range(EPOCHS):
        sampler.set_epoch(epoch)
        for rows in torch.tensor(list(sampler)).split(BATCH):
            losses = task.loss(model, inputs[rows], targets[rows])
            dynamics.record_loss(rows, losses)
            optimiser.zero_grad()
            losses.mean().backward()
            optimiser.step()
        schedule.step()
    with torch.no_grad():
        score = task.score(model, task.inputs[1], task.targets[1])
    area = roc_auc_score(wrong, dynamics.loss()) if wrong.any() else np.nan
    return score, 100 * np.average(wrong, weights=dynamics.visits()), area


def samplers(options: argparse.Namespace) -> None:
    header("task", "swapped", "equal turns", "guided", "gain of each seed", "% wrong drawn", "guided", "ROC area")
    for name in options.tasks:
        task = TASKS[name](options.split)
        for share in (0.0, SWAPPED) if task.truth is None else (0.0,):
            equal, guided = (np.array([trained(task, share, way, seed) for seed in options.seeds]) for way in (0, 1))
            gains = ", ".join(f"{gain:+.1f}" for gain in guided[:, 0] - equal[:, 0])
            scores, drawn = ([f"{runs[:, column].mean():.1f}" for runs in (equal, guided)] for column in (0, 1))
            row([name, f"{share:.0%}", *scores, gains, *drawn, f"{equal[:, 2].mean():.2f}"])


def sft(options: argparse.Namespace) -> None:
    """News items are cut into a prompt and a completion, and a fifth get another item's completion."""
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    import datasets
    import trl

    table = tables("noisy_ag_news", "test")[0].sample(400, random_state=0)
    words, sources = [text.split() for text in table.text], swapped(len(table), SWAPPED, 0)
    prompts, completions = [" ".join(each[:12]) for each in words], [" " + " ".join(words[n][12:22]) for n in sources]
    pool = datasets.Dataset.from_dict({"prompt": prompts, "completion": completions})
    picks, dynamics = gs.select(word_features([table, table])[0], 160, method="max_min"), gs.Dynamics(len(pool))
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"use_cpu": True, "bf16": False, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
        settings = trl.SFTConfig(folder, num_train_epochs=1, gradient_checkpointing=False, **quiet)
        trainer = trl.SFTTrainer("distilbert/distilgpt2", settings, train_dataset=pool)
        gs.attach(trainer, sampler=gs.SelectionSampler(picks), dynamics=dynamics)
        tokens: list[list[int]] = []
        trainer.model.get_input_embeddings().register_forward_pre_hook(
            lambda _, given: tokens.extend(given[0].tolist())
        )
        trainer.train()
    decode = functools.partial(trainer.processing_class.decode, clean_up_tokenization_spaces=False)
    seen = sorted(decode(each, skip_special_tokens=True) for each in tokens)
    if seen != sorted(prompts[pick] + completions[pick] for pick in picks.indices):
        raise SystemExit("The texts that reached the model are not the picked ones.")
    wrong, losses = (sources != np.arange(len(pool)))[picks.indices], dynamics.loss()[picks.indices]
    found = wrong[np.argsort(-losses)[: wrong.sum()]].sum()
    print(f"The {len(seen)} texts that reached the model are the picked ones. {wrong.sum()} have a wrong completion.")
    print(f"{found} of those are among the {wrong.sum()} highest losses; ROC area {roc_auc_score(wrong, losses):.2f}.")


def main() -> None:
    steps = {"samplers": samplers, "sft": sft}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=steps)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", default="test", choices=["test", "validation"], help="choose on validation")
    options = parser.parse_args()
    steps[options.step](options)


if __name__ == "__main__":
    main()
