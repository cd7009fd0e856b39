"""The rows of JSON, JSONL and Parquet files, with nested keys as flat names such as `translation.fr`."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import LINE_LIMIT, TOO_LONG, Undecodable, as_utf8, each_line, read_blocks
from rulesel_core.corpus.streams import compression_of, in_archive, members_of, open_stored, read_chunks

VALUE_LIMIT = 16 * LINE_LIMIT
"""The most characters in one element of a JSON array, or in one object outside any."""

Values = Iterator[tuple[int, Any]]
"""Each row's line or number, and its value. A string in its place is the reason why it cannot be used."""

_DEPTH = 6
_ITEMS = 20  # of a list that become columns
_LANGUAGE_KEYS = ("language", "lang", "languages", "langs", "locale", "xml:lang")
_BLANKS = re.compile(r"[\s\ufeff]*")
_DECODER = json.JSONDecoder(strict=False)


class StringList(tuple[str, ...]):
    """A list of strings, which may be the tokens of one text."""


def _row(value: Any) -> Any:
    return value if isinstance(value, dict | list) else "malformed_line"


def json_lines(url: str, encoding: str | None) -> Values:
    for number, line in enumerate(each_line(read_blocks(url, encoding)), 1):
        try:
            yield number, _row(_DECODER.decode(line.decode().rstrip(" \t,"))) if line.strip() else {}
        except (ValueError, RecursionError):
            yield number, "too_long" if line == TOO_LONG else "malformed_line"


class _JsonText:
    """A window on a file of JSON, of which the standard parser reads one value at a time."""

    def __init__(self, url: str, encoding: str | None) -> None:
        self._url, self._chunks = url, as_utf8(read_chunks(url), encoding)
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._text, self._at, self.line = "", 0, 1

    def _more(self) -> bool:
        try:
            chunk = next(self._chunks, None)
            self._text, self._at = self._text[self._at :] + self._decoder.decode(chunk or b"", chunk is None), 0
        except (UnicodeDecodeError, Undecodable) as error:
            fault = error if isinstance(error, Undecodable) else Undecodable(error, "utf-8")
            raise fault.in_file(self._url, self.line - 1 + self._text.count("\n", self._at)) from None
        return chunk is not None

    def _move(self, to: int) -> None:
        self.line, self._at = self.line + self._text.count("\n", self._at, to), to

    def peek(self) -> str:
        """The next character that is not blank, if there is one."""
        while True:
            self._move(_BLANKS.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._more():
                return self._text[self._at : self._at + 1]

    def skip(self, mark: str) -> bool:
        found = self.peek() == mark
        self._at += found
        return found

    def refusal(self, problem: str, lines_on: int = 0) -> UsageError:
        return UsageError(
            f"{self._url}, line {self.line + lines_on}: not valid JSON ({problem}). Mend it, or copy the file again."
        )

    def value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                lines_on, cut = self._text.count("\n", self._at, error.pos), len(self._text) - error.pos < 20
                if len(self._text) - self._at > VALUE_LIMIT:
                    raise UsageError(
                        f"{self._url}, line {self.line}: a JSON value of more than {VALUE_LIMIT >> 20} MiB. "
                        "Write one pair a line, for example with `jq -c '.data[]'`."
                    ) from None
                if not (cut or error.msg.startswith("Unterminated")) or not self._more():
                    raise self.refusal(error.msg, lines_on) from None
            except (ValueError, RecursionError):
                raise self.refusal("a value is too deeply nested, or a number too long") from None
            else:
                self._move(end)
                return value


def json_values(url: str, encoding: str | None) -> Values:
    """The elements of an array, or objects that follow one another."""
    text = _JsonText(url, encoding)
    while text.peek():
        if not text.skip("["):
            yield text.line, _row(text.value())
            continue
        while not text.skip("]"):
            if not text.peek():
                raise text.refusal("the array does not end")
            yield text.line, _row(text.value())
            if not text.skip(",") and text.peek() not in ("]", ""):
                raise text.refusal("a comma is missing")


def parquet_rows(url: str, wanted: Sequence[str] | None = None) -> Values:
    """Only the columns that hold the flat names `wanted` are read."""
    import pyarrow.parquet as pq

    if in_archive(url) or compression_of(url) or members_of(url):
        raise UsageError(f"{url} is a Parquet file within an archive or a compressed file. Unpack it.")
    number = 0
    try:
        with open_stored(url) as stream:
            table = pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
            names = table.schema_arrow.names
            columns = [name for name in names if any(f"{one}.".startswith(f"{name}.") for one in wanted or ())]
            # A reader for each row group, because one for the whole file keeps what it has read.
            for group in range(table.num_row_groups):
                for batch in table.iter_batches(1000 if wanted else 50, [group], columns or None, use_threads=False):
                    for row in batch.to_pylist():
                        number += 1
                        yield number, row
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise UsageError(f"{url} is a damaged or unfinished Parquet file ({error}). Copy it again.") from None


def _by_language(value: Any) -> Any:
    """`{"language": [...], "translation": [...]}` and `[{"lang": ..., "text": ...}, ...]`, keyed by the language."""
    if isinstance(value, dict):
        key = next((key for key in _LANGUAGE_KEYS if isinstance(value.get(key), list)), None)
        if key is None:
            return value
        lists = {name: v for name, v in value.items() if isinstance(v, list) and len(v) == len(value[key])}
        del lists[key]
        keyed = {
            name: dict(zip(map(str, value[key][::-1]), texts[::-1], strict=True)) for name, texts in lists.items()
        }  # reversed, so that the first text in a language counts
        return {name: keyed.get(name, inner) for name, inner in value.items() if name != key}
    if value and all(isinstance(item, tuple) for item in value):  # a map of Parquet
        return dict(value)
    if value and all(isinstance(item, dict) for item in value):
        key = next((key for key in _LANGUAGE_KEYS if all(isinstance(item.get(key), str) for item in value)), None)
        if key is not None:
            return {item[key]: {name: v for name, v in item.items() if name != key} for item in reversed(value)}
    return value


def _are_links(value: Any) -> bool:
    return bool(value) and all(isinstance(v, list) and len(v) == 2 and type(v[0]) is type(v[1]) is int for v in value)


def flattened(value: Any, path: str = "", depth: int = 0) -> dict[str, Any]:
    value = _by_language(value)
    items = value.items() if isinstance(value, dict) else enumerate(value[:_ITEMS], 1)
    cells: dict[str, Any] = {}
    for key, inner in items:
        if isinstance(inner, list) and _are_links(inner):
            cells[f"{path}{key}"] = " ".join(f"{source}-{target}" for source, target in inner)
        elif isinstance(inner, dict | list) and depth < _DEPTH:
            if isinstance(inner, list) and inner and all(isinstance(item, str) for item in inner):
                cells[f"{path}{key}"] = StringList(inner)
            cells.update(flattened(inner, f"{path}{key}.", depth + 1))
        else:
            cells[f"{path}{key}"] = inner
    return cells


def inner_rows(value: Any, alone: bool = True) -> list[Any] | None:
    """The rows within a document such as `{"data": [...]}`, or within a table that is stored by column.

    Only in a value that is `alone` in its file may each key name a row.
    """
    if not isinstance(value, dict) or not value:
        return None
    lists = [v for v in value.values() if isinstance(v, list) and v and all(isinstance(row, dict | list) for row in v)]
    if lists:
        rows = lists[0] if len(lists) == 1 else None
        if rows and isinstance(rows[0], list) and isinstance(names := value.get("columns"), list):
            return [dict(zip(map(str, names), row, strict=False)) for row in rows]
        return rows
    columns = list(value.values())
    if all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns):
        return [dict(zip(value, row, strict=True)) for row in zip(*columns, strict=True)]
    if all(isinstance(column, dict) for column in columns):
        if all(column.keys() == columns[0].keys() for column in columns) and all(map(str.isdecimal, columns[0])):
            return [{name: column[row] for name, column in value.items()} for row in columns[0]]
        return columns if alone else None
    return None
