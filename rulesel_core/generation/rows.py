"""How the examples of any grammar are cut into rows, and what a step says of the rows that it wrote."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from rulesel_core.base.ragged import ranges
from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.schema import EXAMPLES_PER_ROW

EXAMPLE_COUNTS = ("examples", "ambiguous", "cost0", "cost1", "most_frequent_correct")


@dataclass(frozen=True)
class SplitPart:
    split: str
    shard: DatasetShard
    counts: dict[str, int]

    @property
    def counters(self) -> dict[str, int]:
        return {"examples": self.counts["examples"], "negatives": self.counts["cost1"]}


class RowCuts(NamedTuple):
    """For each row: its candidate set, the examples that earlier rows of that set hold, and its own."""

    sets: npt.NDArray[np.int64]
    earlier: npt.NDArray[np.int64]
    sizes: npt.NDArray[np.int64]


def cut_rows(examples: npt.NDArray[np.int64]) -> RowCuts:
    """`examples` are those of each candidate set. Only a set's last row is short, and a set without any gets none."""
    rows = -(-examples // EXAMPLES_PER_ROW)
    sets = np.repeat(np.arange(len(rows)), rows)
    earlier = EXAMPLES_PER_ROW * ranges(np.zeros_like(rows), rows)
    return RowCuts(sets, earlier, np.minimum(examples[sets] - earlier, EXAMPLES_PER_ROW))
