"""What the rest of rulesel knows of a runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from apache_beam import Pipeline
    from apache_beam.runners.runner import PipelineResult


@dataclass(frozen=True)
class Runner(ABC):
    is_local: ClassVar[bool]
    """Whether the workers are threads of this process."""

    flags: tuple[str, ...] = ()
    workers: int = 1
    """How many bundles are expected to run at once."""

    def sized_for(self, tasks: int) -> "Runner":
        """For a job that can keep this many workers busy. It matters where machines are started for each job."""
        return self

    @abstractmethod
    def check_shared(self, **urls: str) -> None:
        """Refuse places that the workers cannot reach, as in `check_shared(out=..., scratch=...)`."""

    @abstractmethod
    def run(self, build: Callable[["Pipeline"], None]) -> "PipelineResult":
        """Let `build` fill a new pipeline, run it and wait. `build` is the place to import modules that need Beam."""
