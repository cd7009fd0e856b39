"""The first pass over the shards. It gives the `Lexicon`, finds the pairs that must be skipped and stores the rest."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.sentences import sentence_part, sentence_schema, write_sentences
from rulesel_core.features.hashing import murmur3
from rulesel_core.features.vocabulary import string_buffers
from rulesel_core.generation.ghkm.shuffling import received, send
from rulesel_core.generation.grammar_steps import steps_of
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon, Numbers, without_sentences
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.shards import Shard
from rulesel_core.generation.side_data import load_arrays, store_arrays
from rulesel_core.rules.ghkm import composition
from rulesel_core.rules.sentences import LAYERS, Sentences, Vocabulary, encode, vocabulary_of, with_none

_ONE_IN = 8  # pairs whose occurrences are counted, to size the buckets
_REASONS = {composition.TOO_MANY: "too_many_occurrences", composition.UNUSABLE_TREE: "unusable_target_tree"}


@dataclass(frozen=True)
class ShardSurvey:
    shard: Shard
    links: str | None  # a file with a training shard's words, and how often each two are linked
    pairs: int
    occurrences: int
    skipped: dict[int, str]  # why, by sentence number
    sentences: DatasetShard | None  # the dataset's file of the kept pairs

    @property
    def counters(self) -> dict[str, int]:
        return {"pairs": self.pairs}

    @property
    def name(self) -> str:
        return self.shard.name

    @property
    def among(self) -> int | None:
        return self.shard.among


@dataclass(frozen=True)
class WordCounts:
    """The words of one bucket, in the file `url`."""

    url: str


def survey_shard(job: Job, shard: Shard) -> Iterator[Blocks | ShardSurvey]:
    pairs = shard.read()
    vocabulary = vocabulary_of(pairs)
    sentences = encode(pairs, vocabulary)
    occurrences = steps_of(job.settings).count_occurrences(sentences, vocabulary, job.settings, _ONE_IN)
    skipped = {int(sentences.numbers[row]): _REASONS[occurrences[row]] for row in np.flatnonzero(occurrences < 0)}
    if skipped:
        pairs = without_sentences(pairs, skipped)
        sentences = encode(pairs, vocabulary)
    links = None
    if training := shard.split == "train":
        linked, counts = np.unique(_linked_words(sentences), return_counts=True)
        arrays = {"source": vocabulary["source"], "target": vocabulary["target"], "link": linked, "count": counts}
        links = store_arrays(storage.join(job.scratch, "surveys"), arrays)
    yield _words(job, vocabulary, sentences, training)
    stored = _store_pairs(job, shard, pairs)
    yield ShardSurvey(shard, links, len(sentences.numbers), int(occurrences.clip(0).sum()), skipped, stored)


def _words(job: Job, vocabulary: Vocabulary, sentences: Sentences, counted: bool) -> Blocks:
    counts = [np.bincount(getattr(sentences, layer), minlength=len(vocabulary[layer]))[1:] for layer in LAYERS]
    words = pa.concat_arrays([vocabulary[layer][1:] for layer in LAYERS])
    layers = np.repeat(np.arange(len(LAYERS), dtype=np.int8), list(map(len, counts)))
    rows = pa.table({"layer": layers, "word": words, "count": counted * np.concatenate(counts)})
    return send("words", rows, murmur3(*string_buffers(words), 0) % job.word_buckets, job.word_buckets)


def sum_words(job: Job, bucket: Bucket) -> Iterator[WordCounts]:
    sums = (
        pa.table(received(bucket, "words")).group_by(["layer", "word"], use_threads=False).aggregate([("count", "sum")])
    )
    columns = {name.removesuffix("_sum"): sums[name].combine_chunks() for name in sums.column_names}
    yield WordCounts(store_arrays(storage.join(job.scratch, "words"), columns))


def _store_pairs(job: Job, shard: Shard, pairs: pa.Table) -> DatasetShard | None:
    name = shard.name.removeprefix(f"{shard.split}-") + (f"-of-{shard.among:06d}" if shard.among else "")
    path = f"{sentence_part(shard.split)}/part-{name}{job.label and '-' + job.label}.parquet"
    return write_sentences(job.out, path, pairs, sentence_schema(job.annotations, job.settings))


def build_lexicon(job: Job, surveys: Iterable[ShardSurvey], words: Iterable[WordCounts]) -> Iterator[Lexicon]:
    """It still lacks the word translation tables, which need its ids."""
    surveys = sorted({survey.shard.name: survey for survey in surveys}.values(), key=lambda survey: survey.shard.name)
    training = [survey for survey in surveys if survey.shard.split == "train"]
    pairs: Counter[str] = Counter()
    skipped: dict[str, dict[int, str]] = {}
    names: dict[str, list[str]] = {}
    for survey in surveys:
        pairs[survey.shard.split] += survey.pairs
        skipped.setdefault(survey.shard.split, {}).update(survey.skipped)
        names.setdefault(survey.shard.split, []).append(survey.shard.name)
    if not pairs["train"] and set(skipped.get("train", {}).values()) == {_REASONS[composition.UNUSABLE_TREE]}:
        raise UsageError(
            "No training pair has a usable target tree: one whose nodes nest under one root, with no blank in a label. "
            "Check the trees, or choose --grammar hiero."
        )
    if not pairs["train"]:
        raise UsageError(
            f"No training pair gives at most {job.settings.max_occurrences:,} occurrences. "
            "Check the corpus and its links, or raise --max-occurrences."
        )
    url = store_arrays(job.scratch, _vocabulary(words))
    occurrences = {survey.shard.name: survey.occurrences for survey in training}
    files = {split: [s.sentences for s in surveys if s.shard.split == split and s.sentences] for split in pairs}
    firsts = dict(zip(occurrences, itertools.accumulate((s.pairs for s in training), initial=0), strict=False))
    yield Lexicon(url, dict(pairs), sum(occurrences.values()), skipped, names, occurrences, files, firsts)


def _linked_words(sentences: Sentences) -> Numbers:
    """`source << 32 | target` for each link. An unaligned word is linked to word 0, NULL."""
    sources, targets = sentences.source.astype(np.int64) << 32, sentences.target.astype(np.int64)
    source_ends, target_ends = sentences.linked_tokens()
    linked = sources[source_ends] | targets[target_ends]
    return np.concatenate([linked, np.delete(sources, source_ends), np.delete(targets, target_ends)])


def _vocabulary(parts: Iterable[WordCounts]) -> dict[str, Any]:
    """With the words' counts. Frequent words get small ids, and so few bytes, however the corpus was cut."""
    words = pa.concat_tables(pa.table(load_arrays(url)) for url in {part.url for part in parts})
    arrays: dict[str, Any] = {}
    for number, layer in enumerate(LAYERS):
        own = words.filter(words["layer"].to_numpy() == number).sort_by(
            [("count", "descending"), ("word", "ascending")]
        )
        arrays[layer] = with_none(own["word"].combine_chunks())
        arrays[f"{layer} count"] = np.append(0, own["count"].to_numpy())
    return arrays
