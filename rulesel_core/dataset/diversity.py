"""Rule diversity, judged by the negatives of the training examples (section 4.3 of Braune et al. 2015)."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow.compute as pc

from rulesel_core.base.machine import usable_cores
from rulesel_core.base.progress import Progress
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import RowGroup, lengths, naming_damage, read_row_group, row_groups

_HOLES = ("0", "1", "2", "3+")
_COUNTS = ("examples", "ambiguous", "cost1", "reordering")


def rule_diversity(dataset: str, manifest: Manifest) -> dict[str, dict[str, Any]]:
    """`_COUNTS` by number of holes. `reordering` counts the examples whose candidates differ in the holes' order."""
    groups, totals = row_groups(dataset, manifest, "train"), np.zeros((len(_HOLES), len(_COUNTS)), np.int64)
    with (
        Progress("Rule diversity", manifest.splits["train"].examples, "examples") as progress,
        ThreadPoolExecutor(usable_cores()) as pool,
    ):
        for group, counts in zip(groups, pool.map(_counts, groups), strict=True):
            totals += counts
            progress.advance(group.examples)
    return {holes: dict(zip(_COUNTS, row, strict=True)) for holes, row in zip(_HOLES, totals.tolist(), strict=True)}


def _counts(group: RowGroup) -> np.ndarray:
    rows = read_row_group(group, ["candidates.aligned_holes", "examples.correct"])
    with naming_damage(group.url):
        sizes, examples = lengths(rows, "candidates").astype(np.int64), lengths(rows, "examples")
        firsts = np.cumsum(sizes) - sizes
        aligned = rows["candidates"].flatten().field("aligned_holes")
        orders = pc.binary_join(aligned, " ").dictionary_encode().indices.to_numpy()
        reordering = np.minimum.reduceat(orders, firsts) != np.maximum.reduceat(orders, firsts)
        correct = pc.list_value_length(rows["examples"].flatten().field("correct")).to_numpy()
        cost1 = examples * sizes - np.add.reduceat(correct, np.cumsum(examples) - examples)
        holes = np.minimum(pc.list_value_length(aligned).to_numpy()[firsts], len(_HOLES) - 1)
    counts = examples, examples * (sizes > 1), cost1, examples * reordering
    return np.stack([np.bincount(holes, count, len(_HOLES)) for count in counts], axis=1).astype(np.int64)
