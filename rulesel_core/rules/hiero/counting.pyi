from collections.abc import Iterator, Sequence

import numpy as np
import numpy.typing as npt

from rulesel_core.rules.hiero.extraction import Extractor

class RuleCounter:
    occurrences: int
    rule_occurrences: int
    def __init__(
        self,
        extractor: Extractor,
        repeated: npt.NDArray[np.uint64],
        longest_runs: Sequence[npt.NDArray[np.uint8]] | None = None,
    ) -> None: ...
    def count(self, buckets: int, buffer_bytes: int) -> Iterator[list[list[memoryview]]]: ...
