import numpy as np
import numpy.typing as npt

from rulesel_core.translation.decoder.stateful import StatefulFeature

class Vectors:
    def __init__(
        self,
        offsets: npt.NDArray[np.int64],
        starts: npt.NDArray[np.int64],
        labels: npt.NDArray[np.int32],
        probabilities: npt.NDArray[np.float64],
        label_count: int,
    ) -> None: ...

class Preferences(StatefulFeature):
    def __init__(self, names: list[str], vectors: Vectors, most_roots: int, most_holes: int, hard: bool) -> None: ...

def match_source_labels(
    vectors: Vectors,
    places: npt.NDArray[np.int32],
    first_application: npt.NDArray[np.int64],
    rules: npt.NDArray[np.int32],
    spans: npt.NDArray[np.int64],
    labels: npt.NDArray[np.int32],
    features: npt.NDArray[np.int32],
    has_tree: npt.NDArray[np.uint8],
) -> tuple[npt.NDArray[np.float32], npt.NDArray[np.int64], npt.NDArray[np.int32]]: ...
