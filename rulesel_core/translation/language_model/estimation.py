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
from rulesel_core.base.machine import format_size, release_freed_memory, usable_memory
from rulesel_core.base.progress import Progress, say, warn
from rulesel_core.generation.budget import INTERPRETER_BYTES, default_memory
from rulesel_core.translation.language_model.arpa_kernel import ArpaFormatter
from rulesel_core.translation.language_model.binary import converted_to_binary
from rulesel_core.translation.language_model.disk_arrays import slices
from rulesel_core.translation.language_model.kneser_ney import (
    BYTES_PER_WORD,
    BYTES_PER_WORD_OF_A_PART,
    FALLBACK_DISCOUNTS,
    Discounts,
    LogWeights,
    Ngrams,
    count_ngrams,
    discounts_of,
    log_weights,
)
from rulesel_core.translation.language_model.queries import HIGHEST_ORDER
from rulesel_core.translation.language_model.words import BEGIN, END, MARKERS, spelled

DEFAULT_ORDER = 5
_MOST_WORDS = 2**32 - 2
_LINES_AT_ONCE = 1 << 16
_MOST_PARTS = 32  # each reads through the whole text, and the most frequent word fills one anyway
_PART_WORDS = range(1 << 16, 1 << 22)  # larger parts sort no faster
_LEAST_BYTES_PER_WORD = BYTES_PER_WORD + BYTES_PER_WORD_OF_A_PART // 16


@dataclass(frozen=True)
class EstimationSummary:
    sentences: int
    words: int
    ngrams: tuple[int, ...]  # by order, from 1
    discounts: tuple[Discounts, ...]


def estimate(
    sentences: Iterable[Sequence[str]],
    out: str | os.PathLike[str],
    order: int = DEFAULT_ORDER,
    memory: int | None = None,
) -> EstimationSummary:
    """Write a modified Kneser-Ney model: ARPA if `out` ends in .arpa or .arpa.gz, or else KenLM's binary format.

    The model is the same whatever the `memory`, in bytes.
    """
    out = os.fspath(out)
    if not 2 <= order <= HIGHEST_ORDER:
        raise UsageError(f"A language model's order must be from 2 to {HIGHEST_ORDER}, not {order}.")
    memory = default_memory(1) if memory is None else min(memory, usable_memory())
    with _arpa_stream(out) as stream, contextlib.ExitStack() as files:
        text, vocabulary, sentence_count = _number_words(sentences)
        word_count = len(text) - 2 * sentence_count
        if not word_count:
            raise UsageError("There are no words to estimate a language model from. Check the corpus's target side.")
        with Progress("Counting n-grams", minor=True):
            tables = count_ngrams(text, len(vocabulary), order, _part_words(len(text), memory), files)
            _check_room(len(text), 0 if out.endswith((".arpa", ".arpa.gz")) else _binary_bytes(tables), memory)
            discounts = _discounts(tables, order)
            weights = log_weights(tables, discounts, files)
        release_freed_memory()  # for KenLM, whose tables fill from here on
        _write_arpa(text, tables, weights, ArpaFormatter(vocabulary), stream)
    return EstimationSummary(sentence_count, word_count, tuple(map(len, tables)), tuple(discounts))


def _part_words(words: int, memory: int) -> int:
    fitting = (memory - INTERPRETER_BYTES - words * BYTES_PER_WORD) // BYTES_PER_WORD_OF_A_PART
    return max(min(fitting, _PART_WORDS.stop), _PART_WORDS.start, words // _MOST_PARTS)


def _binary_bytes(tables: list[Ngrams]) -> int:
    """KenLM's hash tables are two thirds full. An entry has 16 bytes, or 12 at the highest order."""
    return 24 * sum(map(len, tables)) - 6 * len(tables[-1])


def _check_room(words: int, binary_bytes: int, memory: int) -> None:
    """No division into parts helps with the text, nor with the finished model, which decoding also holds whole."""
    needed = max(words * _LEAST_BYTES_PER_WORD, words * 4 + binary_bytes)
    remedy = "Lower --lm-order, give less text, or give a pruned model with --lm."
    if needed > usable_memory():
        raise UsageError(
            f"This language model needs {format_size(needed)} of memory, and there are only "
            f"{format_size(usable_memory())}. {remedy}"
        )
    if needed + INTERPRETER_BYTES > memory:
        warn(
            f"This language model needs {format_size(needed)}, and Python and its libraries up to "
            f"{format_size(INTERPRETER_BYTES)}, so --memory may be exceeded. {remedy}"
        )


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


def _discounts(tables: list[Ngrams], order: int) -> list[Discounts]:
    discounts = [discounts_of(table) for table in tables]
    if len(tables) < order:
        say(f"The sentences are so short that the language model has order {len(tables)}, not {order}.")
    if fallen_back := [f"{length}-grams" for length, found in enumerate(discounts, 1) if found.fallback]:
        say(
            f"The text is too small or too regular to estimate Kneser-Ney discounts for {', '.join(fallen_back)}. "
            f"The language model uses {', '.join(f'{amount:g}' for amount in FALLBACK_DISCOUNTS)} for them."
        )
    return discounts


def _number_words(sentences: Iterable[Sequence[str]]) -> tuple[np.ndarray, list[bytes], int]:
    """The text as word numbers with markers around each sentence, the vocabulary, and the number of sentences."""
    numbers: dict[str, int] = defaultdict(itertools.count(len(MARKERS)).__next__)
    text, count = array("I"), 0
    most = min(usable_memory() // _LEAST_BYTES_PER_WORD, _MOST_WORDS)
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


def _write_arpa(
    text: np.ndarray, tables: list[Ngrams], weights: list[LogWeights], formatter: ArpaFormatter, stream: IO[bytes]
) -> None:
    stream.write(b"\\data\\\n" + b"".join(b"ngram %d=%d\n" % pair for pair in enumerate(map(len, tables), 1)))
    with Progress("Writing the language model", sum(map(len, tables)), "n-grams") as progress:
        for order, (table, logs) in enumerate(zip(tables, weights, strict=True), 1):
            stream.write(b"\n\\%d-grams:\n" % order)
            for part in slices(len(table), _LINES_AT_ONCE):
                if order == 1:
                    words = np.arange(part.start, part.stop, dtype=np.uint32)[:, None]
                else:
                    words = text[table.ends[part][:, None] + np.arange(1 - order, 1)]
                backoffs = logs.backoffs[part] if order < len(tables) else None
                stream.write(formatter.lines(words, logs.probabilities[part], backoffs))
                progress.advance(len(words))
    stream.write(b"\n\\end\\\n")
