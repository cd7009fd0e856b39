"""What a string-to-tree decoder needs beside the rules: the labels for glue rules and for unknown words."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rulesel_core.generation.finishing import Addition
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.ghkm.frontier import Frontier
from rulesel_core.rules.grammar import GhkmGrammar


@dataclass(frozen=True)
class LabelCounts:
    shard: str
    counts: dict[str, Counter[str]]


def count_labels(job: Job, shard: Shard, lexicon: Lexicon) -> Iterator[LabelCounts]:
    assert isinstance(job.settings.grammar, GhkmGrammar)
    sentences, words = lexicon.sentences(shard), lexicon.words
    lengths = np.repeat(np.diff(sentences.target_offsets), np.diff(sentences.target_node_offsets))
    word_nodes = Frontier(sentences, job.settings.grammar.allow_unary).word_nodes()
    chosen = {
        "all": sentences.target_label,
        "top": sentences.target_label[sentences.target_node_ends - sentences.target_node_starts == lengths],
        "unknown": sentences.target_label[word_nodes[words.counts("target")[sentences.target] == 1]],
    }
    counts = {}
    for kind, labels in chosen.items():
        ids, times = np.unique(labels, return_counts=True)
        names = words.vocabulary["target_label"].take(ids).to_pylist()
        counts[kind] = Counter(dict(zip(names, times.tolist(), strict=True)))
    yield LabelCounts(shard.name, counts)


def gather_labels(job: Job, found: Iterable[LabelCounts]) -> Iterator[Addition]:
    totals: dict[str, Counter[str]] = {}
    for counts in {part.shard: part.counts for part in found}.values():
        for kind, labels in counts.items():
            totals.setdefault(kind, Counter()).update(labels)
    yield Addition(facts={"target_labels": {kind: dict(sorted(labels.items())) for kind, labels in totals.items()}})
