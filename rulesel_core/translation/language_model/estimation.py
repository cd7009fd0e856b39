"""From sentences to a language model's file."""

import contextlib
import gzip
import itertools
import os
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, cast

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size, usable_memory
from rulesel_core.base.progress import Progress, say
from rulesel_core.translation.language_model.arpa_kernel import ArpaFormatter
from rulesel_core.translation.language_model.binary import converted_to_binary
from rulesel_core.translation.language_model.kneser_ney import (
    FALLBACK_DISCOUNTS,
    Discounts,
    Ngrams,
    count_ngrams,
    discounts_of,
    log_weights,
)
from rulesel_core.translation.language_model.queries import HIGHEST_ORDER
from rulesel_core.translation.language_model.words import BEGIN, END, MARKERS, spelled

DEFAULT_ORDER = 5
BYTES_PER_WORD = 80
_MOST_WORDS = 2**32 - 2
_LINES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class EstimationSummary:
    sentences: int
    words: int
    ngrams: tuple[int, ...]  # by order, from 1
    discounts: tuple[Discounts, ...]


def estimate(
    sentences: Iterable[Sequence[str]], out: str | os.PathLike[str], order: int = DEFAULT_ORDER
) -> EstimationSummary:
    """Write a modified Kneser-Ney model: ARPA if `out` ends in .arpa or .arpa.gz, or else KenLM's binary format."""
    out = os.fspath(out)
    if not 2 <= order <= HIGHEST_ORDER:
        raise UsageError(f"A language model's order must be from 2 to {HIGHEST_ORDER}, not {order}.")
    with _arpa_stream(out) as stream:
        return _write_model(sentences, order, stream)


@contextlib.contextmanager
def _arpa_stream(out: str) -> Iterator[IO[bytes]]:
    if out.endswith(".arpa"):
        with storage.create(out) as stream:
            yield stream
    elif out.endswith(".arpa.gz"):
        with storage.create(out) as stream, gzip.GzipFile("", "wb", 1, stream, mtime=0) as compressed:
            yield cast(IO[bytes], compressed)
    else:
        with converted_to_binary(out) as stream:
            yield stream


def _write_model(sentences: Iterable[Sequence[str]], order: int, stream: IO[bytes]) -> EstimationSummary:
    text, vocabulary, sentence_count = _number_words(sentences)
    word_count = len(text) - 2 * sentence_count
    if not word_count:
        raise UsageError("There are no words to estimate a language model from. Check the corpus's target side.")
    with Progress("Counting n-grams", minor=True):
        tables = count_ngrams(text, len(vocabulary), order)
    del text
    discounts = [discounts_of(table) for table in tables]
    if len(tables) < order:
        say(f"The sentences are so short that the language model has order {len(tables)}, not {order}.")
    if fallen_back := [f"{length}-grams" for length, found in enumerate(discounts, 1) if found.fallback]:
        say(
            f"The text is too small or too regular to estimate Kneser-Ney discounts for {', '.join(fallen_back)}. "
            f"The language model uses {', '.join(f'{amount:g}' for amount in FALLBACK_DISCOUNTS)} for them."
        )
    _write_arpa(tables, discounts, ArpaFormatter(vocabulary), stream)
    return EstimationSummary(sentence_count, word_count, tuple(map(len, tables)), tuple(discounts))


def _number_words(sentences: Iterable[Sequence[str]]) -> tuple[np.ndarray, list[bytes], int]:
    """The text as word numbers with markers around each sentence, the vocabulary, and the number of sentences."""
    numbers: dict[str, int] = defaultdict(itertools.count(len(MARKERS)).__next__)
    text, count = array("I"), 0
    most = min(usable_memory() // BYTES_PER_WORD, _MOST_WORDS)
    with Progress("Reading the language model's text", unit="sentences") as progress:
        for sentence in sentences:
            if isinstance(sentence, str):
                raise TypeError("A sentence must be a sequence of words, not a string.")
            text.append(BEGIN)
            text.extend(map(numbers.__getitem__, sentence))
            text.append(END)
            count += 1
            if count % 4096 == 0:
                progress.advance(4096)
            if len(text) > most:
                raise UsageError(
                    f"With {format_size(usable_memory())} of memory, a language model can be estimated from about "
                    f"{most:,} words, and this text has more. Build one with KenLM's lmplz, and give that instead."
                )
        progress.advance(count % 4096)
    return np.frombuffer(text, np.uint32), [*MARKERS, *map(spelled, numbers)], count


def _write_arpa(tables: list[Ngrams], discounts: list[Discounts], formatter: ArpaFormatter, stream: IO[bytes]) -> None:
    stream.write(b"\\data\\\n" + b"".join(b"ngram %d=%d\n" % pair for pair in enumerate(map(len, tables), 1)))
    with Progress("Writing the language model", sum(map(len, tables)), "n-grams") as progress:
        for order, (scores, backoffs) in enumerate(log_weights(tables, discounts), 1):
            stream.write(b"\n\\%d-grams:\n" % order)
            for start in range(0, len(scores), _LINES_AT_ONCE):
                part = slice(start, start + _LINES_AT_ONCE)
                words = _words_of(tables[:order], part)
                stream.write(formatter.lines(words, scores[part], None if backoffs is None else backoffs[part]))
                progress.advance(len(words))
    stream.write(b"\n\\end\\\n")


def _words_of(tables: list[Ngrams], part: slice) -> np.ndarray:
    """The words of some rows of the last table."""
    rows: slice | np.ndarray = part
    columns = []
    for table in reversed(tables):
        columns.append(table.last_words[rows])
        rows = table.contexts[rows]
    return np.stack(columns[::-1], axis=1)
