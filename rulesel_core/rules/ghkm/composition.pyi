import numpy as np
import numpy.typing as npt

from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sentences import Sentences

TOO_MANY: int
UNUSABLE_TREE: int

class Composer:
    def __init__(self, sentences: Sentences, settings: Settings) -> None: ...
    def count_occurrences(self) -> npt.NDArray[np.int64]: ...
