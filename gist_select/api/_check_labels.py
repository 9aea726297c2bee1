"""`check_labels`: which labels are probably wrong, and what they should be."""

from collections import Counter
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._device import Device, Memory, exact_math, to_host
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._labels import Labels, read_labels
from gist_select._progress import Monitor
from gist_select._result import Confusion, LabelCheck
from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.api._scores import log_probabilities
from gist_select.api._task import checked_labels
from gist_select.evidence._dynamics import Dynamics
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._predictions import predicted_evidence
from gist_select.evidence._regression import residual_evidence
from gist_select.evidence._run import joined
from gist_select.evidence._side_info import SideInfo
from gist_select.evidence._survey import label_evidence
from gist_select.spaces._workspace import restarted_smaller

CONFUSIONS, NAMED_CONFUSIONS = 20, 3
BY_HEART = 0.005  # A model that contradicts fewer labels than this has probably trained on them.


@restarted_smaller
@exact_math()
def check_labels(
    embeddings: Any,
    labels: Any,
    *,
    label_kind: str | None = None,
    logits: Any = None,
    logits_kind: str = "auto",
    dynamics: Dynamics | None = None,
    metric: str = "euclidean",
    device: Device = None,
    memory: Memory = None,
    progress: bool = False,
) -> LabelCheck:
    """Find the labels that are probably wrong, and suggest right ones.

    A probe on the embeddings judges each row without having seen its label. `select` lists the same rows.

    Args:
        embeddings: as for `select`. May be None with `logits` or `dynamics`.
        labels: for each row a class, a number to predict, or several labels; None or NaN where unknown.
        label_kind: "classes", "numbers" or "sets", where the labels could be more than one of these.
        logits: predictions of a model that did not train on the row, as from cross-validation. They replace the probe.
            Give a column for each class or label, by its number or in sorted order; for numbers, one number.
        logits_kind: the `kind` of `margin`, where the values leave it in doubt.
        dynamics: what a training run recorded. Its doubts are added to the others.
        metric: "euclidean", "cosine" or "precomputed".
        device: "cpu" or "cuda". By default that of a tensor, and otherwise CUDA if there is one.
        memory: the working memory, such as "8GB". By default 4GB on the host, and most of what is free on a GPU.
        progress: show progress bars.
    """
    runtime = Runtime.checked(embeddings, device, memory, progress=progress)
    if labels is None or (embeddings is None and logits is None and dynamics is None):
        raise InputError("check_labels needs labels, and embeddings, logits or dynamics to judge them by")
    labels, logits = in_order_of(embeddings, labels, "labels"), in_order_of(embeddings, logits, "logits")
    pool = None if embeddings is None else Points(embeddings, "embeddings", metric, runtime)
    if label_kind is None and (dynamics is not None or _has_columns(logits)):
        label_kind = "sets" if read_labels(labels, None).kind == "sets" else "classes"
    found = checked_labels(labels, label_kind, pool) if pool else read_labels(labels, None, label_kind)
    assert found is not None
    if not found.known.any():
        raise InputError("labels holds no label: every row's is missing")
    run, evidence, judges = SideInfo(found).with_dynamics(dynamics, len(found.known)).run, None, []
    if logits is not None:
        evidence, judges = _by_logits(logits, logits_kind, found, runtime.monitor), ["the logits"]
    elif pool is not None:
        pool.refuse_graph("check_labels")
        space = pool.space()
        space.watch(runtime.monitor)
        evidence, judges = label_evidence(space, found, runtime.monitor), ["a probe on the embeddings"]
    by_heart = logits is not None and evidence is not None and evidence.contradicted.mean() < BY_HEART
    if run is not None:
        evidence, judges = joined(run, evidence)[0], [*judges, "the training run"]
    return _result(found, evidence, " and ".join(judges), by_heart)


def _has_columns(logits: Any) -> bool:
    shape = getattr(logits, "shape", None) or np.shape(logits)
    return len(shape) > 1 and shape[-1] > 1


def _by_logits(logits: Any, kind: str, labels: Labels, monitor: Monitor) -> LabelEvidence | None:
    if labels.kind == "numbers":
        rows, predicted = (
            np.flatnonzero(labels.known),
            _checks.vector(np.ravel(to_host(logits)), "logits", len(labels.known), signed=True),
        )
        return residual_evidence(rows, labels.values[rows], predicted[rows])
    if labels.kind == "sets" and not kind.startswith("multilabel"):
        logits = logits if hasattr(logits, "shape") and not hasattr(logits, "columns") else np.asarray(logits)
        evident = "probabilities" if logits.min() >= 0 and logits.max() <= 1 else "logits"
        kind = f"multilabel_{evident if kind == 'auto' else kind}"
    count, width, logs_of = log_probabilities(logits, "logits", kind)
    _checks.same_length(count, "logits", len(labels.known))
    return predicted_evidence(logs_of, width, labels, monitor)


def _result(labels: Labels, evidence: LabelEvidence | None, judge: str, by_heart: bool) -> LabelCheck:
    doubt, given = np.zeros(len(labels.known)), labels.spelled(labels.values)
    if evidence is None:
        summary = f"The labels could not be checked: they are too few, or {judge} did no better than guessing."
        return LabelCheck(_checks.NO_ROWS, doubt, given.copy(), (), labels.kind, f"{summary} {labels.note}")
    places = evidence.ranked()
    doubtful, doubt[evidence.rows] = evidence.rows[places], evidence.doubt
    better = labels.spelled(evidence.suggested[places])
    suggested = given.astype(np.result_type(given, better))
    suggested[doubtful] = better
    confused = _confused(labels, doubtful, evidence.suggested[places])
    return LabelCheck(
        doubtful, doubt, suggested, confused, labels.kind, _summary(labels, evidence, confused, judge, by_heart)
    )


def _confused(labels: Labels, doubtful: Any, suggested: Any) -> tuple[Confusion, ...]:
    """Of sets, a label that should go is suggested as None, and one that is missing is given as None."""
    if labels.kind == "numbers":
        return ()
    if labels.kind == "classes":
        pairs = Counter(
            pair for pair in zip(labels.values[doubtful].tolist(), suggested.tolist(), strict=True) if pair[1] >= 0
        )
    else:
        changes = (suggested.astype(np.float32) - labels.values[doubtful]).tocoo()
        changed = zip(changes.col.tolist(), changes.data.tolist(), strict=True)
        pairs = Counter((-1, label) if change > 0 else (label, -1) for label, change in changed if change)
    names = [*labels.names, None]
    return tuple(Confusion(names[given], names[other], rows) for (given, other), rows in pairs.most_common(CONFUSIONS))


def _summary(
    labels: Labels, evidence: LabelEvidence, confused: tuple[Confusion, ...], judge: str, by_heart: bool
) -> str:
    judged, listed = len(evidence.rows), int(evidence.listed.sum())
    parts = [f"About {listed:,} of {judged:,} labels ({listed / judged:.1%}) are probably wrong, judged by {judge}."]
    if confused:
        parts.append(f"Most often {'; '.join(map(_in_words, confused[:NAMED_CONFUSIONS]))}.")
    if others := int((evidence.contradicted & ~evidence.listed).sum()):
        parts.append(f"Another {others:,} disagree with the judge, but look like hard rows.")
    if unjudged := int(labels.known.sum()) - judged:
        parts.append(f"{unjudged:,} labels could not be judged, such as those that occur once.")
    if by_heart:
        parts.append("The logits agree with nearly every label: a model that trained on a row cannot judge it.")
    parts.append("A mistake that is made consistently looks right, and is not found.")
    return " ".join([*parts, labels.note])


def _in_words(confusion: Confusion) -> str:
    given, suggested, rows = confusion
    if given is None or suggested is None:
        return f"{suggested!r} is missing ({rows:,})" if given is None else f"{given!r} is too much ({rows:,})"
    return f"{given!r} should be {suggested!r} ({rows:,})"
