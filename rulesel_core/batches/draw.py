"""Drawing the examples of frequent source sides, to keep a pass within a budget of candidates.

A drawn example has all its candidates. Whether it is drawn depends on the seed and on its row alone, and a dataset has
the same rows however it was sharded.
"""

import math
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress
from rulesel_core.dataset.reader import RowGroup
from rulesel_core.dataset.selective import StoredRows, open_row_group
from rulesel_core.features import hashing
from rulesel_core.features.vocabulary import string_buffers

ALL = "all"
RARE_PAIRS = 10
"""A source side from fewer training pairs keeps all its examples."""

_MOST_TOGETHER, _FEWEST_ROWS = 32, 8  # see `Draw.examples_of`
_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "B": 10**9}


def parse_budget(budget: int | float | str) -> float:
    """The candidates in `500M`, `1.5G`, `2e6` or a number; infinity for `all`."""
    text = str(budget).strip().upper()
    if text == ALL.upper():
        return math.inf
    match = re.fullmatch(r"(\d[\d_]{0,30}(?:\.\d+)?(?:E\+?\d\d?)?) ?([KMGB]?)", text, re.ASCII)
    candidates = Fraction(match[1].replace("_", "")) * _UNITS[match[2]] if match else 0
    if candidates < 1 or candidates % 1:
        raise UsageError(f"--draw is {budget!r}. Give the number of candidates in a pass, such as 500M, or {ALL}.")
    return int(candidates)


class RowSizes(NamedTuple):
    """Of each row, or of all rows whose source sides agree in the first two."""

    source_pairs: np.ndarray
    candidates: np.ndarray
    examples: np.ndarray


def row_sizes(stored: StoredRows) -> RowSizes:
    return RowSizes(stored.source_pairs, np.diff(stored.candidate_offsets), np.diff(stored.example_offsets))


def split_sizes(groups: Sequence[RowGroup], workers: int = 1) -> RowSizes:
    """It reads three narrow columns of each row group."""

    def count(group: RowGroup) -> RowSizes:
        with open_row_group(group) as stored:
            sizes = _pooled([row_sizes(stored)])
        progress.advance(group.examples)
        return sizes

    found: list[RowSizes] = []
    total = sum(group.examples for group in groups)
    with Progress("Planning the draw", total, "examples") as progress, ThreadPoolExecutor(min(workers, 16)) as pool:
        for start in range(0, len(groups), 256):
            found = [_pooled([*found, *pool.map(count, groups[start : start + 256])])]
    return found[0]


def _pooled(parts: Sequence[RowSizes]) -> RowSizes:
    source_pairs, candidates, examples = (np.concatenate(part, dtype=np.int64) for part in zip(*parts, strict=True))
    kinds, index = np.unique(source_pairs << 32 | candidates, return_inverse=True)
    return RowSizes(kinds >> 32, kinds & 0xFFFFFFFF, np.bincount(index, examples).astype(np.int64))


@dataclass(frozen=True)
class Draw:
    """What a budget comes to on one split. The numbers of examples and candidates are expected values."""

    scale: float
    examples: int
    candidates: int
    share: float  # of the split's candidates

    def describe(self) -> str:
        share = f"{100 * self.share:.{1 if self.share >= 0.01 else 3}f}%"
        return f"about {self.examples:,} examples with {self.candidates:,} candidates ({share} of all candidates)"

    def probabilities(self, sizes: RowSizes) -> np.ndarray:
        return _probabilities(sizes, self.scale)

    def expected(self, sizes: RowSizes, ambiguous_only: bool = False) -> tuple[int, int]:
        """The numbers of examples and of candidates."""
        drawn = self.probabilities(sizes) * sizes.examples * (sizes.candidates > ambiguous_only)
        return round(math.fsum(drawn)), round(math.fsum(drawn * sizes.candidates))

    def examples_of(self, stored: StoredRows, seed: int, pass_number: int = 0) -> np.ndarray:
        """The ascending numbers of those that are drawn.

        A row's candidates are featurised once for all its examples. So rows are drawn first, and then several examples
        of each, though not so many that a side would depend on a few rows. They lie evenly apart, because neighbours
        come from one sentence and are nearly alike.
        """
        sizes = row_sizes(stored)
        wanted = self.probabilities(sizes)
        together = np.clip(wanted * sizes.source_pairs / _FEWEST_ROWS, 1, _MOST_TOGETHER)
        in_row = np.clip(together / sizes.examples, wanted, 1)
        thinned = np.flatnonzero(wanted < 1)
        chance, start = np.zeros((2, len(wanted)))
        chance[thinned], start[thinned] = _uniform(stored, thinned, (seed, pass_number))
        counts = np.where(chance * in_row < wanted, np.ceil(sizes.examples * in_row - start), 0).astype(np.int64)
        rows = np.repeat(np.arange(len(counts)), counts)
        nth = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        places = np.minimum(((nth + start[rows]) / in_row[rows]).astype(np.int32), sizes.examples[rows] - 1)
        return stored.example_offsets[rows] + places


def rare_candidates(sizes: RowSizes) -> int:
    return int(sizes.examples @ (sizes.candidates * (sizes.source_pairs < RARE_PAIRS)))


def plan_draw(sizes: RowSizes, budget: float) -> Draw:
    """For a budget below the split's number of candidates."""
    costs = sizes.examples * sizes.candidates
    if budget <= (rare := rare_candidates(sizes)):
        raise UsageError(
            f"--draw {budget:,} is too small: source sides from under {RARE_PAIRS} sentence pairs keep all their "
            f"examples, and those have {rare:,} of the {costs.sum():,} candidates. Give more, or {ALL}."
        )
    low, high = 1e-20, 1e20
    for _ in range(50):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if math.fsum(_probabilities(sizes, middle) * costs) < budget else (low, middle)
    scale = float(f"{low:.6g}")
    examples, candidates = Draw(scale, 0, 0, 0).expected(sizes)
    return Draw(scale, examples, candidates, candidates / int(costs.sum()))


def _probabilities(sizes: RowSizes, scale: float) -> np.ndarray:
    """An example costs as much as it has candidates, and teaches less the more its side has. Chosen on dev.

    Square roots are rounded alike on every machine, which powers are not.
    """
    thinned = scale / (np.sqrt(np.sqrt(np.maximum(sizes.source_pairs, 1.0))) * sizes.candidates)
    return np.where(sizes.source_pairs < RARE_PAIRS, 1, np.minimum(thinned, 1))


def _uniform(stored: StoredRows, rows: np.ndarray, seed: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Two numbers in [0, 1) for each row, from the seed, its source side and its first sentence."""
    firsts = stored.read(["source", "examples.sentence"], stored.example_offsets[rows])
    sides = hashing.murmur3(*string_buffers(firsts["source"]), 0)
    names = np.stack([sides, firsts["examples"].flatten().field(0).to_numpy().astype(np.uint32)], axis=1)
    offsets, text = 8 * np.arange(len(rows) + 1), names.view(np.uint8).ravel()
    first, second = np.random.SeedSequence(seed).generate_state(2)
    return hashing.murmur3(offsets, text, first) / 2**32, hashing.murmur3(offsets, text, second) / 2**32
