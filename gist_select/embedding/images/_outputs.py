"""Which of a network's tensors is the embedding, and which the logits."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gist_select._errors import InputError
from gist_select.embedding.images._trace import Step, Trace

_EMBEDDING_NAMES = ("embeddings", "embedding", "features", "image_embeds", "pooler_output", "last_hidden_state")


class Reading(NamedTuple):
    """A batch's embeddings and logits. `kind` is what `margin` calls the logits."""

    embeddings: Tensor
    logits: Tensor | None
    kind: str

    @property
    def tensors(self) -> list[Tensor]:
        return [part for part in (self.embeddings, self.logits) if part is not None]

    def has_form_of(self, other: "Reading") -> bool:
        """Whether both have the same kind of logits and the same widths."""
        ours, theirs = ([part.shape[1:] for part in reading.tensors] for reading in (self, other))
        return self.kind == other.kind and ours == theirs


def joined(parts: list[Reading]) -> Reading:
    """Join the readings of consecutive batches. The result has logits only if they all do."""
    logits = [part.logits for part in parts if part.logits is not None]
    embeddings = torch.cat([part.embeddings for part in parts])
    return Reading(embeddings, torch.cat(logits) if len(logits) == len(parts) else None, parts[0].kind)


class _Classifier(NamedTuple):
    """A network's logits. `name` is their output, and `head` the step that made them, if that is known."""

    name: str | int
    logits: Tensor
    head: Step | None
    form: str = ""  # What was done to the logits before they were returned.


@torch.inference_mode(False)  # Tensors made in inference mode do not count their writes.
def read_batch(network: nn.Module, inputs: Tensor, layer: str | None) -> Reading:
    """Embed a batch: by the output of `layer`, else an output that is an embedding, else the head's input."""
    with torch.no_grad():
        trace = Trace(network, inputs, layer)
        classifier = _classifier(trace, getattr(network, "num_classes", None))
        features, step = trace.tapped or _features(trace, classifier)
    if features.ndim == 3 and features.shape[0] == features.shape[1] == len(inputs) > 1:
        # As many tokens as items, and either may come first. Smaller batches tell them apart.
        return joined([read_batch(network, half, layer) for half in inputs.chunk(2)])
    if classifier and classifier.form == "temperature" and len(inputs) == 1:
        # One row cannot show that all rows are scaled alike.
        embeddings, logits, kind = read_batch(network, torch.cat([inputs, inputs.flip(-1)]), layer)
        return Reading(embeddings[:1], None if logits is None else logits[:1], kind)
    if classifier is None:
        return Reading(trace.pooled(features, step), None, "logits")
    problem = getattr(getattr(network, "config", None), "problem_type", None)
    kind = "multilabel_logits" if classifier.form == "sigmoid" or problem == "multi_label_classification" else "logits"
    return Reading(trace.pooled(features, step), classifier.logits.reshape(len(inputs), -1), kind)


def _features(trace: Trace, classifier: _Classifier | None) -> tuple[Tensor, Step | None]:
    others = {name: tensor for name, tensor in trace.outputs.items() if not classifier or name != classifier.name}
    named = [others[name] for name in _EMBEDDING_NAMES if name in others]
    if not named and len(others) == 1:
        (other,) = others.values()
        # What follows the logits may be anything, such as attention weights, unless a head read it.
        if classifier is None or (
            _is_pair(trace) and (classifier.name == 1 or any(other is head.given for head in trace.heads))
        ):
            named = [other]
    if named:
        return named[0], trace.last
    if classifier and classifier.head:
        return classifier.head.given, classifier.head
    shapes = {name: tuple(tensor.shape) for name, tensor in trace.outputs.items()}
    raise InputError(
        f"the model returns {shapes or 'no tensor'}, and which is the embedding is not evident:"
        " set layer, or return a dict with 'embeddings' and 'logits'"
    )


def _is_pair(trace: Trace) -> bool:
    return list(trace.outputs) == [0, 1]


def _classifier(trace: Trace, classes: object) -> _Classifier | None:
    flat = {
        name: tensor
        for name, tensor in trace.outputs.items()
        if tensor.ndim <= 2 and len(tensor) == len(trace.inputs) and tensor.is_floating_point()
    }
    # Latest head first.
    traced = [found for head in reversed(trace.heads) for name in flat if (found := _made_by(head, name, flat[name]))]

    def taken(name: str | int) -> _Classifier:
        head = trace.last if trace.last and trace.last.width == flat[name][0].numel() else None
        return next((found for found in traced if found.name == name), _Classifier(name, flat[name], head))

    if "logits" in flat:
        return taken("logits")
    traced = [found for found in traced if found.name not in _EMBEDDING_NAMES]
    if _is_pair(trace):
        name = _logits_of_pair(trace, traced)
        return taken(name) if name in flat else None
    if traced:
        return traced[0] if len({found.name for found in traced}) == 1 else None
    if list(trace.outputs) != [0] or 0 not in flat or flat[0].ndim != 2:
        return None
    width = flat[0].shape[1]
    if classes == 0 or flat[0] is trace.activated or _is_normalised(flat[0]):
        return None
    if width == classes and taken(0).head and _may_be_head(trace.last, width):
        return taken(0)
    # With the embedding taken elsewhere, the output is that of a head of the model's own, unless it is a backbone's.
    tapped = trace.tapped and trace.tapped[0]
    if tapped is None or width == 1 or (tapped.shape == flat[0].shape and torch.equal(tapped, flat[0])):
        return None
    return taken(0) if _may_be_head(trace.last, width) else None


def _is_normalised(output: Tensor) -> bool:
    """Whether the rows have length 1, as embeddings do, and are not the probabilities of a model that is sure."""
    values, tolerance = output.float(), 8 * torch.finfo(output.dtype).eps
    return bool(((values.norm(dim=1) - 1).abs() < tolerance).all() and ((values.sum(1) - 1).abs() > 0.1).any())


def _may_be_head(last: Step | None, width: int) -> bool:
    """Whether the output can be logits. Not if it is as wide as a last normalisation or spatial convolution."""
    if last is None or last.width != width:
        return True
    if isinstance(last.module, nn.Linear):
        return last.made.ndim == 2
    return getattr(last.module, "kernel_size", None) == (1, 1)


def _logits_of_pair(trace: Trace, traced: list[_Classifier]) -> int:
    """Choose the logits of a pair: the second, unless it is wider than a first from a head, or that head's input."""
    heads = {found.name: found.head for found in traced}
    first, second, later = heads.get(0), trace.outputs[1], heads.get(1)
    if first is None or (later is not None and later.given is not first.given and traced[0].name == 1):
        return 1
    if later is not None and later.given is first.given and later.width >= first.width:
        return -1  # Two heads side by side: neither is evidently the classifier.
    return 0 if second is first.given or second[0].numel() > first.width else 1


def _made_by(head: Step, name: str | int, output: Tensor) -> _Classifier | None:
    """Recognise an output as what the head made, that at a temperature, or probabilities of it."""
    made = head.made
    if made._version != head.version or output.numel() != made.numel():
        return None
    if output.data_ptr() == made.data_ptr():
        return _Classifier(name, made, head)
    values, exact = output.reshape(made.shape).float(), made.float()
    tolerance = 8 * max(torch.finfo(tensor.dtype).eps for tensor in (made, output, values))
    forms = {"softmax": exact.softmax(1), "log_softmax": exact.log_softmax(1), "sigmoid": exact.sigmoid()}
    if output.dtype != made.dtype:
        forms["cast"] = exact
    for form, expected in forms.items():
        if torch.allclose(values, expected, tolerance, tolerance, equal_nan=True):
            return _Classifier(name, made, head, form)
    factor = values.norm() / exact.norm()  # A factor of 1 may be a ReLU's that met no negative value.
    if head.width > 1 and abs(factor - 1) > tolerance and torch.allclose(values, factor * exact, tolerance, 0):
        scaled = output.reshape(made.shape)
        return None if factor == 0 or _is_normalised(scaled) else _Classifier(name, scaled, head, "temperature")
    return None
