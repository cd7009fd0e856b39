import numpy as np

from rulesel_core.features.view import FeatureView

class LineWriter:
    def __init__(
        self,
        view: FeatureView,
        offsets: np.ndarray,
        words: np.ndarray,
        binary: bool = False,
        pruned: np.ndarray | None = None,
        without_common: bool = False,
    ) -> None: ...
    def lines(self, examples: np.ndarray) -> bytes: ...
