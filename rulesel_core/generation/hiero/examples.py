"""The steps that make the examples: extract again with context, and attach the negatives."""

from collections.abc import Iterator
from dataclasses import dataclass

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.schema import EXAMPLES_PER_ROW, SPLITS
from rulesel_core.dataset.writer import SplitWriter, shard_path
from rulesel_core.features.context import ContextColumns
from rulesel_core.generation.hiero.candidates import HieroCandidates
from rulesel_core.generation.hiero.negatives import HieroRows
from rulesel_core.generation.hiero.rule_table import Table
from rulesel_core.generation.hiero.sending import ExampleSender
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.hiero.extraction import Extractor

EXAMPLE_COUNTS = ("examples", "ambiguous", "cost0", "cost1", "most_frequent_correct")


@dataclass(frozen=True)
class SplitPart:
    split: str
    shard: DatasetShard
    counts: dict[str, int]

    @property
    def counters(self) -> dict[str, int]:
        return {"examples": self.counts["examples"], "negatives": self.counts["cost1"]}


def extract_examples(job: Job, shard: Shard, lexicon: Lexicon, table: Table) -> Iterator[Blocks]:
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
    writer = SplitWriter(job.annotations, job.settings.grammar.max_holes, lexicon.words.vocabulary)
    for split in SPLITS:
        rows = HieroRows(candidates, bucket.blocks(split), bucket.size(split), EXAMPLES_PER_ROW)
        path = shard_path(split, bucket.number, bucket.among, job.label)
        shard = writer.write(job.out, path, candidates, rows, training=split == "train")
        if shard is not None:
            yield SplitPart(split, shard, {name: getattr(rows, name) for name in EXAMPLE_COUNTS})
        del rows
