"""What every step of one `generate` is told."""

from dataclasses import dataclass, field
from typing import Any

from rulesel_core.generation.budget import Budget
from rulesel_core.rules.grammar import Settings


@dataclass(frozen=True)
class Job:
    out: str  # the dataset's folder
    scratch: str  # a folder that every worker reaches and that this job has to itself
    settings: Settings = field(default_factory=Settings)
    annotations: tuple[str, ...] = ()
    languages: tuple[str, str] = ("source", "target")
    budget: Budget = field(default_factory=Budget)
    local: bool = False
    """Shuffle through files in `scratch` and remember finished work there, instead of leaving both to the engine."""
    intake: str | None = None
    """A file with what reading the corpus found, if `shards.take_in` read it."""
    label: str = ""
    """Ends the names of the dataset's files, so that jobs with other contents never write the same file."""
    text: dict[str, Any] | None = None
    """How the corpus's text was prepared, for the manifest."""
    claimed_scratch: str | None = None
    """The folder around `scratch` whose file list the workers add to, if somebody will clear it away."""
    word_buckets: int = 16
    """How many tasks add up the shards' words, and their links. A quarter of the shards is plenty."""
