"""Runs one step on one shard or bucket, at most once: a finished task leaves a note of what it gave."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.base.errors import DamagedWork
from rulesel_core.base.folder_kinds import DATASET, WORK
from rulesel_core.base.outputs import is_unlisted, listing_writes
from rulesel_core.base.work_files import read_work, write_work
from rulesel_core.generation.job import Job
from rulesel_core.generation.notes import as_note, from_note
from rulesel_core.generation.parcels import Blocks, pack

Step = Callable[..., Iterator[Any]]
"""`step(job, *inputs)` yields `Blocks` to send on, and results."""

Output = tuple[str | None, Any]
"""A stream's name and a keyed parcel, or None and a result."""


def run_task(job: Job, step: Step, name: str, *inputs: Any) -> Iterator[Output]:
    stop_if_cancelled()
    with contextlib.ExitStack() as listings:
        listings.enter_context(listing_writes(job.out, DATASET))
        if job.claimed_scratch:
            listings.enter_context(listing_writes(job.claimed_scratch, WORK))
        yield from _remembered(job, step, name, inputs) if job.local else _outputs(job, step, name, inputs)


def _remembered(job: Job, step: Step, name: str, inputs: tuple[Any, ...]) -> list[Output]:
    if (outputs := _noted(job, step, name)) is None:
        try:
            outputs = list(_outputs(job, step, name, inputs))
        except DamagedWork:
            # Not damage if a duplicate of this task has finished meanwhile and cleared its inputs away.
            if (outputs := _noted(job, step, name)) is None:
                raise
        else:
            write_work(_note(job, step, name), as_note(outputs))
    return outputs


def _noted(job: Job, step: Step, name: str) -> list[Output] | None:
    """None if the task is still to do, or its note is damaged."""
    with contextlib.suppress(DamagedWork, ValueError, KeyError, TypeError):
        return list(from_note(read_work(_note(job, step, name)))) if is_done(job, step, name) else None
    return None


def is_done(job: Job, step: Step, name: str) -> bool:
    note = _note(job, step, name)
    return job.local and not is_unlisted(note) and storage.exists(note)


def _note(job: Job, step: Step, name: str) -> str:
    return storage.join(job.scratch, "done", step.__name__, name)


def _outputs(job: Job, step: Step, name: str, inputs: tuple[Any, ...]) -> Iterator[Output]:
    sends = itertools.count()
    for output in step(job, *inputs):
        if isinstance(output, Blocks):
            yield from ((output.stream, parcel) for parcel in pack(job, f"{name}-{next(sends):05d}", output))
        else:
            yield None, output
        stop_if_cancelled()
        del output  # or its blocks would live while the next are made
