"""What a corpus holds and what would be skipped, for `rulesel check`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from rulesel_core.base.progress import Progress, say
from rulesel_core.corpus.columns import as_arrow
from rulesel_core.corpus.containers import PARQUET
from rulesel_core.corpus.files import Corpus
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.lines import marked_encoding
from rulesel_core.corpus.reader import OTHER_SENTENCES, REASONS, Finding, PairReader
from rulesel_core.corpus.streams import compression_of, read_chunks

PLACES_SHOWN = 5
PAIRS_SHOWN = 3
SAMPLE_PAIRS = 2000


@dataclass
class Inventory:
    files: list[dict[str, Any]]
    lines: int = 0
    pairs: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    notes: dict[str, int] = field(default_factory=dict)
    places: dict[str, list[str]] = field(default_factory=dict)  # the first few of each reason
    warnings: list[str] = field(default_factory=list)
    languages: list[str] = field(default_factory=list)  # as they were understood
    first_pairs: list[dict[str, str]] = field(default_factory=list)
    first_tokens: list[dict[str, str]] = field(default_factory=list)  # of raw text, as it would be prepared

    def remember(self, reason: str, place: str) -> None:
        if len(places := self.places.setdefault(reason, [])) < PLACES_SHOWN:
            places.append(place)


def describe_column(role: str, column: Column) -> dict[str, Any]:
    encoding = marked_encoding(next(read_chunks(column.url), b"")) if column.format != PARQUET else None
    details = [
        *(column.table.details() if column.table and role in ("source", "both") else ()),
        "|".join(column.factors),
        "1-based" * column.one_based,
        "target first" * column.target_first,
        column.parts and f"merged with {', '.join(column.parts)}",
        not column.same_words and "of other words than the text, so only lengths are compared",
        compression_of(column.url),
        encoding and encoding.upper(),
    ]
    return {"role": role, "file": column.url, "format": column.format, "details": list(filter(None, details))}


def say_how_tables_are_read(sources: Iterable[Column]) -> None:
    """Once for the shards that are read alike."""
    tables = [column.table for column in sources if column.table]
    for how, url in {", ".join([table.format, *table.details()]): table.url for table in reversed(tables)}.items():
        say(f"Reading {url} as {how}.")


def _shown(pair: dict[str, Any]) -> dict[str, str]:
    shown = {name: " ".join(pair[name]) for name in ("source", "target", "pos") if pair[name]}
    return shown | {"links": " ".join(f"{link['source']}-{link['target']}" for link in pair["links"])}


def list_files(corpus: Corpus) -> Inventory:
    return Inventory([describe_column(*named) for part in corpus.parts for named in part.columns().items()])


def read_through(corpus: Corpus, split: str, inventory: Inventory, on_rejected: Callable[[Finding], None]) -> pa.Table:
    """Fill in the counts. Returns up to `SAMPLE_PAIRS` pairs, spread evenly."""

    def found(finding: Finding) -> None:
        inventory.remember(finding.reason, finding.column.place(finding.index))
        if finding.reason in (*REASONS, OTHER_SENTENCES):
            inventory.rejected[finding.reason] = inventory.rejected.get(finding.reason, 0) + 1
            on_rejected(finding)

    reader, stride = PairReader(corpus, target_trees=True, on_finding=found), 1
    sample: list[pa.RecordBatch] = []
    with Progress(f"Reading {split}", unit="pairs") as progress:
        for batch in reader:
            sample.append(batch.take(as_arrow(np.arange(-inventory.pairs % stride, batch.num_rows, stride))))
            inventory.first_pairs += map(_shown, batch[: max(PAIRS_SHOWN - inventory.pairs, 0)].to_pylist())
            inventory.pairs += batch.num_rows
            progress.advance(batch.num_rows)
            if (table := pa.Table.from_batches(sample)).num_rows > SAMPLE_PAIRS:
                sample, stride = table.take(as_arrow(np.arange(0, table.num_rows, 2))).to_batches(), 2 * stride
    inventory.lines, inventory.notes, inventory.warnings = reader.lines, dict(reader.notes), reader.warnings
    return pa.Table.from_batches(sample)
