"""What other tools write, recognised by its first lines and turned into one line a sentence."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import conllu, link_formats
from rulesel_core.corpus.lines import (
    LINE_LIMIT,
    MALFORMED,
    TOO_LONG,
    each_line,
    marked_encoding,
    read_blocks,
    whole_lines,
)
from rulesel_core.corpus.streams import read_chunks
from rulesel_core.corpus.token_kernel import after_lines, strip_factors
from rulesel_core.corpus.tree_kernel import join_indented

Role = Literal["text", "links", "factors", "trees"]
HEAD_LINES = 300
BARS = "source ||| target"
_PLAIN = {"text": "text", "links": "Pharaoh", "factors": "Moses factors", "trees": "Penn brackets"}
_TREE_TAG = re.compile(rb"<tree [^<>\n]*>|</tree>")
_BARS_ALONE = re.compile(rb"(?<![^ \t])\|\|\|(?![^ \t])")
_BARS_ANYWHERE = re.compile(rb"\|\|\|(?!\|)")


@dataclass(frozen=True)
class Column:
    """One thing that a file tells of each sentence, and how to read it."""

    url: str
    role: Role
    format: str
    encoding: str | None = None
    field: tuple[int, int] = (0, 1)  # which one, of how many between `|||`
    factors: tuple[str, ...] = ()  # the parts of a factored token
    one_based: bool = False
    target_first: bool = False

    @property
    def is_numbered(self) -> bool:
        """Whether the file names its sentences, and so may leave out those with nothing to tell."""
        return self.format in ("GIZA++ A3", "NAACL")

    @property
    def unit(self) -> str:
        return "sentence" if self.is_numbered or self.format in ("CoNLL-U", "indented Penn brackets") else "line"

    def place(self, index: int) -> str:
        return f"{self.url}, {self.unit} {index + 1}"

    def blocks(self) -> Iterator[bytes]:
        blocks = read_blocks(self.url, self.encoding)
        if self.format == BARS:
            blocks = _in_blocks(split_bars(line, self.field[1])[self.field[0]] for line in each_line(blocks))
        elif self.format == "CoNLL-U":
            blocks = _in_blocks(conllu.conllu_lines(each_line(blocks), self.url, self.role))
        elif self.format == "GIZA++ A3":
            blocks = _in_blocks(link_formats.giza_lines(each_line(blocks), self.url))
        elif self.format == "NAACL":
            blocks = _in_blocks(
                link_formats.naacl_lines(lambda: each_line(read_blocks(self.url, self.encoding)), self.url)
            )
        elif self.format == "indented Penn brackets":
            blocks = whole_lines(_joined_trees(blocks, self.url), self.url)
        elif self.format == "Moses XML" and self.role == "text":
            blocks = (_TREE_TAG.sub(b" ", block) for block in blocks)
        if self.role == "text" and self.factors:
            blocks = (strip_factors(block, len(self.factors)) for block in blocks)
        return blocks

    def head(self) -> list[bytes]:
        return _head(self.blocks())


def _head(blocks: Iterator[bytes]) -> list[bytes]:
    lines: list[bytes] = []
    for block in blocks:
        lines += block[: after_lines(block, 0, HEAD_LINES - len(lines))[0]].split(b"\n")[:-1]
        if len(lines) == HEAD_LINES:
            break
    return lines


def _in_blocks(lines: Iterator[bytes]) -> Iterator[bytes]:
    while some := list(itertools.islice(lines, 250)):
        yield b"\n".join(line if len(line) <= LINE_LIMIT else TOO_LONG for line in some) + b"\n"


def _joined_trees(blocks: Iterable[bytes], url: str) -> Iterator[bytes]:
    depth = 0
    for block in blocks:
        if TOO_LONG in block:
            raise UsageError(f"{url} has a line of more than {LINE_LIMIT >> 20} MiB. Put `(())` in that tree's place.")
        joined, depth = join_indented(block, depth)
        yield joined


def split_bars(line: bytes, fields: int) -> list[bytes]:
    """The fields of `source ||| target`. A line with more separators cannot be told from one with the word `|||`."""
    if line == TOO_LONG or not line.strip():
        return [line] * fields
    if line.count(b"|") == 3 * (fields - 1) and len(parts := line.split(b"|||")) == fields:
        return parts
    for separator in (_BARS_ALONE, _BARS_ANYWHERE):
        if len(parts := separator.split(line)) == fields:
            return parts
    return [MALFORMED] * fields


def container_format(url: str) -> str | None:
    """ "Parquet", "TMX" or "JSONL", which hold raw text in several languages."""
    start = next(read_chunks(url), b"")[:4096]
    if start.startswith(b"PAR1\x15"):
        return "Parquet"
    text = start.decode(marked_encoding(start) or "latin-1", "ignore").lstrip("\ufeff \t\r\n")
    if text.startswith(("<?xml", "<!DOCTYPE", "<tmx", "<!--")):
        return "TMX"
    return "JSONL" if re.match(r'\{\s*"[^"\n]*"\s*:', text) else None


def count_fields(head: list[bytes]) -> int:
    counts = Counter(len(_BARS_ANYWHERE.findall(line)) + 1 for line in head if line.strip())
    return counts.most_common(1)[0][0] if counts else 1


def _is_indented(head: list[bytes]) -> bool:
    filled = [line for line in head if line.strip()]
    # A tree on one line opens as many brackets as it closes, but for a bracket that is a word.
    unbalanced = sum(line.count(b"(") != line.count(b")") for line in filled)
    indents = {len(line) - len(line.lstrip()) for line in filled}
    continued = len(indents) > 1 and any(line.count(b"(") > line.count(b")") for line in filled)
    spaced = len(filled) > 2 and head[::2] == filled
    return (continued and unbalanced * 5 > len(filled)) or spaced


def _factor_order(head: list[bytes], role: Role) -> tuple[str, ...]:
    """Text is factored when nearly every token has the same number of parts. The lemma is what resembles the word."""
    tokens = [token.split(b"|") for line in head[:100] for token in line.split()[:100]]
    whole = Counter(len(parts) for parts in tokens if all(parts)).most_common(1)
    count = whole[0][0] if whole else 1
    if count < 2 or sum(len(parts) >= count for parts in tokens) < (0.95 if role == "text" else 0.5) * len(tokens):
        return ("word", "pos", "lemma") if role == "factors" else ()
    rows = [parts for parts in tokens if len(parts) == count]
    alike = [sum(row[index][:2].lower() == row[0][:2].lower() for row in rows) for index in range(1, count)]
    order = ["word", *["other"] * (count - 1)]
    if count > 2 or max(alike) * 2 > len(rows):
        best = max(range(1, count), key=lambda index: (alike[index - 1], index == 2))
        order[best if alike[best - 1] * 4 > len(rows) else 2] = "lemma"
    if "other" in order:
        order[order.index("other")] = "pos"
    return tuple(order)


def with_factors(column: Column, head: list[bytes], order: tuple[str, ...] | None) -> Column:
    """`order` says what the factors are, where there are any; `("word",)` says that text has none."""
    found = _factor_order(head, column.role)
    if order == ("word",):
        return replace(column, factors=found if column.role == "factors" else ())
    return replace(column, factors=order if order and len(order) == len(found) else found)


def detect(url: str, role: Role, encoding: str | None = None, factor_order: tuple[str, ...] | None = None) -> Column:
    head = _head(read_blocks(url, encoding))
    column = Column(url, role, _PLAIN[role], encoding)
    if role == "links":
        if link_formats.is_giza(head):
            return replace(column, format="GIZA++ A3")
        return replace(column, format="NAACL") if link_formats.is_naacl(head) else column
    if conllu.is_conllu(head):
        return replace(column, format="CoNLL-U", factors=("word", "pos", "lemma") if role == "factors" else ())
    if role != "factors" and sum(b"<tree " in line for line in head) * 2 > sum(map(bool, head)):
        return replace(column, format="Moses XML")
    if role == "trees":
        return replace(column, format="indented Penn brackets") if _is_indented(head) else column
    return with_factors(column, head, factor_order)


def annotation_within(text: Column, role: Role) -> Column | None:
    """The factors or trees that a text file holds beside its words."""
    if text.format == "CoNLL-U":
        inner = replace(text, role=role, factors=("word", "pos", "lemma") if role == "factors" else ())
        return inner if any(line not in (b"", b"(())") for line in inner.head()) else None
    if role == "factors":
        return replace(text, role=role) if {"pos", "lemma"} & set(text.factors) else None
    return replace(text, role=role) if text.format == "Moses XML" else None
