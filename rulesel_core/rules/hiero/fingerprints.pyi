from collections.abc import Iterable, Iterator

import numpy as np
import numpy.typing as npt

from rulesel_core.rules.hiero.extraction import Extractor

def fingerprint_rules(extractor: Extractor, buckets: int, buffer_bytes: int) -> Iterator[list[memoryview]]: ...
def repeated_fingerprints(blocks: Iterable[bytes | memoryview], total_bytes: int) -> memoryview: ...
def add_rules(words: npt.NDArray[np.uint64], fingerprints: npt.NDArray[np.uint8], with_sides: bool) -> None: ...
