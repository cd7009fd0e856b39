"""What other tools write, recognised by its first lines and turned into one line a sentence."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import conllu, giza, link_formats, parser_output, segments
from rulesel_core.corpus.containers import JSON, JSONL, SGML, WMT_XML, container_format
from rulesel_core.corpus.lines import LINE_LIMIT, MALFORMED, TOO_LONG, each_line, first_lines, read_blocks, whole_lines
from rulesel_core.corpus.tables.table import PairTable
from rulesel_core.corpus.token_kernel import strip_factors

Role = Literal["text", "links", "factors", "trees"]
BARS = "source ||| target"
GIZA, NAACL, INDENTED, TALKS = "GIZA++ A3", "NAACL", "indented Penn brackets", "IWSLT text with tags"
_NUMBERED, _AMONG_FIELDS = "Pharaoh after sentence numbers", "Pharaoh among other fields"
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
    field: tuple[int, int] = (0, 1)  # which one, of how many between `|||`; or the side, and 2 for a table's links
    factors: tuple[str, ...] = ()  # the parts of a factored token
    one_based: bool = False
    target_first: bool = False
    table: PairTable | None = None
    layout: conllu.ConllLayout | None = None
    parts: tuple[str, ...] = ()  # the files of MGIZA's other threads
    texts: tuple["Column", ...] = ()  # what A3 and CoNLL files are compared with
    same_words: bool = True  # as those texts have; an A3 file may hold their stems

    @property
    def is_numbered(self) -> bool:
        """Whether the file names its sentences, and so may leave out those with nothing to tell."""
        return self.format in (GIZA, NAACL)

    @property
    def unit(self) -> str:
        if self.table or self.format in (SGML, WMT_XML, TALKS):
            return "row" if self.table else "segment"
        return "sentence" if self.is_numbered or self.layout or self.format in (INDENTED, _NUMBERED) else "line"

    def place(self, index: int) -> str:
        return f"{self.url}, {self.unit} {index + 1}"

    def _stored_lines(self, url: str | None = None) -> Iterator[bytes]:
        return each_line(read_blocks(url or self.url, self.encoding))

    def _converted_lines(self) -> Iterator[bytes] | None:
        texts = [each_line(text.blocks()) for text in self.texts]
        if self.table:
            return _cells(self.table, self.field[0])
        if self.layout:
            return conllu.conll_lines(self._stored_lines(), self.url, self.layout, self.role, *texts)
        if self.format == BARS:
            return (split_bars(line, self.field[1])[self.field[0]] for line in self._stored_lines())
        if self.format == GIZA:
            parts = {url: self._stored_lines(url) for url in (self.url, *self.parts)}
            return giza.giza_lines(parts, zip(*texts, strict=False) if texts else None, self.same_words)
        if self.format == NAACL:
            return link_formats.naacl_lines(self._stored_lines, self.url)
        if self.format == _NUMBERED:
            return link_formats.numbered_lines(self._stored_lines, self.url)
        if self.format == _AMONG_FIELDS:
            return link_formats.links_among_fields(self._stored_lines())
        if self.format == TALKS:
            return segments.without_talk_tags(self._stored_lines())
        if self.format == SGML:
            return (_as_line(segment.text) for segment in segments.first_version(self.url, self.encoding))
        if self.format == WMT_XML:
            return map(_as_line, segments.side_of(self.url, self.encoding, self.field[0]))
        return None

    def blocks(self) -> Iterator[bytes]:
        lines = self._converted_lines()
        return self.told_by(read_blocks(self.url, self.encoding) if lines is None else _in_blocks(lines))

    def told_by(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Of whole lines in this format, the part that has this role."""
        if self.format in (INDENTED, _PLAIN["trees"]):
            blocks = parser_output.one_line_for_a_skip(blocks)
        if self.format == INDENTED:
            blocks = whole_lines(parser_output.joined_trees(blocks, self.url), self.url)
        elif self.format == "Moses XML" and self.role == "text":
            blocks = (_TREE_TAG.sub(b" ", block) for block in blocks)
        if self.role == "text" and self.factors:
            blocks = (strip_factors(block, len(self.factors)) for block in blocks)
        return blocks

    def head(self) -> list[bytes]:
        return first_lines(self.blocks())


def _as_line(text: str) -> bytes:
    return text.replace("\n", " ").replace("\r", " ").encode()


def _cells(table: PairTable, field: int) -> Iterator[bytes]:
    for row in table.rows():
        if row.line >= table.header_line:
            cell = (row.source, row.target, row.links)[field]
            yield {"too_long": TOO_LONG, "malformed_line": MALFORMED}.get(row.fault) or _as_line(cell)


def _in_blocks(lines: Iterator[bytes]) -> Iterator[bytes]:
    while some := list(itertools.islice(lines, 250)):
        yield b"\n".join(line if len(line) <= LINE_LIMIT else TOO_LONG for line in some) + b"\n"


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


def count_fields(head: list[bytes]) -> int:
    counts = Counter(len(_BARS_ANYWHERE.findall(line)) + 1 for line in head if line.strip())
    return counts.most_common(1)[0][0] if counts else 1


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


def _is_json(head: list[bytes], form: str) -> bool:
    """A sentence may begin as JSON does."""
    try:
        return bool(json.loads(head[0]))
    except (ValueError, RecursionError):
        return form == JSON and (head[0] == TOO_LONG or head[0].rstrip().endswith((b"[", b"{", b",")))


def detect(
    url: str, role: Role, encoding: str | None = None, factor_order: tuple[str, ...] | None = None, side: int = 0
) -> Column:
    """`side` is 1 for references, which WMT's XML holds beside the source."""
    column, container = Column(url, role, _PLAIN[role], encoding), container_format(url)
    if container in (SGML, WMT_XML) and role == "text":
        return replace(column, format=container, field=(side, 2))
    if container and (container not in (JSON, JSONL) or _is_json(first_lines(read_blocks(url, encoding)), container)):
        raise UsageError(
            f"{url} is {container}, and here it must be {column.format} with one sentence a line. "
            "A file that holds both sides goes by itself, as in --train FILE."
        )
    head = first_lines(read_blocks(url, encoding))
    if role == "links":
        tests = {GIZA: giza.is_giza, NAACL: link_formats.is_naacl, _NUMBERED: link_formats.is_numbered}
        tests[_AMONG_FIELDS] = link_formats.has_other_fields
        return replace(column, format=next((form for form, fits in tests.items() if fits(head)), column.format))
    if role == "text" and segments.has_talk_tags(head):
        return replace(column, format=TALKS)
    if layout := conllu.find_layout(head, url, role):
        factors = ("word", "pos", "lemma") if role == "factors" else ()
        return replace(column, format=layout.name, layout=layout, factors=factors)
    if role != "factors" and sum(b"<tree " in line for line in head) * 2 > sum(map(bool, head)):
        return replace(column, format="Moses XML")
    if role == "trees":
        return replace(column, format=INDENTED) if parser_output.is_spread(head) else column
    return with_factors(column, head, factor_order)


def annotation_within(text: Column, role: Role) -> Column | None:
    """The factors or trees that a text file holds beside its words."""
    if text.layout:
        inner = replace(text, role=role, factors=("word", "pos", "lemma") if role == "factors" else ())
        return inner if any(line not in (b"", b"(())") for line in inner.head()) else None
    if role == "factors":
        return replace(text, role=role) if set(text.factors) - {"word", "other"} else None
    return replace(text, role=role) if text.format == "Moses XML" else None


def over_text(annotation: Column, text: Column) -> Column:
    """Factors or trees that follow `text` where it has a contraction such as `du`."""
    return replace(annotation, texts=(text,)) if annotation.layout and annotation.url != text.url else annotation
