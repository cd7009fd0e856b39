"""Interpolated modified Kneser-Ney smoothing (Chen and Goodman 1998), with the conventions of KenLM's lmplz.

An n-gram is a row of its order's table. It names its context (all but the last word) and its suffix (all but the
first) by their rows in the table below, so every step is a sort, a count or a gather over arrays. The tables are on
disk. Each is made in parts, and a part has all the n-grams of a range of contexts.
"""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from rulesel_core.translation.language_model.disk_arrays import DiskArray, slices
from rulesel_core.translation.language_model.words import BEGIN, END

FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)
BYTES_PER_WORD = 12  # the text, a row for each of its places, and a count for each n-gram of one order
BYTES_PER_WORD_OF_A_PART = 64
_NO_ROW = 2**32 - 1
_AT_ONCE = 1 << 18


class Ngrams:
    def __init__(self, files: ExitStack) -> None:
        self.contexts, self.suffixes, self.counts = DiskArray(files), DiskArray(files), DiskArray(files)
        self.ends = DiskArray(files)  # a place in the text where the n-gram ends; a 1-gram's row is its word
        self.parts: list[tuple[slice, slice]] = []  # its rows, and those of their contexts

    def __len__(self) -> int:
        return len(self.contexts)


@dataclass(frozen=True)
class Discounts:
    amounts: tuple[float, float, float]  # taken from adjusted counts of 1, 2, and 3 or more
    fallback: bool


@dataclass(frozen=True)
class LogWeights:
    """Log10, by row. The highest order has no backoff weights."""

    probabilities: DiskArray
    backoffs: DiskArray


def count_ngrams(text: np.ndarray, vocabulary_size: int, order: int, part_words: int, files: ExitStack) -> list[Ngrams]:
    """The tables of each order that occurs, with adjusted counts. `text` has BEGIN and END around each sentence."""
    tables = [_unigrams(text, vocabulary_size, files)]
    rows = text.copy()  # at each place, the row of the n-gram that ends there
    while len(tables) < order:
        table = _extend(text, rows, _context_ranges(tables[-1], part_words), vocabulary_size, files)
        if not len(table):
            break
        tables[-1].counts = _adjusted_counts(tables[-1], table, files, is_unigrams=len(tables) == 1)
        tables.append(table)
    return tables


def _unigrams(text: np.ndarray, vocabulary_size: int, files: ExitStack) -> Ngrams:
    table, counts = Ngrams(files), np.zeros(vocabulary_size, np.uint32)
    table.contexts.append(counts)
    table.suffixes.append(counts)
    np.add.at(counts, text, np.uint32(1))
    table.counts.append(counts)
    table.parts.append((slice(0, vocabulary_size), slice(0, 1)))
    return table


def _context_ranges(lower: Ngrams, part_words: int) -> list[slice]:
    """Rows that occur about `part_words` times together. One that is more frequent than that is not split."""
    so_far = lower.counts[:]
    np.cumsum(so_far, out=so_far)
    cuts = np.searchsorted(so_far, np.arange(part_words, int(so_far[-1]), part_words).astype(np.uint32))
    return list(itertools.starmap(slice, itertools.pairwise(sorted({0, *cuts.tolist(), len(lower)}))))


def _extend(text: np.ndarray, rows: np.ndarray, ranges: list[slice], vocabulary_size: int, files: ExitStack) -> Ngrams:
    """The table of the next order. `rows` goes from the rows of the order below to the rows of this."""
    table = Ngrams(files)
    with ExitStack() as pending:
        places, new_rows = DiskArray(pending), DiskArray(pending)
        for contexts in ranges:
            ends, is_first = _sorted_ends(text, rows, contexts, vocabulary_size)
            places.append(ends)
            new_rows.append(np.cumsum(is_first) + (len(table) - 1))
            firsts = np.flatnonzero(is_first)
            table.parts.append((slice(len(table), len(table) + len(firsts)), contexts))
            table.counts.append(np.diff(firsts, append=len(ends)))
            ends = ends[firsts]
            table.ends.append(ends)
            table.contexts.append(rows[ends - np.uint32(1)])
            table.suffixes.append(rows[ends])
        rows.fill(_NO_ROW)
        for some in slices(len(places), _AT_ONCE):
            rows[places[some]] = new_rows[some]
    return table


def _sorted_ends(
    text: np.ndarray, rows: np.ndarray, contexts: slice, vocabulary_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The places that follow these contexts, in the order of their n-grams, and which is the first of its n-gram."""
    found_ends, found_keys = [], []
    for some in slices(len(text), _AT_ONCE):
        is_context = (rows[some] >= contexts.start) & (rows[some] < contexts.stop) & (text[some] != END)
        before = np.flatnonzero(is_context) + some.start
        found_keys.append(rows[before].astype(np.uint64) * np.uint64(vocabulary_size) + text[before + 1])
        found_ends.append((before + 1).astype(np.uint32))
    ends, keys = np.concatenate(found_ends), np.concatenate(found_keys)
    del found_ends, found_keys
    by_key = np.argsort(keys)
    keys = keys[by_key]
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    return ends[by_key], is_first


def _adjusted_counts(lower: Ngrams, table: Ngrams, files: ExitStack, is_unigrams: bool) -> DiskArray:
    """Below the highest order, an n-gram counts the different words before it.

    Only those that begin a sentence have none. They keep their own count, except BEGIN, which is never predicted.
    """
    preceded, adjusted = np.zeros(len(lower), np.uint32), DiskArray(files)
    for some in slices(len(table), _AT_ONCE):
        np.add.at(preceded, table.suffixes[some], np.uint32(1))
    for some in slices(len(lower), _AT_ONCE):
        adjusted.append(np.where(preceded[some], preceded[some], 0 if is_unigrams else lower.counts[some]))
    return adjusted


def discounts_of(table: Ngrams) -> Discounts:
    """Chen and Goodman's equation 26, or fixed amounts where the text is too small or too regular for it."""
    tallies = (np.bincount(np.minimum(table.counts[some], 5), minlength=6) for some in slices(len(table), _AT_ONCE))
    seen = np.sum(list(tallies), axis=0).tolist()
    if all(seen[1:4]):
        ratio = seen[1] / (seen[1] + 2 * seen[2])
        one, two, more = (count - (count + 1) * ratio * seen[count + 1] / seen[count] for count in (1, 2, 3))
        if min(one, two, more) > 1e-9:  # a discount of nothing would leave unseen words no probability
            return Discounts((one, two, more), fallback=False)
    return Discounts(FALLBACK_DISCOUNTS, fallback=True)


def log_weights(tables: list[Ngrams], discounts: list[Discounts], files: ExitStack) -> list[LogWeights]:
    weights = [LogWeights(DiskArray(files, np.float32), DiskArray(files, np.float32)) for _ in tables]
    lower = np.array([1 / (len(tables[0]) - 1)], np.float32)  # uniform; BEGIN is never predicted
    for at, (table, discount) in enumerate(zip(tables, discounts, strict=True)):
        whole = np.empty(len(table), np.float32)
        for rows, probabilities, backoffs in _interpolate(table, discount, lower):
            if at:
                weights[at - 1].backoffs.append(np.log10(backoffs))
            else:
                probabilities[BEGIN] = 1
            whole[rows] = probabilities
            weights[at].probabilities.append(np.log10(np.minimum(probabilities, 1)))  # KenLM refuses an error above 1
        lower = whole
    return weights


def _interpolate(
    table: Ngrams, discounts: Discounts, lower: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each part: its rows, their probabilities, and the weight that each context leaves to its suffix."""
    for rows, context_rows in table.parts:
        counts, contexts = table.counts[rows], table.contexts[rows] - np.uint32(context_rows.start)
        size = context_rows.stop - context_rows.start
        taken = np.array([0, *discounts.amounts], np.float32)[np.minimum(counts, 3).astype(np.uint8)]
        totals = np.bincount(contexts, counts, size).astype(np.float32)
        freed = np.bincount(contexts, taken, size).astype(np.float32)
        backoffs = np.divide(freed, totals, out=np.ones_like(freed), where=totals > 0)
        probabilities = np.subtract(counts, taken, dtype=np.float32)
        probabilities /= totals[contexts]
        probabilities += backoffs[contexts] * lower[table.suffixes[rows]]
        yield rows, probabilities, backoffs
