"""What `words` is trained on. The learners read shards, so its examples are written out for the time of training."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.outputs import temporary_files
from rulesel_core.batches.draw import RowSizes
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import RowGroup, row_groups_in
from rulesel_core.dataset.writer import write_rows
from rulesel_core.features.systems import System
from rulesel_core.words.splits import count_blocks, outcome_table, word_rows


class WordTraining:
    def __init__(self, dataset: str, manifest: Manifest) -> None:
        self._dataset, self._manifest = dataset, manifest
        self.table = table = outcome_table(dataset, manifest)
        source_pairs = table.rows["source_pairs"].to_numpy()[table.offsets[:-1]]
        self.sizes = RowSizes(source_pairs.astype(np.int64), np.diff(table.offsets).astype(np.int64), table.tokens)

    def view(self) -> Manifest:
        """The dataset as if its training examples were those of the words. Of dev it tells only that there is one."""
        examples, candidates = int(self.sizes.examples.sum()), int(self.sizes.examples @ self.sizes.candidates)
        splits = {split: replace(own, ambiguous=own.sentences) for split, own in self._manifest.splits.items()}
        train = replace(
            splits["train"], examples=examples, ambiguous=examples, cost0=examples, cost1=candidates - examples
        )
        return replace(self._manifest, splits=splits | {"train": train})

    @contextlib.contextmanager
    def row_groups(self, system: System, folder: str, split: str) -> Iterator[list[RowGroup]]:
        names = [f"{split}-{number}.parquet" for number in range(count_blocks(self._manifest, split))]
        blocks = word_rows(self.table, system.at_level("context"), self._dataset, self._manifest, split)
        with temporary_files(folder, ".rulesel-words-", *names) as inner:
            written = [name for name, rows in zip(names, blocks, strict=True) if write_rows(inner, name, rows)]
            yield row_groups_in(storage.join(inner, name) for name in written)
