"""New source sentences that may be raw text, prepared as the training corpus was."""

import functools
import itertools
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say, warn
from rulesel_core.corpus import formats
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.corpus.spelling import composed
from rulesel_core.prepare.annotation import Annotator
from rulesel_core.prepare.conventions import TextConventions, head_of
from rulesel_core.prepare.signs import SAMPLE_LINES, signs_of_more_than_text
from rulesel_core.scoring import sentences
from rulesel_core.scoring.sentences import SENTENCES_AT_ONCE, Input, Sentence, from_blocks

_annotator = functools.lru_cache(maxsize=1)(Annotator)  # loading one takes seconds


def annotated_but_raw() -> UsageError:
    return UsageError("Factors and trees belong to tokens. Give them with prepared text, and leave out --raw.")


def from_tokens(
    lines: Iterable[str | bytes], conventions: TextConventions, annotations: Sequence[str], first: int = 0
) -> Iterator[Input]:
    """From tokens in their own letter case, with `annotations` from the corpus's spaCy pipeline if it had one.

    Bytes are the mark of a line that cannot be used.
    """
    annotator = _annotator(conventions.spacy) if annotations and conventions.spacy else None
    lines = iter(lines)
    while some := list(itertools.islice(lines, SENTENCES_AT_ONCE)):
        columns = {"text": [line if isinstance(line, bytes) else conventions.spelled(line).encode() for line in some]}
        if annotator:
            texts = {
                row: conventions.truecased(" ".join(filter(None, line.replace("\t", " ").split(" "))))
                for row, line in enumerate(some)
                if isinstance(line, str)
            }
            usable = {row: text for row, text in texts.items() if text and text.count(" ") < TOKEN_LIMIT}
            made = dict(zip(usable, annotator.annotate(list(usable.values()), conventions.lowercase), strict=True))
            for at, name in enumerate(("factors", "trees")):
                columns[name] = [made.get(row, ("", ""))[at].encode() for row in range(len(some))]
        parsed = from_blocks({name: b"\n".join([*column, b""]) for name, column in columns.items()}, first)
        yield parsed._replace(raw_tokens=[line if isinstance(line, str) else "" for line in some])
        first += len(some)


def _warning_of_accents(inputs: Iterator[Input]) -> Iterator[Input]:
    warned = False
    for some in inputs:
        if some.decomposed is not None and not warned:
            warned = True
            warn(
                f"line {some.decomposed + 1} of the input: an accent is stored apart from its letter, so the word "
                "differs from its usual spelling and may match no rule. Unless the corpus is written so too, give the "
                "text in Unicode's form NFC; `score` and `translate` make it so with --compose-accents."
            )
        yield some


@dataclass(frozen=True)
class SentenceReader:
    """Its methods give the sentences, and whether they were taken as raw."""

    conventions: TextConventions
    language: str
    annotations: Sequence[str]
    raw: bool | None = None  # None: if they look raw and come without factors and trees
    compose_accents: bool = False

    @property
    def _own_factors(self) -> str:
        return self.conventions.factors if "factors" in self.annotations else ""

    def _prepared(self, lines: Iterable[bytes], head: Sequence[str], first: int = 0) -> Iterator[Input]:
        tokenised = self.conventions.tokeniser_for(() if self.raw else head, self.language)
        lines = map(composed, lines) if self.compose_accents else lines
        tokens = (line if line in (TOO_LONG, MALFORMED) else tokenised(line.decode()) for line in lines)
        return from_tokens(tokens, self.conventions, self.annotations, first)

    def _is_raw(self, head: Sequence[str], plain: bool) -> bool:
        raw = plain and self.conventions.looks_raw(head) if self.raw is None else self.raw
        if raw:
            self.conventions.announce("The input", asked=bool(self.raw))
        return raw

    def from_files(self, files: dict[str, formats.Column], lenient: bool = False) -> tuple[Iterator[Input], bool]:
        if "factors" in files:
            files = files | {"factors": self.conventions.with_factor_order(files["factors"])}
        text = files["text"]
        head = head_of(text)
        for sign in signs_of_more_than_text(head, "the input"):
            warn(sign)
        if self._is_raw(
            head, plain=len(files) == 1 and not (text.factors or text.layout or text.format == "Moses XML")
        ):
            return _warning_of_accents(self._prepared(each_line(replace(text, factors=()).blocks()), head)), True
        if text.format == "text" and text.factors:
            say(f"Reading the tokens as {self._own_factors or '|'.join(text.factors)}.")
        return _warning_of_accents(sentences.from_files(files, lenient, self.compose_accents)), False

    def from_arriving(self, text: formats.Column, blocks: Iterable[bytes]) -> Iterator[Input]:
        """`blocks` are whole lines of `text`. Each is given out before the next is asked for."""
        if text.factors and not self.raw:
            text = self.conventions.with_factor_order(text) if self._own_factors else text
            say(f"Reading the tokens as {'|'.join(text.factors)}.")
        return _warning_of_accents(self._arriving(text, blocks))

    def _arriving(self, text: formats.Column, blocks: Iterable[bytes]) -> Iterator[Input]:
        """Whether the text is raw is judged by its lines so far, until there are as many as judge a file."""
        head, first, raw, announced = list[str](), 0, False, False
        for block in blocks:
            lines = list(each_line(replace(text, factors=()).told_by(iter([block]))))
            if len(head) < SAMPLE_LINES:
                head += (line.decode(errors="replace") for line in lines[: SAMPLE_LINES - len(head)])
                is_plain = text.format == "text" and not text.factors
                raw = is_plain and self.conventions.looks_raw(head) if self.raw is None else self.raw
            if raw and not announced:
                announced = True
                self.conventions.announce("The input", asked=bool(self.raw))
            yield from self._prepared(lines, head, first) if raw else self._as_tokens(text, block, first)
            first += len(lines)

    def _as_tokens(self, text: formats.Column, block: bytes, first: int) -> Iterator[Input]:
        columns = {"text": text}
        for role in ("factors", "trees"):
            if role in self.annotations and (inner := formats.annotation_within(text, role)):
                columns[role] = inner
        lines = each_line([composed(block) if self.compose_accents else block])
        while some := list(itertools.islice(lines, SENTENCES_AT_ONCE)):
            joined = b"\n".join([*some, b""])
            blocks = {role: b"".join(column.told_by(iter([joined]))) for role, column in columns.items()}
            yield from_blocks(blocks, first, text.factors)
            first += len(some)

    def from_strings(
        self, given: str | Sentence | Iterable[str | Sentence], any_length: bool = False
    ) -> tuple[Iterator[Input], bool]:
        rest = sentences.as_sentences(given)
        if self.compose_accents:
            rest = (Sentence._make(text and unicodedata.normalize("NFC", text) for text in one) for one in rest)
        first = list(itertools.islice(rest, SAMPLE_LINES))
        every, head = itertools.chain(first, rest), [sentence.text for sentence in first]
        if not self._is_raw(head, plain=not any(sentence.factors or sentence.tree for sentence in first)):
            return _warning_of_accents(sentences.from_strings(every, any_length, self._own_factors)), False

        def line_of(sentence: Sentence) -> bytes:
            if sentence.factors or sentence.tree:
                raise annotated_but_raw()
            return sentence.text.encode()

        inputs = _warning_of_accents(self._prepared(map(line_of, every), head))
        return inputs if any_length else map(sentences.within_limit, inputs), True
