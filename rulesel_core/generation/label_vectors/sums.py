"""From the counts of all shards to a column of label vectors for each rule."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.label_columns import TOP_VECTORS, VECTORS
from rulesel_core.generation.label_vectors.counting import COLUMNS, COUNT_UNIT

_COUNTS = pa.schema([("list", pa.int64()), ("labels", pa.string()), ("count", pa.uint64())])
"""`list` numbers the lists of vectors: those of one column for all rules, then those of the next."""

_JOINED_BYTES = 32 << 20
_SUMMED_ROWS = 1 << 20


def by_rule(keys: pa.Array, rules: np.ndarray, columns: np.ndarray, labels: pa.Array, counts: np.ndarray) -> pa.Table:
    """What `VectorCounter.take_vectors` gave, as a row for each of `keys`."""
    vectors = pa.StructArray.from_arrays([columns, labels, counts], ["column", "labels", "count"])
    offsets = np.concatenate([[0], np.cumsum(np.bincount(rules, minlength=len(keys)))]).astype(np.int32)
    return pa.table({"key": keys, "vectors": pa.ListArray.from_arrays(offsets, vectors.take(np.argsort(rules)))})


def vector_columns(keys: pa.Array, received: Iterable[pa.Table]) -> dict[str, pa.Array]:
    """For each of `COLUMNS`, the vectors of the rules that `keys` name. `received` are tables of `by_rule`."""
    parts, waiting, waiting_bytes = [_COUNTS.empty_table()], [], 0
    for table in received:
        waiting.append(table)
        waiting_bytes += table.nbytes
        if waiting_bytes > _JOINED_BYTES:
            parts.append(_joined(keys, waiting))
            waiting, waiting_bytes = [], 0
            if sum(map(len, parts[1:])) > max(_SUMMED_ROWS, len(parts[0])):
                parts = [_summed(parts)]
    if waiting:
        parts.append(_joined(keys, waiting))
    lists = _most_frequent(_summed(parts), len(COLUMNS) * len(keys))
    return {name: lists.slice(at * len(keys), len(keys)) for at, name in enumerate(COLUMNS)}


def _joined(keys: pa.Array, tables: list[pa.Table]) -> pa.Table:
    """The filter of the table lets some other rules through. They end here."""
    counted = pa.concat_tables(tables)
    rows = pc.index_in(counted["key"], keys)
    lists = counted["vectors"].filter(rows.is_valid()).combine_chunks()
    columns, labels, counts = lists.flatten().flatten()
    rules = np.repeat(rows.drop_null().to_numpy(), pc.list_value_length(lists))
    return pa.table([columns.to_numpy().astype(np.int64) * len(keys) + rules, labels, counts], _COUNTS)


def _summed(parts: list[pa.Table]) -> pa.Table:
    sums = pa.concat_tables(parts).group_by(["list", "labels"], use_threads=False).aggregate([("count", "sum")])
    return pa.table([sums["list"], sums["labels"], sums["count_sum"]], _COUNTS)


def _most_frequent(sums: pa.Table, size: int) -> pa.ListArray:
    texts = sums["labels"].combine_chunks().dictionary_encode()
    lists, counts, codes = sums["list"].to_numpy(), sums["count"].to_numpy(), texts.indices.to_numpy()
    rounded = ((counts + 128) >> 8).astype(np.int64)  # as `keys.rounded_count`, so that equal shares tie
    order = np.lexsort((pc.rank(texts.dictionary).to_numpy()[codes], -rounded, lists))
    lists, rounded = lists[order], rounded[order]
    starts = np.searchsorted(lists, np.arange(size + 1))
    last_kept = np.minimum(starts[:-1] + TOP_VECTORS, starts[1:]) - 1
    kept = rounded >= rounded[last_kept[lists]]
    order = order[kept]

    split = pc.split_pattern(texts.dictionary, "\n")
    names = split.flatten()
    labels = pa.ListArray.from_arrays(split.offsets, pc.if_else(pc.equal(names, ""), None, names))
    vectors = pa.StructArray.from_arrays(
        [labels.take(codes[order]), counts[order] / COUNT_UNIT], fields=list(VECTORS.value_type)
    )
    return pa.ListArray.from_arrays(np.searchsorted(lists[kept], np.arange(size + 1)).astype(np.int32), vectors)
