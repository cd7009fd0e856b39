import numpy as np
import numpy.typing as npt

from rulesel_core.rules.sentences import Sentences

class Frontier:
    def __init__(self, sentences: Sentences, allow_unary: bool) -> None: ...
    def word_nodes(self) -> npt.NDArray[np.int32]: ...
