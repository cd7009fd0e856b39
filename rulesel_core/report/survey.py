"""What the report needs from the shards: the spread of candidates, the most ambiguous sides, and a few examples."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from rulesel_core.base.progress import Progress
from rulesel_core.dataset.candidate_sets import set_names
from rulesel_core.dataset.reader import RowGroup, bounded, group_sizes, naming_damage, read_row_group
from rulesel_core.dataset.selective import open_row_group
from rulesel_core.model import Model
from rulesel_core.scoring.evaluation import CANDIDATE_BINS, judge, log_of
from rulesel_core.scoring.inspection import one_example

SIZE_BINS = (1, *CANDIDATE_BINS)
_SIDES = 10
_GROUPS_SEARCHED, _CANDIDATES_SEARCHED = 4, 500_000


class Side(NamedTuple):
    source: str  # one of `set_names`
    candidates: int
    examples: int


class Shown(NamedTuple):
    """An example for the report."""

    source: str  # likewise
    example: dict[str, Any]
    probabilities: np.ndarray | None  # the model's


def _most_ambiguous(examples: Counter[tuple[int, str]]) -> Counter[tuple[int, str]]:
    return Counter({key: examples[key] for key in sorted(examples, key=lambda key: (-key[0], key[1]))[:_SIDES]})


def census(groups: Sequence[RowGroup], workers: int) -> tuple[list[int], list[Side]]:
    """The examples in each of `SIZE_BINS`, and the source sides with the most candidates."""

    def of_group(group: RowGroup) -> tuple[np.ndarray, Counter[tuple[int, str]]]:
        with open_row_group(group) as stored:
            names = set_names(stored.read(["source", "hole_labels"], stored.example_offsets[:-1]))
            sizes, examples = np.diff(stored.candidate_offsets), np.diff(stored.example_offsets)
        _, firsts = np.unique(pc.dictionary_encode(names).indices.to_numpy(), return_index=True)
        large = np.flatnonzero(sizes >= max(np.sort(sizes[firsts])[-_SIDES:][0], 2))
        sides: Counter[tuple[int, str]] = Counter()
        for row, source in zip(large, names.take(large).to_pylist(), strict=True):
            sides[int(sizes[row]), source] += int(examples[row])
        progress.advance(group.examples)
        bins = np.searchsorted(SIZE_BINS, sizes, "right") - 1
        return np.bincount(bins, examples, len(SIZE_BINS)), _most_ambiguous(sides)

    spread, sides = np.zeros(len(SIZE_BINS)), Counter[tuple[int, str]]()
    total = sum(group.examples for group in groups)
    with (
        Progress("Counting candidates for the report", total, "examples") as progress,
        ThreadPoolExecutor(workers) as pool,
    ):
        for counts, some in pool.map(of_group, groups):
            spread, sides = spread + counts, _most_ambiguous(sides + some)
    return spread.astype(np.int64).tolist(), [Side(source, size, n) for (size, source), n in sides.items()]


def _contenders(group: RowGroup, model: Model | None) -> Iterator[tuple[tuple[bool, int], float, Shown]]:
    """For each kind of example (whether it is a mistake; its holes), the clearest one here and how clear it is."""
    rows = next(bounded(read_row_group(group), _CANDIDATES_SEARCHED))
    sizes = group_sizes(rows)
    starts, numbers = np.cumsum(sizes) - sizes, np.flatnonzero(sizes > 1)
    with naming_damage(group.url):
        probabilities = None if model is None else model.probabilities(rows)
        outcomes = judge(rows, np.zeros(sizes.sum()) if probabilities is None else log_of(probabilities))
    widths = rows.column("examples").flatten().field("span_width").to_numpy()[numbers]
    mistaken = outcomes.rank > 1 if model else np.zeros(len(numbers), np.bool_)
    # A short span is easy to read; a contrast with the baseline is what there is to see.
    contrast = (
        np.exp(-outcomes.loss) - np.exp(-outcomes.most_frequent_loss) if model else outcomes.most_frequent_rank > 1
    )
    clarity = np.where(mistaken, -1, 1) * contrast - 0.05 * widths - 0.002 * outcomes.candidates
    for kind in set(zip(mistaken.tolist(), np.minimum(outcomes.holes, 2).tolist(), strict=True)):
        among = np.flatnonzero((mistaken == kind[0]) & (np.minimum(outcomes.holes, 2) == kind[1]))
        best = among[clarity[among].argmax()]
        number = numbers[best]
        alone = one_example(rows, number)
        (row,) = alone.select(["examples"]).to_pylist()
        own = None if probabilities is None else probabilities[starts[number] : starts[number] + sizes[number]].copy()
        yield kind, float(clarity[best]), Shown(set_names(alone)[0].as_py(), row["examples"][0], own)


def telling_examples(groups: Sequence[RowGroup], model: Model | None) -> list[Shown]:
    """One example for each number of holes where context matters, and then one that the model gets wrong."""
    found = [entry for group in groups[:_GROUPS_SEARCHED] for entry in _contenders(group, model)]
    best = {}
    for (mistaken, holes), _, shown in sorted(found, key=lambda entry: entry[1]):
        best[mistaken, 0 if mistaken else -holes] = shown
    return [best[kind] for kind in sorted(best)]
