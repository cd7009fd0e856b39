"""The further dataflow of `rulesel generate --label-vectors`."""

from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from pipelines.shuffle import GroupByBucket
from pipelines.steps import EachBucket, EachShard, Gather
from rulesel_core.generation.job import Job
from rulesel_core.generation.label_vectors.steps import (
    attach_label_vectors,
    count_label_vectors,
    gather_labelled_rules,
    send_rules,
)
from rulesel_core.generation.rule_table import table_shards


class GatherLabelVectors(beam.PTransform):
    """From training `Shard`s to the `Addition` that replaces the rule table. `lexicon` and `table` are side inputs."""

    def __init__(self, job: Job, lexicon: AsSingleton, table: AsSingleton) -> None:
        super().__init__()
        self._job, self._lexicon, self._table = job, lexicon, table

    def expand(self, training: beam.PCollection) -> beam.PCollection:
        job, lexicon, table = self._job, self._lexicon, self._table
        parts = table.pvalue | "Files of the table" >> beam.FlatMap(table_shards).with_output_types(Any)
        rules = parts | EachShard("Reading the rule table", job, send_rules, table, sends=["table_rows"])
        counts = training | EachShard(
            "Counting label vectors", job, count_label_vectors, lexicon, table, sends=["label_vectors"]
        )
        grouped = (rules.table_rows, counts.label_vectors) | "Group vectors by source side" >> GroupByBucket()
        written = grouped | EachBucket("Attaching label vectors", job, attach_label_vectors)
        return written.results | Gather("Gathering the labelled table", job, gather_labelled_rules)
