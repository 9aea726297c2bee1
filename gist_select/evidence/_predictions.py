"""Judge labels by the out-of-sample predictions of the caller's own model, in place of our probe."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from gist_select._classes import label_text, numbered_classes
from gist_select._device import to_device
from gist_select._errors import InputError
from gist_select._labels import Labels
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.evidence._confusion import class_evidence
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._features import PIECE_ELEMENTS
from gist_select.evidence._probe import weighed
from gist_select.evidence._regression import flip_evidence
from gist_select.spaces._source import spans


def predicted_evidence(
    logs_of: Callable[[Array], Tensor], width: int, labels: Labels, monitor: Monitor
) -> LabelEvidence | None:
    """Of classes or sets. `logs_of` gives some rows' `width` logits, whose confidence is fitted anew."""
    rows, columns = np.flatnonzero(labels.known), _columns(labels, width)
    if len(columns) < 2:
        return None
    sizes = np.log(np.bincount(labels.values[rows])) if labels.kind == "classes" else np.ones(len(columns))

    def testimony(places: Array) -> Iterator[tuple[slice, Tensor]]:
        for span in spans(len(places), PIECE_ELEMENTS // (3 * width)):
            logs = logs_of(rows[places[span]])
            logs = logs.index_select(1, to_device(columns, logs.device))
            offsets = to_device(sizes, logs.device, torch.float32).expand_as(logs)
            yield span, torch.stack([logs, torch.zeros_like(logs), offsets])  # There are no neighbours to hear.

    if labels.kind == "sets":
        return flip_evidence(testimony, rows, labels.values[rows], monitor)
    beliefs = weighed(testimony, rows, labels.values[rows], np.arange(len(columns)), monitor)
    return class_evidence(beliefs) if beliefs else None


def _columns(labels: Labels, width: int) -> Array:
    """Each label's column: its number, or else its place in sorted order, as in scikit-learn."""
    count = len(labels.names)
    numbers = numbered_classes([label_text(name) for name in labels.names], np.arange(count))[0]
    if count == width:
        return np.arange(count) if labels.as_matrix else np.argsort(np.argsort(numbers))
    if labels.as_matrix or not all(str(name).removesuffix(".0").isdecimal() for name in labels.names):
        raise InputError(f"logits has {width} columns for {count} labels: give one for each label, in sorted order")
    if numbers.max(initial=0) >= width:
        raise InputError(f"logits has {width} columns, but labels holds the class {numbers.max()}")
    return numbers
