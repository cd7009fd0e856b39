import numpy as np

from rulesel_core.translation.decoder.chart import Chart

def best_derivations(
    chart: Chart, first: int, last: int, size: int, columns: np.ndarray, dense_count: int
) -> dict[str, np.ndarray]: ...
