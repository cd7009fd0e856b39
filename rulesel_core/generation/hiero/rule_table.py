"""The steps that make the rule table: count in each shard, sum by target side, score by source side."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.writer import shard_path, write_rules
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rule_filters import (
    RULES_PER_OCCURRENCE,
    Fingerprints,
    RuleFilter,
    build_filter,
    store_fingerprints,
)
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.hiero.counting import RuleCounter
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.hiero.scoring import RuleTable
from rulesel_core.rules.hiero.summing import RuleSums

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
class Table:
    """What the second extraction needs to know of the rule table."""

    rules: RuleFilter
    split_sources: dict[bytes, int]
    example_buckets: int
    shards: list[DatasetShard]
    source_sides: int


def count_rules(job: Job, shard: Shard, lexicon: Lexicon, repeated: RuleFilter) -> Iterator[Blocks | Count]:
    budget = job.budget
    rules = repeated.rules + repeated.false_alarms * RULES_PER_OCCURRENCE * lexicon.occurrences
    counter = RuleCounter(Extractor(lexicon.sentences(shard), job.settings, budget.fingerprint_mask), repeated.words)
    for streams in counter.count(budget.buckets(rules, budget.rules_per_bucket), budget.buffer_bytes):
        yield from map(Blocks, ("source_counts", "target_counts", "rule_counts"), streams)
        streams.clear()
    yield Count(shard.name, {"occurrences": counter.occurrences, "passed": counter.rule_occurrences})


def sum_rules(job: Job, bucket: Bucket) -> Iterator[Blocks | Count]:
    sums = RuleSums()
    for block in bucket.blocks("target_counts"):
        sums.add_targets(block)
    for block in bucket.blocks("rule_counts"):
        sums.add_rules(block)
    blocks, repeated = sums.send(bucket.among, 2 if job.settings.table_filter == "significance" else 1)
    yield Blocks("rules", blocks)
    yield Count(bucket.name, {"repeated": repeated})


def score_rules(job: Job, bucket: Bucket, lexicon: Lexicon, occurrences: list[Count]) -> Iterator[Blocks | TablePart]:
    words, settings = lexicon.words, job.settings
    table = RuleTable(*words.formatters)
    for block in bucket.blocks("source_counts"):
        table.add_sources(block)
    for block in bucket.blocks("rules"):
        table.add_rules(block, lexicon.pairs["train"] if settings.table_filter == "significance" else 0)
    source_sides = table.select(min(settings.top or 2**32, 2**32))
    if not source_sides:
        return
    columns = table.columns(words.weights("source"), words.weights("target"))
    shard = write_rules(job.out, shard_path("rules", bucket.number, bucket.among, job.label), columns)
    buckets = job.budget.buckets(total(occurrences, "passed"), job.budget.occurrences_per_bucket)
    blocks, split_sources = table.send_candidates(buckets, OCCURRENCES_PER_PART, job.budget.fingerprint_mask)
    yield Blocks("candidates", blocks)
    fingerprints = store_fingerprints(job, table.fingerprints(job.budget.fingerprint_mask))
    yield TablePart(shard, source_sides, fingerprints, split_sources, buckets)


def gather_table(job: Job, parts: Iterable[TablePart]) -> Iterator[Table]:
    parts = list({part.shard.path: part for part in parts}.values())
    yield Table(
        rules=build_filter(job, [part.fingerprints for part in parts], with_sides=False),
        split_sources={source: count for part in parts for source, count in part.split_sources.items()},
        example_buckets=parts[0].example_buckets if parts else 1,
        shards=sorted((part.shard for part in parts), key=lambda shard: shard.path),
        source_sides=sum(part.source_sides for part in parts),
    )
