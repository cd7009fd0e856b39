"""Reading a split one row group at a time, so that memory does not depend on the dataset's size."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest, shard_urls

_RULES_PER_BATCH = 65_536


@dataclass(frozen=True)
class RowGroup:
    """The unit of reading, of shuffling and of work. Small enough to send to a worker."""

    url: str
    index: int
    examples: int


def row_groups(dataset: str, manifest: Manifest, split: str) -> list[RowGroup]:
    """All row groups of a split, in order, after checking that each shard is there and whole."""
    return row_groups_in(shard_urls(dataset, manifest, split))


def row_groups_in(urls: Iterable[str]) -> list[RowGroup]:
    groups = []
    for url in urls:
        with naming_damage(url), storage.open_binary(url) as stream:
            metadata = pq.read_metadata(stream)
            sentence = list(leaf_paths(metadata)).index("examples.sentence")
            for index in range(metadata.num_row_groups):
                if metadata.row_group(index).num_rows:
                    groups.append(RowGroup(url, index, metadata.row_group(index).column(sentence).num_values))
    return groups


def read_row_group(group: RowGroup, columns: Sequence[str] | None = None, dictionaries: bool = False) -> pa.RecordBatch:
    """Name nested `columns` as `examples.left1`. With `dictionaries`, nested strings stay dictionary-encoded."""
    with naming_damage(group.url), storage.open_binary(group.url) as stream:
        return decode_row_group(stream, pq.read_metadata(stream), group.index, columns, dictionaries)


def decode_row_group(
    stream: IO[bytes], metadata: pq.FileMetaData, index: int, columns: Sequence[str] | None, dictionaries: bool
) -> pa.RecordBatch:
    leaves = leaf_paths(metadata)
    wanted = None if columns is None else [leaves.get(column, column) for column in columns]
    encoded = [path for name, path in leaves.items() if "." in name] if dictionaries else None
    shard = pq.ParquetFile(
        stream, metadata=metadata, read_dictionary=encoded, pre_buffer=False, page_checksum_verification=True
    )
    return shard.read_row_group(index, wanted, use_threads=False).combine_chunks().to_batches()[0]


def read_rows(
    groups: Iterable[RowGroup], columns: Sequence[str] | None = None, dictionaries: bool = False
) -> Iterator[pa.RecordBatch]:
    for group in groups:
        yield read_row_group(group, columns, dictionaries)


def lengths(rows: pa.RecordBatch, column: str) -> np.ndarray:
    sizes: np.ndarray = pc.list_value_length(rows.column(column)).to_numpy()
    return sizes


def group_sizes(rows: pa.RecordBatch) -> np.ndarray:
    """The number of candidates of each example."""
    return np.repeat(lengths(rows, "candidates"), lengths(rows, "examples"))


def candidates_by_row(rows: pa.RecordBatch) -> np.ndarray:
    """For each row, its candidates counted once for every example."""
    return lengths(rows, "examples").astype(np.int64) * lengths(rows, "candidates")


def bounded(rows: pa.RecordBatch, candidates: int) -> Iterator[pa.RecordBatch]:
    """Slices of whole rows whose examples have about this many candidates between them."""
    piece = np.cumsum(candidates_by_row(rows)) // candidates
    cuts = [0, *(np.flatnonzero(np.diff(piece)) + 1).tolist(), len(rows)]
    for start, end in zip(cuts, cuts[1:], strict=False):
        yield rows.slice(start, end - start)


def rule_batches(
    urls: Sequence[str], columns: Sequence[str] | None = None, size: int = _RULES_PER_BATCH
) -> Iterator[pa.RecordBatch]:
    for url in urls:
        with naming_damage(url), storage.open_binary(url) as stream:
            shard = pq.ParquetFile(stream, pre_buffer=False, page_checksum_verification=True)
            yield from shard.iter_batches(size, columns=columns, use_threads=False)


@contextlib.contextmanager
def naming_damage(url: str) -> Iterator[None]:
    """Turn what Parquet or a kernel says about bad content into an error that names the shard."""
    try:
        yield
    except FileNotFoundError:
        raise UsageError(f"The shard {url} is missing. Copy or generate the dataset again.") from None
    except (pa.ArrowException, OSError, ValueError, KeyError, IndexError) as error:
        if isinstance(error, MemoryError | ConnectionError | TimeoutError) or getattr(error, "errno", None):
            raise
        cause = str(error).strip().partition("\n")[0]
        raise UsageError(f"The shard {url} is damaged ({cause}). Copy or generate the dataset again.") from error


def leaf_paths(metadata: pq.FileMetaData) -> dict[str, str]:
    """Parquet's path of each leaf column, by our name for it."""
    # `metadata.schema` would make a cycle, and thousands of footers would wait for the garbage collector.
    schema = pq.ParquetSchema(metadata)
    paths = (schema.column(index).path for index in range(metadata.num_columns))
    return {path.replace(".list.element", "").replace(".list.item", ""): path for path in paths}
