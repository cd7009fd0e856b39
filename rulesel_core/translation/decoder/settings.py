"""The limits of the search."""

from dataclasses import dataclass, field, fields
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.rules.grammar import SPAN_LIMIT, flag_of


def _limit(default: float | None, lowest: float, highest: float, meaning: str) -> Any:
    return field(default=default, metadata={"range": (lowest, highest), "help": meaning})


@dataclass(frozen=True)
class Search:
    pop_limit: int = _limit(200, 1, 10_000_000, "most hypotheses tried for one span")
    beam: float = _limit(1000.0, 0.0, 1e9, "most that a hypothesis may score below the best of its span")
    table_limit: int = _limit(20, 1, 10_000_000, "most rules kept for one source side")
    place_limit: int = _limit(50, 1, 10_000_000, "most places (a source side and its holes) kept for one span")
    max_span: int | None = _limit(None, 1, SPAN_LIMIT, "most words under a rule (default: as in the dataset)")

    def __post_init__(self) -> None:
        for limit in fields(self):
            (lowest, highest), value = limit.metadata["range"], getattr(self, limit.name)
            if value is None and limit.default is None:
                continue
            if not isinstance(value, int | type(lowest)) or not lowest <= value <= highest:
                raise UsageError(f"{flag_of(limit.name)} is {value}. Give a number from {lowest:.0f} to {highest:.0f}.")
