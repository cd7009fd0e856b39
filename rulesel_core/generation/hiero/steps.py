"""The `GrammarSteps` of hierarchical rules. Their records are packed bytes, which kernels write and read."""

from collections.abc import Iterator

import numpy as np

from rulesel_core.dataset.schema import SPLITS, split_schema
from rulesel_core.dataset.writer import shard_path, write_rules
from rulesel_core.features.context import ContextColumns
from rulesel_core.generation import rule_table
from rulesel_core.generation.hiero.candidates import HieroCandidates
from rulesel_core.generation.hiero.sending import ExampleSender
from rulesel_core.generation.hiero.writer import RowWriter
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon, Numbers
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rows import SplitPart
from rulesel_core.generation.rule_filters import RuleFilter, send_to_filter
from rulesel_core.generation.rule_table import Count, TablePart, TableSummary, total
from rulesel_core.generation.run_index import longest_runs, run_indexes
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.ghkm.composition import TOO_MANY
from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.hiero import fingerprints
from rulesel_core.rules.hiero.cooccurrence import CooccurrenceTest
from rulesel_core.rules.hiero.counting import RuleCounter
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.hiero.scoring import RuleTable
from rulesel_core.rules.hiero.summing import RuleSums
from rulesel_core.rules.sentences import Sentences, Vocabulary
from rulesel_core.rules.table_filter import TableFilter

RULES_PER_OCCURRENCE = 0.5
"""About how many occurrences are of a rule that is new in their sentence; for sizing buckets only."""


def count_occurrences(sentences: Sentences, vocabulary: Vocabulary, settings: Settings, one_in: int) -> Numbers:
    counts = Extractor(sentences, settings).count_occurrences(one_in)
    return np.where(counts < 0, TOO_MANY, one_in * counts)


def fingerprint_rules(job: Job, shard: Shard, lexicon: Lexicon) -> Iterator[Blocks]:
    budget = job.budget
    buckets = budget.buckets(lexicon.occurrences * RULES_PER_OCCURRENCE, budget.fingerprints_per_bucket)
    extractor = Extractor(lexicon.sentences(shard), job.settings, budget.fingerprint_mask)
    for blocks in fingerprints.fingerprint_rules(extractor, buckets, budget.buffer_bytes):
        yield Blocks("fingerprints", blocks)
        blocks.clear()


def count_rules(job: Job, shard: Shard, lexicon: Lexicon, repeated: RuleFilter) -> Iterator[Blocks | Count]:
    budget = job.budget
    rules = repeated.rules + repeated.false_alarms * RULES_PER_OCCURRENCE * lexicon.occurrences
    sentences = lexicon.sentences(shard)
    # A side with a run of words that only one pair has cannot co-occur twice with anything.
    longest = longest_runs(job, sentences, lexicon) if lexicon.index else None
    counter = RuleCounter(Extractor(sentences, job.settings, budget.fingerprint_mask), repeated.words, longest)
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
    blocks, repeated = sums.send(bucket.among, job.settings.least_pairs)
    yield Blocks("rules", blocks)
    yield Count(bucket.name, {"repeated": repeated})


def score_rules(job: Job, bucket: Bucket, lexicon: Lexicon, occurrences: list[Count]) -> Iterator[Blocks | TablePart]:
    words = lexicon.words
    table_filter = TableFilter(job.settings, lexicon.pairs["train"])
    cooccurrence = CooccurrenceTest(*run_indexes(lexicon), table_filter) if lexicon.index else None
    table = RuleTable(*words.formatters, table_filter, cooccurrence)
    for block in bucket.blocks("source_counts"):
        table.add_sources(block)
    for block in bucket.blocks("rules"):
        table.add_rules(block)
    source_sides = table.select()
    if not source_sides:
        return
    columns = table.columns(words.weights("source"), words.weights("target"))
    shard = write_rules(job.out, shard_path("rules", bucket.number, bucket.among, job.label), columns)
    buckets = job.budget.buckets(total(occurrences, "passed"), job.budget.occurrences_per_bucket)
    blocks, split_sources = table.send_candidates(buckets, rule_table.OCCURRENCES_PER_PART, job.budget.fingerprint_mask)
    yield Blocks("candidates", blocks)
    keys, sent = send_to_filter("table", table.fingerprints(job.budget.fingerprint_mask), bucket.name, bucket.among)
    yield keys
    yield TablePart(shard, source_sides, sent, split_sources, buckets)


def extract_examples(job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary) -> Iterator[Blocks]:
    sentences = lexicon.sentences(shard)
    context = ContextColumns(job.annotations, job.settings.grammar.max_holes)
    extractor = Extractor(sentences, job.settings, job.budget.fingerprint_mask)
    reader = context.reader(sentences, words=False)
    sender = ExampleSender(extractor, reader, context.margin, table.rules.words, table.split_sources)
    for blocks in sender.send(table.example_buckets, job.budget.buffer_bytes):
        yield Blocks(shard.split, blocks)
        blocks.clear()


def attach_negatives(job: Job, bucket: Bucket, lexicon: Lexicon) -> Iterator[SplitPart]:
    candidates = HieroCandidates(bucket.blocks("candidates"), *lexicon.words.formatters)
    layout = job.annotations, job.settings.grammar.max_holes
    writer = RowWriter(job, candidates, split_schema(*layout), ContextColumns(*layout), lexicon.words.vocabulary)
    for split in SPLITS:
        if written := writer.write(bucket, split, split, training=split == "train"):
            yield SplitPart(split, *written)
