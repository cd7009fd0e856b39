"""The segments of WMT's SGML and XML and of IWSLT's files.

WMT's SGML is not well-formed, with its bare `&` and `<`, so only the few tags that matter are looked for.
"""

import html
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import LINE_LIMIT, TOO_LONG, declared_encoding, each_line, read_blocks
from rulesel_core.corpus.spelling import ENTITY

DOCUMENT_LIMIT = 1 << 26
"""The most characters in one document of WMT's XML, which is held in memory."""

_TAG = re.compile(r"<!--|<(/?)(seg|doc|src|ref|hyp|srcset|refset|tstset|supplemental)((?:\s[^<>]*)?/?)>", re.IGNORECASE)
_SEGMENT_END = re.compile(r"</seg\s*>|<seg\s+id\s*=", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\s([\w:]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s/]+))""")
_CDATA = re.compile(r"<!\[CDATA\[(.*)\]\]>", re.DOTALL)
_TALK_ID = re.compile(rb"\s*<talkid>\w+</talkid>\s*")
_TALK_TAG = re.compile(
    rb"\s*(</?(doc|transcript)\b[^<>]*>\s*$|<(url|keywords|speaker|talkid|title|description|reviewer|translator)[ >/])"
)


class Segment(NamedTuple):
    line: int
    document: tuple[int, str]  # its number in the file, and its name
    part: str  # src, ref or hyp in WMT's XML
    language: str
    author: str
    id: str
    text: str


def has_talk_tags(head: list[bytes]) -> bool:
    """Whether this is IWSLT's training text, where lines of tags stand above each talk."""
    filled = [line for line in head if line.strip()]
    return (len(filled) > 1 and all(map(_TALK_TAG.match, filled[:2]))) or any(map(_TALK_ID.fullmatch, filled))


def without_talk_tags(lines: Iterable[bytes]) -> Iterator[bytes]:
    return itertools.filterfalse(_TALK_TAG.match, lines)


def _text(content: str) -> str:
    if literal := _CDATA.fullmatch(content := content.strip(" \t\n")):
        content = literal[1]
    else:
        content = ENTITY.sub(lambda entity: html.unescape(entity[0]), content)
    return " ".join(piece.strip(" \t") for piece in content.split("\n"))


def _tags(url: str, encoding: str | None) -> Iterator[tuple[int, str, dict[str, str], str]]:
    """Each tag's line, name and attributes, and the text if it opens a segment."""
    lines = enumerate(each_line(read_blocks(url, declared_encoding(url, encoding))), 1)

    def decoded(number: int, line: bytes) -> str:
        if line == TOO_LONG:
            raise UsageError(f"{url}, line {number}: more than {LINE_LIMIT >> 20} MiB. Put each <seg> on its own line.")
        return line.decode()

    def up_to(end: re.Pattern[str], number: int, line: str, at: int) -> tuple[str, re.Match[str], int]:
        pieces, size, first = [], 0, number
        while not (found := end.search(line, at)):
            pieces.append(line[at:])
            size += len(line) + 1
            if size > LINE_LIMIT or (following := next(lines, None)) is None:
                raise UsageError(f"{url}, line {first}: a <seg> or a comment does not end. Mend the file.")
            number, line, at = following[0], decoded(*following), 0
        return "\n".join([*pieces, line[at : found.start()]]), found, number

    for number, raw in lines:
        line, at = decoded(number, raw), 0
        while tag := _TAG.search(line, at):
            name, at, text, first = (tag[2] or "").lower(), tag.end(), "", number
            if not name or (name == "seg" and not tag[1] and not tag[3].endswith("/")):
                text, end, number = up_to(_SEGMENT_END if name else re.compile("-->"), number, line, at)
                if name and end[0][1] != "/":
                    raise UsageError(f"{url}, line {first}: this <seg> has no </seg>. Add it.")
                line, at = end.string, end.end()
            if name:
                attributes = {key.lower(): "".join(value) for key, *value in _ATTRIBUTE.findall(tag[3])}
                yield first, tag[1] + name, attributes, _text(text)


def read_segments(url: str, encoding: str | None) -> Iterator[Segment]:
    document, part, language, author, set_author, open_set = (0, ""), "", "", "", "", ""
    for line, name, attributes, text in _tags(url, encoding):
        if name == "seg":
            yield Segment(line, document, part, language, author, attributes.get("id", ""), text)
        elif name == "doc":
            document = document[0] + 1, attributes.get("docid") or attributes.get("id", "")
            author, open_set = set_author + attributes.get("sysid", ""), open_set or name
        elif name.endswith("set") and name[0] != "/":
            set_author, open_set = attributes.get("refid") or attributes.get("sysid", ""), name
        elif name == f"/{open_set}":
            open_set = ""
        elif name[0] != "/":
            part, language, author = name, attributes.get("lang", ""), attributes.get("translator", "")
    if open_set:
        raise UsageError(f"{url} ends before its </{open_set}>. Copy or download it again.")


def first_version(url: str, encoding: str | None) -> Iterator[Segment]:
    """A file of references may hold each document several times, by different translators. The first is read."""
    authors: dict[str, str] = {}
    for segment in read_segments(url, encoding):
        if authors.setdefault(segment.document[1], segment.author) == segment.author:
            yield segment


def check_same_documents(source: str, target: str, encoding: str | None) -> None:
    one, other = (
        [(name, sum(1 for _ in some)) for name, some in itertools.groupby(s.document[1] for s in first_version(*file))]
        for file in ((source, encoding), (target, encoding))
    )
    if dict(one).keys() == dict(other).keys():
        for (name, size), (other_name, other_size) in zip(one, other, strict=False):
            if (name, size) != (other_name, other_size):
                raise UsageError(
                    f"{source} has the document {name!r} with {size} segments where {target} has {other_name!r} with "
                    f"{other_size}. Give both the same documents, in the same order."
                )


def source_and_reference(url: str, encoding: str | None) -> Iterator[tuple[Segment, list[Segment]]]:
    """Each source segment of WMT's XML with its references: in each language, that of the first translator by name."""
    for _, group in itertools.groupby(read_segments(url, encoding), lambda segment: segment.document):
        segments, size = [], 0
        for segment in group:
            if segment.part in ("src", "ref"):
                segments.append(segment)
                if (size := size + len(segment.text) + 100) > DOCUMENT_LIMIT:
                    raise UsageError(
                        f"{url}, line {segment.line}: a <doc> of over {DOCUMENT_LIMIT >> 20} MiB. Split it."
                    )
        references: dict[str, dict[str, Segment]] = {}
        for segment in sorted(segments, key=lambda segment: segment.author):
            if segment.part == "ref" and segment.text:
                references.setdefault(segment.id, {}).setdefault(segment.language, segment)
        sources = [segment for segment in segments if segment.part == "src"]
        if references and len({segment.id for segment in sources}) < len(sources):
            raise UsageError(f"{url}, line {sources[0].line}: segments of this <doc> share an id. Number them anew.")
        yield from ((segment, list(references.get(segment.id, {}).values())) for segment in sources)


def side_of(url: str, encoding: str | None, side: int) -> Iterator[str]:
    """The source (0) or the reference (1) of WMT's XML."""
    languages = set()
    for source, references in source_and_reference(url, encoding):
        languages |= {reference.language for reference in references}
        if side and len(languages) > 1:
            raise UsageError(
                f"{url} has references in {' and '.join(sorted(languages))}. Give a file with one of them."
            )
        yield next((reference.text for reference in references), "") if side else source.text
    if side and not languages:
        raise UsageError(f"{url} holds no reference. Give the file that has <ref> elements.")
