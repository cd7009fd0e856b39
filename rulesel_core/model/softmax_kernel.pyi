import numpy as np

from rulesel_core.features.view import FeatureView

class Visitor:
    def __init__(
        self, view: FeatureView, weights: np.ndarray, binary: bool = False, pruned: np.ndarray | None = None
    ) -> None: ...
    def probabilities(self) -> np.ndarray: ...
    def learn(self, examples: np.ndarray, squares: np.ndarray, rate: float, inertia: float) -> None: ...
