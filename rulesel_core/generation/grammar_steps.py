"""The steps that each kind of grammar does in its own way. The dataflow around them is the same for all.

The grammars also share which rules enter the table (`rules/table_filter.pyx`) and how rows are cut (`rows.py`).
"""

from collections.abc import Iterator
from typing import Protocol

from rulesel_core.generation.ghkm import steps as ghkm
from rulesel_core.generation.hiero import steps as hiero
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon, Numbers
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rows import SplitPart
from rulesel_core.generation.rule_filters import RuleFilter
from rulesel_core.generation.rule_table import Count, TablePart, TableSummary
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sentences import Sentences, Vocabulary


class GrammarSteps(Protocol):
    """A module with these functions, in the order in which they run. The words in quotes name streams of `Blocks`."""

    def count_occurrences(
        self, sentences: Sentences, vocabulary: Vocabulary, settings: Settings, one_in: int
    ) -> Numbers:
        """For each pair its occurrences, or below 0 if it must be skipped. Their sum may come from `one_in` so many."""

    def fingerprint_rules(self, job: Job, shard: Shard, lexicon: Lexicon) -> Iterator[Blocks]:
        """Sends "fingerprints": each twice or more if several pairs give its rule."""

    def count_rules(self, job: Job, shard: Shard, lexicon: Lexicon, repeated: RuleFilter) -> Iterator[Blocks | Count]:
        """Sends "source_counts" by source side, and "target_counts" and "rule_counts" by target side."""

    def sum_rules(self, job: Job, bucket: Bucket) -> Iterator[Blocks | Count]:
        """Sends "rules" by source side, each with its own counts and those of its target side."""

    def score_rules(
        self, job: Job, bucket: Bucket, lexicon: Lexicon, occurrences: list[Count]
    ) -> Iterator[Blocks | TablePart]:
        """Writes a file of the rule table, and sends its rules as "candidates" and their keys as "table"."""

    def extract_examples(self, job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary) -> Iterator[Blocks]:
        """Sends the occurrences of the table's rules with their context, in the stream of the shard's split."""

    def attach_negatives(self, job: Job, bucket: Bucket, lexicon: Lexicon) -> Iterator[SplitPart]:
        """Writes a file of each split, with the examples beside all candidates of their source side."""


def steps_of(settings: Settings) -> GrammarSteps:
    if settings.grammar.string_to_tree:
        return ghkm
    return hiero
