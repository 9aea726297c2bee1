"""Under the real TRL, whose trainers drop, shuffle, pack and repeat rows. Row n's text is the token n."""

import datasets
import numpy as np
import pytest
import tokenizers
import torch
import transformers

import gist_select as gs

ROWS, PICKS = 16, [4, 10, 13, 15]


@pytest.fixture
def trl(monkeypatch):
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY", True)  # It may be loaded already.
    import trl

    return trl


@pytest.fixture
def build(trl, tmp_path):
    def trainer(kind, dataset, arguments=(), **settings):
        words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(n): n for n in range(ROWS)} | {"#": ROWS}, "#"))
        words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
        tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="#", pad_token="#")
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
        model = transformers.LlamaForCausalLM(
            transformers.LlamaConfig(vocab_size=ROWS + 1, initializer_range=0.5, **sizes)
        )
        quiet = {"use_cpu": True, "bf16": False, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
        plain = {"num_train_epochs": 2, "learning_rate": 0, "gradient_checkpointing": False}
        config = getattr(trl, f"{kind}Config")(str(tmp_path), **quiet, **plain, **settings)
        given = {"args": config, "train_dataset": dataset, "processing_class": tokenizer, **dict(arguments)}
        return getattr(trl, f"{kind}Trainer")(model, **given)

    return trainer


def pool(too_long=None):
    prompts = [" ".join([str(row)] * (9 if row == too_long else 1)) for row in range(ROWS)]
    return datasets.Dataset.from_dict({"prompt": prompts, "completion": [" 1" * (1 + row % 3) for row in range(ROWS)]})


def trained_on(trainer):
    """The first token of each sequence that reached the model."""
    seen = []
    embedding = trainer.model.get_input_embeddings()
    with embedding.register_forward_pre_hook(lambda module, tokens: seen.extend(tokens[0][:, 0].tolist())):
        trainer.train()
    return sorted(seen)


def test_sft_trains_on_the_picks_and_records_their_losses_in_one_pass(build):
    trainer, dynamics = build("SFT", pool(), max_length=8), gs.Dynamics(ROWS)
    gs.attach(trainer, sampler=gs.SelectionSampler(PICKS), dynamics=dynamics)
    assert trained_on(trainer) == sorted(PICKS * 2)
    for row in PICKS:
        tokens = torch.tensor([trainer.train_dataset[row]["input_ids"]])
        assert dynamics.loss()[row] == pytest.approx(trainer.model(tokens, labels=tokens).loss.item(), rel=1e-4)


def test_a_batch_without_padding_is_split_into_its_rows(build):
    losses = []
    for settings in ({}, {"padding_free": True, "pad_to_multiple_of": 64}):
        torch.manual_seed(0)
        trainer, dynamics = build("SFT", pool(), max_length=None, **settings), gs.Dynamics(ROWS)
        gs.attach(trainer, dynamics=dynamics)
        trainer.train()
        losses.append(dynamics.loss())
    np.testing.assert_allclose(*losses, rtol=1e-4)


@pytest.mark.parametrize("pool_size", [ROWS, None])
def test_dropped_rows_are_refused(build, pool_size):
    trainer = build("SFT", pool(too_long=2), max_length=8)
    if len(trainer.train_dataset) == ROWS:
        pytest.skip("this release of TRL drops no rows")
    gs.attach(trainer, sampler=gs.SelectionSampler(PICKS[:3], pool_size=pool_size))
    with pytest.raises(gs.InputError, match="holds 15.*gs.subset"):
        trainer.train()


@pytest.mark.parametrize("setting", ["shuffle_dataset", "packing"])
def test_renumbered_rows_are_refused_unless_all_take_equal_turns(build, setting):
    for attached in ({"sampler": gs.SelectionSampler(PICKS, pool_size=ROWS)}, {"dynamics": gs.Dynamics(ROWS)}):
        gs.attach(trainer := build("SFT", pool(), max_length=8, **{setting: True}), **attached)
        with pytest.raises(gs.InputError, match=f"with {setting}=True .*gs.subset"):
            trainer.train()
    trainer = build("SFT", pool(), max_length=8, **{setting: True})
    gs.attach(trainer, sampler=gs.RedrawSampler(len(trainer.train_dataset), 2))
    assert len(trainer.get_train_dataloader().batch_sampler.sampler) == 2


def test_a_subset_is_right_whatever_the_trainer_drops(build):
    trainer = build("SFT", gs.subset(pool(too_long=2), PICKS), max_length=8, shuffle_dataset=True)
    assert trained_on(trainer) == sorted(PICKS * 2)


def test_bare_row_numbers_cannot_be_checked(build):
    gs.attach(trainer := build("SFT", pool()), sampler=gs.SelectionSampler(PICKS))
    with pytest.warns(UserWarning, match="may drop rows"):
        assert trained_on(trainer) == sorted(PICKS * 2)


def test_grpo_still_compares_completions_of_one_prompt(build):
    batches = []

    def reward(prompts, **_):
        batches.append(list(map(int, prompts)))
        return [float(place % 2) for place in range(len(prompts))]

    settings = {"num_generations": 4, "per_device_train_batch_size": 8, "max_completion_length": 2}
    trainer = build("GRPO", pool().select_columns("prompt"), {"reward_funcs": reward}, **settings)
    gs.attach(trainer, sampler=gs.SelectionSampler(PICKS))
    trainer.train()
    groups = np.reshape(batches, (2, len(PICKS), 4))  # Epochs, prompts, completions.
    assert (groups == groups[..., :1]).all() and np.sort(groups[..., 0]).tolist() == [PICKS] * 2
