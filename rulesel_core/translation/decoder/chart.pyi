import numpy as np

from rulesel_core.translation.decoder.objective import Objective

class Chart:
    def __init__(
        self,
        objective: Objective,
        weights: np.ndarray,
        rule_scores: np.ndarray,
        pop_limit: int,
        beam: float,
        keeps_all_edges: bool,
    ) -> None: ...
