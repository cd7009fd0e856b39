"""New source sentences, from files or from strings, read by the same kernels as a training corpus."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import columns, formats
from rulesel_core.corpus.audit import AnnotationAudit
from rulesel_core.corpus.columns import Status
from rulesel_core.corpus.naming import existing, without_compression
from rulesel_core.corpus.pairs import TOKEN_LIMIT, as_pairs
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.corpus.spelling import composed, first_decomposed
from rulesel_core.corpus.streams import in_archive, keep_pipes

SENTENCES_AT_ONCE = 2000
"""The rule table is read through once for this many sentences."""

_SURROGATE = re.compile("[\ud800-\udfff]")
_FACTOR_ORDER = ("word", "pos", "lemma")
_ROLES: tuple[formats.Role, ...] = ("factors", "trees")


class Sentence(NamedTuple):
    """A source sentence, tokenised as the training corpus was."""

    text: str
    factors: str | None = None  # `word|POS|lemma` for each token, or what the corpus had if that includes your own
    tree: str | None = None  # in Penn brackets or Moses XML


class Input(NamedTuple):
    pairs: pa.Table  # in PAIR_SCHEMA, without target and links; a sentence that cannot be used has no tokens
    too_long: np.ndarray
    statuses: dict[str, np.ndarray]  # of "factors" and "trees", where they were given
    long_words: Mapping[int, list[str]] = {}  # by row, the tokens of the sentences that are only too long
    decomposed: int | None = None  # the first sentence with an accent that is stored apart from its letter
    raw_tokens: Sequence[str] = ()  # if the text was raw, each sentence's tokens in their own letter case

    def lacking(self, annotations: Iterable[str]) -> Counter[str]:
        """How many sentences have words but not these annotations."""
        worded = pc.list_value_length(self.pairs["source"]).fill_null(0).to_numpy() > 0
        absent = np.full(len(worded), Status.ABSENT)
        counts = {name: int((worded & (self.statuses.get(name, absent) != Status.READ)).sum()) for name in annotations}
        return +Counter(counts)


def from_blocks(blocks: dict[str, bytes], first: int, factor_order: tuple[str, ...] = _FACTOR_ORDER) -> Input:
    """From the same lines of "text" and, if given, of "factors" and "trees"."""
    tokens = columns.read_tokens(blocks["text"])
    too_long = (tokens.lengths > TOKEN_LIMIT) | (tokens.marks != 0)
    found, statuses = {"source": tokens.column}, {}
    if "factors" in blocks:
        factors, statuses["factors"] = columns.read_factors(blocks["factors"], blocks["text"], factor_order)
        found.update(factors)
    if "trees" in blocks:
        found["source_tree"], statuses["trees"] = columns.read_trees(blocks["trees"], blocks["text"])
    count = len(too_long)
    if too_long.any():
        found = {name: column.take(pa.array(np.arange(count), mask=too_long)) for name, column in found.items()}
    found["sentence"] = pa.array(np.arange(first, first + count, dtype=np.int32))
    long_words = {row: tokens.column[row].as_py() for row in np.flatnonzero(tokens.lengths > TOKEN_LIMIT).tolist()}
    decomposed = None if (row := first_decomposed(blocks["text"])) is None else first + row
    return Input(as_pairs(pa.table(found)), too_long, statuses, long_words, decomposed)


def as_sentences(given: str | Sentence | Iterable[str | Sentence]) -> Iterator[Sentence]:
    """One sentence or many, each checked to be one line of text."""
    for one in given if isinstance(given, Iterable) and not isinstance(given, str | Sentence) else [given]:
        text, factors, tree = one if isinstance(one, Sentence) else (one, None, None)
        if not (isinstance(text, str) and isinstance(factors, str | None) and isinstance(tree, str | None)):
            raise UsageError("A sentence is neither a string nor a `Sentence`. Join its tokens with spaces.")
        text, factors = text.rstrip("\r\n"), factors and factors.rstrip("\r\n")
        if "\n" in text + (factors or ""):
            raise UsageError("A sentence holds a line break. Give each sentence as a string of its own.")
        if _SURROGATE.search(text + (factors or "") + (tree or "")):
            raise UsageError(
                f"The sentence {text!r:.80} holds bytes that are no text. Decode it with its own encoding."
            )
        yield Sentence(text, factors, tree and tree.replace("\r", " ").replace("\n", " "))


def within_limit(some: Input) -> Input:
    if some.too_long.any():
        number = some.pairs["sentence"][int(some.too_long.argmax())].as_py()
        raise UsageError(f"Sentence {number} has more than {TOKEN_LIMIT} tokens. Split it.")
    return some


def from_strings(
    sentences: str | Sentence | Iterable[str | Sentence], any_length: bool = False, factors: str = ""
) -> Iterator[Input]:
    """A sentence with factors or a tree that are not its own is an error, as by default is one past the limit."""
    order = tuple(factors.split("|")) if factors else _FACTOR_ORDER
    stream, first = as_sentences(sentences), 0
    while some := list(itertools.islice(stream, SENTENCES_AT_ONCE)):
        lines = zip(("text", *_ROLES), zip(*some, strict=True), strict=True)
        parsed = from_blocks(
            {name: "".join(f"{t or ''}\n" for t in texts).encode() for name, texts in lines}, first, order
        )
        parsed = parsed if any_length else within_limit(parsed)
        for name, statuses in parsed.statuses.items():
            if (unusable := statuses > Status.ABSENT).any():
                raise UsageError(
                    f"Sentence {first + unusable.argmax()} has {name} that cannot be read or hold other words. "
                    f"Give {factors or 'word|POS|lemma'} for each token, and a Penn tree over the same tokens."
                )
        yield parsed
        first += len(some)


def _beside(source: str, role: str) -> str | None:
    """`dev.fr.trees` for `dev.fr`, plain or compressed, as a corpus prefix finds it."""
    return existing(f"{without_compression(source)}.{role}")


def find_files(
    source: str, named: dict[str, str | None], annotations: Iterable[str], encoding: str | None = None
) -> dict[str, formats.Column]:
    """The text, and each of `annotations` from the file named for it, from within the text or from beside it."""
    urls = [source, *filter(None, named.values())]
    for url in urls:
        if url != "-" and not storage.exists(url) and not in_archive(url):
            raise UsageError(f"There is no file {url}. Check the path.")
    keep_pipes(urls)
    files = {"text": formats.detect(source, "text", encoding)}
    for role in (role for role in _ROLES if role in annotations):
        inner = None if named.get(role) else formats.annotation_within(files["text"], role)
        if inner is not None:
            files[role] = inner
        elif own := named.get(role) or _beside(source, role):
            files[role] = formats.detect(own, role, encoding)
    return {role: formats.over_text(column, files["text"]) for role, column in files.items()}


def from_files(
    files: dict[str, formats.Column], lenient: bool = False, compose_accents: bool = False
) -> Iterator[Input]:
    audits = {role: AnnotationAudit(files[role], files["text"]) for role in _ROLES if role in files}
    order = files["factors"].factors if "factors" in files else _FACTOR_ORDER
    with ParallelLines(files) as lines:
        while True:
            first = lines.count
            blocks, count = lines.take(SENTENCES_AT_ONCE)
            if not count:
                return
            if compose_accents:
                blocks = {name: composed(block) for name, block in blocks.items()}
            parsed = from_blocks(blocks, first, order)
            for role, audit in audits.items() if not lenient else ():
                audit.add(first, parsed.statuses[role], ~parsed.too_long)
                audit.check()
            yield parsed
