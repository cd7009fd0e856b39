from collections.abc import Iterator, Sequence

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sentences import Sentences
from rulesel_core.rules.side_text import SideFormatter

SOURCE: int
TARGET: int
RULE: int

class GhkmExtractor:
    def __init__(
        self,
        sentences: Sentences,
        settings: Settings,
        formatters: Sequence[SideFormatter],
        weights: tuple[npt.NDArray[np.float64], npt.NDArray[np.float64]] | None = None,
        fingerprint_mask: int = ...,
    ) -> None: ...
    def fingerprints(self, batch_bytes: int) -> Iterator[npt.NDArray[np.uint64]]: ...
    def batches(
        self, filter_words: npt.NDArray[np.uint64], wanted: int, batch_bytes: int
    ) -> Iterator[pa.RecordBatch]: ...

def joined(columns: Sequence[pa.Array], separator: bytes, end: bytes = b"") -> pa.Array: ...
