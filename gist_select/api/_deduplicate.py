"""`deduplicate`: keep one row of each group of near-copies."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._atomic import PathLike
from gist_select._classes import encode_labels, known_classes
from gist_select._device import Device, Memory, exact_math
from gist_select._duplicates_result import Deduplication
from gist_select._errors import InputError
from gist_select._frames import in_order_of
from gist_select._progress import log
from gist_select._typing import Array
from gist_select.api._copy_search import CopySearch, joint_space, named_sets, set_embeddings
from gist_select.api._inputs import Points
from gist_select.api._runtime import Runtime
from gist_select.engines._engine import Engine
from gist_select.spaces._workspace import restarted_smaller
from gist_select.words._corpus import Corpus


@restarted_smaller
@exact_math()
def deduplicate(
    embeddings: Any = None,
    threshold: float | None = None,
    *,
    similarity: float | None = None,
    texts: Any = None,
    against: Any = None,
    against_texts: Any = None,
    scores: Any = None,
    labels: Any = None,
    match: Any = None,
    metric: str = "euclidean",
    curve: bool = False,
    device: Device = None,
    memory: Memory = None,
    engine: Engine | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
) -> Deduplication:
    """Keep one row of each group of near-copies, drop the copies of test sets, and say whose copy each row is.

    Rows are taken in turn, and each is kept unless it copies a test row or a row kept before it. By default, two
    embeddings are near if they are much nearer to each other than to their neighbours. With a threshold, the search
    is exact. With `texts`, words find copies too, and no row is dropped whose words differ from its original's.

    Args:
        embeddings: (rows, features), or None to compare `texts` alone.
        threshold: a distance below which rows are copies; 0 drops exact copies only.
        similarity: in its place, the cosine similarity above which they are. It sets `metric` to "cosine".
        texts: the text of each row, or its record of several fields: a tuple, a dict, a chat or a table's row.
            They are read once, so an open file or a generator will do.
        against: the embeddings of a test set, or a dict of several by name. Copies of their rows are dropped too.
        against_texts: the texts of the same sets. Each field of a test record is looked for in every row.
        scores: one number a row. The best of each group is kept, and not the first.
        labels: one label a row. Copies whose labels disagree are listed in `conflicts`.
        match: one value a row, such as its picture. Two rows of the pool whose values differ are never copies.
        metric: "euclidean", or "cosine" for 1 - cosine.
        curve: also count the rows that each of a ladder of thresholds would drop, which takes longer.
        device: where embeddings are compared; by default where they are. Words are compared on the CPU.
        memory: the working memory, such as "4GB". The words of a large corpus go to a temporary file.
        engine: a `RayEngine`, to spread the search with a threshold over its workers.
        checkpoint: a file from which an interrupted search with a threshold or a `curve` resumes.
        checkpoint_every: the seconds between two writes of that file.
        progress: show progress bars.
    """
    runtime = Runtime.checked(embeddings, device, memory, engine, progress, checkpoint, checkpoint_every)
    distance, metric = checked_threshold(threshold, similarity, metric)
    _check_kinds(embeddings, texts, against, against_texts, distance is not None or curve)
    pool = None if embeddings is None else Points(embeddings, "embeddings", metric, runtime)
    readers = {} if pool is None else set_embeddings(pool, against, "against")
    sets = {name: reader.rows for name, reader in readers.items()}
    size, indexed = (None, texts) if pool is None else (pool.size, embeddings)
    with ExitStack() as stack:
        corpus = None if texts is None else stack.enter_context(Corpus(runtime.memory, runtime.monitor))
        if corpus is not None:
            _checks.same_length(corpus.add(in_order_of(indexed, texts, "texts"), "texts"), "texts", size)
            size, given = len(corpus), named_sets(against_texts, "against")
            for name in sets or given:
                rows = corpus.add(given[name], "against_texts")
                _checks.same_length(rows, "against_texts", sets.setdefault(name, rows))
        assert size is not None
        order = np.arange(size)
        if scores is not None:
            scores = _checks.vector(in_order_of(indexed, scores, "scores"), "scores", size, signed=True)
            order = np.argsort(-scores, kind="stable")
        if match is not None:
            match = encode_labels(in_order_of(indexed, match, "match"), size, partial=True, name="match")[1]
        classes = None if labels is None else _classes(in_order_of(indexed, labels, "labels"), size)
        space = None if pool is None else joint_space(pool, list(readers.values()), "deduplicate")
        found = CopySearch(runtime, order, sets, space, corpus, match).run(distance, curve)
    if distance and 2 * np.sum(found.evidence == "near") > size:
        found = _warned(found, threshold)
    return found if classes is None else _with_conflicts(found, classes)


def checked_threshold(threshold: Any, similarity: Any, metric: str, prefix: str = "") -> tuple[float | None, str]:
    """The distance that was asked for, if any, and its metric. Messages put `prefix` before the first two names."""
    _checks.choice(metric, "metric", ("euclidean", "cosine"))
    if similarity is not None:
        if threshold is not None:
            raise InputError(f"give {prefix}threshold or {prefix}similarity, not both")
        # Rounded, so that a similarity of 0.9 is the threshold 0.1.
        return round(1 - _checks.number(similarity, f"{prefix}similarity", -1, 1), 15), "cosine"
    if threshold is None:
        return None, metric
    return _checks.number(threshold, f"{prefix}threshold", 0, 2 if metric == "cosine" else np.inf), metric


def _check_kinds(embeddings: Any, texts: Any, against: Any, against_texts: Any, by_distance: bool) -> None:
    """A test set comes in the same forms as the pool, so that no leak is missed for want of one."""
    if embeddings is None and texts is None:
        raise InputError("give embeddings, texts or both")
    if embeddings is None and by_distance:
        raise InputError("threshold, similarity and curve are about embeddings, and there are none")
    if against is None and against_texts is None:
        return
    for own, name, test, test_name in (
        (texts, "texts", against_texts, "against_texts"),
        (embeddings, "embeddings", against, "against"),
    ):
        if (own is None) != (test is None):
            lacking = f"{test_name} needs {name}" if own is None else f"with {name}, give {test_name} too"
            raise InputError(f"{lacking}: a test set's embeddings go in against, and its texts in against_texts")
    names, text_names = (sorted(named_sets(sets, "against")) for sets in (against, against_texts))
    if names and text_names and names != text_names:
        raise InputError(f"against has the sets {names}, but against_texts has {text_names}")


def _classes(labels: Any, size: int) -> Array:
    """A number for each row's label or set of labels, and -1 where it has none."""
    if getattr(labels, "ndim", 1) == 2 and labels.shape[1] > 1:
        labels = list(map(tuple, np.asarray(labels).tolist()))
    elif not hasattr(labels, "dtype") or labels.dtype == object:
        labels = [_hashable(label) for label in labels]
    return known_classes(*encode_labels(labels, size, partial=True))[1]


def _hashable(label: Any) -> Any:
    if not isinstance(label, list | tuple | set | np.ndarray):
        return label
    return tuple(label) if len(label) > 2 and set(label) <= {0, 1} else frozenset(label)


def _with_conflicts(found: Deduplication, classes: Array) -> Deduplication:
    rows = found.dropped[~found.leaked]
    own, other = classes[rows], classes[found.originals[~found.leaked]]
    conflicts = rows[(own != other) & (own >= 0) & (other >= 0)]
    said = f" {len(conflicts):,} copies have another label than their original." if len(conflicts) else ""
    return replace(found, conflicts=conflicts, reason=found.reason + said)


def _warned(found: Deduplication, threshold: float | None) -> Deduplication:
    warning = "Most of the pool is dropped, so see whether the farthest copies are any."
    if threshold is not None:
        warning += " A threshold is a distance: give the cosine similarity of other tools as similarity."
    log.warning("%s", warning)
    return replace(found, reason=f"{found.reason} {warning}")
