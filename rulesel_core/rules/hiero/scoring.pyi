from typing import Any

import numpy as np
import numpy.typing as npt

from rulesel_core.rules.hiero.cooccurrence import CooccurrenceTest
from rulesel_core.rules.side_text import SideFormatter
from rulesel_core.rules.table_filter import TableFilter

class WordWeights:
    def __init__(
        self, offsets: npt.NDArray[np.int64], words: npt.NDArray[np.int32], weights: npt.NDArray[np.float64]
    ) -> None: ...

class RuleTable:
    def __init__(
        self,
        source_formatter: SideFormatter,
        target_formatter: SideFormatter,
        table_filter: TableFilter,
        cooccurrence: CooccurrenceTest | None = None,
    ) -> None: ...
    def add_sources(self, block: bytes | memoryview) -> None: ...
    def add_rules(self, block: bytes | memoryview) -> None: ...
    def select(self) -> int: ...
    def columns(self, target_given_source: WordWeights, source_given_target: WordWeights) -> dict[str, Any]: ...
    def fingerprints(self, fingerprint_mask: int) -> npt.NDArray[np.uint64]: ...
    def send_candidates(
        self, buckets: int, occurrences_per_part: int, fingerprint_mask: int
    ) -> tuple[list[memoryview], dict[bytes, int]]: ...
