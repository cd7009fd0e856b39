"""What `prepare` does to raw text, and the libraries that it needs for that."""

import importlib
from dataclasses import dataclass
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import ReadingOptions

_WITHOUT_SPACES = {"zh", "ja", "th", "km", "lo", "my", "bo"}


def base_language(name: str) -> str:
    """`fr` for `fr-CA` or `FR_ca`."""
    return name.lower().replace("_", "-").split("-")[0]


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f'This needs {module} ({error}). Install it with `pip install ".[{extra}]"` in a checkout of rulesel.'
        ) from None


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

    def __post_init__(self) -> None:
        if not self.max_ratio >= 1:
            raise UsageError(f"--max-ratio is {self.max_ratio}. Give 1 or more.")
        if self.align_at_once < 100:
            raise UsageError(f"--align-at-once is {self.align_at_once}. Give 100 or more.")
        for language in self.languages:
            if base_language(language) in _WITHOUT_SPACES and not self.tokenised:
                raise UsageError(
                    f"The Moses tokeniser cannot find the words of {language}, which is written without spaces. "
                    "Tokenise both sides with a tool of your choice, and add --tokenised."
                )
