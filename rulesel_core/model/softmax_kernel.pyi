import numpy as np

from rulesel_core.features.view import FeatureView

class SoftmaxKernel:
    def __init__(self, weights: np.ndarray, vectorised: bool = True) -> None: ...
    def probabilities(self, view: FeatureView, binary: bool = False) -> np.ndarray: ...
    def learn(
        self,
        view: FeatureView,
        examples: np.ndarray,
        rate: float,
        inertia: float,
        binary: bool = False,
        pruned: np.ndarray | None = None,
    ) -> None: ...
