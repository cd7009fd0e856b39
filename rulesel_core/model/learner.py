"""What the two learners share: their state, their interface, and the order in which they meet the examples."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from rulesel_core.base.machine import useful_threads
from rulesel_core.batches.draw import Draw, row_sizes
from rulesel_core.dataset.reader import RowGroup, naming_damage
from rulesel_core.dataset.selective import open_row_group
from rulesel_core.features.featurise import Features, columns_read, featurise
from rulesel_core.model.card import Recipe

Prepared = TypeVar("Prepared")
Item = TypeVar("Item")
Result = TypeVar("Result")

EXAMPLES_MIXED = 800_000
GROUPS_MIXED = 16
"""The shuffle buffer: about how much one worker holds at a time, at most."""

_SMALLEST_PART = 200_000  # candidates; with fewer, another worker costs more than it saves


class Weights(NamedTuple):
    """All of a learner's state: each weight, and beside it AdaGrad's sum of its squared gradients."""

    table: np.ndarray  # [2 ** bits, 2]

    @staticmethod
    def zeros(bits: int) -> "Weights":
        """Starting on a cache line, so that packed features share one."""
        spare = np.zeros((2 << bits) + 16, np.float32)
        return Weights(spare[-spare.ctypes.data % 64 // 4 :][: 2 << bits].reshape(-1, 2))

    @property
    def values(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def squares(self) -> np.ndarray:
        return self.table[:, 1]


@dataclass
class Watch:
    """How a round reports its progress, and learns that it should end early."""

    advance: Callable[[int], None] = lambda candidates: None
    deadline: float = float("inf")  # as `time.time()`
    cancelled: threading.Event = field(default_factory=threading.Event)

    @property
    def over(self) -> bool:
        return self.cancelled.is_set() or time.time() >= self.deadline


@dataclass(frozen=True)
class Round:
    """The work between two checks of dev accuracy."""

    groups: tuple[RowGroup, ...]
    learning_rate: float
    seed: tuple[int, ...]  # the training's own, the number of the pass, and where in the pass the round starts
    candidates: int = 0  # roughly; it tells a cluster how many machines to start


class Learner(Protocol):
    def initial_weights(self) -> Weights: ...

    def learn(self, weights: Weights, work: Round, watch: Watch) -> None:
        """Change `weights` in place."""

    def extra_files(self, values: np.ndarray) -> dict[str, bytes]:
        """What else belongs in the model's folder."""


@dataclass(frozen=True)
class Share:
    """Some rows of a row group."""

    group: RowGroup
    start: int
    end: int


def row_costs(group: RowGroup, draw: Draw | None) -> np.ndarray:
    """How many candidates a pass can expect from each row."""
    with open_row_group(group) as stored:
        sizes = row_sizes(stored)
    drawn = sizes.examples * draw.probabilities(sizes) if draw else sizes.examples
    costs: np.ndarray = np.ceil(drawn * sizes.candidates.astype(float)).astype(np.int64)
    return costs


def count_parts(candidates: int, workers: int) -> int:
    return max(1, min(workers, candidates // _SMALLEST_PART))


def deal(groups: Sequence[RowGroup], workers: int, draw: Draw | None = None) -> list[tuple[Share, ...]]:
    """Disjoint parts, at most one for each worker, that take equally long."""
    with ThreadPoolExecutor(min(2 * useful_threads(workers), 16)) as pool:
        return deal_by(groups, list(pool.map(row_costs, groups, itertools.repeat(draw))), workers)


def deal_by(groups: Sequence[RowGroup], costs: Sequence[np.ndarray], workers: int) -> list[tuple[Share, ...]]:
    """`deal`, for groups whose `row_costs` are known."""
    total = sum(int(rows.sum()) for rows in costs)
    parts: list[list[Share]] = [[] for _ in range(count_parts(total, workers))]
    before = 0
    for group, rows in zip(groups, costs, strict=True):
        owners = (before + np.cumsum(rows) - rows) * len(parts) // (total + 1)
        for owner in np.unique(owners):
            start, end = np.searchsorted(owners, [owner, owner + 1]).tolist()
            parts[owner].append(Share(group, start, end))
        before += int(rows.sum())
    return [tuple(shares) for shares in parts if shares]


def drawn_rows(share: Share, recipe: Recipe, pass_number: int) -> tuple[pa.RecordBatch, int]:
    """The examples of a share that a pass learns from, and the number of candidates that it drew there."""
    with open_row_group(share.group) as stored:
        offsets = stored.example_offsets
        examples = (
            recipe.draw.examples_of(stored, recipe.seed, pass_number)
            if recipe.draw
            else np.arange(offsets[-1], dtype=np.int32)
        )
        ends = np.searchsorted(examples, offsets[share.start : share.end + 1])
        examples, counts = examples[ends[0] : ends[-1]], np.diff(ends)
        sizes = np.diff(stored.candidate_offsets[share.start : share.end + 1])
        if not recipe.system.binary:  # an only candidate teaches nothing
            examples = examples[np.repeat(sizes > 1, counts)]
        return stored.read(columns_read(recipe.system), examples, dictionaries=True), int(counts @ sizes)


def shuffled_runs(
    shares: Sequence[Share],
    recipe: Recipe,
    seed: tuple[int, ...],
    prepare: Callable[[Features], Prepared],
    *,
    together: int,
    candidates: int,
) -> Iterator[tuple[Prepared, np.ndarray, int]]:
    """Runs of examples, each with its row group's `prepare`d features and the candidates it accounts for.

    Rows are grouped by source side, the worst order for online learning. So each row is cut into sets of `together`
    examples, a row group's sets are shuffled, and runs of about `candidates` are taken from several groups at random.
    `seed` starts as that of a `Round`.
    """
    random = np.random.default_rng(seed)
    size = max(len(shares) / GROUPS_MIXED, sum(share.group.examples for share in shares) / EXAMPLES_MIXED)
    fillings = min(math.ceil(size), len(shares))
    for filling in range(fillings):
        runs: list[tuple[Prepared, np.ndarray, int]] = []
        for share in shares[filling::fillings]:
            rows, total = drawn_rows(share, recipe, pass_number=seed[1])
            with naming_damage(share.group.url):
                features = featurise(rows, recipe.system, leave_one_out=True)
                prepared = prepare(features)
            examples = _shuffled(features, together, random)
            count = max(1, min(total // candidates, len(examples) // together))
            credits = np.diff(np.arange(count + 1) * total // count).tolist()
            runs += zip(itertools.repeat(prepared), np.array_split(examples, count), credits)
        for index in random.permutation(len(runs)):
            yield runs[index]


def _shuffled(features: Features, together: int, random: np.random.Generator) -> np.ndarray:
    """The examples that can teach something, which are those with a negative. A binary model learns from all."""
    examples = np.flatnonzero(features.binary | (features.negatives() > 0)).astype(np.int32)
    # A row's examples are in corpus order, and those of one sentence are nearly alike: a set takes every nth.
    sizes = np.bincount(features.example_rows[examples], minlength=len(features.example_offsets) - 1)
    sets = -(-sizes // together)
    row_starts = np.cumsum(sizes) - sizes
    row = np.repeat(np.arange(len(sizes)), sets)
    number = np.arange(len(row)) - (np.cumsum(sets) - sets)[row]
    order = random.permutation(len(row))
    row, number = row[order], number[order]
    lengths = -(-(sizes[row] - number) // sets[row])
    within = np.arange(len(examples)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return examples[np.repeat(row_starts[row] + number, lengths) + within * np.repeat(sets[row], lengths)]


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], watch: Watch) -> list[Result]:
    """As many items at a time as there are cores. An error or Ctrl-C ends them all."""
    with ThreadPoolExecutor(useful_threads(len(items))) as pool:
        try:
            futures = [pool.submit(work, item) for item in items]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        except BaseException:
            watch.cancelled.set()
            pool.shutdown(cancel_futures=True)
            raise
