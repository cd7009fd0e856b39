from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from rulesel_core.rules.sentences import Sentences

class ContextReader:
    def __init__(
        self,
        sentences: Sentences,
        probes: Iterable[tuple[int, int, bool, int, int]],
        is_function_word: npt.NDArray[np.uint8],
    ) -> None: ...
    def read_places(self, sentences: npt.NDArray[np.int32], places: npt.NDArray[np.int32]) -> npt.NDArray[np.int32]: ...
