"""A table of any format as rows of source, target and links."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import segments
from rulesel_core.corpus.containers import JSON, JSONL, PARQUET, TMX, WMT_XML
from rulesel_core.corpus.languages import side_named
from rulesel_core.corpus.lines import HEAD_LINES, each_line, first_lines, read_blocks
from rulesel_core.corpus.link_formats import LINK
from rulesel_core.corpus.tables import nested, tmx
from rulesel_core.corpus.tables.choosing import Choice, Sample, Unclear, choose, could_be_header, names_both_sides
from rulesel_core.corpus.tables.delimited import (
    SEPARATORS,
    Dialect,
    Line,
    filled_width,
    usual_width,
)

HEADER_ROWS = 20
"""A header is looked for in so many rows."""
COLUMN_LIMIT = 1000


class TableRow(NamedTuple):
    line: int  # from 1; in Parquet the row
    source: str
    target: str
    links: str = ""
    fault: str = ""


@dataclass(frozen=True)
class PairTable:
    url: str
    format: str
    languages: tuple[str, str]
    encoding: str | None = None
    choice: Choice = Choice((0, 1))
    names: tuple[str, ...] = ()
    dialect: Dialect | None = None  # of TSV and CSV
    header: Line | None = None
    inner: bool = False  # the rows lie within the file's values
    headings: tuple[str, ...] = ()  # the first row, where rows are arrays and that one names the sides

    @property
    def header_line(self) -> int:
        return self.header.number if self.header else 0

    def rows(self) -> Iterator[TableRow]:
        """A title above the header comes as malformed rows, so that it is counted."""
        for line, cells in self._lines() if self.dialect else self._keyed():
            yield cells if isinstance(cells, TableRow) else self._row(line, cells)

    def _wanted(self) -> list[int | None]:
        return [*self.choice.sides, self.choice.links, *self.choice.languages]

    def _row(self, line: int, cells: Sequence[str]) -> TableRow:
        source, target, links, *tags = cells
        reverse = self.choice.links_reversed
        if any(tags):
            sides = [side_named(tag, self.languages) if tag else None for tag in tags]
            if all(not tag or side == 1 - at for at, (tag, side) in enumerate(zip(tags, sides, strict=True))):
                source, target, reverse = (target, source, not reverse) if all(tags) else ("", "", reverse)
            elif any(tag and side != at for at, (tag, side) in enumerate(zip(tags, sides, strict=True))):
                source = target = ""
        return TableRow(line, source, target, LINK.sub(r"\3\2\1", links) if reverse else links)

    def _lines(self) -> Iterator[tuple[int, TableRow | list[str]]]:
        assert self.dialect is not None
        wanted, last, width = self._wanted(), max(self.choice.sides), self.dialect.width
        header = sorted(self.header.cells or ()) if self.header else []
        for number, cells, text in self.dialect.rows(each_line(read_blocks(self.url, self.encoding))):
            if cells is None or not text.strip(" \t\r\f\v"):
                yield number, TableRow(number, text, text, fault="too_long" * (cells is None))
            elif self.header and cells == self.header.cells:
                continue
            elif cells[0] in header and sorted(cells) == header:
                raise UsageError(
                    f"{self.url}, line {number}: the header comes again, with its columns in another order. "
                    "Give each table a file of its own."
                )
            elif not any(cells):
                yield number, TableRow(number, "", "")
            elif number < self.header_line or len(cells) <= last or any(cells[width:]):
                yield number, TableRow(number, text, "", fault="malformed_line")
            else:
                yield number, [cells[at] if at is not None and at < len(cells) else "" for at in wanted]

    def _values(self, wanted: Sequence[str] | None = None) -> nested.Values:
        if self.format == PARQUET:
            return nested.parquet_rows(self.url, None if self.inner else wanted)
        if self.format == WMT_XML:
            return (
                (source.line, {one.language: one.text for one in (*references, source)})
                for source, references in segments.source_and_reference(self.url, self.encoding)
            )
        return {TMX: tmx.read_units, JSON: nested.json_values, JSONL: nested.json_lines}[self.format](
            self.url, self.encoding
        )

    def flat_rows(self, wanted: Sequence[str] | None = None) -> nested.Values:
        for line, value in self._values(wanted):
            for row in (self.inner and nested.inner_rows(value)) or [value]:
                yield line, row if isinstance(row, str) else nested.flattened(row)

    def _keyed(self) -> Iterator[tuple[int, TableRow | list[str]]]:
        keys = [self.names[at] if at is not None and self.names else "" for at in self._wanted()]
        for line, row in self.flat_rows([key for key in keys if key]):
            if isinstance(row, str):
                yield line, TableRow(line, "", "", fault=row)
                continue
            if self.headings and tuple(row.values()) == self.headings:
                continue
            values = [row.get(key) if key else None for key in keys]
            for side in (0, 1):
                if keys[side] not in row:
                    values[side] = self._otherwise_spelled(row, keys[side], side)
            texts = [_text(value) for value in values]
            yield line, TableRow(line, "", "", fault="malformed_line") if None in texts else texts  # type: ignore[misc]

    def _otherwise_spelled(self, row: dict[str, Any], key: str, side: int) -> Any:
        """Some units of one file may say `fr-FR`, and others `fr-CA` or `FR`."""
        if side_named(key.rpartition(".")[2], self.languages) != side:
            return None
        path = key.rpartition(".")[0]
        for name, value in row.items():
            if name.rpartition(".")[0] == path and side_named(name.rpartition(".")[2], self.languages) == side:
                return value
        return None

    def details(self) -> list[str]:
        """Every guess, for the user to see."""
        sample, choice = Sample(self.url, self.names, (), 0), self.choice

        def label(column: int) -> str:
            return f"column {sample.label(column)}" if self.dialect else (self.headings or self.names)[column]

        found = [f"separated by {SEPARATORS[self.dialect.separator]}"] if self.format == "CSV" and self.dialect else []
        if self.dialect:
            found.append(f"header in line {self.header_line}" if self.header else "no header")
        elif not self.names:
            return ["empty"]
        if None not in choice.languages:
            found.append(f"text in {label(choice.sides[0])} and {label(choice.sides[1])}")
        else:
            found += [f"{name} in {label(at)}" for name, at in zip(self.languages, choice.sides, strict=True)]
        if tags := [label(column) for column in choice.languages if column is not None]:
            found.append(f"each row's language in {' and '.join(tags)}")
        if choice.links is not None:
            found.append(f"links in {label(choice.links)}{' (target first)' * choice.links_reversed}")
        return found + ["the first translator's reference"] * (self.format == WMT_XML)


def _text(value: Any) -> str | None:
    if isinstance(value, str):
        # JSON can hold half of a surrogate pair, which is no character.
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, nested.StringList):
        return _text(" ".join(value))
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return None
    return "" if value is None else None


def _sample_of(table: PairTable, rows: Sequence[dict[str, Any]]) -> Sample:
    """Spellings of a language that never meet in one row count as one column."""
    names = list(itertools.islice(dict.fromkeys(name for row in rows for name in row), COLUMN_LIMIT))
    for name in list(names):
        # A list of tokens is one text. Any other list of strings is a column for each item.
        if lists := [row[name] for row in rows if isinstance(row.get(name), nested.StringList)]:
            if len(rows) > 1 and max(map(len, lists)) > 2 and not any(" " in item for one in lists for item in one):
                names = [other for other in names if other.rpartition(".")[0] != name]
            elif not any(isinstance(row.get(name), str) for row in rows):
                names.remove(name)
    if table.format != PARQUET and len({tuple(row) for row in rows}) > 1:
        for side in (0, 1):
            alike = [name for name in names if side_named(name.rpartition(".")[2], table.languages) == side]
            never_meet = all(sum(name in row for name in alike) < 2 for row in rows)
            if never_meet and len({name.rpartition(".")[0] for name in alike}) == 1:
                names = [name for name in names if name not in alike[1:]]
    cells = [[text if (text := _text(row.get(name))) is not None else "0" for name in names] for row in rows]
    return Sample(table.url, names, cells, len(names))


def _sides_in(row: dict[str, Any], languages: tuple[str, str]) -> set[int | None]:
    return {side_named(name.rpartition(".")[2], languages) for name in row} - {None}


def _chosen(table: PairTable, rows: Sequence[dict[str, Any]], given: Sequence[str] | None) -> PairTable:
    sample = _sample_of(table, rows)
    names = tuple(sample.names or ())
    if all(map(str.isdecimal, names)):  # rows that are arrays
        below = replace(sample, names=sample.rows[0], rows=sample.rows[1:])
        if len(rows) > 1 and names_both_sides(below, table.languages, given):
            sample, table = below, replace(table, headings=tuple(sample.rows[0]))
        else:
            sample = replace(sample, names=None)
    if given and table.format in (TMX, WMT_XML) and all(map(str.isdecimal, given)):
        given = None  # numbers are meant for another file of the same command
    try:
        return replace(table, names=names, choice=choose(sample, table.languages, given))
    except Unclear:
        if table.format not in (TMX, WMT_XML):
            raise
        raise Unclear(
            f"{table.url} has no entry in both {' and '.join(table.languages)}, or several for one; it has "
            f"{', '.join(sorted(names)[:20]) or 'none'}. Name two of these with --langs, with a comma between them."
        ) from None


def open_keyed(
    url: str, form: str, languages: tuple[str, str], encoding: str | None, given: Sequence[str] | None
) -> PairTable:
    table = PairTable(url, form, languages, encoding)
    rows = (row for _, row in table.flat_rows() if row and not isinstance(row, str))
    head = list(itertools.islice(rows, HEAD_LINES))
    if not head:
        return table
    within = nested.inner_rows(next(table._values())[1], alone=len(head) == 1)
    try:
        if within and len(head) == 1 and given and all(map(str.isdecimal, given)):
            raise Unclear(f"{url} holds no row. Check the file.")  # the numbers count the columns of the rows within
        return _chosen(table, head, given)
    except Unclear as unclear:
        if within:
            table = replace(table, inner=True)
            inner = (row for _, row in table.flat_rows() if not isinstance(row, str))
            if inner_head := list(itertools.islice(inner, HEAD_LINES)):
                return _chosen(table, inner_head, given)
        # In a file of many languages, ours may begin further down.
        if not given and (form == TMX or any(_sides_in(row, languages) for row in head)):
            row = next((row for row in itertools.chain(head, rows) if len(_sides_in(row, languages)) == 2), None)
            if row is not None and row not in head:
                return _chosen(table, [row], given)
        raise unclear from None


def _sample_below(url: str, header: Line | None, lines: Sequence[Line], dialect: Dialect) -> Sample:
    below = [line for line in lines if header is None or line.number > header.number and line.cells != header.cells]
    width, names = usual_width(below), header and header.cells
    if names:
        names = names[: max(filled_width(names), min(width, len(names)))]
        if width == len(names) + 1 and not Sample(url, None, [line.cells or [] for line in below], 1).is_text(0):
            names = ["", *names]  # R names no column of row numbers
        width = max(width, len(names)) if dialect.separator == "\t" else len(names)
        names = names + [""] * (width - len(names))
    rows = [line.cells for line in below if line.cells and len(line.cells) > 1 and filled_width(line.cells) <= width]
    return Sample(url, names, rows, min(max(width, 2), COLUMN_LIMIT))


def _header(
    url: str, lines: Sequence[Line], dialect: Dialect, languages: tuple[str, str], given: Sequence[str] | None
) -> Line | None:
    def is_header(line: Line) -> bool:
        several = 1 < len(line.cells or ()) <= COLUMN_LIMIT
        return several and names_both_sides(_sample_below(url, line, lines, dialect), languages, given)

    for at, line in enumerate(lines[: min(HEADER_ROWS, max(len(lines) - 1, 1))]):
        if is_header(line):
            # Of a header in two rows, such as `Source` above `English`, the lower one counts.
            for lower in lines[at + 1 : -1][:1]:
                sides = {side_named(cell, languages) for cell in lower.cells or () if len(cell) <= 40}
                if lower.cells != line.cells and {0, 1} <= sides and is_header(lower):
                    return lower
            return line
    return None


def _numbers_columns(cells: Sequence[str]) -> bool:
    """The header that pandas writes for columns without names."""
    named = list(cells[1:] if cells[:1] == [""] else cells)
    return len(named) > 1 and named == list(map(str, range(len(named))))


def _other_header(url: str, lines: Sequence[Line], dialect: Dialect, languages: tuple[str, str]) -> Line | None:
    """A first row that does not name both sides, and yet is no pair."""
    width = usual_width(lines)
    first = next((line for line in lines if filled_width(line.cells or []) >= width), None)
    if first and _numbers_columns(first.cells or []):
        return first
    if first is None or len(lines) < 2 or not could_be_header(first.cells or [], languages):
        return None
    sample = _sample_below(url, first, lines, dialect)
    return None if any(sample.names_languages(column, languages) for column in range(sample.width)) else first


def _is_regular(lines: Sequence[Line], separator: str) -> bool:
    """Whether nearly all rows have the same several cells. In prose, a space follows a comma."""
    width = usual_width(lines)
    even = [line for line in lines if line.cells and filled_width(line.cells) <= width <= len(line.cells)]
    prose = sum(line.text.count(f"{separator} ") >= line.text.count(separator) for line in even)
    return width > 1 and len(even) >= 0.8 * len(lines) and (separator == "\t" or prose * 2 <= len(even))


def open_delimited(
    url: str, languages: tuple[str, str], encoding: str | None, given: Sequence[str] | None
) -> PairTable:
    head = first_lines(read_blocks(url, encoding))
    filled = [line for line in head if line.strip()]
    tabbed = sum(b"\t" in line for line in filled) * 2 > len(filled)
    found = []
    for separator in "\t" if tabbed else SEPARATORS:
        dialect = Dialect.of(head, separator)
        lines = [line for line in dialect.rows(head) if any(line.cells or ())]
        header = _header(url, lines, dialect, languages, given)
        if header or tabbed or (lines and _is_regular(lines, separator)):
            found.append((header, dialect, lines))
    if not found:
        raise UsageError(
            f"{url} is {'not TSV, CSV, `source ||| target`, TMX, Parquet or JSON' if filled else 'empty'}. "
            "If each side has a file of its own, give both: --source FILE --target FILE. If it is a table, add a "
            "header that names the languages."
        )
    if len(found) > 1 and not any(header for header, _, _ in found) and found[0][1].separator != "\t":
        separators = " or ".join(SEPARATORS[dialect.separator] for _, dialect, _ in found)
        raise UsageError(f"{url} could be separated by {separators}. Add a header that names the languages.")
    header, dialect, lines = next((one for one in found if one[0]), found[0])
    header = header or _other_header(url, lines, dialect, languages)
    dialect = replace(dialect, width=_sample_below(url, header, lines, dialect).width)
    sample = _sample_below(url, header, [line for line in dialect.rows(head) if any(line.cells or ())], dialect)
    if header and all(re.fullmatch("'.*'", cell) for cell in header.cells or () if cell):
        raise UsageError(f"{url} quotes its cells with ', which rulesel does not read. Write it again with \".")
    if header and _numbers_columns(header.cells or []):
        sample = replace(sample, names=None)
    choice = choose(sample, languages, given)
    form = "TSV" if dialect.separator == "\t" else "CSV"
    return PairTable(url, form, languages, encoding, choice, tuple(sample.names or ()), dialect, header)
