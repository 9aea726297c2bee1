"""What two texts share, and how they differ, from all of their words."""

from typing import NamedTuple

import numpy as np

from gist_select._typing import Array, compiled
from gist_select.words._corpus import Block, Corpus, Counts, boilerplate, looked_up
from gist_select.words._tokens import NUMBER, phrases_of

COPY_OVERLAP = 0.6  # From here on, words alone show a copy.
DOUBT = 2.0  # Counted as so many more rare words that differ: short texts of common words overlap by chance.
FIELD_OVERLAP = 0.8  # What each field of a record needs: a short question must not drown in a long context.
LEAST_PHRASES = 0.25  # The same words in another order say something else.
LEAST_RARE_PHRASES = 3
PASSAGE_WORDS, PASSAGE_SHARE = 25, 0.05  # So much text in one place is content, and no edit.
WORDS_PER_NUMBER = 200  # One other number in so many words makes another text.
EDIT_PHRASES = 6  # Those that an edit of four words changes.


class Shared(NamedTuple):
    """One value for each pair of a text and another. Boilerplate that both have is left out.

    Attributes:
        own, other: the share of each text's words that the other has too. Rare words weigh more.
        phrases: the share of their phrases of three words that both have.
        rare_phrases: how many of those few other rows have.
        passage: the length of the longest passage of the first text that the other lacks.
        numbers: how many numbers of the first text have others in their place.
        weight: of the first text's shared words, where a word that no other row has weighs 1.
    """

    own: Array
    other: Array
    phrases: Array
    rare_phrases: Array
    passage: Array
    numbers: Array
    weight: Array


class Verdicts(NamedTuple):
    """For pairs of rows: the overlap of their least alike fields, whether they differ, and whether they are copies."""

    overlap: Array
    differ: Array
    copies: Array


@compiled
def _matched(own: Array, other: Array) -> Array:
    """Which of some hashes the others have too. Each of those matches once."""
    size = 16
    while size < 2 * len(other):
        size *= 2
    values, left, found = np.zeros(size, np.uint64), np.zeros(size, np.int64), np.zeros(len(own), np.bool_)
    for place in range(-len(other), len(own)):
        value = other[place] if place < 0 else own[place]
        slot = np.int64(value >> np.uint64(20)) & (size - 1)
        while values[slot] != 0 and values[slot] != value:
            slot = (slot + 1) & (size - 1)
        if place < 0:
            values[slot], left[slot] = value, left[slot] + 1
        elif left[slot]:
            found[place], left[slot] = True, left[slot] - 1
    return found


@compiled
def _edits(shared: Array, rows: Array, common: int) -> tuple[int, int, int, int]:
    """Of one text's unshared phrases: their number, those that its burst has, its longest edit, and the passage."""
    usual = 0
    for place in range(len(shared)):
        usual += rows[place] * shared[place]
    usual //= max(1, int(np.count_nonzero(shared)))
    count = familiar = run = longest = passage = longest_passage = 0
    for place in range(len(shared)):
        if shared[place]:  # A phrase shared by chance does not end a passage.
            run, passage = 0, max(0, passage - 3)
        else:
            is_familiar = 2 * rows[place] > usual > common
            count, familiar, passage = count + 1, familiar + is_familiar, passage + 1
            run = 0 if is_familiar else run + 1
        longest, longest_passage = max(longest, run), max(longest_passage, passage)
    return count, familiar, longest, longest_passage


@compiled
def _counting(shared: Array, rows: Array, common: int, discount: bool) -> Array:
    """The places that count: all but the boilerplate that both texts have."""
    marks = np.zeros(len(shared), np.bool_)
    for place in range(len(shared) if discount else 0):
        marks[place] = shared[place] and rows[place] > common
    return ~boilerplate(marks)


@compiled
def _totals(words: Array, weights: Array, flat: bool, found: Array, shared: Array) -> tuple[float, int, int, float]:
    """Of one text: the share of its weight found, its shared phrases, its other numbers, the weight found."""
    total = part = 0.0
    phrases = numbers = 0
    for place in range(len(words)):
        weight = 1.0 if flat else weights[place]
        total, part = total + weight, part + weight * found[place]
        phrases, numbers = phrases + shared[place], numbers + (words[place] & NUMBER != 0 and not found[place])
    return part / total if total else 1.0, phrases, numbers, part


@compiled
def _compare(words: Array, phrases: Array, weights: Array, rows: Array, common: int, spans: Array) -> Array:
    result = np.empty((7, len(spans)))
    for pair in range(len(spans)):
        a, b = slice(spans[pair, 0], spans[pair, 1]), slice(spans[pair, 2], spans[pair, 3])
        shared_a, shared_b = _matched(phrases[a], phrases[b]), _matched(phrases[b], phrases[a])
        edits_a, edits_b = _edits(shared_a, rows[a], common), _edits(shared_b, rows[b], common)
        # In a burst of edited copies every word is common. But where one copy has an edit, the other has what most
        # have, while the rows of a template all differ in the same places.
        burst = 3 * (edits_a[1] + edits_b[1]) > edits_a[0] + edits_b[0] and max(edits_a[2], edits_b[2]) <= EDIT_PHRASES
        burst = burst and len(shared_a) >= PASSAGE_WORDS and max(edits_a[3], edits_b[3]) <= 2 * EDIT_PHRASES
        in_a, in_b = _counting(shared_a, rows[a], common, not burst), _counting(shared_b, rows[b], common, not burst)
        words_a, words_b = words[a][in_a], words[b][in_b]
        own = _totals(words_a, weights[a][in_a], burst, _matched(words_a, words_b), shared_a[in_a])
        other = _totals(words_b, weights[b][in_b], burst, _matched(words_b, words_a), shared_b[in_b])
        rare = 0
        for place, count in enumerate(rows[a]):
            rare += shared_a[place] and (count <= common or burst)
        result[0, pair], result[1, pair], result[3, pair], result[4, pair] = own[0], other[0], rare, edits_a[3]
        result[2, pair] = (own[1] + other[1]) / max(1, len(words_a) + len(words_b))
        result[5, pair], result[6, pair] = min(own[2], other[2]), own[3]
    return result


def shared_by(block: Block, counts: Counts, spans: Array) -> Shared:
    """Compare parts of a block. Each row of `spans` has the start and stop of one text, then of the other."""
    phrases = phrases_of(block.words)
    # The 10 keeps a handful of rows, whose shared words are in most of them, from weighing those at nothing.
    rarity = np.log((counts.rows + 10) / np.clip(looked_up(block.words, counts.words), 1, counts.rows))
    weights = rarity * (block.words != 0) / np.log(counts.rows + 10)
    rows = looked_up(phrases, counts.phrases)
    return Shared(*_compare(block.words, phrases, weights, rows, counts.common, spans))


def expanded(firsts: Array, lengths: Array) -> tuple[Array, Array]:
    """For ranges given by their first value and their length: the number of the range, and the value, of every item."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) + (firsts - np.cumsum(lengths) + lengths)[owners]


def verdicts(corpus: Corpus, counts: Counts, rows: Array, originals: Array) -> Verdicts:
    """Whether each row may be dropped for the original beside it, which has another key.

    Records are compared field by field.
    """
    result = Verdicts(np.zeros(len(rows)), np.ones(len(rows), bool), np.zeros(len(rows), bool))
    with corpus.monitor.task("Comparing words", len(rows)) as advance:
        for span in corpus.spans(rows, originals):
            block = corpus.take(np.union1d(rows[span], originals[span]))
            own, other = (np.searchsorted(block.rows, side[span]) for side in (rows, originals))
            bounds, firsts = block.fields()
            sizes = np.diff(firsts)
            alike = np.flatnonzero(sizes[own] == sizes[other])
            own, other = own[alike], other[alike]
            pair, a = expanded(firsts[own], sizes[own])
            b = a + (firsts[other] - firsts[own])[pair]
            shared = shared_by(block, counts, np.stack([bounds[a], bounds[a + 1] - 1, bounds[b], bounds[b + 1] - 1], 1))
            found = _judged(shared, bounds[a + 1] - 1 - bounds[a], sizes[own])
            for column, values in zip(result, found, strict=True):
                column[span.start + alike] = values
            advance(span.stop)
    return result


def _judged(shared: Shared, lengths: Array, fields: Array) -> Verdicts:
    """From the comparisons of all fields, of which each pair of rows has so many."""
    overlap, firsts = np.minimum(shared.own, shared.other), np.cumsum(fields) - fields
    reordered = (shared.phrases < LEAST_PHRASES) & (shared.passage > 0)
    differ = (
        (shared.passage >= np.maximum(PASSAGE_WORDS, PASSAGE_SHARE * lengths))
        | (shared.numbers * WORDS_PER_NUMBER > lengths)
        | (np.repeat(fields > 1, fields) & ((overlap < FIELD_OVERLAP) | reordered))
    )
    overlap, differ = np.minimum.reduceat(overlap, firsts), np.logical_or.reduceat(differ, firsts)
    differ |= np.minimum.reduceat(shared.phrases, firsts) == 1  # Not equal, so in the brackets of a formula.
    telling = np.add.reduceat(shared.rare_phrases, firsts) >= LEAST_RARE_PHRASES
    weight = np.add.reduceat(shared.weight, firsts)
    enough = overlap * weight >= COPY_OVERLAP * (weight + DOUBT * overlap)
    copies = ~differ & telling & enough & (weight > 0) & ~np.logical_or.reduceat(reordered, firsts)
    return Verdicts(overlap, differ, copies)
