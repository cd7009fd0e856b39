"""Training on a cluster: each round is a Beam job.

    measure the row groups ─ deal them into parts ─ train VW on each ─ merge the models

Between rounds the submitting machine checks dev accuracy and writes the checkpoint, as it does in a local run.
"""

from dataclasses import dataclass

import apache_beam as beam

from pipelines.runners.runner import Runner
from rulesel_core.base.outputs import temporary_files
from rulesel_core.model.card import Recipe
from rulesel_core.model.learner import Round, Watch, Weights, count_parts
from rulesel_core.model.shared_round import SharedRound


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
            | "Workers" >> beam.Create(range(self.work.workers))
            | "Measure row groups" >> beam.Map(self.work.measure)
            | "Wait for the sizes" >> beam.CombineGlobally(sum).without_defaults()
            | "Deal parts" >> beam.FlatMap(self.work.deal)
            | "Spread parts" >> beam.Reshuffle()
            | "Train VW" >> beam.Map(_train, self.work)
            | "Wait for all" >> beam.CombineGlobally(sum).without_defaults()
            | "Merge models" >> beam.Map(self.work.merge)
        )


@dataclass(frozen=True)
class RoundsOnCluster:
    """A `PartRunner`. One model goes to the cluster and one comes back, and only the workers read the examples."""

    runner: Runner
    model: str

    def __call__(self, weights: Weights, recipe: Recipe, work: Round, workers: int, watch: Watch) -> None:
        # A new folder, because a worker of a cancelled job may write late.
        with temporary_files(self.model, ".rulesel-round-", *SharedRound.file_names(workers)) as folder:
            shared = SharedRound(folder, recipe, workers, watch.deadline)
            shared.prepare(weights, work)
            runner = self.runner.sized_for(count_parts(work.candidates, workers))
            runner.run(lambda pipeline: pipeline | TrainRound(shared))
            merged, candidates = shared.result()
        weights.table[:] = merged.table
        watch.advance(candidates)
