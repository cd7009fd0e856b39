"""Which examples a reader gets, and in what order: a draw, disjoint parts and seeded shuffling in bounded memory."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.batches.draw import Draw
from rulesel_core.dataset.reader import RowGroup, group_sizes, lengths, read_row_group
from rulesel_core.dataset.selective import open_row_group


@dataclass(frozen=True)
class Selection:
    seed: int | None = None
    part: tuple[int, int] = (0, 1)
    ambiguous_only: bool = False
    shuffle_buffer: int = 1_000_000  # examples and stored candidates
    draw: Draw | None = None  # with the seed 0, if there is none

    def __post_init__(self) -> None:
        index, count = self.part
        if not 0 <= index < count:
            raise UsageError(f"part is {self.part}. Give (index, count) with 0 <= index < count.")
        if self.seed is not None and self.seed < 0:
            raise UsageError(f"The seed is {self.seed}. Give 0 or more.")


class Pool(NamedTuple):
    """Rows that are in memory together. Examples are counted through all the rows."""

    rows: pa.RecordBatch
    chosen: np.ndarray  # the examples to hand out, in order
    numbers: np.ndarray  # each example's number in its split
    origin: str  # the shards that it came from

    def runs(self, candidates: int) -> Iterator[np.ndarray]:
        """`chosen`, cut into runs of at most this many candidates; a larger example is a run by itself."""
        ends = np.cumsum(group_sizes(self.rows)[self.chosen], dtype=np.int64)
        start = 0
        while start < len(ends):
            before = ends[start - 1] if start else 0
            end = max(start + 1, int(np.searchsorted(ends, before + candidates, "right")))
            yield self.chosen[start:end]
            start = end

    def chosen_rows(self) -> pa.RecordBatch:
        """The rows with the chosen examples alone, shuffled if those are."""
        examples = self.rows.column("examples")
        owners = pc.list_parent_indices(examples).to_numpy()[self.chosen]
        if len(self.chosen) == len(self.numbers):
            kept_rows, kept = np.arange(len(self.rows)), self.rows
        else:
            kept_rows, counts = np.unique(owners, return_counts=True)
            offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
            lists = pa.ListArray.from_arrays(offsets, examples.flatten().take(np.sort(self.chosen)), examples.type)
            columns = [lists if c == "examples" else self.rows[c].take(kept_rows) for c in self.rows.schema.names]
            kept = pa.RecordBatch.from_arrays(columns, schema=self.rows.schema)
        if (np.diff(owners) >= 0).all():
            return kept
        # One fixed example of each row gives its rank; by its earliest, long rows would come first.
        place = np.empty(len(self.numbers), np.int64)
        place[self.chosen] = np.arange(len(self.chosen))
        in_order = np.sort(self.chosen)
        firsts = np.searchsorted(in_order, examples.offsets.to_numpy()[kept_rows])
        return kept.take(np.argsort(place[in_order[firsts]]))


class _Share(NamedTuple):
    group: RowGroup
    first_number: int
    wanted: range  # of the group's examples


def shares(groups: Sequence[RowGroup], selection: Selection) -> Iterator[_Share]:
    """All parts agree on one order of the row groups, and each takes an equal stretch of its examples."""
    firsts = [0, *itertools.accumulate(group.examples for group in groups)]
    index, count = selection.part
    start, end = firsts[-1] * index // count, firsts[-1] * (index + 1) // count
    order = np.arange(len(groups))
    if selection.seed is not None:
        np.random.default_rng(selection.seed).shuffle(order)
    passed = 0
    for place in order.tolist():
        group = groups[place]
        if wanted := range(max(start - passed, 0), min(end - passed, group.examples)):
            yield _Share(group, firsts[place], wanted)
        passed += group.examples


def _read(share: _Share, selection: Selection, columns: Sequence[str], dictionaries: bool) -> Pool:
    group, wanted = share.group, share.wanted
    if selection.draw is None:
        rows, examples = read_row_group(group, columns, dictionaries), np.arange(group.examples)
        chosen = examples[wanted.start : wanted.stop]
    else:
        with open_row_group(group) as stored:
            examples = selection.draw.examples_of(stored, selection.seed or 0)
            examples = examples[(wanted.start <= examples) & (examples < wanted.stop)]
            rows, chosen = stored.read(columns, examples, dictionaries), np.arange(len(examples))
    return Pool(rows, chosen.astype(np.int32), examples.astype(np.int64) + share.first_number, group.url)


def _joined(held: list[Pool]) -> Pool:
    """Empties `held`, so that the rows are not kept twice."""
    batches, chosen, numbers, origins = zip(*held, strict=True)
    held.clear()
    rows = batches[0] if len(batches) == 1 else pa.Table.from_batches(batches).combine_chunks().to_batches()[0]
    starts = itertools.accumulate(map(len, numbers), initial=0)
    shifted = [some + np.int32(start) for some, start in zip(chosen, starts, strict=False)]
    return Pool(rows, np.concatenate(shifted), np.concatenate(numbers), " or ".join(dict.fromkeys(origins)))


def _filled(small: Iterator[Pool], buffer: int) -> Iterator[Pool]:
    held: list[Pool] = []
    size = 0
    for pool in filter(lambda pool: len(pool.chosen), small):
        held.append(pool)
        size += len(pool.numbers) + int(lengths(pool.rows, "candidates").sum())
        if size >= buffer:
            yield _joined(held)
            size = 0
    if held:
        yield _joined(held)


def pools(
    groups: Sequence[RowGroup], selection: Selection, columns: Sequence[str], dictionaries: bool = True
) -> Iterator[Pool]:
    shuffled = selection.seed is not None
    chance = np.random.default_rng([selection.seed or 0, *selection.part])
    small = (_read(share, selection, columns, dictionaries) for share in shares(groups, selection))
    for pool in _filled(small, selection.shuffle_buffer if shuffled else 0):
        chosen = pool.chosen[group_sizes(pool.rows)[pool.chosen] > 1] if selection.ambiguous_only else pool.chosen
        if len(chosen):
            yield pool._replace(chosen=chance.permutation(chosen) if shuffled else chosen)
