import numpy as np

from rulesel_core.translation.tuning.pool import Hypotheses

class Mira:
    """Sentence s has the hypotheses `members[starts[s]:starts[s + 1]]`, and at least one."""

    def __init__(
        self,
        hypotheses: Hypotheses,
        members: np.ndarray,
        starts: np.ndarray,
        reference_lengths: np.ndarray,
        weights: np.ndarray,
    ) -> None: ...
    def epoch(self, order: np.ndarray, cap: float, decay: float, follow_model: bool) -> None:
        """Visit these sentences, moving the weights from each one's fear towards its hope."""

    def average(self) -> np.ndarray:
        """Of the weights after every visit so far."""

    def choose(self, weights: np.ndarray) -> np.ndarray:
        """Each sentence's best hypothesis under these weights."""
