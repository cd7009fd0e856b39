"""The annotation stage of `prepare`: each worker loads the spaCy pipeline once and annotates whole shards."""

from collections.abc import Iterator

import apache_beam as beam

from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.prepare.annotation import Annotator, annotate_shard


class _AnnotateShard(beam.DoFn):
    def __init__(self, pipeline: str, lowercase: bool) -> None:
        self._pipeline, self._lowercase = pipeline, lowercase

    def setup(self) -> None:
        self._annotator = Annotator(self._pipeline)

    def process(self, url: str) -> Iterator[str]:
        stop_if_cancelled()
        sentences = annotate_shard(self._annotator, url, self._lowercase)
        beam.metrics.Metrics.counter("rulesel", "sentences_annotated").inc(sentences)
        yield url


class AnnotateShards(beam.PTransform):
    """Takes and gives the URLs of shards. Each result is written whole beside its shard, so a retry does no harm."""

    def __init__(self, pipeline: str, lowercase: bool) -> None:
        super().__init__()
        self._pipeline, self._lowercase = pipeline, lowercase

    def expand(self, shards: beam.PCollection) -> beam.PCollection:
        return (
            shards
            | "Spread shards" >> beam.Reshuffle()
            | "Tag and parse" >> beam.ParDo(_AnnotateShard(self._pipeline, self._lowercase))
        )
