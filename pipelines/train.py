"""Training on a cluster: each round is a Beam job.

    parts ─ train VW on each ─ merge the models

Between rounds the submitting machine checks dev accuracy and writes the checkpoint, as it does in a local run.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import apache_beam as beam
import numpy as np

from pipelines.runners.runner import Runner
from rulesel_core.base.outputs import temporary_files
from rulesel_core.model.learner import Watch, Weights
from rulesel_core.model.shared_round import SharedRound
from rulesel_core.model.vw import Part


def _train(number: int, work: SharedRound) -> int:
    candidates = work.train(number)
    beam.metrics.Metrics.counter("rulesel", "candidates").inc(candidates)
    return candidates


class TrainRound(beam.PTransform):
    def __init__(self, work: SharedRound) -> None:
        super().__init__()
        self.work = work

    def expand(self, pipeline: beam.Pipeline) -> beam.PCollection:
        return (
            pipeline
            | "Deal parts" >> beam.Create(range(self.work.parts))
            | "Train VW" >> beam.Map(_train, self.work)
            | "Wait for all" >> beam.CombineGlobally(sum).without_defaults()
            | "Merge models" >> beam.Map(self.work.merge)
        )


@dataclass(frozen=True)
class RoundsOnCluster:
    """A `PartRunner` that also merges on the cluster, so that one model comes back and not one for each worker."""

    runner: Runner
    model: str

    def __call__(self, weights: Weights, parts: Sequence[Part], watch: Watch) -> Iterable[np.ndarray]:
        # A new folder, because a worker of a cancelled job may write late.
        with temporary_files(self.model, ".rulesel-round-", *SharedRound.file_names(len(parts))) as folder:
            work = SharedRound(folder, parts[0].recipe, len(parts), watch.deadline)
            work.prepare(weights, parts)
            self.runner.sized_for(len(parts)).run(lambda pipeline: pipeline | TrainRound(work))
            merged, candidates = work.result()
        weights.table[:] = merged.table
        watch.advance(candidates)
        return []
