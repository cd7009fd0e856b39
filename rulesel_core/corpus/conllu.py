"""CoNLL-U as lines of text, of factors or of trees. The tokens are the syntactic words."""

import re
from collections.abc import Iterable, Iterator

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.dependencies import Word, factor_line, project_tree
from rulesel_core.corpus.pairs import TOKEN_LIMIT

_ID = re.compile(r"[0-9]{1,9}([-.][0-9]+)?")


def is_conllu(head: list[bytes]) -> bool:
    rows = [line.split(b"\t") for line in head if line.strip() and not line.startswith(b"#")][:5]
    return bool(rows) and all(len(row) >= 8 and _ID.fullmatch(row[0].strip().decode("latin-1")) for row in rows)


def _word(fields: list[str]) -> Word:
    form = fields[1].strip(" ").replace(" ", "\u00a0") or "_"
    pos = fields[3] if fields[3] != "_" else fields[4]
    head = int(fields[6]) - 1 if re.fullmatch("[0-9]{1,9}", fields[6]) else None
    return Word(form, pos, form if fields[2] == "_" else fields[2], head, fields[7])


def read_sentences(lines: Iterable[bytes], url: str) -> Iterator[list[Word]]:
    """A block of comments that names a sentence and has no word is an empty sentence."""
    words: list[Word] = []
    begun = False
    for number, raw in enumerate(lines, 1):
        line = raw.decode(errors="replace")
        fields = line.split("\t")
        if not line.strip():
            if begun:
                yield words
            words, begun = [], False
        elif line.startswith("#"):
            begun |= bool(re.match(r"#\s*(sent_id|text)\b", line))
        elif len(fields) < 8 or not (identifier := _ID.fullmatch(fields[0].strip())):
            raise UsageError(f"{url}, line {number}: not a CoNLL-U row of ten tab-separated fields. Mend the line.")
        elif identifier[1] is None and len(words) <= TOKEN_LIMIT:
            if int(fields[0]) != len(words) + 1:
                raise UsageError(
                    f"{url}, line {number}: word {fields[0]} follows word {len(words)}. "
                    "Number each sentence's words from 1, and put a blank line between sentences."
                )
            words.append(_word(fields))
            begun = True
    if begun:
        yield words


def conllu_lines(lines: Iterable[bytes], url: str, role: str) -> Iterator[bytes]:
    for words in read_sentences(lines, url):
        if role == "text":
            yield " ".join(word.form for word in words).encode()
        elif role == "factors":
            yield factor_line(words).encode() if any(word.pos != "_" for word in words) else b""
        else:
            yield project_tree(words).encode()
