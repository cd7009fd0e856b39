import numpy as np
import numpy.typing as npt

from rulesel_core.rules.grammar import Settings

_Counts = npt.NDArray[np.int32]

class TableFilter:
    def __init__(self, settings: Settings, training_pairs: int) -> None: ...
    def passing(self, pairs: _Counts, source_pairs: _Counts, target_pairs: _Counts) -> npt.NDArray[np.bool_]: ...
    def most_probable(self, offsets: npt.NDArray[np.int64]) -> npt.NDArray[np.int64]: ...
