import numpy as np
import pyarrow as pa

def padded(strings: pa.Array) -> pa.Array: ...

class RuleNumbers:
    def __init__(self, rules: int, mask: int = ...) -> None:
        """With room for so many `rules`. A test can make all hashes alike with `mask`."""
    def add(self, sources: pa.Array, targets: pa.Array, side_of_rule: np.ndarray) -> None:
        """The next rules, whose `padded` strings are kept and not copied."""
    def find(self, source_keys: pa.Array, target_keys: pa.Array) -> np.ndarray:
        """The number of each rule, or -1."""
