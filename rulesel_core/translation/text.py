"""Raw text into the tokens of the training corpus, and translations back into text."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from rulesel_core.base import storage
from rulesel_core.corpus import formats
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line
from rulesel_core.corpus.naming import expand_prefixes, text_file
from rulesel_core.corpus.spelling import unescape
from rulesel_core.prepare.annotation import Annotator
from rulesel_core.prepare.folder import RECORD
from rulesel_core.prepare.tokenising import detokeniser, tokenise
from rulesel_core.scoring.sentences import SENTENCES_AT_ONCE, Input, from_blocks

_SAMPLE_LINES = 5000
_MOSES_ESCAPES = {"&": "&amp;", "|": "&#124;", "<": "&lt;", ">": "&gt;", "'": "&apos;", '"': "&quot;"}
_ESCAPES = str.maketrans(_MOSES_ESCAPES | {"[": "&#91;", "]": "&#93;"})
_ANNOTATED_WORDS = 1000  # spaCy gets no longer sentence
_CLINGING = re.compile(r"[^\W\d_]{2}(?:, |[.!?]\s*$)")


def _mostly(lines: list[str], holds: Callable[[str], object]) -> bool:
    filled = [line for line in lines if line.strip()]
    return 2 * sum(bool(holds(line)) for line in filled) > len(filled)


@dataclass(frozen=True)
class TextConventions:
    """How the source side of the training corpus was written."""

    lowercase: bool = False
    escaped: bool = False  # as Moses' tokeniser leaves it: `l&apos;`
    own_tokeniser: bool = False  # it came to `prepare` as tokens, by rules that we do not know
    spacy: str | None = None
    untokenised: bool = False  # punctuation clings to its words, so raw text is what the rules expect

    @classmethod
    def of_corpus(cls, prefix: str, languages: tuple[str, str]) -> "TextConventions":
        """From the first lines of the corpus, and from the record that `prepare` left beside it."""
        prefix = expand_prefixes([prefix], languages)[0]
        url = text_file(prefix, languages[0])
        lines = itertools.islice(each_line(formats.detect(url, "text").blocks()), _SAMPLE_LINES) if url else ()
        sample = b"\n".join(lines).decode(errors="replace")
        escaped = any(escape in sample for escape in _MOSES_ESCAPES.values()) and not {"'", '"'} & set(sample)
        untokenised = _mostly(sample.split("\n"), _CLINGING.search)
        try:
            record = storage.join(storage.absolute(prefix).rpartition("/")[0], RECORD)
            settings = json.loads(storage.read_bytes(record))["settings"]
            lowercase = bool(settings["lowercase"]) or sample.islower()
            return cls(lowercase, escaped, bool(settings["tokenised"]), settings["spacy"], untokenised)
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return cls(sample.islower(), escaped, untokenised=untokenised)

    def looks_raw(self, lines: Iterable[bytes]) -> bool:
        """Whether most lines show what the training corpus lacks: clinging punctuation, or capitals."""

        def is_raw(line: str) -> bool:
            return bool(_CLINGING.search(line)) or (self.lowercase and line != line.lower())

        return not self.untokenised and _mostly([line.decode(errors="replace") for line in lines], is_raw)

    def _spelled(self, sentence: str) -> str:
        sentence = sentence.lower() if self.lowercase else sentence
        return sentence.translate(_ESCAPES) if self.escaped else sentence

    def read_raw(self, lines: Iterable[bytes], language: str, annotations: Sequence[str]) -> Iterator[Input]:
        """Tokenised as `prepare` does it, and with `annotations` from the same spaCy pipeline if it used one."""
        annotator = Annotator(self.spacy) if annotations and self.spacy else None
        lines, first = iter(lines), 0
        while some := list(itertools.islice(lines, SENTENCES_AT_ONCE)):
            unusable = {row for row, line in enumerate(some) if line in (TOO_LONG, MALFORMED)}
            tokens = [[] if row in unusable else tokenise(line.decode(), language) for row, line in enumerate(some)]
            texts = [self._spelled(" ".join(words)).encode() for words in tokens]
            columns = {"text": [some[row] if row in unusable else text for row, text in enumerate(texts)]}
            if annotator:
                rows = [row for row, words in enumerate(tokens) if 0 < len(words) <= _ANNOTATED_WORDS]
                made = annotator.annotate([" ".join(tokens[row]) for row in rows], self.lowercase)
                by_row = dict(zip(rows, made, strict=True))
                for at, name in enumerate(("factors", "trees")):
                    columns[name] = [by_row.get(row, ("", ""))[at].encode() for row in range(len(some))]
            yield from_blocks({name: b"\n".join([*column, b""]) for name, column in columns.items()}, first)
            first += len(some)

    def detokenise(self, translation: str, language: str) -> str:
        return detokeniser(language)((unescape(translation) if self.escaped else translation).split())
