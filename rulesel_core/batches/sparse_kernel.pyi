import numpy as np

from rulesel_core.features.view import FeatureView

def hashed_rows(
    view: FeatureView, chosen: np.ndarray, bits: int, crossed: bool, prime: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """CSR values, columns (ascending in each row) and row starts, and each row's cost."""
