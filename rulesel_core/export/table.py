"""The rule table for a decoder, and where the files go that Moses needs beside it."""

from collections.abc import Callable, Mapping
from typing import IO

import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.output_files import is_folder, is_stream
from rulesel_core.dataset.label_columns import VECTORS
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.dataset.reader import rule_batches
from rulesel_core.export.grammars import GRAMMAR_WRITERS, MOSES_GLUE, moses_lines
from rulesel_core.export.moses_files import GLUE, with_ini
from rulesel_core.export.properties import PROPERTIES

_SAMPLED_RULES = 2000


class TableExport:
    def __init__(self, dataset: str, manifest: Manifest, format_: str, numbered_labels: bool = False) -> None:
        self._urls = shard_urls(dataset, manifest, "rules")
        self._format, self.rules = format_, manifest.rules
        self._properties = {side: PROPERTIES[side] for side in manifest.settings.label_vectors if format_ == "moses"}
        self._columns = [field.name for field in manifest.rule_schema if field.type != VECTORS]
        self._columns += [property_.column for property_ in self._properties.values()]
        self.label_sets = {
            side: property_.label_set(rule_batches(self._urls, [property_.column])) if numbered_labels else None
            for side, property_ in self._properties.items()
        }

    def _lines(self, rules: pa.RecordBatch) -> memoryview:
        if not self._properties:
            return GRAMMAR_WRITERS[self._format](rules)
        return moses_lines(
            rules, [one.of_rules(rules, self.label_sets[side]) for side, one in self._properties.items()]
        )

    def estimate_bytes(self) -> int:
        batch = next(rule_batches(self._urls, self._columns), None)
        if batch is None:
            return 0
        sample = batch.take(list(range(0, len(batch), -(-len(batch) // _SAMPLED_RULES))))
        return len(self._lines(sample)) * self.rules // len(sample)

    def write(self, stream: IO[bytes], advance: Callable[[int], None]) -> None:
        for batch in rule_batches(self._urls, self._columns):
            stream.write(self._lines(batch))
            advance(len(batch))


def moses_files(out: str, max_span: int, texts: Mapping[str, str] | None = None) -> tuple[str, dict[str, str]]:
    """Where the table goes, and the text of each file that goes with it. A pipe gets the table alone.

    `texts` are those of `grammar_texts`, for a table with labels.
    """
    if is_stream(out):
        return out, {}
    table, prefix = out, f"{out}."
    if is_folder(out):
        table = storage.join(out, "rule-table")
        prefix = table.removesuffix("rule-table")
    return table, with_ini(table, prefix, texts or {GLUE: MOSES_GLUE}, max_span)
