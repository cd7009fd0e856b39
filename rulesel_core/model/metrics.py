"""From a probability for each example and candidate to the figures that `evaluate` prints."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass

import numpy as np

from rulesel_core.base.machine import useful_threads
from rulesel_core.dataset.reader import RowGroup, bounded, naming_damage, read_row_group
from rulesel_core.features.featurise import Features, Ragged, columns_read, featurise
from rulesel_core.features.systems import System
from rulesel_core.model.model import probabilities

_CANDIDATES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Tally:
    """Counts of ambiguous examples."""

    ambiguous: int = 0
    correct: int = 0
    most_frequent_correct: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def accuracy(self) -> float | None:
        return self.correct / self.ambiguous if self.ambiguous else None

    @property
    def most_frequent_accuracy(self) -> float | None:
        return self.most_frequent_correct / self.ambiguous if self.ambiguous else None


def top_candidates(scores: np.ndarray, group_sizes: np.ndarray) -> np.ndarray:
    """The best candidate of each example. A tie goes to the earlier, more frequent one."""
    starts = np.cumsum(group_sizes, dtype=np.int64) - group_sizes
    best = np.flatnonzero(scores == np.repeat(np.maximum.reduceat(scores, starts), group_sizes))
    return best[np.searchsorted(best, starts)] - starts


def tally(scores: np.ndarray, group_sizes: np.ndarray, correct: Ragged) -> Tally:
    examples = np.repeat(np.arange(len(group_sizes)), np.diff(correct.offsets))
    counted = group_sizes[examples] > 1
    return Tally(
        int((group_sizes > 1).sum()),
        int((counted & (correct.values == top_candidates(scores, group_sizes)[examples])).sum()),
        int((counted & (correct.values == 0)).sum()),
    )


def held_out_features(group: RowGroup, system: System) -> Iterable[Features]:
    rows = read_row_group(group, columns_read(system), dictionaries=True)
    return (featurise(piece, system) for piece in bounded(rows, _CANDIDATES_AT_ONCE))


def measure(
    system: System,
    weights: np.ndarray,
    groups: Sequence[RowGroup],
    workers: int,
    advance: Callable[[int], None] = lambda examples: None,
) -> Tally:
    """Score the row groups of a held-out split."""

    def measure_group(group: RowGroup) -> Tally:
        total = Tally()
        with naming_damage(group.url):
            for features in held_out_features(group, system):
                total += tally(probabilities(features, weights), features.group_sizes, features.correct)
        advance(group.examples)
        return total

    with ThreadPoolExecutor(useful_threads(workers)) as pool:
        return sum(pool.map(measure_group, groups), Tally())
