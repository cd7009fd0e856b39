"""Keeps Flink's Python workers from one step of a job to the next.

Beam ends a TaskManager's worker whenever no step is using it, and heeds `--environment_cache_millis` only if Beam is
part of the cluster's own installation. Each start imports Beam again, and a container also installs rulesel again.
"""

import contextlib
import time
from collections.abc import Iterator

import apache_beam as beam

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError


class KeepWorker(beam.DoFn):
    """A step that does nothing, in every slot, until the file `last` appears."""

    def __init__(self, last: str) -> None:
        self._last = last

    def process(self, _: object) -> Iterator[None]:
        yield from ()

    def finish_bundle(self) -> None:
        """Flink calls it even in a slot that got no element."""
        started = time.monotonic()
        with contextlib.suppress(OSError, UsageError):  # the real steps will report it
            while not storage.exists(self._last):
                time.sleep(min(0.5 + (time.monotonic() - started) / 100, 10))
