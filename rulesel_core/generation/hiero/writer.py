"""Writes the rows of hierarchical examples, and those of matches, which have the same layout."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.writer import ROW_GROUP_SIZE, shard_path, write_rows
from rulesel_core.features.context import ContextColumns, masked
from rulesel_core.generation.hiero.candidates import HieroCandidates
from rulesel_core.generation.hiero.negatives import HieroRows
from rulesel_core.generation.hiero.row_groups import UnpackedRows, row_groups
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Bucket
from rulesel_core.generation.rows import EXAMPLE_COUNTS
from rulesel_core.rules.sentences import Vocabulary


class RowWriter:
    """Of one bucket."""

    def __init__(
        self, job: Job, candidates: HieroCandidates, schema: pa.Schema, context: ContextColumns, vocabulary: Vocabulary
    ) -> None:
        self._job, self._candidates, self._schema, self._context = job, candidates, schema, context
        self._strings = context.strings(vocabulary)

    def write(
        self, bucket: Bucket, stream: str, folder: str, training: bool = False
    ) -> tuple[DatasetShard, dict[str, int]] | None:
        """The file and its counts. Nothing is written if the stream gives no rows."""
        rows = HieroRows(self._candidates, bucket.blocks(stream), bucket.size(stream))
        groups = row_groups(rows, ROW_GROUP_SIZE, self._context, training)
        path = shard_path(folder, bucket.number, bucket.among, self._job.label)
        shard = write_rows(self._job.out, path, map(self._batch, groups))
        return None if shard is None else (shard, {name: getattr(rows, name) for name in EXAMPLE_COUNTS})

    def _batch(self, rows: UnpackedRows) -> pa.RecordBatch:
        sources, source_pairs, candidate_offsets, fields = self._candidates.columns(rows.groups)
        columns = self._context.place_columns(rows.starts, rows.widths)
        columns["sentence"] = pa.array(rows.sentences)
        columns["correct"] = pa.ListArray.from_arrays(*rows.correct)
        columns["elsewhere"] = pa.ListArray.from_arrays(*rows.elsewhere)
        for name, values, ids in zip(self._context.probes, self._strings, rows.ids, strict=True):
            columns[name] = pa.DictionaryArray.from_arrays(masked(ids, ids > 0), values, safe=False)
        lists = (
            self._lists("candidates", candidate_offsets, fields),
            self._lists("examples", rows.example_offsets, columns),
        )
        return pa.record_batch([sources, source_pairs, *lists], self._schema.names)

    def _lists(self, column: str, offsets: np.ndarray, fields: Mapping[str, pa.Array]) -> pa.ListArray:
        names = [field.name for field in self._schema.field(column).type.value_type]
        return pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays([fields[name] for name in names], names))
