from collections.abc import Iterable

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.rules.side_text import SideFormatter

class HieroCandidates:
    def __init__(
        self, blocks: Iterable[bytes | memoryview], source_formatter: SideFormatter, target_formatter: SideFormatter
    ) -> None: ...
    def columns(
        self, groups: npt.NDArray[np.int32]
    ) -> tuple[pa.Array, pa.Array, npt.NDArray[np.int32], dict[str, pa.Array]]: ...
