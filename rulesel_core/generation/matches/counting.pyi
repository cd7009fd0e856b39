from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.generation.matches.finder import MatchFinder
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.side_text import SideFormatter

def list_sides(
    offsets: npt.NDArray[np.int32], symbols: npt.NDArray[np.int32], is_target: bool, buckets: int
) -> tuple[list[memoryview], npt.NDArray[np.uint64]]: ...

class MatchCounts:
    matches: int
    def add(self, block: bytes | memoryview, of_table: bool) -> None: ...
    def columns(
        self, formatter: SideFormatter
    ) -> tuple[pa.StringArray, npt.NDArray[np.int64], npt.NDArray[np.int64]]: ...
    def send_outcomes(self, buckets: int, matches_per_part: int) -> tuple[list[memoryview], dict[bytes, int]]: ...

def count_matches(
    extractor: Extractor,
    source_finder: MatchFinder,
    target_finder: MatchFinder,
    sources: MatchCounts,
    targets: MatchCounts,
    buckets: int,
    buffer_bytes: int,
) -> Iterator[list[list[memoryview]]]: ...
