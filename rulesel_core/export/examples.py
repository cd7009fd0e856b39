"""A split's examples in the formats of other trainers."""

import io
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import pyarrow.parquet as pq

from rulesel_core.batches.api import split_row_groups
from rulesel_core.batches.draw import parse_budget, plan_draw, split_sizes
from rulesel_core.batches.flat import columns_of, empty_flat_batch, flat_batches, plain_schema
from rulesel_core.batches.pools import Pool, Selection, pools
from rulesel_core.batches.sparse import DEFAULT_BITS, check_bits, hashed_batches, system_within
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import group_sizes, naming_damage
from rulesel_core.export.json_lines import example_lines
from rulesel_core.export.libsvm_kernel import libsvm_lines
from rulesel_core.features.featurise import columns_read, featurise
from rulesel_core.features.systems import DEFAULT_SYSTEM
from rulesel_core.features.vw_text import vw_text

EXAMPLE_FORMATS = {"vw": 2.0, "jsonl": 2.0, "parquet": 2.0, "libsvm": 0.0}
"""For each format, roughly how many candidates take as many bytes as what an example's candidates share."""

_TEXT_CANDIDATES = 8192
_PARQUET_CANDIDATES = 262_144
_SAMPLED_GROUPS, _SAMPLED_RUNS = 8, 8


@dataclass(frozen=True)
class ExportOptions:
    split: str = "train"
    groups: Collection[str] | None = None
    seed: int | None = None
    ambiguous_only: bool = False
    system: str = DEFAULT_SYSTEM
    bits: int = DEFAULT_BITS
    crossed: bool = False
    draw: int | str | None = None


class ExampleExport:
    def __init__(self, dataset: str, manifest: Manifest, format_: str, options: ExportOptions) -> None:
        self._format, self._options, self._schema = format_, options, manifest.schema
        self._groups = split_row_groups(dataset, manifest, options.split)
        self._leave_one_out = options.split == "train"
        check_bits(options.bits)
        if format_ in ("vw", "libsvm"):
            self._system = system_within(manifest, options.system, options.groups)
            self._columns = columns_read(self._system)
        else:
            self._columns = columns_of(manifest.schema, options.groups)
        counts, self.draw = manifest.splits[options.split], None
        left_out = counts.examples - counts.ambiguous if options.ambiguous_only else 0
        self.examples, self.cost0, self.cost1 = counts.examples - left_out, counts.cost0 - left_out, counts.cost1
        self.candidates = self.cost0 + self.cost1
        if options.draw is not None and (budget := parse_budget(options.draw)) < counts.candidates:
            sizes = split_sizes(self._groups)
            self.draw = plan_draw(sizes, budget)
            self.examples, self.candidates = self.draw.expected(sizes, options.ambiguous_only)
        self._selection = Selection(options.seed, ambiguous_only=options.ambiguous_only, draw=self.draw)

    def describe(self) -> str:
        if self.draw:
            drawn = f"about {self.examples:,} drawn examples of {self._options.split}"
            return f"{drawn}, with {self.candidates:,} candidates"
        costs = f"{self.cost0:,} candidates of cost 0 and {self.cost1:,} of cost 1"
        return f"{self.examples:,} examples of {self._options.split}, with {costs}"

    def estimate_bytes(self) -> int:
        """Write a few stretches of a few row groups to memory, and scale."""
        groups = self._groups[:: -(-len(self._groups) // _SAMPLED_GROUPS) or 1]
        shared, sampled = EXAMPLE_FORMATS[self._format], 0.0
        written = 0
        for pool in pools(groups, replace(self._selection, seed=None), self._columns):
            runs = list(pool.runs(_TEXT_CANDIDATES // (1 if self._format == "parquet" else _SAMPLED_RUNS * 2)))
            sample = runs[:: -(-len(runs) // _SAMPLED_RUNS)]
            chosen = np.concatenate(sample)
            sink = io.BytesIO()
            self._write([pool._replace(chosen=chosen)], sink, lambda _: None)
            # Each row group counts by its whole size.
            sizes = group_sizes(pool.rows) + shared
            written += int(sink.tell() * sizes[pool.chosen].sum() / sizes[chosen].sum())
            sampled += sizes[pool.chosen].sum()
        return int(written / sampled * (self.candidates + shared * self.examples)) if sampled else 0

    def write(self, stream: IO[bytes], advance: Callable[[int], None]) -> None:
        self._write(pools(self._groups, self._selection, self._columns), stream, advance)

    def _write(self, source: Iterable[Pool], stream: IO[bytes], advance: Callable[[int], None]) -> None:
        if self._format == "parquet":
            schema = plain_schema(empty_flat_batch(self._schema, self._columns).schema)
            with pq.ParquetWriter(stream, schema, compression="zstd") as writer:
                for pool in source:
                    for batch in flat_batches(pool, _PARQUET_CANDIDATES, self._leave_one_out):
                        writer.write_batch(batch.cast(schema))
                    advance(len(pool.chosen))
            return
        for pool in source:
            for text in self._texts(pool):
                stream.write(text)
            advance(len(pool.chosen))

    def _texts(self, pool: Pool) -> Iterator[bytes | memoryview]:
        if self._format == "jsonl":
            yield from map(example_lines, flat_batches(pool, _TEXT_CANDIDATES, self._leave_one_out))
        elif self._format == "vw":
            with naming_damage(pool.origin):
                yield from vw_text(featurise(pool.rows, self._system, leave_one_out=self._leave_one_out), pool.chosen)
        else:
            bits, crossed = self._options.bits, self._options.crossed
            for rows in hashed_batches(pool, self._system, _TEXT_CANDIDATES, bits, crossed, self._leave_one_out):
                queries = np.repeat(rows.examples + 1, rows.group_sizes)
                yield libsvm_lines(rows.values, rows.columns, rows.starts, rows.costs, queries)
