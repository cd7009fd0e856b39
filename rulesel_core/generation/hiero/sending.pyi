from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from rulesel_core.features.context_reader import ContextReader
from rulesel_core.rules.hiero.extraction import Extractor

class ExampleSender:
    def __init__(
        self,
        extractor: Extractor,
        context: ContextReader,
        margin: int,
        table: npt.NDArray[np.uint64],
        split_sources: dict[bytes, int],
    ) -> None: ...
    def send(self, buckets: int, buffer_bytes: int) -> Iterator[list[memoryview]]: ...
