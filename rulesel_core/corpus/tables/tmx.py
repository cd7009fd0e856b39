"""The translation units of a TMX file, streamed. After a unit that is not well-formed, a new parser takes over."""

import html
import itertools
import re
import unicodedata
from collections.abc import Iterator
from xml.parsers import expat

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import LINE_LIMIT, Undecodable, as_utf8, declared_encoding
from rulesel_core.corpus.streams import read_chunks
from rulesel_core.corpus.tables.nested import Values

DEPTH_LIMIT = 100
UNIT_LIMIT = 16 * LINE_LIMIT

_UNIT_START = re.compile(rb"(?=<(?:\w{1,20}:)?tu[\s>])")
_UNIT_END = re.compile(rb"</(?:\w{1,20}:)?tu\s*>")
_CODES = {"bpt", "ept", "it", "ph", "ut"}  # these hold the markup of the original document
_PAIRED = {"bpt", "ept", "it", "hi", "g"}
_BREAK = re.compile(r"</?(br|p|div|li|t[dhr]|h[1-6]|d[dt])\b|\\(par|line|tab|cell)\b", re.IGNORECASE)
_FORBIDDEN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_AMPERSAND = re.compile(r"<!\[CDATA\[.{0,9999}?\]\]>|&(#?\w{1,10};)?|<(?![\w/!?])|<(?=\d)", re.DOTALL)


class _Damaged(Exception):
    pass


class _TmxParser:
    def __init__(self, url: str) -> None:
        self._url = url
        self._expat = expat.ParserCreate("utf-8")
        self._expat.buffer_text = True
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._text
        self._expat.EntityDeclHandler = self._refuse_entity
        self._expat.SkippedEntityHandler = self._unknown_entity
        self.finished: list[dict[str, str]] = []
        self.line, self.ended = 1, False
        self._open: list[str] = []
        self._segments: dict[str, list[str]] = {}
        self._language = ""
        self._gap = ""  # "space" after a code that parts words; "maybe" after one that only styles them

    def feed(self, piece: bytes) -> bool:
        """Whether it was well-formed."""
        try:
            self._expat.Parse(piece, False)
        except (expat.ExpatError, _Damaged):
            return False
        return True

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise UsageError(
            f"{self._url}, line {self._expat.CurrentLineNumber}: the XML entity {name} is not allowed: a file may "
            "declare none of its own. Write out its text instead."
        )

    def _unknown_entity(self, *_: object) -> None:
        raise _Damaged

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if name == "tu" and name in self._open:
            raise _Damaged
        self._open.append(name)
        if len(self._open) > DEPTH_LIMIT:
            raise UsageError(
                f"{self._url}, line {self.line}: elements are nested more than {DEPTH_LIMIT} deep. Export it again."
            )
        if name == "tu":
            self._segments = {}
        elif name == "tuv":
            language = attributes.get("xml:lang") or attributes.get("lang", "")
            self._language = "" if language in self._segments else language  # the first variant counts
        elif name == "seg":
            self._gap = ""
        else:
            self._gap = (self._gap or "maybe") if name in _PAIRED else "space"

    def _text(self, text: str) -> None:
        if not self._language or "seg" not in self._open:
            return
        if not _CODES.isdisjoint(self._open):
            self._gap = "space" if _BREAK.search(text) else self._gap
            return
        texts = self._segments.setdefault(self._language, [])
        if self._gap and texts and text[0].isalnum():
            last = texts[-1][-1]
            ends_word = unicodedata.category(last)[0] in "LMN" or last in ".,;:!?)"
            if ends_word and (self._gap == "space" or last.islower() and text[0].isupper()):
                texts.append(" ")
        texts.append(text)
        self._gap = ""

    def _end(self, _: str) -> None:
        if self._open.pop() == "tu":
            self.finished.append({name: "".join(texts) for name, texts in self._segments.items()})
        self.ended = not self._open

    @property
    def in_unit(self) -> bool:
        return "tu" in self._open


def _mended(piece: bytes) -> bytes:
    """Without control characters, with HTML's entities spelled out, and with a bare `&` or `<` escaped."""

    def escaped(found: re.Match[str]) -> str:
        return found[0] if found[0].startswith("<!") else html.escape(html.unescape(found[0]) or " ")

    text = _AMPERSAND.sub(escaped, piece.decode(errors="surrogateescape"))
    return _FORBIDDEN.sub(" ", text).encode(errors="surrogateescape")


def _pieces(url: str, encoding: str | None) -> Iterator[tuple[int, bytes]]:
    """The file cut before each unit, with the line at which each piece begins."""
    line, rest = 1, b""
    try:
        for chunk in as_utf8(read_chunks(url), declared_encoding(url, encoding)):
            known = max(len(rest) - 30, 0)
            *pieces, last = _UNIT_START.split(rest[known:] + chunk)
            pieces, rest = ([rest[:known] + pieces[0], *pieces[1:]], last) if pieces else ([], rest + chunk)
            for piece in filter(None, pieces):
                yield line, piece
                line += piece.count(b"\n")
            if len(rest) > UNIT_LIMIT:
                raise UsageError(
                    f"{url}, line {line}: no translation unit ends within {UNIT_LIMIT >> 20} MiB. "
                    "Give one sentence a unit."
                )
    except Undecodable as error:
        raise error.in_file(url, line - 1 + rest.count(b"\n")) from None
    yield line, rest


def read_units(url: str, encoding: str | None) -> Values:
    """Each unit's line, and its text by language."""
    pieces, parser = _pieces(url, encoding), _TmxParser(url)
    line, piece = next(pieces)
    sound = parser.feed(piece.lstrip())
    accented, undecodable, refusal = 0, 0, None
    for line, piece in pieces:
        parser.line = line
        if not (sound := sound and parser.feed(piece) and not parser.in_unit):
            parser = _TmxParser(url)
            parser.line = line
            sound = parser.feed(b"<tmx><body>" + _mended(piece)) and not parser.in_unit
            lost = max(len(_UNIT_END.findall(piece)), 1) - len(parser.finished)
            yield from itertools.repeat((line, "malformed_line"), lost)
            try:
                piece.decode()
            except UnicodeDecodeError as error:
                undecodable, refusal = undecodable + 1, refusal or Undecodable(error, "utf-8").in_file(url, line - 1)
        accented += sound and not piece.isascii()
        if refusal and undecodable >= max(accented, 3):  # not a stray byte, but another encoding
            raise refusal
        yield from ((line, unit) for unit in parser.finished)
        parser.finished.clear()
    if not parser.ended and (sound or not re.search(rb"</(\w+:)?tmx\s*>", piece)):
        raise UsageError(
            f"{url}, line {line}: not well-formed XML (its </tmx> is never reached). Copy or export the file again."
        )
