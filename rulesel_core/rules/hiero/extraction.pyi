import numpy as np
import numpy.typing as npt

from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sentences import Sentences

class Extractor:
    def __init__(self, sentences: Sentences, settings: Settings, fingerprint_mask: int = ...) -> None: ...
    def count_occurrences(self, one_in: int = ...) -> npt.NDArray[np.int64]: ...
