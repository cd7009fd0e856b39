import numpy as np

def check_starts(starts: np.ndarray, total: int) -> None: ...
def bleu_statistics(
    words: np.ndarray,
    word_starts: np.ndarray,
    sentence_starts: np.ndarray,
    reference_words: np.ndarray,
    reference_starts: np.ndarray,
    references: int,
) -> np.ndarray:
    """For each hypothesis, its clipped matches of 1- to 4-grams and its length. A sentence's references adjoin."""
