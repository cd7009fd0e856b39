"""What `prepare` does to raw text."""

from dataclasses import asdict, dataclass
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import ReadingOptions


@dataclass(frozen=True)
class Preparation:
    """All that decides a prepared corpus, apart from the text and the aligner's random numbers."""

    languages: tuple[str, str]
    tokenised: bool = False
    lowercase: bool = False
    max_tokens: int = ReadingOptions.max_tokens
    max_ratio: float = 3.0
    keep_duplicates: bool = False
    align_at_once: int = 500_000
    spacy: str | None = None
    target_spacy: str | None = None
    raw: bool = False  # tokenise even what looks tokenised
    truecase: bool = False

    def stored(self) -> dict[str, Any]:
        """As in `prepare.json`, which has `raw` and `truecase` only where they are set."""
        stored = {**asdict(self), "languages": list(self.languages)}
        return {name: value for name, value in stored.items() if name not in ("raw", "truecase") or value}

    def __post_init__(self) -> None:
        if self.raw and self.tokenised:
            raise UsageError("--raw does not go with --tokenised, or with factors and trees. Leave it out.")
        if self.truecase and self.lowercase:
            raise UsageError("--truecase and --lowercase do not go together. Leave one of them out.")
        if not self.max_ratio >= 1:
            raise UsageError(f"--max-ratio is {self.max_ratio}. Give 1 or more.")
        if self.align_at_once < 100:
            raise UsageError(f"--align-at-once is {self.align_at_once}. Give 100 or more.")
