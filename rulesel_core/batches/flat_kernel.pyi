import numpy as np

def expand(
    chosen: np.ndarray,
    example_rows: np.ndarray,
    candidate_offsets: np.ndarray,
    correct_offsets: np.ndarray,
    correct: np.ndarray,
    elsewhere_offsets: np.ndarray,
    elsewhere: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each candidate of the chosen examples: the candidate, its rank, its variant and its cost.

    The variant is twice the candidate, plus 1 if the example's own sentence gave it.
    """

class Runs:
    """Item `chosen[i]`, `sizes[i]` times over, for each i. Results have some slack after `total` items."""

    total: int
    def __init__(self, chosen: np.ndarray, sizes: np.ndarray) -> None: ...
    def repeat(self, values: np.ndarray) -> np.ndarray: ...
    def repeat_bits(self, bits: np.ndarray, offset: int) -> np.ndarray: ...

def list_items(offsets: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the chosen lists once they are taken, and the indexes of their items."""

def renumber(codes: np.ndarray, scratch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes that count up from 0, and the old code of each. `scratch` has a zero for each old code, and keeps it."""
