from collections.abc import Iterable

from rulesel_core.generation.hiero.candidates import HieroCandidates

class HieroRows:
    examples: int
    ambiguous: int
    cost0: int
    cost1: int
    most_frequent_correct: int
    def __init__(self, candidates: HieroCandidates, blocks: Iterable[bytes | memoryview], total_bytes: int) -> None: ...
