import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.side_text import SideFormatter
from rulesel_core.rules.span_labels import Trees

_Numbers = npt.NDArray[np.int32]

COUNT_UNIT: int
COLUMNS: tuple[str, ...]

class VectorCounter:
    def __init__(self, source_trees: Trees | None, target_trees: Trees | None) -> None: ...
    def add_hierarchical(
        self, extractor: Extractor, table: npt.NDArray[np.uint64], sentence: int, room: int
    ) -> int: ...
    def take_sides(
        self, source_formatter: SideFormatter, target_formatter: SideFormatter
    ) -> tuple[pa.Array, pa.Array]: ...
    def add_listed(
        self,
        rules: _Numbers,
        sentences: _Numbers,
        starts: _Numbers,
        ends: _Numbers,
        hole_offsets: _Numbers,
        holes: _Numbers,
        target_vectors: _Numbers | None,
    ) -> None: ...
    def take_vectors(
        self, source_labels: SideFormatter, target_labels: SideFormatter
    ) -> tuple[_Numbers, npt.NDArray[np.uint8], pa.Array, npt.NDArray[np.uint64]]: ...

def bucket_numbers(strings: pa.Array, buckets: int) -> npt.NDArray[np.int64]: ...
