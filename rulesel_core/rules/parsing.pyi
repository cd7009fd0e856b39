import numpy as np

class RuleIndex:
    def __init__(
        self,
        source_offsets: np.ndarray,
        sources: np.ndarray,
        rule_offsets: np.ndarray,
        labels: np.ndarray,
        symbol_offsets: np.ndarray,
        symbols: np.ndarray,
        unknown_labels: np.ndarray,
        label_count: int,
        word_count: int,
        max_span: int,
        min_hole: int,
    ) -> None: ...
    def limit_places(self, rule_scores: np.ndarray, unknown_score: float, limit: int) -> None: ...

class Parse:
    applications: int
    nbytes: int
    def __init__(self, index: RuleIndex, words: np.ndarray, starts: np.ndarray) -> None: ...
    def place_rows(self, least_holes: int) -> np.ndarray: ...
