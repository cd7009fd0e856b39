from collections.abc import Iterator

import pyarrow as pa

from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.side_text import SideFormatter

def occurrence_batches(
    extractor: Extractor, sources: SideFormatter, targets: SideFormatter, batch_bytes: int
) -> Iterator[pa.RecordBatch]: ...
