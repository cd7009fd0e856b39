"""What a command adds to its workflow."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pipelines.workflows.settings import Setting, declared


@dataclass(frozen=True)
class Command:
    workflow: Callable[..., Any]
    show: Callable[[Any, Any], None] = lambda result, given: None
    """Prints a result for people."""
    as_json: Callable[[Any], Any] = lambda result: result
    examples: Sequence[str] = ()
    common: str = ""
    """The names of the settings that the first help shows; by default all."""
    completed: Callable[[dict[str, Any], bool], contextlib.AbstractContextManager[dict[str, Any]]] = (
        lambda values, as_json: contextlib.nullcontext(values)
    )
    """Adds the defaults that suit a command and not a function, such as standard input."""

    @property
    def kind(self) -> Any:
        """The workflow's class of settings."""
        return vars(self.workflow)["settings"]

    @property
    def settings(self) -> dict[str, Setting]:
        return declared(self.kind)
