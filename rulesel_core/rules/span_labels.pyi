import numpy as np
import numpy.typing as npt

JOINTS: tuple[str, ...]

class Trees:
    def __init__(
        self,
        lengths: npt.NDArray[np.int32],
        offsets: npt.NDArray[np.int32],
        starts: npt.NDArray[np.uint16],
        ends: npt.NDArray[np.uint16],
        labels: npt.NDArray[np.int32],
        relaxed: bool,
    ) -> None: ...
    def all_nodes(self) -> tuple[npt.NDArray[np.int32], npt.NDArray[np.int32]]: ...
