"""What a corpus holds and what would be skipped, for `rulesel check`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from rulesel_core.base.progress import Progress
from rulesel_core.corpus.columns import as_arrow
from rulesel_core.corpus.files import Corpus
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.lines import marked_encoding
from rulesel_core.corpus.reader import REASONS, Finding, PairReader
from rulesel_core.corpus.streams import compression_of, read_chunks

PLACES_SHOWN = 5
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

    def remember(self, reason: str, place: str) -> None:
        if len(places := self.places.setdefault(reason, [])) < PLACES_SHOWN:
            places.append(place)


def describe_file(role: str, url: str, form: str, details: tuple[str, ...] = ()) -> dict[str, Any]:
    encoding = marked_encoding(next(read_chunks(url), b""))
    found = [*details, compression_of(url), encoding.upper() if encoding and form != "Parquet" else None]
    return {"role": role, "file": url, "format": form, "details": [detail for detail in found if detail]}


def describe_column(role: str, column: Column) -> dict[str, Any]:
    details = ("|".join(column.factors), "1-based" * column.one_based, "target first" * column.target_first)
    return describe_file(role, column.url, column.format, details)


def list_files(corpus: Corpus) -> Inventory:
    return Inventory([describe_column(*named) for part in corpus.parts for named in part.columns().items()])


def read_through(corpus: Corpus, split: str, inventory: Inventory, on_rejected: Callable[[Finding], None]) -> pa.Table:
    """Fill in the counts. Returns up to `SAMPLE_PAIRS` pairs, spread evenly."""

    def found(finding: Finding) -> None:
        inventory.remember(finding.reason, finding.column.place(finding.index))
        if finding.reason in REASONS:
            inventory.rejected[finding.reason] = inventory.rejected.get(finding.reason, 0) + 1
            on_rejected(finding)

    reader, stride = PairReader(corpus, target_trees=True, on_finding=found), 1
    sample: list[pa.RecordBatch] = []
    with Progress(f"Reading {split}", unit="pairs") as progress:
        for batch in reader:
            sample.append(batch.take(as_arrow(np.arange(-inventory.pairs % stride, batch.num_rows, stride))))
            inventory.pairs += batch.num_rows
            progress.advance(batch.num_rows)
            if (table := pa.Table.from_batches(sample)).num_rows > SAMPLE_PAIRS:
                sample, stride = table.take(as_arrow(np.arange(0, table.num_rows, 2))).to_batches(), 2 * stride
    inventory.lines, inventory.notes, inventory.warnings = reader.lines, dict(reader.notes), reader.warnings
    return pa.Table.from_batches(sample)
