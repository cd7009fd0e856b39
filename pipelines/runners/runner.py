"""What the rest of rulesel knows of a runner."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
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

    def keep_workers(self, pipeline: "Pipeline", until: str) -> None:  # noqa: B027
        """For a job of many steps, whose last step is sure to write the file `until`."""

    @abstractmethod
    def check_shared(self, **urls: str) -> None:
        """Refuse places that the workers cannot reach, as in `check_shared(out=..., scratch=...)`."""

    @abstractmethod
    def run(self, build: Callable[["Pipeline"], None]) -> "PipelineResult":
        """Let `build` fill a new pipeline, run it and wait. `build` is the place to import modules that need Beam."""


class SharedByJobs(contextlib.ExitStack):
    """What the jobs of one command share, and what must be undone after the last of them."""

    def __init__(self) -> None:
        super().__init__()
        self._made: dict[Hashable, str] = {}

    def once(self, key: Hashable, make: Callable[[], str]) -> str:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


_SHARED: ContextVar[SharedByJobs | None] = ContextVar("shared by jobs", default=None)


@contextlib.contextmanager
def whole_command() -> Iterator[SharedByJobs]:
    """Only the outermost one counts."""
    with contextlib.ExitStack() as stack:
        if (shared := _SHARED.get()) is None:
            shared = stack.enter_context(SharedByJobs())
            stack.callback(_SHARED.reset, _SHARED.set(shared))
        yield shared
