"""Transforms that run a step of `rulesel_core.generation` on each shard, on each bucket, or once on all results.

Each takes a title, the job, the step and the step's further arguments, which may be side inputs. The first two give
`.results`, and a collection of parcels for each stream named in `sends`. A `minor` step has no line of progress.

A cluster's next job continues from the last `Gather` that was reached. If a stream is read only after the `Gather` that
follows its sender, name it in `stores` too, or all that led to it would run again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.pvalue import AsList, AsSideInput, TaggedOutput

from rulesel_core.base.progress import Stages
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Parcel, remove_soon, unpack
from rulesel_core.generation.tasks import Step, is_done, run_task

COUNTER_NAMESPACE = "rulesel"


@dataclass(frozen=True)
class _Work:
    title: str
    job: Job
    step: Step
    minor: bool = False
    stores: tuple[str, ...] = ()
    settles: tuple[str, ...] = ()

    def run(self, name: str, inputs: Sequence[Any], total: int | None) -> Iterator[Any]:
        progress = Stages.enter(self.job.scratch, self.title, None if self.minor else total)
        for stream, output in run_task(self.job, self.step, name, *inputs, stores=self.stores, settles=self.settles):
            for counter, amount in getattr(output, "counters", {}).items():
                Metrics.counter(COUNTER_NAMESPACE, counter).inc(amount)
            yield output if stream is None else TaggedOutput(stream, output)
        if progress is not None:
            progress.advance()


def _on_shard(shard: Any, *arguments: Any, work: _Work) -> Iterator[Any]:
    """`shard` is one of the corpus or of the rule table: anything with a `name` and an `among`."""
    yield from work.run(shard.name, (shard, *arguments), shard.among)


def _on_buckets(group: tuple[int, Iterable[Parcel]], *arguments: Any, work: _Work) -> Iterator[Any]:
    buckets, spent_files = unpack(*group)
    for at, bucket in enumerate(buckets):
        for coming in buckets[at + 1 : at + 2] if at else buckets[:2]:
            if not is_done(work.job, work.step, coming.name):
                coming.read_ahead()
        Metrics.distribution(COUNTER_NAMESPACE, "bucket_bytes").update(bucket.size())
        yield from work.run(bucket.name, (bucket, *arguments), bucket.among)
    remove_soon(work.job, spent_files)


def _on_all(_: None, *arguments: Any, work: _Work) -> Iterator[Any]:
    yield from work.run("all", arguments, None)


class _Step(beam.PTransform):
    def __init__(
        self,
        title: str,
        job: Job,
        step: Step,
        *arguments: Any,
        sends: Sequence[str] = (),
        stores: Sequence[str] = (),
        minor: bool = False,
    ) -> None:
        super().__init__(title)
        self.work, self.arguments, self.sends = _Work(title, job, step, minor, tuple(stores)), arguments, sends

    def _each(self, function: Callable[..., Iterator[Any]]) -> beam.PTransform:
        return beam.FlatMap(function, *self.arguments, work=self.work).with_outputs(*self.sends, main="results")


class EachShard(_Step):
    def expand(self, shards: beam.PCollection) -> Any:
        return shards | beam.Reshuffle() | "Run" >> self._each(_on_shard)


class EachBucket(_Step):
    def expand(self, groups: beam.PCollection) -> Any:
        return groups | "Run" >> self._each(_on_buckets)


class Gather(_Step):
    def expand(self, results: beam.PCollection) -> beam.PCollection:
        self.work = replace(self.work, settles=_settled_by(self, results))
        run = beam.FlatMap(_on_all, AsList(results), *self.arguments, work=self.work)
        return results.pipeline | beam.Create([None]) | "Run" >> run


def _settled_by(gather: Gather, results: beam.PCollection) -> tuple[str, ...]:
    """The steps whose parcels nobody needs once `gather` has its inputs, but did before.

    A step comes ahead of those that send to it, so that a job may stop between any two of their marks.
    """
    readers: dict[_Step, dict[str, _Step]] = {}  # of each step before `gather`, by stream
    _find_readers(gather, [results], readers)
    settled: dict[str, None] = {}

    def is_settled(step: _Step) -> bool:
        lost = [stream for stream in step.sends if stream not in step.work.stores]
        if not all(stream in readers[step] and is_settled(readers[step][stream]) for stream in lost):
            return False
        settled.update({step.work.step.__name__: None} if lost else {})
        return True

    for step in readers:
        is_settled(step)
    earlier = {name for step in readers for name in step.work.settles}
    return tuple(name for name in settled if name not in earlier)


def _find_readers(reader: _Step, inputs: Iterable[Any], readers: dict[_Step, dict[str, _Step]]) -> None:
    waiting = [*inputs, *(argument.pvalue for argument in reader.arguments if isinstance(argument, AsSideInput))]
    for collection in waiting:
        applied = collection.producer
        while applied is not None and not isinstance(applied.transform, _Step):
            applied = applied.parent
        if applied is None:  # one of Beam's own transforms
            waiting += collection.producer.inputs if collection.producer else ()
            continue
        if applied.transform not in readers:
            readers[applied.transform] = {}
            _find_readers(applied.transform, applied.inputs, readers)
        readers[applied.transform][collection.tag] = reader
