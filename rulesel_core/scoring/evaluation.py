"""How a model, or any trainer's predictions, did on each ambiguous example of a held-out split."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.machine import useful_threads
from rulesel_core.base.progress import Progress
from rulesel_core.dataset.reader import RowGroup, bounded, group_sizes, lengths, naming_damage, read_row_group
from rulesel_core.features.featurise import columns_read
from rulesel_core.model import Model
from rulesel_core.scoring.bootstrap import paired_bootstrap

COLUMNS = ("source", "candidates.p_target_given_source", "examples.sentence", "examples.correct")
CANDIDATE_BINS = (2, 3, 5, 10, 20, 50, 100, 1000)
"""The lower ends of the ranges by which numbers of candidates are reported."""

LOWEST_LOG = -100.0
CANDIDATES_AT_ONCE = 2_000_000

Predictor = Callable[[pa.RecordBatch, int], np.ndarray]
"""Given rows and the number of their first example, a log-score for each example and candidate."""


class Marks(NamedTuple):
    """For each example, what one system made of it."""

    rank: np.ndarray  # of its best candidate of cost 0, from 1
    loss: np.ndarray  # -ln of the probability of all its candidates of cost 0


class Outcomes(NamedTuple):
    """For each ambiguous example, in the order of the split."""

    sentence: np.ndarray
    holes: np.ndarray
    candidates: np.ndarray
    rank: np.ndarray
    loss: np.ndarray
    most_frequent_rank: np.ndarray
    most_frequent_loss: np.ndarray


def log_of(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, np.finfo(np.float64).tiny, dtype=np.float64))


def mark(scores: np.ndarray, sizes: np.ndarray, is_correct: np.ndarray) -> Marks:
    """Probabilities are the softmax of `scores` within each example. A tie goes to the earlier candidate."""
    starts = np.cumsum(sizes, dtype=np.int64) - sizes

    def within(reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        return np.repeat(reduction.reduceat(values, starts), sizes)

    position = np.arange(len(scores))
    best = within(np.maximum, np.where(is_correct, scores, -np.inf))
    best_position = within(np.minimum, np.where(is_correct & (scores == best), position, len(scores)))
    ahead = (scores > best) | ((scores == best) & (position < best_position))
    weights = np.exp(scores - within(np.maximum, scores))
    share = np.add.reduceat(weights * is_correct, starts) / np.add.reduceat(weights, starts)
    loss = -np.maximum(log_of(share), LOWEST_LOG)
    return Marks(np.add.reduceat(ahead, starts, dtype=np.int32) + 1, loss.astype(np.float32))


def judge(rows: pa.RecordBatch, scores: np.ndarray) -> Outcomes:
    sizes, per_row = group_sizes(rows), lengths(rows, "examples")
    starts = np.cumsum(sizes, dtype=np.int64) - sizes
    examples = rows.column("examples").flatten()
    correct = examples.field("correct")
    owners, ranks = np.repeat(np.arange(len(sizes)), pc.list_value_length(correct)), correct.flatten().to_numpy()
    if ((ranks < 0) | (ranks >= sizes[owners])).any():
        raise ValueError("an example names a candidate that its row does not have")
    is_correct = np.zeros(len(scores), np.bool_)
    is_correct[starts[owners] + ranks] = True

    per_row_sizes = lengths(rows, "candidates")
    firsts = np.repeat(np.cumsum(per_row_sizes) - per_row_sizes, per_row)
    rank_in_row = np.arange(len(scores)) - np.repeat(starts, sizes)
    table = log_of(rows.column("candidates").flatten().field("p_target_given_source").to_numpy())
    baseline = mark(table[np.repeat(firsts, sizes) + rank_in_row], sizes, is_correct)
    holes = pc.count_substring_regex(pc.replace_substring(rows.column("source"), " ", "  "), r"(^| )\[X,\d+\]( |$)")
    columns = (examples.field("sentence").to_numpy(), np.repeat(holes.to_numpy().astype(np.int8), per_row), sizes)
    return Outcomes(*(column[sizes > 1] for column in (*columns, *mark(scores, sizes, is_correct), *baseline)))


def outcomes_of(predict: Predictor, groups: Sequence[RowGroup], workers: int, columns: Sequence[str] = ()) -> Outcomes:
    def of_group(group: RowGroup, number: int) -> list[Outcomes]:
        parts = []
        whole = read_row_group(group, list(dict.fromkeys([*COLUMNS, *columns])), dictionaries=True)
        with naming_damage(group.url):
            for rows in bounded(whole, CANDIDATES_AT_ONCE):
                parts.append(judge(rows, predict(rows, number)))
                number += int(lengths(rows, "examples").sum())
        progress.advance(group.examples)
        return parts

    numbers = list(accumulate((group.examples for group in groups), initial=0))
    with (
        Progress("Measuring accuracy", numbers[-1], "examples") as progress,
        ThreadPoolExecutor(useful_threads(workers)) as pool,
    ):
        parts = [part for some in pool.map(of_group, groups, numbers) for part in some]
    return concatenated(parts)


def concatenated(parts: Sequence[Outcomes]) -> Outcomes:
    if not parts:
        return Outcomes(*(np.zeros(0, np.int32) for _ in Outcomes._fields))
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def model_outcomes(model: Model, groups: Sequence[RowGroup], workers: int) -> Outcomes:
    return outcomes_of(lambda rows, _: log_of(model.probabilities(rows)), groups, workers, columns_read(model.system))


def candidate_ranges(bins: Sequence[int]) -> list[str]:
    ends = [f"-{high - 1}" if high > low + 1 else "" for low, high in zip(bins, bins[1:], strict=False)]
    return [f"{low}{end}" for low, end in zip(bins, [*ends, "+"], strict=True)]


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean(dtype=np.float64)) if len(values) else None


def _accuracies(outcomes: Outcomes, chosen: np.ndarray | slice) -> dict[str, Any]:
    return {
        "ambiguous": len(outcomes.rank[chosen]),
        "accuracy": _mean(outcomes.rank[chosen] == 1),
        "most_frequent_accuracy": _mean(outcomes.most_frequent_rank[chosen] == 1),
    }


def compare(outcomes: Outcomes, other_rank: np.ndarray) -> dict[str, Any] | None:
    """The gain in accuracy over another system on the same examples."""
    if not len(other_rank):
        return None
    return asdict(paired_bootstrap(outcomes.sentence, outcomes.rank == 1, other_rank == 1))


def compare_systems(ours: Outcomes, theirs: Outcomes) -> dict[str, Any] | None:
    """The two may list the examples in different orders, since the bootstrap draws whole sentences."""
    aligned = np.empty_like(theirs.rank)
    aligned[np.argsort(ours.sentence, kind="stable")] = theirs.rank[np.argsort(theirs.sentence, kind="stable")]
    return compare(ours, aligned)


def summarise(outcomes: Outcomes) -> dict[str, Any]:
    """The figures of `rulesel evaluate --json`."""
    kinds = {n: "lexical" if n == 0 else f"{n} hole{'s' * (n > 1)}" for n in np.unique(outcomes.holes).tolist()}
    bins, ranges = np.searchsorted(CANDIDATE_BINS, outcomes.candidates, "right") - 1, candidate_ranges(CANDIDATE_BINS)
    return {
        **_accuracies(outcomes, slice(None)),
        "log_loss": _mean(outcomes.loss),
        "most_frequent_log_loss": _mean(outcomes.most_frequent_loss),
        "mean_reciprocal_rank": _mean(1 / outcomes.rank),
        "most_frequent_mean_reciprocal_rank": _mean(1 / outcomes.most_frequent_rank),
        "bootstrap": compare(outcomes, outcomes.most_frequent_rank),
        "by_kind": {name: _accuracies(outcomes, outcomes.holes == holes) for holes, name in kinds.items()},
        "by_candidates": {ranges[index]: _accuracies(outcomes, bins == index) for index in np.unique(bins)},
    }
