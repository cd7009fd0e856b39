"""The rows of TSV and CSV files. Python's `csv` reads quoted cells; what it cannot read costs one line, not more."""

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rulesel_core.corpus.lines import TOO_LONG

SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars"}
ROW_LINES = 100
"""The most lines that one row's quoted cells may span."""

_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_NUMBER = re.compile(r"[-+.\deE]*")


class Line(NamedTuple):
    number: int
    cells: list[str] | None  # None if it is too long
    text: str


def filled_width(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def usual_width(lines: Iterable[Line]) -> int:
    """Of the rows with several cells, if there are any."""
    widths = Counter(width for line in lines if (width := filled_width(line.cells or [])) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _quotes_every_cell(head: list[bytes]) -> bool:
    """Of a TSV file. Numbers may be bare, and a title or a cell of several lines is no sign against it."""
    rows = [[cell.strip() for cell in line.decode(errors="replace").split("\t")] for line in head if b"\t" in line]
    rows = [texts for cells in rows if (texts := [cell for cell in cells if not _NUMBER.fullmatch(cell)])]
    whole = [cells for cells in rows if not any(cell.count('"') % 2 for cell in cells)]
    quoted = sum(all(map(_QUOTED.fullmatch, cells)) for cells in whole)
    return quoted > 0.8 * len(whole) and quoted * 2 > len(rows)


@dataclass(frozen=True)
class Dialect:
    separator: str
    always_quoted: bool = False  # otherwise `"Yes"` in a TSV file is text with its quotation marks
    doubles_quotes: bool = False  # which shows that a program wrote it by the rules of CSV
    width: int = 0  # 0 while it is not known

    @classmethod
    def of(cls, head: list[bytes], separator: str) -> "Dialect":
        always = separator != "\t" or _quotes_every_cell(head)
        cells = (cell for line in head if b'""' in line for cell in line.decode(errors="replace").split(separator))
        return cls(separator, always, always or any('""' in cell and _QUOTED.fullmatch(cell) for cell in cells))

    def _split(self, text: str) -> list[str]:
        cells = [cell.strip(" ") for cell in text.split(self.separator)]
        if '"' not in text:
            return cells
        # Spreadsheets quote a cell that holds a quotation mark, and double the mark.
        quoted = [(self.always_quoted or '""' in cell) and _QUOTED.fullmatch(cell) for cell in cells]
        return [cell[1:-1].replace('""', '"') if match else cell for cell, match in zip(cells, quoted, strict=True)]

    def _fits(self, cells: list[str]) -> bool:
        return filled_width(cells) <= self.width <= len(cells)

    def _parsed(self, text: str, following: Iterable[str]) -> tuple[list[str], int] | None:
        """The cells by the rules of CSV, and how many lines they take."""
        attempts: list[tuple[str, dict[str, Any]]] = [(text, {})]
        if '\\"' in text:  # as Spark writes a quotation mark
            attempts.append((text, {"escapechar": "\\"}))
        if '" ' in text:
            attempts.append((re.sub(rf'" +(?=[{self.separator}]|$)', '"', text), {}))
        for first, options in attempts:
            lines = (line.replace("\r", " ").replace("\0", "") + "\n" for line in itertools.chain([first], following))
            reader = csv.reader(lines, delimiter=self.separator, strict=True, skipinitialspace=True, **options)
            try:
                return [cell.strip(" ") for cell in next(reader)], reader.line_num
            except csv.Error:
                continue
        return None

    def _quoted_row(self, text: str, following: "_Ahead") -> tuple[list[str], int]:
        plain = self._split(text)
        if self.separator != "\t":
            return self._parsed(text, following) or (plain, 1)
        if not any(cell.startswith('"') and cell.count('"') % 2 for cell in text.split("\t")):
            return plain, 1
        # In a plain TSV file a quotation may open in one row and close in a later one, and each is whole by itself.
        if parsed := self._parsed(text, following):
            cells, count = parsed
            lines = [line for line in (text, *itertools.islice(following, count - 1)) if line.strip()]
            whole = sum(self._fits(self._split(line)) for line in lines)
            if not any("\t" in cell for cell in cells) or (self._fits(cells) and whole < min(len(lines), 2)):
                return parsed
            if self.doubles_quotes and self._fits(cells):
                return parsed
        return plain, 1

    def rows(self, lines: Iterable[bytes]) -> Iterator[Line]:
        following, number = _Ahead(iter(lines)), 1
        while (line := following.take()) is not None:
            text, count = line.decode(errors="ignore"), 1
            if '"' in text:
                cells, count = self._quoted_row(text, following)
                for _ in range(count - 1):
                    following.take()
            else:
                cells = self._split(text)
            yield Line(number, None if line == TOO_LONG else cells, text)
            number += count


class _Ahead:
    """Iterating looks at the lines to come, without taking them."""

    def __init__(self, lines: Iterator[bytes]) -> None:
        self._lines, self._seen = lines, deque[bytes]()

    def take(self) -> bytes | None:
        return self._seen.popleft() if self._seen else next(self._lines, None)

    def __iter__(self) -> Iterator[str]:
        for index in range(ROW_LINES - 1):
            if index == len(self._seen):
                self._seen.extend(itertools.islice(self._lines, 1))
            if index == len(self._seen) or self._seen[index] == TOO_LONG:
                return
            yield self._seen[index].decode()
