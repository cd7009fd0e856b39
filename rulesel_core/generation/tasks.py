"""Runs one step on one shard or bucket, at most once: a finished task leaves a note of what it gave."""

import itertools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Blocks, pack
from rulesel_core.generation.side_data import DamagedScratch

Step = Callable[..., Iterator[Any]]
"""`step(job, *inputs)` yields `Blocks` to send on, and results."""

Output = tuple[str | None, Any]
"""A stream's name and a keyed parcel, or None and a result."""


def run_task(job: Job, step: Step, name: str, *inputs: Any) -> Iterator[Output]:
    stop_if_cancelled()
    if not job.local:
        yield from _outputs(job, step, name, inputs)
        return
    note = _note(job, step, name)
    try:
        if not storage.exists(note):
            outputs = list(_outputs(job, step, name, inputs))
            storage.write_bytes(note, pickle.dumps(outputs))
            yield from outputs
            return
    except DamagedScratch:
        # Not damage if a duplicate of this task has finished meanwhile and cleared its inputs away.
        if not storage.exists(note):
            raise
    try:
        outputs = pickle.loads(storage.read_bytes(note))
    except (pickle.UnpicklingError, EOFError):
        raise DamagedScratch(note) from None
    yield from outputs


def is_done(job: Job, step: Step, name: str) -> bool:
    return job.local and storage.exists(_note(job, step, name))


def forget_tasks(job: Job) -> None:
    """Have the next run do everything again. Call it once no task is running."""
    storage.remove(storage.join(job.scratch, "done"))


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
