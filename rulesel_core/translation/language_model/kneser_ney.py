"""Interpolated modified Kneser-Ney smoothing (Chen and Goodman 1998), with the conventions of KenLM's lmplz.

An n-gram is a row of its order's table. It names its context (all but the last word) and its suffix (all but the
first) by their rows in the table below, so every step is a sort, a count or a gather over whole arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rulesel_core.translation.language_model.words import BEGIN, END

FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


@dataclass
class Ngrams:
    contexts: np.ndarray
    last_words: np.ndarray
    suffixes: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.last_words)


@dataclass(frozen=True)
class Discounts:
    amounts: tuple[float, float, float]  # taken from adjusted counts of 1, 2, and 3 or more
    fallback: bool


def count_ngrams(text: np.ndarray, vocabulary_size: int, order: int) -> list[Ngrams]:
    """The tables of each order that occurs, with adjusted counts. `text` has BEGIN and END around each sentence."""
    nothing = np.zeros(vocabulary_size, np.uint32)
    tables = [Ngrams(nothing, np.arange(vocabulary_size, dtype=np.uint32), nothing, nothing)]
    ends = np.flatnonzero(text != BEGIN).astype(np.uint32)
    rows = text.copy()  # at each place, the row of the n-gram that ends there
    while len(tables) < order and len(ends):
        table = _extend(text, ends, rows, vocabulary_size)
        # Below the highest order, an n-gram counts the different words before it. Only those that begin a
        # sentence have none, and they keep their own count.
        preceded = np.bincount(table.suffixes, minlength=len(tables[-1])).astype(np.uint32)
        tables[-1].counts = np.where(preceded, preceded, tables[-1].counts)
        tables.append(table)
        ends = ends[text[ends] != END] + np.uint32(1)
    return tables


def _extend(text: np.ndarray, ends: np.ndarray, rows: np.ndarray, vocabulary_size: int) -> Ngrams:
    """The n-grams that end at `ends`. `rows` goes from the rows of the order below to the rows of these."""
    keys = rows[ends - np.uint32(1)].astype(np.uint64)
    keys *= np.uint64(vocabulary_size)
    keys += text[ends]
    by_key = np.argsort(keys)
    ends = ends[by_key]
    keys = keys[by_key]
    del by_key
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    del keys
    firsts = np.flatnonzero(is_first).astype(np.uint32)
    places = ends[firsts]
    counts = np.diff(firsts, append=np.uint32(len(ends)))
    table = Ngrams(rows[places - np.uint32(1)], text[places], rows[places], counts)
    rows[ends] = np.cumsum(is_first, dtype=np.uint32) - np.uint32(1)
    return table


def discounts_of(table: Ngrams) -> Discounts:
    """Chen and Goodman's equation 26, or fixed amounts where the text is too small or too regular for it."""
    seen = [int(np.count_nonzero(table.counts == count)) for count in range(5)]
    if all(seen[1:4]):
        ratio = seen[1] / (seen[1] + 2 * seen[2])
        one, two, more = (count - (count + 1) * ratio * seen[count + 1] / seen[count] for count in (1, 2, 3))
        if min(one, two, more) > 1e-9:  # a discount of nothing would leave unseen words no probability
            return Discounts((one, two, more), fallback=False)
    return Discounts(FALLBACK_DISCOUNTS, fallback=True)


def log_weights(tables: list[Ngrams], discounts: list[Discounts]) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """For each order, its n-grams' log10 probabilities and, below the highest order, their log10 backoff weights."""
    uniform = np.array([1 / (len(tables[0]) - 1)], np.float32)  # BEGIN is never predicted
    lower, _ = _interpolate(tables[0], discounts[0], uniform)
    lower[BEGIN] = 1
    for table, discount in zip(tables[1:], discounts[1:], strict=True):
        probabilities, backoffs = _interpolate(table, discount, lower)
        yield _log_probabilities(lower), np.log10(backoffs, out=backoffs)
        lower = probabilities
    yield _log_probabilities(lower), None


def _interpolate(table: Ngrams, discounts: Discounts, lower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table's probabilities, and the weight that each row of the order below leaves to its suffix."""
    taken = np.array([0, *discounts.amounts], np.float32)[np.minimum(table.counts, 3).astype(np.uint8)]
    totals = np.bincount(table.contexts, table.counts, len(lower)).astype(np.float32)
    freed = np.bincount(table.contexts, taken, len(lower)).astype(np.float32)
    backoffs = np.divide(freed, totals, out=np.ones_like(freed), where=totals > 0)
    probabilities = np.subtract(table.counts, taken, dtype=np.float32)
    probabilities /= totals[table.contexts]
    probabilities += backoffs[table.contexts] * lower[table.suffixes]
    return probabilities, backoffs


def _log_probabilities(probabilities: np.ndarray) -> np.ndarray:
    np.minimum(probabilities, 1, out=probabilities)  # KenLM refuses a rounding error above 1
    return np.log10(probabilities, out=probabilities)
