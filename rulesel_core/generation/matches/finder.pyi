import numpy as np
import numpy.typing as npt

from rulesel_core.rules.grammar import AnyGrammar
from rulesel_core.rules.sentences import Sentences

class MatchFinder:
    def __init__(
        self, sentences: Sentences, is_target: bool, grammar: AnyGrammar, filter_words: npt.NDArray[np.uint64]
    ) -> None: ...
