"""What two texts share, and how they differ, from all of their words."""

from typing import NamedTuple

import numpy as np

from gist_select._typing import Array, compiled
from gist_select.words._corpus import Block, Corpus, Counts, boilerplate, looked_up
from gist_select.words._tokens import NUMBER, phrases_of

COPY_OVERLAP = 0.6  # From here on, words alone show a copy.
LONG_OVERLAP, LONG_PHRASES = 0.5, 50  # Less will do with so many rare phrases in common: misspelt words are rare too.
DOUBT = 2.0  # Counted as so many more rare words that differ: short texts of common words overlap by chance.
FIELD_OVERLAP = 0.8  # What each field of a record needs: a short question must not drown in a long context.
LEAST_PHRASES = 0.25  # The same words in another order say something else.
LEAST_RARE_PHRASES = 3
PASSAGE_WORDS, PASSAGE_SHARE = 25, 0.05  # So much text in one place is content, and no edit.
TELLING_WEIGHT = 0.5  # A word of this weight is seldom shared by chance.
WORDS_PER_NUMBER = 200  # One other number in so many words makes another text,
CHANGES_PER_NUMBER = 30  # unless so many phrases changed for each: noise that garbles words garbles numbers too.
EDIT_PHRASES = 6  # Those that an edit of four words changes.
SWAP_PHRASES = 24  # Those of both texts that a swap and an edit change.


class Shared(NamedTuple):
    """One value for each pair of a text and another. Boilerplate that both have is left out.

    Attributes:
        own, other: the share of each text's words that the other has too. Rare words weigh more.
        phrases: the share of their phrases of three words that both have.
        rare_phrases: how many of those few other rows have.
        passage: the length of the longest passage of the first text that the other lacks.
        changed: how many phrases of the first text the other lacks.
        renumbered: whether the first text has other numbers in place of the other's, and not by noise.
        swapped: whether two things have changed places, and little else differs.
        weight: of the first text's shared words, where a word that no other row has weighs 1.
    """

    own: Array
    other: Array
    phrases: Array
    rare_phrases: Array
    passage: Array
    changed: Array
    renumbered: Array
    swapped: Array
    weight: Array


class _Text(NamedTuple):
    """For each word: its hash, the phrase that starts with it, its weight, and how many rows have that phrase."""

    words: Array
    phrases: Array
    weights: Array
    rows: Array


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
def _edits(shared: Array, rows: Array, common: int) -> tuple[int, int, int]:
    """Of one text's unshared phrases: their number, those that its burst has, and its longest edit."""
    usual = frequent = 0
    for place in range(len(shared)):
        usual, frequent = usual + rows[place] * shared[place], frequent + (shared[place] and rows[place] > common)
    total = int(np.count_nonzero(shared))
    usual = usual // total if 2 * frequent > total else 0  # The size of the burst, if most of the text is in one.
    count = familiar = run = longest = 0
    for place in range(len(shared)):
        is_familiar = 2 * rows[place] > usual > common
        count, familiar = count + (not shared[place]), familiar + (is_familiar and not shared[place])
        run = 0 if shared[place] or is_familiar else run + 1
        longest = max(longest, run)
    return count, familiar, longest


@compiled
def _passage(shared: Array, moved: Array, weights: Array) -> int:
    """The length of the longest passage of a text that the other lacks.

    `moved` marks the unshared phrases whose first word the other has left over too. Where rare words recur, a
    passage was garbled or reordered, and is not missing.
    """
    passage = longest = edit = 0
    for place in range(len(shared)):
        if shared[place]:  # A phrase shared by chance does not end a passage.
            passage = max(0, passage - 3)
        else:
            passage = max(0, passage + (-2 if moved[edit] and weights[place] > TELLING_WEIGHT else 1))
            edit += 1
        longest = max(longest, passage)
    return longest


@compiled
def _crosses(own: Array, place: np.intp, other: Array, its: np.intp) -> bool:
    """Whether the words on both sides of a place stand, within three words, on the other sides of the other's."""
    return own[place - 1] in other[its + 1 : its + 4] and own[place + 1] in other[:its][-3:]


@compiled
def _swapped(own: Array, other: Array, shared: Array, its_shared: Array) -> bool:
    """Whether two things change sides around a word, as in "miles to km". Embeddings hardly show it."""
    for place in np.flatnonzero(~shared[:-2]) + 1:
        for its in np.flatnonzero(~its_shared[:-2]) + 1:
            around = own[place] == other[its] and own[place - 1] != other[its - 1] and own[place + 1] != other[its + 1]
            if around and _crosses(own, place, other, its) and _crosses(other, its, own, place):
                return True
    return False


@compiled
def _counting(shared: Array, rows: Array, common: int, discount: bool) -> Array:
    """The places that count: all but the boilerplate that both texts have."""
    marks = np.zeros(len(shared), np.bool_)
    for place in range(len(shared) if discount else 0):
        marks[place] = shared[place] and rows[place] > common
    return ~boilerplate(marks)


@compiled
def _totals(words: Array, weights: Array, flat: bool, others: Array, shared: Array) -> tuple[float, int, int, float]:
    """Of one text: the share of its weight found, its shared phrases, its other numbers, the weight found."""
    found = _matched(words, others)
    total = part = 0.0
    phrases = numbers = 0
    for place in range(len(words)):
        weight = 1.0 if flat else weights[place]
        total, part = total + weight, part + weight * found[place]
        phrases, numbers = phrases + shared[place], numbers + (words[place] & NUMBER != 0 and not found[place])
    return part / total if total else 1.0, phrases, numbers, part


@compiled
def _compare_two(a: _Text, b: _Text, common: int) -> tuple[float, ...]:
    """The values of `Shared` for one pair, as floats."""
    shared_a, shared_b = _matched(a.phrases, b.phrases), _matched(b.phrases, a.phrases)
    changed_a, familiar_a, edit_a = _edits(shared_a, a.rows, common)
    changed_b, familiar_b, edit_b = _edits(shared_b, b.rows, common)
    left_a, left_b, changes = a.words[~shared_a], b.words[~shared_b], changed_a + changed_b
    passage = _passage(shared_a, _matched(left_a, left_b), a.weights)
    # In a burst of edited copies every word is common. But where one copy has an edit, the other has what most
    # have, while the rows of a template all differ in the same places.
    edit = max(EDIT_PHRASES, changes // 6)  # Of many edits, some run into each other.
    burst = 3 * (familiar_a + familiar_b) > changes and max(edit_a, edit_b) <= edit and len(a.words) >= PASSAGE_WORDS
    burst = burst and max(passage, _passage(shared_b, _matched(left_b, left_a), b.weights)) <= 2 * edit
    in_a, in_b = _counting(shared_a, a.rows, common, not burst), _counting(shared_b, b.rows, common, not burst)
    words_a, words_b = a.words[in_a], b.words[in_b]
    own, phrases_a, numbers_a, weight = _totals(words_a, a.weights[in_a], burst, words_b, shared_a[in_a])
    other, phrases_b, numbers_b, _ = _totals(words_b, b.weights[in_b], burst, words_a, shared_b[in_b])
    phrases, numbers = (phrases_a + phrases_b) / max(1, len(words_a) + len(words_b)), min(numbers_a, numbers_b)
    rare = np.count_nonzero(shared_a if burst else shared_a & (a.rows <= common))
    garbled = numbers * CHANGES_PER_NUMBER <= changed_a and phrases >= LEAST_PHRASES
    renumbered = numbers * WORDS_PER_NUMBER > len(a.words) and not garbled
    swapped = changes <= SWAP_PHRASES and _swapped(a.words, b.words, shared_a, shared_b)
    return own, other, phrases, 1.0 * rare, 1.0 * passage, 1.0 * changed_a, 1.0 * renumbered, 1.0 * swapped, weight


@compiled
def _compare(text: _Text, common: int, spans: Array, result: Array) -> None:
    for pair in range(len(spans)):
        a, b = slice(spans[pair, 0], spans[pair, 1]), slice(spans[pair, 2], spans[pair, 3])
        own = _Text(text.words[a], text.phrases[a], text.weights[a], text.rows[a])
        other = _Text(text.words[b], text.phrases[b], text.weights[b], text.rows[b])
        result[:, pair] = _compare_two(own, other, common)


def shared_by(block: Block, counts: Counts, spans: Array) -> Shared:
    """Compare parts of a block. Each row of `spans` has the start and stop of one text, then of the other."""
    phrases = phrases_of(block.words)
    # The 10 keeps a handful of rows, whose shared words are in most of them, from weighing those at nothing.
    rarity = np.log((counts.rows + 10) / np.clip(looked_up(block.words, counts.words), 1, counts.rows))
    weights = rarity * (block.words != 0) / np.log(counts.rows + 10)
    result = np.empty((len(Shared._fields), len(spans)))
    _compare(_Text(block.words, phrases, weights, looked_up(phrases, counts.phrases)), counts.common, spans, result)
    return Shared(*result)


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
    reordered = (shared.phrases < LEAST_PHRASES) & (shared.changed > 0)
    differ = (
        (shared.passage >= np.maximum(PASSAGE_WORDS, PASSAGE_SHARE * lengths))
        | (shared.renumbered + shared.swapped > 0)
        | (np.repeat(fields > 1, fields) & ((overlap < FIELD_OVERLAP) | reordered))
    )
    overlap, differ = np.minimum.reduceat(overlap, firsts), np.logical_or.reduceat(differ, firsts)
    differ |= np.minimum.reduceat(shared.phrases, firsts) == 1  # Not equal, so in the brackets of a formula.
    rare, weight = np.add.reduceat(shared.rare_phrases, firsts), np.add.reduceat(shared.weight, firsts)
    enough = overlap * weight >= np.where(rare < LONG_PHRASES, COPY_OVERLAP, LONG_OVERLAP) * (weight + DOUBT * overlap)
    copies = ~differ & (rare >= LEAST_RARE_PHRASES) & enough & (weight > 0) & ~np.logical_or.reduceat(reordered, firsts)
    return Verdicts(overlap, differ, copies)
