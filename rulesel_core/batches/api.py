"""A dataset as other trainers read it. `rulesel` exports these names, and `docs/python.md` describes them."""

import itertools
import operator
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.batches.by_sentence import SentenceStream
from rulesel_core.batches.draw import RowSizes, parse_budget, plan_draw, split_sizes
from rulesel_core.batches.flat import columns_of, flat_batches
from rulesel_core.batches.held_table import HeldTable
from rulesel_core.batches.pools import Pool, Selection, pools
from rulesel_core.batches.sentence_batches import SentenceBatch
from rulesel_core.batches.sparse import DEFAULT_BITS, check_bits, hashed_batches, system_within
from rulesel_core.dataset.manifest import Manifest, read_manifest, shard_urls
from rulesel_core.dataset.reader import RowGroup, bounded, row_groups, rule_batches
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.dataset.sentences import sentence_groups
from rulesel_core.features.featurise import columns_read
from rulesel_core.features.systems import DEFAULT_SYSTEM

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

BATCH_SIZE = 65_536


class SparseBatch(NamedTuple):
    """Whole examples, with one row of `features` and one of `costs` for each candidate."""

    features: "csr_matrix"
    costs: np.ndarray
    group_sizes: np.ndarray  # the number of candidates of each example
    examples: np.ndarray  # the number of each example in its split


def worker_part() -> tuple[int, int]:
    """The `part` of this process among all PyTorch ranks and their DataLoader workers; (0, 1) if it is alone."""
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    torch = sys.modules.get("torch")
    if torch is not None and torch.distributed.is_available() and torch.distributed.is_initialized():
        rank, ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()
    worker = torch and torch.utils.data.get_worker_info()
    return (rank * worker.num_workers + worker.id, ranks * worker.num_workers) if worker else (rank, ranks)


class Dataset:
    """A dataset at a path or an fsspec URL. It holds no open file, so it can be pickled or forked.

    `nested`, `flat`, `sparse` and `by_sentence` stream a split, and share these options:

    - `groups`: the feature groups to read; all by default.
    - `seed`: shuffle, in the same way for the same seed.
    - `part`: `(index, count)` gives one of `count` disjoint parts. All parts need the same `seed`.
    - `ambiguous_only`: leave out examples with one candidate.
    - `batch_size`: the most candidates in a batch. An example is never cut, so a larger one is a batch by itself.
    - `draw`: a budget of candidates, such as `"500M"`. Frequent source sides then give only some of their examples,
      each with all its candidates. The `seed` decides which.
    """

    def __init__(self, url: str | os.PathLike[str]) -> None:
        url = part_of_run(os.fspath(url), "dataset")
        self._manifest = read_manifest(url)
        self.url = storage.absolute(url)
        self._row_groups: dict[str, list[RowGroup]] = {}
        self._sizes: dict[str, RowSizes] = {}
        self._table: HeldTable | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def __repr__(self) -> str:
        return f"Dataset({self.url!r})"

    def __fspath__(self) -> str:
        return self.url

    @property
    def splits(self) -> tuple[str, ...]:
        return tuple(self._manifest.splits)

    def stats(self) -> dict[str, Any]:
        """What `rulesel stats --json` prints."""
        return self._manifest.stats()

    def rules(self, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """The rule table. The rules of a source side are adjacent, most probable first."""
        names = self._manifest.rule_schema.names
        if unknown := [name for name in columns or () if name not in names]:
            raise UsageError(f"Rules have no column {unknown[0]!r}. Choose from {', '.join(names)}.")
        return rule_batches(shard_urls(self.url, self._manifest, "rules"), columns)

    def nested(
        self,
        split: str = "train",
        *,
        groups: Collection[str] | None = None,
        seed: int | None = None,
        part: tuple[int, int] = (0, 1),
        ambiguous_only: bool = False,
        batch_size: int = BATCH_SIZE,
        draw: int | str | None = None,
    ) -> Iterator[pa.RecordBatch]:
        """Rows as they are stored: a source side, its candidates and some of its examples. Rows are never cut."""
        columns = columns_of(self._manifest.schema, groups)
        source = self._pools(
            split, Selection(seed, part, ambiguous_only), draw, columns, batch_size, dictionaries=False
        )
        return (rows for pool in source for rows in bounded(pool.chosen_rows(), batch_size))

    def flat(
        self,
        split: str = "train",
        *,
        groups: Collection[str] | None = None,
        seed: int | None = None,
        part: tuple[int, int] = (0, 1),
        ambiguous_only: bool = False,
        batch_size: int = BATCH_SIZE,
        draw: int | str | None = None,
    ) -> Iterator[pa.RecordBatch]:
        """One row for each candidate of each example. Strings are dictionary-encoded, anew in each batch."""
        columns = columns_of(self._manifest.schema, groups)
        source = self._pools(split, Selection(seed, part, ambiguous_only), draw, columns, batch_size)
        return (batch for pool in source for batch in flat_batches(pool, batch_size, split == "train"))

    def sparse(
        self,
        split: str = "train",
        *,
        groups: Collection[str] | None = None,
        seed: int | None = None,
        part: tuple[int, int] = (0, 1),
        ambiguous_only: bool = False,
        batch_size: int = BATCH_SIZE,
        draw: int | str | None = None,
        system: str = DEFAULT_SYSTEM,
        bits: int = DEFAULT_BITS,
        crossed: bool = True,
    ) -> Iterator[SparseBatch]:
        """The features of `system`, hashed into `2 ** bits` columns. `crossed` adds the paper's S x T."""
        try:
            from scipy.sparse import csr_matrix
        except ImportError:
            raise UsageError('Sparse batches need SciPy. Run `pip install ".[sparse]"` in a checkout.') from None
        check_bits(bits)
        chosen = system_within(self._manifest, system, groups)
        source = self._pools(split, Selection(seed, part, ambiguous_only), draw, columns_read(chosen), batch_size)
        return (
            SparseBatch(csr_matrix(rows[:3], shape=(len(rows.costs), 1 << bits)), *rows[3:])
            for pool in source
            for rows in hashed_batches(pool, chosen, batch_size, bits, crossed, split == "train")
        )

    def by_sentence(
        self,
        split: str = "train",
        *,
        groups: Collection[str] | None = None,
        seed: int | None = None,
        part: tuple[int, int] = (0, 1),
        ambiguous_only: bool = False,
        batch_size: int = BATCH_SIZE,
        draw: int | str | None = None,
    ) -> Iterator[SentenceBatch]:
        """Whole sentence pairs, each with the rows that `flat` has for it and with each rule's `links`.

        Sentences are shuffled, divided into parts and never cut. The first call loads the rule table into memory.
        """
        columns = columns_of(self._manifest.schema, groups)
        selection = self._drawn(split, Selection(seed, part, ambiguous_only), draw, batch_size)
        sentences = sentence_groups(self.url, self._manifest, split)
        self._table = self._table or HeldTable(self.url, self._manifest)
        source = SentenceStream(self._table, self._manifest, columns, selection).pools(sentences)
        cut = operator.methodcaller("batches", batch_size, split == "train")
        # A loop's variable would hold one pool while the next is made.
        return (batch for batch, _ in itertools.chain.from_iterable(map(cut, source)))

    def _pools(
        self,
        split: str,
        selection: Selection,
        draw: int | str | None,
        columns: list[str],
        batch_size: int,
        dictionaries: bool = True,
    ) -> Iterator[Pool]:
        selection = self._drawn(split, selection, draw, batch_size)
        return pools(self._groups_of(split), selection, columns, dictionaries)

    def _groups_of(self, split: str) -> list[RowGroup]:
        if split not in self._row_groups:
            self._row_groups[split] = split_row_groups(self.url, self._manifest, split)
        return self._row_groups[split]

    def _drawn(self, split: str, selection: Selection, draw: int | str | None, batch_size: int) -> Selection:
        """The selection with its draw, after checking the options."""
        if batch_size < 1:
            raise UsageError(f"batch_size is {batch_size}. Give 1 or more.")
        if split not in self.splits:
            self._groups_of(split)  # says what is wrong
        if draw is not None and (budget := parse_budget(draw)) < self._manifest.splits[split].candidates:
            if split not in self._sizes:
                self._sizes[split] = split_sizes(self._groups_of(split))
            selection = replace(selection, draw=plan_draw(self._sizes[split], budget))
        return selection


def split_row_groups(dataset: str, manifest: Manifest, split: str) -> list[RowGroup]:
    if split not in SPLITS:
        raise UsageError(f"There is no split {split!r}. Choose from {', '.join(manifest.splits)}.")
    return row_groups(dataset, manifest, split)
