"""Transforms that run a step of `rulesel_core.generation` on each shard, on each bucket, or once on all results.

Each takes a title, the job, the step and the step's further arguments, which may be side inputs. The first two give
`.results`, and a collection of parcels for each stream named in `sends`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.pvalue import AsList, TaggedOutput

from rulesel_core.base.progress import Stages
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Parcel, remove_soon, unpack
from rulesel_core.generation.tasks import Step, is_done, run_task

COUNTER_NAMESPACE = "rulesel"


def _run(title: str, job: Job, step: Step, name: str, inputs: Sequence[Any], total: int | None) -> Iterator[Any]:
    progress = Stages.enter(job.scratch, title, total)
    for stream, output in run_task(job, step, name, *inputs):
        for counter, amount in getattr(output, "counters", {}).items():
            Metrics.counter(COUNTER_NAMESPACE, counter).inc(amount)
        yield output if stream is None else TaggedOutput(stream, output)
    if progress is not None:
        progress.advance()


def _on_shard(shard: Any, *arguments: Any, title: str, job: Job, step: Step) -> Iterator[Any]:
    """`shard` is one of the corpus or of the rule table: anything with a `name` and an `among`."""
    yield from _run(title, job, step, shard.name, (shard, *arguments), shard.among)


def _on_buckets(
    group: tuple[int, Iterable[Parcel]], *arguments: Any, title: str, job: Job, step: Step
) -> Iterator[Any]:
    buckets, spent_files = unpack(*group)
    for at, bucket in enumerate(buckets):
        for coming in buckets[at + 1 : at + 2] if at else buckets[:2]:
            if not is_done(job, step, coming.name):
                coming.read_ahead()
        Metrics.distribution(COUNTER_NAMESPACE, "bucket_bytes").update(bucket.size())
        yield from _run(title, job, step, bucket.name, (bucket, *arguments), bucket.among)
    remove_soon(job, spent_files)


def _on_all(_: None, *arguments: Any, title: str, job: Job, step: Step) -> Iterator[Any]:
    yield from _run(title, job, step, "all", arguments, None)


class _Step(beam.PTransform):
    def __init__(self, title: str, job: Job, step: Step, *arguments: Any, sends: Sequence[str] = ()) -> None:
        super().__init__(title)
        self._constants = {"title": title, "job": job, "step": step}
        self._arguments, self._sends = arguments, sends


class EachShard(_Step):
    def expand(self, shards: beam.PCollection) -> Any:
        run = beam.FlatMap(_on_shard, *self._arguments, **self._constants).with_outputs(*self._sends, main="results")
        return shards | beam.Reshuffle() | "Run" >> run


class EachBucket(_Step):
    def expand(self, groups: beam.PCollection) -> Any:
        run = beam.FlatMap(_on_buckets, *self._arguments, **self._constants).with_outputs(*self._sends, main="results")
        return groups | "Run" >> run


class Gather(_Step):
    def expand(self, results: beam.PCollection) -> beam.PCollection:
        run = beam.FlatMap(_on_all, AsList(results), *self._arguments, **self._constants)
        return results.pipeline | beam.Create([None]) | "Run" >> run
