from collections.abc import Iterator

from rulesel_core.features.context_reader import ContextReader
from rulesel_core.generation.matches.finder import MatchFinder
from rulesel_core.rules.hiero.extraction import Extractor

class MatchSender:
    def __init__(
        self, extractor: Extractor, finder: MatchFinder, context: ContextReader, split_sources: dict[bytes, int]
    ) -> None: ...
    def send(self, buckets: int, buffer_bytes: int) -> Iterator[list[memoryview]]: ...
