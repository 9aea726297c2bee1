"""What `attach` records of each kind of Transformers model equals that model's own loss for the row alone."""

import numpy as np
import pytest
import torch
import transformers

import gist_select as gs
from gist_select.training._model_outputs import record_outputs

TOKENS = [[3, 4, 5, 6], [7, 8], [9, 3, 8], [5, 5, 4, 7, 6]]
SIZES = {"vocab_size": 10, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}


def bert(kind, **options):
    config = transformers.BertConfig(**SIZES, hidden_dropout_prob=0, attention_probs_dropout_prob=0, **options)
    return getattr(transformers, kind)(config)


def llama():
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES))


def t5():
    sizes = {"vocab_size": 10, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 1}
    return transformers.T5ForConditionalGeneration(
        transformers.T5Config(**sizes, dropout_rate=0, decoder_start_token_id=0)
    )


def lone_decoder():
    sizes = {"vocab_size": 10, "d_model": 8, "decoder_ffn_dim": 8, "decoder_layers": 1, "decoder_attention_heads": 1}
    return transformers.BartForCausalLM(transformers.BartConfig(**sizes, dropout=0.0))


def padded(items):
    def column(values, filling):
        tensors = [torch.tensor(value) for value in values]
        return torch.nn.utils.rnn.pad_sequence(tensors, True, filling) if tensors[0].ndim else torch.stack(tensors)

    tokens = column([item["input_ids"] for item in items], 0)
    return {
        "input_ids": tokens,
        "attention_mask": tokens > 0,
        "labels": column([item["labels"] for item in items], -100),
    }


CLASSIFIER = "BertForSequenceClassification"
TASKS = {
    "causal": (llama, lambda tokens: [-100, *tokens[1:]], padded),
    "causal, without padding": (llama, list, transformers.DataCollatorWithFlattening()),
    "causal, with shifted labels": (lone_decoder, lambda tokens: [*tokens[1:], 2], padded),
    "masked": (lambda: bert("BertForMaskedLM"), lambda tokens: [*tokens[:-1], -100], padded),
    "tags": (lambda: bert("BertForTokenClassification"), lambda tokens: [token % 2 for token in tokens], padded),
    "sequence to sequence": (t5, lambda tokens: [*tokens[::-1], 1], padded),
    "regression": (lambda: bert(CLASSIFIER, num_labels=1), lambda tokens: tokens[0] / 2, padded),
    "several labels": (lambda: bert(CLASSIFIER, num_labels=2), lambda tokens: [1.0, tokens[1] % 2.0], padded),
}


@pytest.mark.parametrize("task", TASKS)
def test_each_rows_loss_is_the_models_own(tmp_path, task):
    build, labelled, collator = TASKS[task]
    torch.manual_seed(0)
    model, items = build(), [{"input_ids": tokens, "labels": labelled(tokens)} for tokens in TOKENS]
    model.config.use_cache = False
    for weights in model.parameters():  # Fresh models give every row much the same loss.
        torch.nn.init.normal_(weights, std=0.5)
    arguments = transformers.TrainingArguments(
        str(tmp_path), use_cpu=True, learning_rate=0, num_train_epochs=1, save_strategy="no", disable_tqdm=True
    )
    trainer, dynamics = transformers.Trainer(model, arguments, collator, items), gs.Dynamics(len(items))
    gs.attach(trainer, dynamics=dynamics)
    trainer.train()
    np.testing.assert_allclose(dynamics.loss(), [model(**padded([item])).loss.item() for item in items], rtol=1e-4)


def test_the_frames_of_a_speech_model_are_not_taken_for_its_tokens():
    convolutions = {"conv_dim": [4], "conv_kernel": [2], "conv_stride": [2], "num_conv_pos_embedding_groups": 1}
    model = transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(**SIZES, **convolutions)).eval()
    inputs = {"input_values": torch.ones(1, 40), "labels": torch.tensor([[3, 4]])}
    with pytest.raises(gs.InputError, match='which token a logit predicts.*"losses"'):
        record_outputs(gs.Dynamics(1), torch.tensor([0]), model, inputs, model(**inputs))
