"""The dataflow of `rulesel generate`: sections 2 and 3 of Braune et al. (2016), up to the trainer.

Each step is a plain function of `rulesel_core.generation`. Rules are extracted anew for each use, because that is far
cheaper than storing their occurrences.
"""

from collections.abc import Iterator

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from pipelines.shuffle import GroupByBucket
from pipelines.steps import EachBucket, EachShard, Gather
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.generation.finishing import finish_dataset
from rulesel_core.generation.ghkm.labels import count_labels, gather_labels
from rulesel_core.generation.grammar_steps import steps_of
from rulesel_core.generation.job import Job
from rulesel_core.generation.rule_filters import RuleFilter, filter_repeated, find_repeated, gather_repeated
from rulesel_core.generation.rule_table import filter_table, gather_table
from rulesel_core.generation.run_index import RUN_STREAMS, add_index, index_runs, send_runs
from rulesel_core.generation.survey import build_lexicon, sum_words, survey_shard
from rulesel_core.generation.word_links import add_weights, send_links, weigh_links


class GenerateExamples(beam.PTransform):
    """From corpus `Shard`s to a dataset at `job.out`. Gives the dataset's `Manifest`, once that is written."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def expand(self, shards: beam.PCollection) -> beam.PCollection:
        job, steps = self._job, steps_of(self._job.settings)
        training = shards | "Training shards" >> beam.Filter(lambda shard: shard.split == "train")

        lexicon = self._lexicon(shards)
        if job.settings.tests_cooccurrence:
            lexicon = self._with_index(training, lexicon)

        if job.settings.least_pairs > 1:
            seen = training | EachShard(
                "Extracting rules", job, steps.fingerprint_rules, lexicon, sends=["fingerprints"]
            )
            by_fingerprint = (seen.fingerprints,) | "Group by fingerprint" >> GroupByBucket()
            found = by_fingerprint | EachBucket("Finding repeated rules", job, find_repeated, sends=["repeated"])
            sent, by_slice = AsList(found.results), (found.repeated,) | "Group repeated rules" >> GroupByBucket()
            slices = by_slice | EachBucket("Filtering repeated rules", job, filter_repeated, sent, minor=True)
            repeated = AsSingleton(slices.results | Gather("Gathering repeated rules", job, gather_repeated, sent))
        else:
            repeated = RuleFilter()

        counts = training | EachShard(
            "Counting rules",
            job,
            steps.count_rules,
            lexicon,
            repeated,
            sends=["source_counts", "target_counts", "rule_counts"],
        )
        by_target = (counts.target_counts, counts.rule_counts) | "Group by target side" >> GroupByBucket()
        sums = by_target | EachBucket("Summing rules", job, steps.sum_rules, sends=["rules"])
        by_source = (counts.source_counts, sums.rules) | "Group rules by source side" >> GroupByBucket()
        scored = by_source | EachBucket(
            "Writing the rule table",
            job,
            steps.score_rules,
            lexicon,
            AsList(counts.results),
            sends=["candidates", "table"],
            stores=["candidates"],
        )
        by_slice = (scored.table,) | "Group the table's keys" >> GroupByBucket()
        slices = by_slice | EachBucket(
            "Filtering the rule table", job, filter_table, AsList(scored.results), minor=True
        )
        table = AsSingleton(
            scored.results | Gather("Gathering the rule table", job, gather_table, AsList(slices.results))
        )

        examples = shards | EachShard("Extracting examples", job, steps.extract_examples, lexicon, table, sends=SPLITS)
        grouped = (
            scored.candidates,
            *(examples[split] for split in SPLITS),
        ) | "Group by source side" >> GroupByBucket()
        written = grouped | EachBucket("Attaching negatives", job, steps.attach_negatives, lexicon)
        found = AsList(counts.results), AsList(sums.results), *self._additions(shards, training, lexicon, table)
        return written.results | Gather("Writing the manifest", job, finish_dataset, lexicon, table, *found)

    def _lexicon(self, shards: beam.PCollection) -> AsSingleton:
        """First the words' ids, and then, with those, the word translation tables."""
        job = self._job
        surveys = shards | EachShard("Counting words", job, survey_shard, sends=["words"])
        by_word = (surveys.words,) | "Group by word" >> GroupByBucket()
        words = by_word | EachBucket("Summing words", job, sum_words, minor=True)
        ids = AsSingleton(surveys.results | Gather("Numbering words", job, build_lexicon, AsList(words.results)))
        links = surveys.results | EachShard("Counting links", job, send_links, ids, sends=["links"], minor=True)
        by_given = (links.links,) | "Group links by word" >> GroupByBucket()
        weights = by_given | EachBucket("Summing links", job, weigh_links, minor=True)
        return AsSingleton(weights.results | Gather("Gathering the lexicon", job, add_weights, ids))

    def _with_index(self, training: beam.PCollection, lexicon: AsSingleton) -> AsSingleton:
        job = self._job
        runs = training | EachShard("Listing runs of words", job, send_runs, lexicon, sends=RUN_STREAMS)
        by_first = tuple(runs[stream] for stream in RUN_STREAMS) | "Group by first word" >> GroupByBucket()
        parts = by_first | EachBucket("Indexing runs of words", job, index_runs, lexicon)
        return AsSingleton(parts.results | Gather("Gathering the index", job, add_index, lexicon))

    def _additions(
        self, shards: beam.PCollection, training: beam.PCollection, lexicon: AsSingleton, table: AsSingleton
    ) -> Iterator[AsSingleton]:
        """The stages that only some datasets need. Each gives one `Addition`."""
        job = self._job
        if job.settings.grammar.labelled:
            labels = training | EachShard("Counting labels", job, count_labels, lexicon)
            yield AsSingleton(labels.results | Gather("Gathering labels", job, gather_labels))
        if job.settings.label_vectors:
            from pipelines.label_vectors import GatherLabelVectors

            yield AsSingleton(training | GatherLabelVectors(job, lexicon, table))
        if "matches" in job.annotations:
            from pipelines.matches import GenerateMatches

            yield AsSingleton(shards | GenerateMatches(job, lexicon, table))
