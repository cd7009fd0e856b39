"""The first pass over the shards. It gives the `Lexicon`, finds the pairs that must be skipped and stores the rest."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.sentences import sentence_part, sentence_schema, write_sentences
from rulesel_core.generation.grammar_steps import steps_of
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon, Numbers, without_sentences
from rulesel_core.generation.shards import Shard
from rulesel_core.generation.side_data import load_arrays, store_arrays
from rulesel_core.rules.ghkm import composition
from rulesel_core.rules.sentences import LAYERS, Sentences, Vocabulary, encode, vocabulary_of, with_none

_MERGE_ROWS = 2_000_000
_ONE_IN = 8  # pairs whose occurrences are counted, to size the buckets
_REASONS = {composition.TOO_MANY: "too_many_occurrences", composition.UNUSABLE_TREE: "unusable_target_tree"}


@dataclass(frozen=True)
class ShardSurvey:
    """One shard's words and links, in the file `url`."""

    shard: Shard
    url: str
    pairs: int
    occurrences: int
    skipped: dict[int, str]  # why, by sentence number
    sentences: DatasetShard | None  # the dataset's file of the kept pairs

    @property
    def counters(self) -> dict[str, int]:
        return {"pairs": self.pairs}


def survey_shard(job: Job, shard: Shard) -> Iterator[ShardSurvey]:
    pairs = shard.read()
    vocabulary = vocabulary_of(pairs)
    sentences = encode(pairs, vocabulary)
    occurrences = steps_of(job.settings).count_occurrences(sentences, vocabulary, job.settings, _ONE_IN)
    skipped = {int(sentences.numbers[row]): _REASONS[occurrences[row]] for row in np.flatnonzero(occurrences < 0)}
    if skipped:
        pairs = without_sentences(pairs, skipped)
        sentences = encode(pairs, vocabulary)
    training = shard.split == "train"
    arrays: dict[str, Any] = dict(vocabulary)
    for layer in LAYERS:
        arrays[f"{layer} count"] = training * np.bincount(getattr(sentences, layer), minlength=len(vocabulary[layer]))
    if training:
        arrays["link"], arrays["link count"] = np.unique(_linked_words(sentences), return_counts=True)
    url = store_arrays(storage.join(job.scratch, "surveys"), arrays)
    stored = _store_pairs(job, shard, pairs)
    yield ShardSurvey(shard, url, len(sentences.numbers), int(occurrences.clip(0).sum()), skipped, stored)


def _store_pairs(job: Job, shard: Shard, pairs: pa.Table) -> DatasetShard | None:
    name = shard.name.removeprefix(f"{shard.split}-") + (f"-of-{shard.among:06d}" if shard.among else "")
    path = f"{sentence_part(shard.split)}/part-{name}{job.label and '-' + job.label}.parquet"
    return write_sentences(job.out, path, pairs.select(sentence_schema(job.annotations, job.settings).names))


def build_lexicon(job: Job, surveys: Iterable[ShardSurvey]) -> Iterator[Lexicon]:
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
    vocabulary, target_counts = _merged_vocabulary(surveys)
    links, counts = _merged_links(training, vocabulary)
    sources, targets = links >> 32, links & 0xFFFFFFFF
    arrays = {
        **vocabulary,
        "target count": target_counts,
        **_word_weights("source", sources, targets, counts, len(vocabulary["source"])),
        **_word_weights("target", targets, sources, counts, len(vocabulary["target"])),
    }
    url = store_arrays(job.scratch, arrays)
    occurrences = {survey.shard.name: survey.occurrences for survey in training}
    files = {split: [s.sentences for s in surveys if s.shard.split == split and s.sentences] for split in pairs}
    yield Lexicon(url, dict(pairs), sum(occurrences.values()), skipped, names, occurrences, files)


def _linked_words(sentences: Sentences) -> Numbers:
    """`source << 32 | target` for each link. An unaligned word is linked to word 0, NULL."""
    sources, targets = sentences.source.astype(np.int64) << 32, sentences.target.astype(np.int64)
    source_ends, target_ends = sentences.linked_tokens()
    linked = sources[source_ends] | targets[target_ends]
    return np.concatenate([linked, np.delete(sources, source_ends), np.delete(targets, target_ends)])


def _merged_vocabulary(surveys: list[ShardSurvey]) -> tuple[Vocabulary, Numbers]:
    """And the target words' counts. Frequent words get small ids, and so few bytes, however the corpus was cut."""

    def summed(tables: list[pa.Table]) -> pa.Table:
        sums = pa.concat_tables(tables).group_by("word", use_threads=False).aggregate([("count", "sum")])
        return pa.table({"word": sums["word"], "count": sums["count_sum"]})

    counts: dict[str, list[pa.Table]] = {layer: [] for layer in LAYERS}
    for survey in surveys:
        arrays = load_arrays(survey.url)
        for layer, tables in counts.items():
            tables.append(pa.table({"word": arrays[layer], "count": arrays[f"{layer} count"]}).slice(1))
            if sum(map(len, tables[1:])) > max(_MERGE_ROWS, len(tables[0])):
                tables[:] = [summed(tables)]
    order = [("count", "descending"), ("word", "ascending")]
    merged = {layer: summed(tables).sort_by(order) for layer, tables in counts.items()}
    vocabulary = {layer: with_none(table["word"].combine_chunks()) for layer, table in merged.items()}
    return vocabulary, np.append(0, merged["target"]["count"].to_numpy())


def _merged_links(surveys: list[ShardSurvey], vocabulary: Vocabulary) -> tuple[Numbers, Numbers]:
    def summed(parts: list[tuple[Numbers, Numbers]]) -> tuple[Numbers, Numbers]:
        links, inverse = np.unique(np.concatenate([links for links, _ in parts]), return_inverse=True)
        return links, np.bincount(inverse, np.concatenate([counts for _, counts in parts])).astype(np.int64)

    parts: list[tuple[Numbers, Numbers]] = []
    for survey in surveys:
        arrays = load_arrays(survey.url)
        sources, targets = (
            pc.index_in(arrays[side], vocabulary[side]).to_numpy().astype(np.int64) for side in ("source", "target")
        )
        links = arrays["link"].to_numpy()
        parts.append((sources[links >> 32] << 32 | targets[links & 0xFFFFFFFF], arrays["link count"].to_numpy()))
        if sum(len(links) for links, _ in parts[1:]) > max(_MERGE_ROWS, len(parts[0][0])):
            parts = [summed(parts)]
    return summed(parts)


def _word_weights(side: str, given: Numbers, words: Numbers, counts: Numbers, size: int) -> dict[str, Any]:
    """w(word | given) in compressed rows."""
    exact = counts / np.bincount(given, counts)[given]
    # Moses keeps seven decimals. So do we, for equal scores, unless that would make a seen translation impossible.
    rounded = exact.round(7)
    order = np.argsort(given, kind="stable")
    return {
        f"rows given {side}": np.concatenate([[0], np.cumsum(np.bincount(given, minlength=size))]),
        f"word given {side}": words[order].astype(np.int32),
        f"weight given {side}": np.where(rounded > 0, rounded, exact)[order],
    }
