"""Writes the Parquet shards of the matches and of their counts."""

from collections.abc import Iterable

import pyarrow as pa

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.matches import COUNT_SCHEMA, MATCH_COLUMNS, OUTCOME, OUTCOMES, match_schema, unnumbered
from rulesel_core.dataset.writer import ROW_GROUP_SIZE, write_row_groups, write_rows
from rulesel_core.features.context import ContextColumns
from rulesel_core.generation.hiero.candidates import HieroCandidates
from rulesel_core.generation.hiero.negatives import HieroRows
from rulesel_core.generation.hiero.row_groups import RowGroup, row_groups
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Words
from rulesel_core.generation.matches.counting import MatchCounts
from rulesel_core.rules.side_text import SideFormatter


def match_context(job: Job) -> ContextColumns:
    return ContextColumns(job.annotations, job.settings.grammar.max_holes, only=MATCH_COLUMNS)


def read_outcomes(blocks: Iterable[bytes | memoryview], words: Words) -> HieroCandidates:
    return HieroCandidates(blocks, words.formatters[0], SideFormatter(pa.array(["", *OUTCOMES])))


def write_counts(
    dataset: str, path: str, counts: MatchCounts, formatter: SideFormatter, is_target: bool
) -> DatasetShard | None:
    sides, *numbers = counts.columns(formatter)
    table = pa.table([unnumbered(sides) if is_target else sides, *numbers], schema=COUNT_SCHEMA).sort_by("side")
    return write_row_groups(dataset, path, table.to_batches(ROW_GROUP_SIZE) if len(table) else [], use_dictionary=False)


def write_no_rows(dataset: str, path: str, schema: pa.Schema) -> DatasetShard:
    """So that other tools still find the columns."""
    shard = write_row_groups(dataset, path, [pa.RecordBatch.from_pylist([], schema)])
    assert shard is not None
    return shard


class MatchWriter:
    def __init__(self, job: Job, words: Words) -> None:
        self._dataset = job.out
        self._context = match_context(job)
        self._strings = self._context.strings(words.vocabulary)
        self._schema = match_schema(job.annotations, job.settings.grammar.max_holes)
        self._fields = [field.name for field in self._schema.field("examples").type.value_type]

    def write(self, path: str, outcomes: HieroCandidates, rows: HieroRows) -> DatasetShard | None:
        """Nothing is written if there are no rows."""
        groups = row_groups(rows, ROW_GROUP_SIZE, self._context, training=False)
        return write_rows(self._dataset, path, (self._batch(outcomes, group) for group in groups))

    def _batch(self, outcomes: HieroCandidates, group: RowGroup) -> pa.RecordBatch:
        sources, matches, offsets, fields = outcomes.columns(group.groups)
        candidates = pa.StructArray.from_arrays([fields[f.name] for f in OUTCOME], [f.name for f in OUTCOME])
        columns = self._context.example_columns(group, self._strings)
        examples = pa.StructArray.from_arrays([columns[name] for name in self._fields], self._fields)
        lists = pa.ListArray.from_arrays(offsets, candidates), pa.ListArray.from_arrays(group.example_offsets, examples)
        return pa.record_batch([sources, matches, *lists], self._schema.names)
