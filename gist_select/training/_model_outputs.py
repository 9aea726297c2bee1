"""Records what a Transformers model returns for a batch: a classifier's logits, or else a loss for each row."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from gist_select._errors import InputError
from gist_select.evidence._dynamics import Dynamics

IGNORED = -100
_OWN_LOSSES = 'return one loss for each row as "losses"'


@torch.no_grad()
def record_outputs(dynamics: Dynamics, rows: Tensor, model: Any, inputs: Mapping[str, Any], outputs: Any) -> None:
    """`model` is the unwrapped one, which knows its task."""
    outputs = outputs if isinstance(outputs, Mapping) else {}
    if "losses" in outputs:
        return dynamics.record_loss(rows, outputs["losses"])
    if "log_probs" in outputs and "label_mask" in outputs:  # TRL never builds the logits.
        return _record_tokens(dynamics, rows, inputs, -outputs["log_probs"], outputs["label_mask"])
    logits, labels = outputs.get("logits"), inputs.get("labels")
    if logits is None or labels is None:
        raise InputError(
            f'to record dynamics, batches must hold "labels" and the model return "logits"; or {_OWN_LOSSES}'
        )
    labels, problem = labels.to(logits.device), getattr(getattr(model, "config", None), "problem_type", None)
    if logits.ndim == 3 and labels.ndim == 2:
        return _record_tokens(dynamics, rows, inputs, *_token_losses(model, inputs, logits, labels))
    if problem == "regression":
        return dynamics.record_loss(rows, (logits.float() - labels.reshape(logits.shape)).square())
    if labels.shape == logits.shape and logits.ndim == 2 and logits.shape[1] > 1:
        if problem == "multi_label_classification":
            losses = functional.binary_cross_entropy_with_logits(logits.float(), labels.float(), reduction="none")
            return dynamics.record_loss(rows, losses)
        raise InputError(f"labels has a column for each logit: set the config's problem_type, or {_OWN_LOSSES}")
    return dynamics.record(rows, logits, labels)


def _token_losses(model: Any, inputs: Mapping[str, Any], logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The cross-entropy of each token, and whether it has a label."""
    if not hasattr(model, "can_generate") or hasattr(model.config, "ctc_loss_reduction"):
        raise InputError(f"a {type(model).__name__} does not say which token a logit predicts: {_OWN_LOSSES}")
    logits = logits[:, -labels.shape[1] :]  # Prompt tuning puts tokens in front.
    if inputs.get("shift_labels") is not None:
        labels = inputs["shift_labels"].to(logits.device)
    elif _predicts_the_next_label(model):
        logits, labels = logits[:, :-1], labels[:, 1:]
    # Row by row, since a second copy of all the logits may not fit.
    pairs = zip(logits, labels, strict=True)
    losses = [functional.cross_entropy(scores.float(), wanted, reduction="none") for scores, wanted in pairs]
    return torch.stack(losses), labels != IGNORED


def _predicts_the_next_label(model: Any) -> bool:
    """Whether the model shifts its labels. The decoders of Bart's family take them as they are, even on their own."""
    config = model.config
    unshifted = config.is_encoder_decoder or hasattr(config, "decoder_layers") or config.model_type == "xlnet"
    return model.can_generate() and not unshifted


def _record_tokens(dynamics: Dynamics, rows: Tensor, inputs: Mapping[str, Any], losses: Tensor, mask: Tensor) -> None:
    if len(losses) == 1 < len(rows) and "position_ids" in inputs:  # A batch without padding is one long sequence.
        owners = (inputs["position_ids"].to(mask.device) == 0).cumsum(1)[:, -mask.shape[1] :] - 1
        mask = mask & (owners == torch.arange(len(rows), device=mask.device)[:, None])
        losses = losses.expand_as(mask)
    dynamics.record_loss(rows, losses, mask=mask)
