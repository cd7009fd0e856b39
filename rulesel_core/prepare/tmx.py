"""The translation units of a TMX file, streamed."""

import itertools
import re
from collections.abc import Iterator
from typing import NoReturn
from xml.parsers import expat

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import LINE_LIMIT, Undecodable, as_utf8, check_encoding
from rulesel_core.corpus.streams import read_chunks

DEPTH_LIMIT = 100
UNIT_LIMIT = 16 * LINE_LIMIT
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""")
_MARKUP_OF_THE_ORIGINAL = {"bpt", "ept", "it", "ph", "ut"}


class _Units:
    def __init__(self, url: str) -> None:
        self._url = url
        self.parser = expat.ParserCreate("utf-8")
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self._refuse_entity
        self.parser.SkippedEntityHandler = self._refuse_entity
        self.finished: list[tuple[int, dict[str, str]]] = []
        self.unit_offset = 0
        self._open: list[str] = []
        self._line, self._language = 0, ""
        self._segments: dict[str, list[str]] = {}

    def refuse(self, problem: str) -> NoReturn:
        raise UsageError(f"{self._url}, line {self.parser.CurrentLineNumber}: {problem}")

    def _refuse_entity(self, name: str, *_: object) -> None:
        self.refuse(f"the XML entity {name} is not allowed: only XML's own five are. Write out its text instead.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if not self._open and name != "tmx":
            self.refuse(f"this XML file begins with <{name}>, not <tmx>. Export it as TMX or as two text files.")
        self._open.append(name)
        if len(self._open) > DEPTH_LIMIT:
            self.refuse(f"elements are nested more than {DEPTH_LIMIT} deep. Export the file again.")
        if name == "tu":
            self._line, self._segments = self.parser.CurrentLineNumber, {}
        elif name == "tuv":
            language = attributes.get("xml:lang") or attributes.get("lang", "")
            self._language = "" if language in self._segments else language  # the first variant counts

    def _text(self, text: str) -> None:
        if self._language and "seg" in self._open and _MARKUP_OF_THE_ORIGINAL.isdisjoint(self._open):
            self._segments.setdefault(self._language, []).append(text)

    def _end(self, _: str) -> None:
        if self._open.pop() == "tu":
            self.finished.append((self._line, {name: "".join(texts) for name, texts in self._segments.items()}))
            self.unit_offset = self.parser.CurrentByteIndex


def read_units(url: str, encoding: str | None) -> Iterator[tuple[int, dict[str, str]]]:
    """Each unit's line, and its text by language."""
    chunks = read_chunks(url)
    first = next(chunks, b"")
    if encoding is None and (declared := _DECLARED.match(first)):
        encoding = declared[1].decode()
        check_encoding(encoding)
    units, fed = _Units(url), 0
    try:
        for chunk in as_utf8(itertools.chain([first], chunks), encoding):
            units.parser.Parse(chunk if fed else chunk.lstrip(), False)
            fed += len(chunk)
            if fed - units.unit_offset > UNIT_LIMIT:
                units.refuse(f"no translation unit ends within {UNIT_LIMIT >> 20} MiB. Give one sentence a unit.")
            yield from units.finished
            units.finished.clear()
        units.parser.Parse(b"", True)
        yield from units.finished
    except expat.ExpatError as error:
        raise UsageError(
            f"{url}, line {error.lineno}: not well-formed XML ({expat.ErrorString(error.code)}). "
            "Mend the line, or name the file's true encoding with --encoding."
        ) from None
    except Undecodable as error:
        raise error.in_file(url, units.parser.CurrentLineNumber - 1) from None
