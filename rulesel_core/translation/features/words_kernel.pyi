import numpy as np

def sum_over_words(
    places: np.ndarray,
    sentence_starts: np.ndarray,
    side_offsets: np.ndarray,
    rule_offsets: np.ndarray,
    ranks: np.ndarray,
    token_offsets: np.ndarray,
    logs: np.ndarray,
    unlisted: float,
    lowest: float,
) -> np.ndarray: ...
