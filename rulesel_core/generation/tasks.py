"""Runs one step on one shard or bucket, at most once: a finished task leaves a note of what it gave.

On a cluster, what a task has sent is lost with its job. So there a task's note counts only once its step is *settled*:
every task that read its parcels has a note that counts. It then sends empty parcels, which make those tasks give
their notes in turn. A stream that is read much later is *stored* in the note instead.
"""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.base.errors import DamagedWork
from rulesel_core.base.folder_kinds import DATASET, WORK
from rulesel_core.base.outputs import is_unlisted, listing_writes
from rulesel_core.base.work_files import can_reuse, read_work, write_work
from rulesel_core.generation.job import Job
from rulesel_core.generation.notes import as_note, from_note
from rulesel_core.generation.parcels import Blocks, Bucket, pack

Step = Callable[..., Iterator[Any]]
"""`step(job, *inputs)` yields `Blocks` to send on, and results."""

Output = tuple[str | None, Any]
"""A stream's name and a keyed parcel, or None and a result."""


def run_task(
    job: Job, step: Step, name: str, *inputs: Any, stores: Collection[str] = (), settles: Collection[str] = ()
) -> Iterator[Output]:
    """`stores` names streams of this step, and `settles` the steps that are settled by the time this task begins."""
    stop_if_cancelled()
    with contextlib.ExitStack() as listings:
        listings.enter_context(listing_writes(job.out, DATASET))
        if job.claimed_scratch:
            listings.enter_context(listing_writes(job.claimed_scratch, WORK))
        if job.local:
            yield from _remembered(job, step, name, inputs)
        elif job.claimed_scratch:  # in any other folder, the notes might be those of another corpus
            for settled in settles:
                write_work(_mark(job, settled), b"")
            yield from _remembered_on_cluster(job, step, name, inputs, stores)
        else:
            yield from _outputs(job, step, name, inputs)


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


def _remembered_on_cluster(
    job: Job, step: Step, name: str, inputs: tuple[Any, ...], stores: Collection[str]
) -> Iterator[Output]:
    if (noted := _noted_on_cluster(job, step, name)) is not None:
        yield from noted
        return
    if any(isinstance(given, Bucket) and given.was_spent for given in inputs):
        raise DamagedWork(_note(job, step, name))
    outputs: list[tuple[str | None, Any, int]] = []  # each with the size of its stored data
    data, reached = [], set()
    for stream, output in _outputs(job, step, name, inputs):
        if stream is None:
            outputs.append((None, output, 0))
        elif stream in stores or (stream, output[0]) not in reached:
            bucket, parcel = output
            reached.add((stream, bucket))
            data.append(parcel.data if stream in stores else b"")
            outputs.append((stream, (bucket, replace(parcel, data=b"")), len(data[-1])))
        yield stream, output
    write_work(_note(job, step, name), b"".join([as_note(outputs), b"\n", *data]))


def _noted_on_cluster(job: Job, step: Step, name: str) -> list[Output] | None:
    """None if the task is still to do, or its note is damaged or does not count yet."""
    try:
        head, _, data = read_work(_note(job, step, name)).partition(b"\n")
        noted = from_note(head)
    except (DamagedWork, ValueError, KeyError, TypeError):
        return None
    if any(stream and not size for stream, _, size in noted) and not can_reuse(_mark(job, step.__name__)):
        return None
    ends = itertools.accumulate(size for _, _, size in noted)
    return [
        (stream, (output[0], replace(output[1], data=data[end - size : end])) if size else output)
        for (stream, output, size), end in zip(noted, ends, strict=True)
    ]


def _mark(job: Job, step_name: str) -> str:
    return storage.join(job.scratch, "settled", step_name)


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
