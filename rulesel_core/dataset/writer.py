"""Writes the Parquet shards. The same rows always give the same bytes, so a repeated write changes nothing."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.parquet.file import write_file
from rulesel_core.dataset.schema import RULE_SCHEMA

ROW_GROUP_SIZE = 1 << 17
"""Examples and candidates together, or rules."""

_REPETITIVE = ["links", "hole_labels", "label"]


def shard_path(folder: str, number: int, among: int, label: str) -> str:
    return f"{folder}/part-{number:05d}-of-{among:05d}{label and '-' + label}.parquet"


def write_rules(dataset: str, path: str, columns: Mapping[str, Any], schema: pa.Schema = RULE_SCHEMA) -> DatasetShard:
    quotients = {
        "p_source_given_target": columns["count"] / columns["target_count"],
        "p_target_given_source": columns["count"] / columns["source_count"],
    }
    table = pa.table({**columns, **quotients}, schema=schema)
    shard = write_row_groups(dataset, path, table.to_batches(ROW_GROUP_SIZE), use_dictionary=_REPETITIVE)
    assert shard is not None
    return shard


def write_empty(dataset: str, path: str, schema: pa.Schema) -> DatasetShard:
    sink = pa.BufferOutputStream()
    pq.ParquetWriter(sink, schema).close()
    return _store(dataset, path, sink.getvalue(), 0)


def write_rows(dataset: str, path: str, batches: Iterator[pa.RecordBatch]) -> DatasetShard | None:
    """For rows in the layout of a split. Nothing is written if there are none."""
    first = next(batches, None)
    if first is None:
        return None
    with storage.create(storage.join(dataset, path)) as stream:
        return DatasetShard(path, *write_file(stream, itertools.chain([first], batches)))


def write_row_groups(
    dataset: str, path: str, batches: Iterable[pa.RecordBatch], **encodings: Any
) -> DatasetShard | None:
    encodings.setdefault("write_statistics", False)  # most rows are in hash order, so ranges would exclude nothing
    sink, writer, rows = pa.BufferOutputStream(), None, 0
    for batch in batches:
        writer = writer or pq.ParquetWriter(
            sink,
            batch.schema,
            compression="zstd",
            compression_level=1,
            write_page_checksum=True,
            store_schema=False,  # readers then see plain strings, not our dictionaries
            write_batch_size=1 << 14,
            dictionary_pagesize_limit=1 << 28,
            **encodings,
        )
        writer.write_batch(batch)
        rows += batch.num_rows
    if writer is None:
        return None
    writer.close()
    return _store(dataset, path, sink.getvalue(), rows)


def _store(dataset: str, path: str, data: pa.Buffer, rows: int) -> DatasetShard:
    storage.write_bytes(storage.join(dataset, path), memoryview(data))
    return DatasetShard(path, data.size, rows)
