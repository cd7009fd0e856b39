"""Raw parallel text in the forms that people have it: two files, or one that holds both sides."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rulesel_core.corpus import files, naming
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.corpus.streams import keep_pipes
from rulesel_core.corpus.tables.table import PairTable
from rulesel_core.prepare.signs import SAMPLE_LINES, sign_of_tokens


class RawPair(NamedTuple):
    line: int  # from 1; in Parquet the row
    source: str
    target: str
    fault: str = ""


@dataclass(frozen=True)
class RawText:
    columns: dict[str, Column]  # the sides and their annotations, named as in `CorpusPart`
    languages: tuple[str, str]

    @property
    def urls(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.columns[side].url for side in ("source", "target")))

    @property
    def name(self) -> str:
        return " and ".join(self.urls)

    @property
    def format(self) -> str:
        return self.columns["source"].format

    @property
    def table(self) -> PairTable | None:
        return self.columns["source"].table

    @property
    def annotations(self) -> dict[str, Column]:
        return {name: column for name, column in self.columns.items() if column.role != "text"}

    @functools.cached_property
    def signs(self) -> tuple[str | None, str | None]:
        """For each side, what shows that it is tokenised already, if anything does."""
        head = [pair for pair in itertools.islice(self.pairs(), SAMPLE_LINES) if not pair.fault]
        return sign_of_tokens([pair.source for pair in head]), sign_of_tokens([pair.target for pair in head])

    def pairs(self) -> Iterator[RawPair]:
        if self.table and not self.columns["source"].factors + self.columns["target"].factors:
            return (RawPair(row.line, row.source, row.target, row.fault) for row in self.table.rows())
        return _parallel_pairs(self.columns)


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


def find_raw_text(
    given: Sequence[str] | dict[str, Sequence[str]], languages: tuple[str, str], options: ReadingOptions
) -> list[RawText]:
    """`given` holds prefixes and names of files with both sides, or else files by their role."""
    if isinstance(given, dict):
        found = files.shards_of(given)
    else:
        found = [files.files_of(name, languages) for name in naming.expand_prefixes(given, languages)]
    keep_pipes(url for shard in found for role, url in shard.items() if not role.startswith("links"))
    texts = (files.find_columns(shard, languages, options) for shard in found)
    return [RawText({name: one for name, one in columns.items() if name != "links"}, languages) for columns in texts]
