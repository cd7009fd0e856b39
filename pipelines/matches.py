"""The dataflow of `generate --matches`: the training instances and counts of Cui et al. (2010), sections 2 and 3.1."""

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from pipelines.shuffle import GroupByBucket
from pipelines.steps import EachBucket, EachShard, Gather
from rulesel_core.generation.job import Job
from rulesel_core.generation.matches import steps
from rulesel_core.generation.rule_table import table_shards


class GenerateMatches(beam.PTransform):
    """From corpus `Shard`s to the tables under `matches/`. Gives their `Addition` to the manifest."""

    def __init__(self, job: Job, lexicon: AsSingleton, table: AsSingleton) -> None:
        super().__init__()
        self._job, self._lexicon, self._table = job, lexicon, table

    def expand(self, shards: beam.PCollection) -> beam.PCollection:
        job, lexicon, table = self._job, self._lexicon, self._table
        training = shards | "Training shards" >> beam.Filter(lambda shard: shard.split == "train")
        rules = table.pvalue | "Shards of the table" >> beam.FlatMap(table_shards)

        listed = rules | EachShard(
            "Listing sides", job, steps.list_table_sides, lexicon, table, sends=[*steps.SIDE_STREAMS, "sides"]
        )
        by_slice = (listed.sides,) | "Group sides by slice" >> GroupByBucket()
        slices = by_slice | EachBucket("Filtering sides", job, steps.filter_sides, AsList(listed.results), minor=True)
        sides = AsSingleton(slices.results | Gather("Gathering sides", job, steps.gather_sides, AsList(listed.results)))

        counts = training | EachShard(
            "Counting matches", job, steps.count_side_matches, lexicon, table, sides, sends=steps.COUNT_STREAMS
        )
        by_side = (
            *(listed[stream] for stream in steps.SIDE_STREAMS),
            *(counts[stream] for stream in steps.COUNT_STREAMS),
        ) | "Group counts by side" >> GroupByBucket()
        sums = by_side | EachBucket(
            "Summing matches",
            job,
            steps.sum_side_matches,
            lexicon,
            AsList(counts.results),
            sends=["outcomes"],
            stores=["outcomes"],
        )
        counted = AsSingleton(sums.results | Gather("Gathering the counts", job, steps.gather_counts))

        streams = list(steps.MATCH_STREAMS.values())
        found = shards | EachShard("Finding matches", job, steps.send_matches, lexicon, sides, counted, sends=streams)
        by_source = (sums.outcomes, *(found[stream] for stream in streams)) | "Group matches" >> GroupByBucket()
        written = by_source | EachBucket("Writing matches", job, steps.write_matches, lexicon)
        return written.results | Gather("Gathering matches", job, steps.finish_matches, lexicon, counted)
