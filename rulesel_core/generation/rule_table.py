"""What the steps that make the rule table give, whatever the grammar, and how later steps find that table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Bucket
from rulesel_core.generation.rule_filters import FilterSlice, Fingerprints, RuleFilter, fill_slice, join_slices

OCCURRENCES_PER_PART = 1 << 17
"""A source side with more is split by sentence, so that no bucket grows with its frequency."""


@dataclass(frozen=True)
class Count:
    """One task's share of some totals. A task that ran twice has one name."""

    task: str
    values: dict[str, int]


def total(counts: Iterable[Count], name: str) -> int:
    return sum({count.task: count.values[name] for count in counts}.values())


@dataclass(frozen=True)
class TablePart:
    shard: DatasetShard
    source_sides: int
    fingerprints: Fingerprints
    split_sources: dict[bytes, int]
    example_buckets: int

    @property
    def counters(self) -> dict[str, int]:
        return {"rules": self.shard.rows, "source_sides": self.source_sides}


@dataclass(frozen=True)
class TableSummary:
    """What the second extraction needs to know of the rule table."""

    rules: RuleFilter
    split_sources: dict[bytes, int]
    example_buckets: int
    shards: list[DatasetShard]
    source_sides: int


def filter_table(job: Job, bucket: Bucket, parts: Iterable[TablePart]) -> Iterator[FilterSlice]:
    yield fill_slice(job, bucket, "table", [part.fingerprints for part in parts])


def gather_table(job: Job, parts: Iterable[TablePart], slices: Iterable[FilterSlice]) -> Iterator[TableSummary]:
    parts = list({part.shard.path: part for part in parts}.values())
    yield TableSummary(
        rules=join_slices(slices, [part.fingerprints for part in parts]),
        split_sources={source: count for part in parts for source, count in part.split_sources.items()},
        example_buckets=parts[0].example_buckets if parts else 1,
        shards=sorted((part.shard for part in parts), key=lambda shard: shard.path),
        source_sides=sum(part.source_sides for part in parts),
    )


@dataclass(frozen=True)
class TableShard:
    """A file of the rule table, as the input of a step."""

    name: str
    among: int
    path: str


def table_shards(table: TableSummary) -> list[TableShard]:
    return [TableShard(f"{number:06d}", len(table.shards), shard.path) for number, shard in enumerate(table.shards)]
