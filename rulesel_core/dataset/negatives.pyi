from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from rulesel_core.dataset.candidates import Candidates

_Numbers = npt.NDArray[np.int32]

class RowGroup(NamedTuple):
    groups: _Numbers
    example_offsets: _Numbers
    sentences: _Numbers
    starts: npt.NDArray[np.int16]
    widths: npt.NDArray[np.int16]
    ids: _Numbers
    correct: tuple[_Numbers, _Numbers]
    elsewhere: tuple[_Numbers, _Numbers]

class Rows:
    examples: int
    ambiguous: int
    cost0: int
    cost1: int
    most_frequent_correct: int
    def __init__(
        self, candidates: Candidates, blocks: Iterable[bytes], total_bytes: int, examples_per_row: int
    ) -> None: ...
    def row_groups(
        self,
        size: int,
        max_holes: int,
        probes: Sequence[tuple[int, int, bool, int]],
        margin: int,
        training: bool,
    ) -> Iterator[RowGroup]: ...
