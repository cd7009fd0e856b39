"""Arrow tables through the shuffle, and the grouping of their rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.side_data import serialised

Numbers = npt.NDArray[np.int64]


def send(stream: str, table: pa.Table | pa.RecordBatch, bucket_numbers: npt.NDArray[Any], buckets: int) -> Blocks:
    """Each row goes to its bucket. The rows of a bucket keep their order."""
    order = np.argsort(bucket_numbers.astype(np.min_scalar_type(buckets)), kind="stable")
    ends = np.cumsum(np.bincount(bucket_numbers, minlength=buckets))
    rows = pa.table(table).combine_chunks()
    return Blocks(
        stream,
        [memoryview(serialised(rows.take(some), "lz4") if len(some) else b"") for some in np.split(order, ends[:-1])],
    )


def received(bucket: Bucket, stream: str) -> pa.RecordBatch | None:
    """All rows that `send` gave this bucket, or None."""
    options = pa.ipc.IpcReadOptions(use_threads=False)
    batches = [batch for block in bucket.blocks(stream) for batch in pa.ipc.open_stream(block, options=options)]
    return pa.concat_batches(batches) if batches else None


def source_half(rows: pa.RecordBatch) -> Numbers:
    """A hash of each row's `source_key`."""
    half: Numbers = (rows["fingerprint"].to_numpy() >> np.uint64(32)).astype(np.int64)
    return half


def target_half(rows: pa.RecordBatch) -> Numbers:
    """A hash of each row's `target_shape`."""
    half: Numbers = rows["fingerprint"].to_numpy().astype(np.uint32).astype(np.int64) >> 1
    return half


def scrambled(numbers: npt.NDArray[Any]) -> Numbers:
    """A hash below 2^31 of each number."""
    state = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return (state >> np.uint64(33)).astype(np.int64)


def grouped(*columns: pa.Array | Numbers) -> Numbers:
    """A number for each row, equal where the columns are. They count up from 0 in the order of first appearance."""
    numbers = None
    for column in columns:
        codes = _codes(column) if isinstance(column, pa.Array) or len(columns) == 1 else column
        numbers = codes if numbers is None else _codes(numbers << 32 | codes)
    assert numbers is not None
    return numbers


def _codes(column: pa.Array | Numbers) -> Numbers:
    codes: Numbers = pc.dictionary_encode(column).indices.to_numpy().astype(np.int64)
    return codes


def firsts(groups: Numbers) -> Numbers:
    """The first row of each group of `grouped`."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))


def sums(groups: Numbers, values: pa.Array | npt.NDArray[Any]) -> Numbers:
    return np.bincount(groups, np.asarray(values)).astype(np.int64)


def run_starts(*columns: npt.NDArray[Any]) -> npt.NDArray[np.bool_]:
    """Which rows differ from the one before."""
    starts = np.zeros(len(columns[0]), bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def runs_of_about(sizes: npt.NDArray[Any], total: int) -> Iterator[slice]:
    """Runs of items whose sizes add up to about `total`."""
    cuts = [*np.flatnonzero(run_starts((np.cumsum(sizes) - sizes) // total)).tolist(), len(sizes)]
    return map(slice, cuts, cuts[1:])
