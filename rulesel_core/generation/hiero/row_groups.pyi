from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from rulesel_core.features.context import ContextColumns
from rulesel_core.generation.hiero.negatives import HieroRows

_Numbers = npt.NDArray[np.int32]

class UnpackedRows(NamedTuple):
    groups: _Numbers
    example_offsets: _Numbers
    sentences: _Numbers
    starts: npt.NDArray[np.int16]
    widths: npt.NDArray[np.int16]
    ids: _Numbers
    correct: tuple[_Numbers, _Numbers]
    elsewhere: tuple[_Numbers, _Numbers]

def row_groups(split: HieroRows, size: int, context: ContextColumns, training: bool) -> Iterator[UnpackedRows]: ...
