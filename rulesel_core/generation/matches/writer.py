"""What the tables of matches and of their counts hold."""

from collections.abc import Iterable

import pyarrow as pa

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.matches import COUNT_SCHEMA, MATCH_COLUMNS, OUTCOMES, unnumbered
from rulesel_core.dataset.writer import ROW_GROUP_SIZE, write_row_groups
from rulesel_core.features.context import ContextColumns
from rulesel_core.generation.hiero.candidates import HieroCandidates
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
