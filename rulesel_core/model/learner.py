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

from rulesel_core.dataset.reader import RowGroup, candidates_by_row, naming_damage, read_row_group
from rulesel_core.features.featurise import Features, columns_read, featurise
from rulesel_core.features.systems import System

Prepared = TypeVar("Prepared")
Item = TypeVar("Item")
Result = TypeVar("Result")

EXAMPLES_MIXED = 800_000
GROUPS_MIXED = 16
"""The shuffle buffer: about how much one worker holds at a time, at most."""

_SMALLEST_PART = 200_000  # candidates; with fewer, another worker costs more than it saves


class Weights(NamedTuple):
    """All of a learner's state."""

    values: np.ndarray
    squares: np.ndarray  # AdaGrad's sums of squared gradients

    @staticmethod
    def zeros(bits: int) -> "Weights":
        return Weights(_aligned_zeros(1 << bits), _aligned_zeros(1 << bits))


def _aligned_zeros(count: int) -> np.ndarray:
    """Starting on a cache line, so that packed features share one."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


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
    seed: tuple[int, ...]


class Learner(Protocol):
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


def deal(groups: Sequence[RowGroup], workers: int) -> list[tuple[Share, ...]]:
    """Disjoint parts, at most one for each worker, that take equally long."""
    with ThreadPoolExecutor(min(2 * workers, 16)) as pool:
        costs = list(pool.map(_row_costs, groups))
    total = sum(int(rows.sum()) for rows in costs)
    parts: list[list[Share]] = [[] for _ in range(max(1, min(workers, total // _SMALLEST_PART)))]
    before = 0
    for group, rows in zip(groups, costs, strict=True):
        owners = (before + np.cumsum(rows) - rows) * len(parts) // (total + 1)
        for owner in np.unique(owners):
            start, end = np.searchsorted(owners, [owner, owner + 1]).tolist()
            parts[owner].append(Share(group, start, end))
        before += int(rows.sum())
    return [tuple(shares) for shares in parts if shares]


def _row_costs(group: RowGroup) -> np.ndarray:
    return candidates_by_row(read_row_group(group, ["examples.sentence", "candidates.pairs"]))


def lessons(
    shares: Sequence[Share],
    system: System,
    random: np.random.Generator,
    prepare: Callable[[Features], Prepared],
    *,
    visit: int,
    candidates: int,
) -> Iterator[tuple[Prepared, np.ndarray, int]]:
    """Shuffled runs of examples, each with its row group's `prepare`d features and the candidates it accounts for.

    Rows are grouped by source side, the worst order for online learning. So each row is cut into visits of `visit`
    examples, a row group's visits are shuffled, and runs of about `candidates` are drawn from several groups at random.
    """
    size = max(len(shares) / GROUPS_MIXED, sum(share.group.examples for share in shares) / EXAMPLES_MIXED)
    fillings = min(math.ceil(size), len(shares))
    for filling in range(fillings):
        runs: list[tuple[Prepared, np.ndarray, int]] = []
        for share in shares[filling::fillings]:
            rows = read_row_group(share.group, columns_read(system), dictionaries=True)[share.start : share.end]
            with naming_damage(share.group.url):
                features = featurise(rows, system, leave_one_out=True)
                prepared = prepare(features)
            examples = _shuffled(features, visit, random)
            total = int(features.group_sizes.sum(dtype=np.int64))
            count = max(1, min(total // candidates, len(examples) // visit))
            credits = np.diff(np.arange(count + 1) * total // count).tolist()
            runs += zip(itertools.repeat(prepared), np.array_split(examples, count), credits)
        for index in random.permutation(len(runs)):
            yield runs[index]


def _shuffled(features: Features, visit: int, random: np.random.Generator) -> np.ndarray:
    """The examples that can teach something, which are those with a negative. A binary model learns from all."""
    examples = np.flatnonzero(features.binary | (features.negatives() > 0)).astype(np.int32)
    # A row's examples are in corpus order, and those of one sentence are nearly alike: a visit takes every nth.
    sizes = np.bincount(features.example_rows[examples], minlength=len(features.example_offsets) - 1)
    visits = -(-sizes // visit)
    row_starts = np.cumsum(sizes) - sizes
    row = np.repeat(np.arange(len(sizes)), visits)
    number = np.arange(len(row)) - (np.cumsum(visits) - visits)[row]
    order = random.permutation(len(row))
    row, number = row[order], number[order]
    lengths = -(-(sizes[row] - number) // visits[row])
    within = np.arange(len(examples)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return examples[np.repeat(row_starts[row] + number, lengths) + within * np.repeat(visits[row], lengths)]


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], watch: Watch) -> list[Result]:
    """One thread for each item. An error or Ctrl-C ends them all."""
    with ThreadPoolExecutor(len(items)) as pool:
        try:
            futures = [pool.submit(work, item) for item in items]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        except BaseException:
            watch.cancelled.set()
            raise
