"""The steps that make the tables of matches: list the rule table's sides, count their matches, then store each."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import DamagedWork
from rulesel_core.dataset.manifest import DatasetShard, SplitCounts
from rulesel_core.dataset.matches import COUNT_SCHEMA, match_schema, part_name
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.dataset.templates import FUNCTION_WORDS
from rulesel_core.dataset.writer import shard_path, write_empty
from rulesel_core.generation.finishing import Addition
from rulesel_core.generation.hiero.writer import RowWriter
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.matches.counting import MatchCounts, count_matches, list_sides
from rulesel_core.generation.matches.finder import MatchFinder
from rulesel_core.generation.matches.sending import MatchSender
from rulesel_core.generation.matches.writer import (
    match_context,
    read_outcomes,
    write_counts,
)
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rows import EXAMPLE_COUNTS, SplitPart
from rulesel_core.generation.rule_filters import (
    FilterSlice,
    Fingerprints,
    RuleFilter,
    fill_slice,
    join_slices,
    send_to_filter,
)
from rulesel_core.generation.rule_table import OCCURRENCES_PER_PART, Count, TableShard, TableSummary, total
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.sides import HOLE_LIKE

LANGUAGES = ("source", "target")
SIDE_STREAMS = tuple(f"{language}_sides" for language in LANGUAGES)
COUNT_STREAMS = tuple(f"{language}_match_counts" for language in LANGUAGES)
MATCH_STREAMS = {split: f"{split}_matches" for split in SPLITS}


@dataclass(frozen=True)
class CountPart:
    shards: dict[str, DatasetShard | None]  # by language
    split_sources: dict[bytes, int]
    match_buckets: int


@dataclass(frozen=True)
class Counted:
    """What storing the matches needs to know of their counts."""

    shards: dict[str, list[DatasetShard]]  # by language
    split_sources: dict[bytes, int]
    match_buckets: int


class MatchPart(SplitPart):
    @property
    def counters(self) -> dict[str, int]:
        return {"matches": self.counts["examples"]}


def list_table_sides(
    job: Job, shard: TableShard, lexicon: Lexicon, table: TableSummary
) -> Iterator[Blocks | Fingerprints]:
    url = storage.join(job.out, shard.path)
    try:
        with storage.open_binary(url) as stream:
            rules = pq.ParquetFile(stream, page_checksum_verification=True).read(LANGUAGES, use_threads=False)
    except (FileNotFoundError, pa.ArrowInvalid):
        raise DamagedWork(url) from None
    keys = []
    for language, stream_name in zip(LANGUAGES, SIDE_STREAMS, strict=True):
        offsets, symbols = _encoded(pc.unique(rules[language]), lexicon.words.vocabulary[language])
        blocks, beginnings = list_sides(offsets, symbols, language == "target", _count_buckets(job, table))
        keys.append(beginnings)
        yield Blocks(stream_name, blocks)
    yield from send_to_filter("sides", pc.unique(pa.array(np.concatenate(keys))).to_numpy(), shard.name, shard.among)


def filter_sides(job: Job, bucket: Bucket, sent: Iterable[Fingerprints]) -> Iterator[FilterSlice]:
    yield fill_slice(job, bucket, "sides", sent)


def gather_sides(job: Job, slices: Iterable[FilterSlice], sent: Iterable[Fingerprints]) -> Iterator[RuleFilter]:
    yield join_slices(slices, sent)


def count_side_matches(
    job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary, sides: RuleFilter
) -> Iterator[Blocks | Count]:
    sentences, words = lexicon.sentences(shard), sides.words
    source_finder, target_finder = (MatchFinder(sentences, side, job.settings.grammar, words) for side in (False, True))
    sources, targets = MatchCounts(), MatchCounts()
    sizes = _count_buckets(job, table), job.budget.buffer_bytes
    extractor = Extractor(sentences, job.settings)
    for streams in count_matches(extractor, source_finder, target_finder, sources, targets, *sizes):
        yield from map(Blocks, COUNT_STREAMS, streams)
        streams.clear()
    yield Count(shard.name, {"matches": sources.matches})


def sum_side_matches(job: Job, bucket: Bucket, lexicon: Lexicon, found: list[Count]) -> Iterator[Blocks | CountPart]:
    buckets = job.budget.buckets(total(found, "matches"), job.budget.occurrences_per_bucket)
    shards, split_sources = {}, dict[bytes, int]()
    for language, *streams, formatter in zip(
        LANGUAGES, SIDE_STREAMS, COUNT_STREAMS, lexicon.words.formatters, strict=True
    ):
        counts = MatchCounts()
        for stream in streams:
            for block in bucket.blocks(stream):
                counts.add(block, of_table=stream in SIDE_STREAMS)
        path = shard_path(part_name(language), bucket.number, bucket.among, job.label)
        shards[language] = write_counts(job.out, path, counts, formatter, language == "target")
        if language == "source":
            blocks, split_sources = counts.send_outcomes(buckets, OCCURRENCES_PER_PART)
            yield Blocks("outcomes", blocks)
    yield CountPart(shards, split_sources, buckets)


def gather_counts(job: Job, parts: Iterable[CountPart]) -> Iterator[Counted]:
    parts = list(parts)
    yield Counted(
        shards={language: _in_order(part.shards[language] for part in parts) for language in LANGUAGES},
        split_sources={source: count for part in parts for source, count in part.split_sources.items()},
        match_buckets=parts[0].match_buckets if parts else 1,
    )


def send_matches(job: Job, shard: Shard, lexicon: Lexicon, sides: RuleFilter, counted: Counted) -> Iterator[Blocks]:
    sentences = lexicon.sentences(shard)
    finder = MatchFinder(sentences, False, job.settings.grammar, sides.words)
    context = match_context(job).reader(sentences)
    sender = MatchSender(Extractor(sentences, job.settings), finder, context, counted.split_sources)
    for blocks in sender.send(counted.match_buckets, job.budget.buffer_bytes):
        yield Blocks(MATCH_STREAMS[shard.split], blocks)
        blocks.clear()


def write_matches(job: Job, bucket: Bucket, lexicon: Lexicon) -> Iterator[MatchPart]:
    outcomes = read_outcomes(bucket.blocks("outcomes"), lexicon.words)
    schema = match_schema(job.annotations, job.settings.grammar.max_holes)
    writer = RowWriter(job, outcomes, schema, match_context(job), lexicon.words.vocabulary)
    for split, stream in MATCH_STREAMS.items():
        if written := writer.write(bucket, stream, part_name(split)):
            yield MatchPart(split, *written)


def finish_matches(job: Job, parts: Iterable[MatchPart], lexicon: Lexicon, counted: Counted) -> Iterator[Addition]:
    parts = list({part.shard.path: part for part in parts}.values())
    shards, counts = dict(counted.shards), {}
    for split in (split for split in SPLITS if split in lexicon.pairs):
        own = [part for part in parts if part.split == split]
        shards[split] = _in_order(part.shard for part in own)
        sums = {name: sum(part.counts[name] for part in own) for name in EXAMPLE_COUNTS}
        counts[split] = asdict(SplitCounts(sentences=lexicon.pairs[split], rejected={}, **sums))
    for name in (name for name, written in shards.items() if not written):
        schema = COUNT_SCHEMA if name in LANGUAGES else match_schema(job.annotations, job.settings.grammar.max_holes)
        shards[name] = [write_empty(job.out, shard_path(part_name(name), 0, 1, job.label), schema)]
    vocabulary = lexicon.words.vocabulary
    frequent = {language: vocabulary[language].slice(1, FUNCTION_WORDS).to_pylist() for language in LANGUAGES}
    yield Addition(
        shards={part_name(name): written for name, written in shards.items()},
        facts={"matches": counts, "function_words": frequent},
    )


def _count_buckets(job: Job, table: TableSummary) -> int:
    return job.budget.buckets(sum(shard.rows for shard in table.shards), job.budget.rules_per_bucket)


def _in_order(shards: Iterable[DatasetShard | None]) -> list[DatasetShard]:
    return sorted(set(filter(None, shards)), key=lambda shard: shard.path)


def _encoded(sides: pa.Array, vocabulary: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and symbols of sides: a word's id, or 0 for a hole."""
    split = pc.split_pattern(sides, " ")
    symbols = split.flatten().dictionary_encode()
    spelled = pc.replace_substring_regex(vocabulary, HOLE_LIKE, r"\\\1")
    # Looking the vocabulary up among the few symbols spares hashing it for every shard.
    found = pc.index_in(spelled, symbols.dictionary).fill_null(len(symbols.dictionary)).to_numpy()
    ids = np.zeros(len(symbols.dictionary) + 1, np.int32)
    ids[found] = np.arange(len(vocabulary))
    return split.offsets.to_numpy(), ids[symbols.indices.to_numpy()]
