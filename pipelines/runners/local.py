"""Threads in this process, on Beam's FnApiRunner.

`DirectRunner` would download Prism when it can, and the other running modes listen on every interface.
"""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pipelines.runners.beam_import import import_beam, without_default_logging
from pipelines.runners.runner import Runner
from rulesel_core.base.cancellation import cancelled_by, stop_if_cancelled
from rulesel_core.base.machine import useful_threads

if TYPE_CHECKING:
    from apache_beam import Pipeline
    from apache_beam.runners.runner import PipelineResult

SECONDS_TO_STOP = 10.0
"""How long a failed run waits for a step that does not look at the cancellation."""


class LocalRunner(Runner):
    is_local = True

    def check_shared(self, **urls: str) -> None:
        """Threads reach whatever this process does."""

    def run(self, build: Callable[["Pipeline"], None]) -> "PipelineResult":
        import_beam()
        from pipelines.runners.beam_internals import as_raised, pipeline_in_threads

        bundles = _Bundles()
        with without_default_logging():
            pipeline = pipeline_in_threads(list(self.flags), useful_threads(self.workers), bundles.run)
            build(pipeline)
            try:
                return pipeline.run()
            except BaseException as error:
                first_error = bundles.cancel(error)
                bundles.wait()
        raise as_raised(first_error)


class _Bundles:
    """The running bundles of one pipeline. Beam would let them work on after an error or Ctrl-C, for however long."""

    def __init__(self) -> None:
        self._cancelled, self._changed = threading.Event(), threading.Condition()
        self._errors: list[BaseException] = []
        self._running = 0

    def run(self, bundle: Callable[[], Any]) -> Any:
        self._count(1)
        try:
            with cancelled_by(self._cancelled):
                stop_if_cancelled()
                return bundle()
        except BaseException as error:
            self.cancel(error)
            raise
        finally:
            self._count(-1)

    def cancel(self, error: BaseException) -> BaseException:
        """Returns the first error, of which the later ones are only consequences."""
        self._errors.append(error)
        self._cancelled.set()
        return self._errors[0]

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._running, SECONDS_TO_STOP)

    def _count(self, change: int) -> None:
        with self._changed:
            self._running += change
            self._changed.notify_all()
