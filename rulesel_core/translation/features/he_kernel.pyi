import numpy as np

from rulesel_core.translation.decoder.stateful import StatefulFeature

class TargetContext(StatefulFeature):
    def __init__(
        self,
        name: str,
        weights: np.ndarray,
        shares: np.ndarray,
        starts: np.ndarray,
        first_candidates: np.ndarray,
        hash_offsets: np.ndarray,
        hashes: np.ndarray,
        ranks: np.ndarray,
        first_keys: np.ndarray,
        last_keys: np.ndarray,
        length_keys: np.ndarray,
    ) -> None: ...
