"""Raw parallel text in the forms that people have it: two files, TSV, `source ||| target`, TMX, Parquet, JSONL."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import files, formats
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.corpus.formats import BARS, Column
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line, read_blocks
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.corpus.streams import keep_pipes, open_stored
from rulesel_core.prepare.settings import base_language
from rulesel_core.prepare.tmx import read_units

_QUOTED = re.compile(rb'"(?:[^"]|"")*"')
_HEADINGS = ({"source", "src", "source_text"}, {"target", "tgt", "trg", "target_text"})


class RawPair(NamedTuple):
    line: int  # from 1; in Parquet the row
    source: str
    target: str
    fault: str = ""


@dataclass(frozen=True)
class RawText:
    """One file that holds both sides, or two that run in parallel."""

    urls: tuple[str, ...]
    format: str
    languages: tuple[str, str]
    encoding: str | None = None
    columns: dict[str, Column] = field(default_factory=dict)  # of text in separate files, with its annotations
    positions: tuple[int, int] | None = None  # of the sides in a TSV file, from 0

    @property
    def name(self) -> str:
        return " and ".join(self.urls)

    @property
    def annotations(self) -> dict[str, Column]:
        return {name: column for name, column in self.columns.items() if column.role != "text"}

    def pairs(self) -> Iterator[RawPair]:
        if self.columns:
            return _parallel_pairs(self.columns)
        url = self.urls[0]
        if self.format == "TSV":
            return _table_pairs(self)
        if self.format == "TMX":
            return _by_language(read_units(url, self.encoding), self)
        return _by_language(_parquet_rows(self) if self.format == "Parquet" else _json_rows(url, self.encoding), self)


def _from_bytes(line: int, source: bytes, target: bytes) -> RawPair:
    if TOO_LONG in (source, target) or MALFORMED in (source, target):
        return RawPair(line, "", "", "too_long" if TOO_LONG in (source, target) else "malformed_line")
    return RawPair(line, source.decode(), target.decode())


def _parallel_pairs(columns: dict[str, Column]) -> Iterator[RawPair]:
    with ParallelLines(columns) as lines:
        while (taken := lines.take(1000))[1]:
            sides = zip(each_line([taken[0]["source"]]), each_line([taken[0]["target"]]), strict=True)
            for number, (source, target) in enumerate(sides, lines.count - taken[1] + 1):
                yield _from_bytes(number, source, target)


def _cells(line: bytes, always_quoted: bool = False) -> list[bytes]:
    """Spreadsheets quote a cell that holds a quotation mark, and double the mark."""
    cells = [cell.strip(b" ") for cell in line.split(b"\t")]
    quoted = [(always_quoted or b'""' in cell) and _QUOTED.fullmatch(cell) for cell in cells]
    return [cell[1:-1].replace(b'""', b'"') if match else cell for cell, match in zip(cells, quoted, strict=True)]


def _find_language(names: Iterable[str], language: str, other: str) -> str | None:
    """`fr` finds `fr-CA` unless both sides are French."""
    spelled = {name.lower().replace("_", "-"): name for name in reversed(list(names))}
    if (exact := spelled.get(language.lower().replace("_", "-"))) or base_language(language) == base_language(other):
        return exact
    return next((spelled[name] for name in reversed(spelled) if base_language(name) == base_language(language)), None)


def _side_names(names: Sequence[str], languages: tuple[str, str]) -> list[str | None]:
    return [
        _find_language(names, languages[side], languages[1 - side])
        or next((name for name in names if name.lower() in _HEADINGS[side]), None)
        for side in (0, 1)
    ]


def _header(head: list[bytes], languages: tuple[str, str]) -> tuple[bytes, tuple[int, int]]:
    """The line that names both sides, perhaps below a title, and their columns."""
    for line in head[:10]:
        headings = [cell.decode(errors="replace") for cell in _cells(line, always_quoted=True)]
        source, target = _side_names([heading for heading in headings if " " not in heading], languages)
        if source and target:
            return line, (headings.index(source), headings.index(target))
    return b"", (0, 1)


def _table_pairs(text: RawText) -> Iterator[RawPair]:
    url = text.urls[0]
    head = [line for line in Column(url, "text", "text", text.encoding).head() if line.strip()]
    always_quoted = all(_QUOTED.fullmatch(cell.strip()) for line in head for cell in line.split(b"\t") if cell.strip())
    width = Counter(len(line.rstrip(b"\t ").split(b"\t")) for line in head).most_common(1)[0][0]
    header, named = _header(head, text.languages)
    positions = text.positions or named
    if width > 2 and not header and not text.positions:
        raise UsageError(
            f"{url} has {width} columns and no header that names {' and '.join(text.languages)}. "
            "Say which hold the source and the target, as in --columns 2,3."
        )
    width = max(width, len(_cells(header)), 2)
    above_header = bool(header)
    if max(positions) >= width:
        raise UsageError(f"--columns names column {max(positions) + 1}, and {url} has {width}. Count from 1.")
    for number, line in enumerate(each_line(read_blocks(url, text.encoding)), 1):
        cells = _cells(line, always_quoted)
        if line == TOO_LONG or not line.strip():
            yield _from_bytes(number, line, line)
        elif line == header:
            above_header = False
        elif above_header or len(cells) <= max(positions) or any(cells[width:]):
            yield RawPair(number, line.decode(), "", "malformed_line")
        else:
            yield _from_bytes(number, cells[positions[0]], cells[positions[1]])


def _json_rows(url: str, encoding: str | None) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(each_line(read_blocks(url, encoding)), 1):
        try:
            row = json.loads(line) if line.strip() else {}
        except (ValueError, RecursionError):
            row = "too_long" if line == TOO_LONG else None
        yield number, row.get("translation", row) if isinstance(row, dict) else row


def _parquet_rows(text: RawText) -> Iterator[tuple[int, Any]]:
    import pyarrow.parquet as pq

    url, number = text.urls[0], 0
    try:
        with open_stored(url) as stream:
            table = pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
            nested = "translation" in table.schema_arrow.names
            for batch in table.iter_batches(1000, columns=["translation"] if nested else None):
                for row in (batch.column(0) if nested else batch).to_pylist():
                    number += 1
                    is_map = nested and pa.types.is_map(batch.column(0).type)
                    yield number, {} if row is None else dict(row) if is_map else row
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise UsageError(f"{url} is a damaged or unfinished Parquet file ({error}). Copy it again.") from None


def _by_language(rows: Iterable[tuple[int, Any]], text: RawText) -> Iterator[RawPair]:
    seen: set[str] = set()
    sides_of: dict[tuple[str, ...], list[str | None]] = {}
    for number, row in rows:
        if not isinstance(row, dict):
            yield RawPair(number, "", "", "too_long" if row == "too_long" else "malformed_line")
            continue
        keys = tuple(map(str, row))
        if (names := sides_of.get(keys)) is None:
            names = _side_names(keys, text.languages)
            if len(sides_of) < 1000 or None not in names and all(None in known for known in sides_of.values()):
                sides_of[keys] = names
                seen.update(keys)
        source, target = ("" if row.get(name) is None else row[name] for name in names)
        if isinstance(source, str) and isinstance(target, str):
            # JSON can hold half of a surrogate pair, which is no character.
            yield RawPair(number, *(side.encode(errors="replace").decode() for side in (source, target)))
        else:
            yield RawPair(number, "", "", "malformed_line")
    if seen and all(None in names for names in sides_of.values()):
        raise UsageError(
            f"{text.name} has no entry in both {' and '.join(text.languages)}; it has "
            f"{', '.join(sorted(seen)[:20])}. Name two of these with --langs, with a comma between them."
        )


def _raw_text(found: dict[str, str], languages: tuple[str, str], options: ReadingOptions) -> RawText:
    if "both" not in found:
        columns = files.text_columns(found, options)
        kind = columns["source"].format
        return RawText((found["source"], found["target"]), kind, languages, options.encoding, columns)
    url = found["both"]
    text = RawText((url,), formats.container_format(url) or "TSV", languages, options.encoding)
    if text.format != "TSV":
        return text
    head = [line for line in Column(url, "text", "text", options.encoding).head() if line.strip()]
    if formats.count_fields(head) > 1:
        return replace(text, format=BARS, columns=files.text_columns(found, options))
    if sum(b"\t" in line for line in head) * 2 <= len(head):
        raise UsageError(
            f"{url} is {'not TSV, `source ||| target`, TMX, Parquet or JSONL' if head else 'empty'}. "
            "If each side has a file of its own, give both: --source FILE --target FILE."
        )
    return text


def find_raw_text(
    given: Sequence[str] | dict[str, Sequence[str]],
    languages: tuple[str, str],
    options: ReadingOptions,
    positions: tuple[int, int] | None = None,
) -> list[RawText]:
    """`given` holds prefixes and names of files with both sides, or else files by their role."""
    if isinstance(given, dict):
        found = files.shards_of(given)
    else:
        found = [files.files_of(name, languages) for name in files.expand_prefixes(given, languages[0])]
    keep_pipes(url for shard in found for role, url in shard.items() if role != "links")
    return [replace(_raw_text(shard, languages, options), positions=positions) for shard in found]
