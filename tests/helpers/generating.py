"""Generating a dataset from plain pairs, and reading it back in the oracle's shape."""

import dataclasses
import math
import random
from collections import defaultdict

import pyarrow.parquet as pq
import pytest

from pipelines.generation_run import Request, generate
from pipelines.runners.local import LocalRunner
from rulesel_core.corpus.reader import find_corpus
from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.generation.budget import Budget
from rulesel_core.rules.grammar import Grammar
from tests.helpers import oracle
from tests.helpers.plain_corpus import write_corpus

TINY = Budget(
    buffer_bytes=20_000, fingerprints_per_bucket=800, rules_per_bucket=150, occurrences_per_bucket=900, partitions=3
)
"""With it a few dozen pairs fill every buffer and need many buckets."""


def generate_from(folder, splits, workers=2, flags=(), max_tokens=200, **request):
    prefixes = {split: write_corpus(folder / split, pairs) for split, pairs in splits.items()}
    corpora = {split: find_corpus(prefix, "fr-en", max_tokens=max_tokens) for split, prefix in prefixes.items()}
    generate(corpora, Request(str(folder / "dataset"), **request), LocalRunner(flags, workers))
    return str(folder / "dataset")


def rows_of(dataset, part):
    urls = shard_urls(dataset, read_manifest(dataset), part)
    return [row for url in urls for row in pq.read_table(url).to_pylist()]


def _place(example):
    return [example[name] for name in example if name == "sentence" or name.endswith(("_start", "_width", "_length"))]


def _by_source(rows):
    """Each source side's rows as one, with the probabilities apart."""
    merged, examples = {}, defaultdict(list)
    for row in rows:
        candidates = [dict(candidate) for candidate in row["candidates"]]
        probabilities = [candidate.pop("p_target_given_source") for candidate in candidates]
        head = row["source_pairs"], candidates, probabilities
        assert merged.setdefault(row["source"], head) == head
        examples[row["source"]] += row["examples"]
    return {source: (*head, sorted(examples[source], key=lambda e: repr(_place(e)))) for source, head in merged.items()}


def assert_equals_oracle(dataset, splits, rejected=None):
    manifest = read_manifest(dataset)
    rules = oracle.rule_table(splits["train"], manifest.settings)
    found = sorted(rows_of(dataset, "rules"), key=lambda rule: rule["source"].encode())
    assert [(rule["source"], rule["target"]) for rule in found] == [(rule["source"], rule["target"]) for rule in rules]
    for rule, expected in zip(found, rules, strict=True):
        floats = [name for name, value in rule.items() if isinstance(value, float)]
        assert all(math.isclose(rule[name], expected[name], rel_tol=1e-6) for name in floats), (rule, expected)
        assert rule | dict.fromkeys(floats) == expected | dict.fromkeys(floats)
    assert (manifest.rules, manifest.source_sides) == (len(rules), len({rule["source"] for rule in rules}))
    for split, pairs in splits.items():
        rows = oracle.split_rows(
            pairs, rules, manifest.settings, training=split == "train", annotations=manifest.annotations
        )
        counts = {"sentences": len(pairs), "rejected": rejected or {}, **oracle.split_counts(rows)}
        assert dataclasses.asdict(manifest.splits[split]) == counts
        ours, theirs = _by_source(rows_of(dataset, split)), _by_source(rows)
        assert ours.keys() == theirs.keys()
        for source, (source_pairs, candidates, probabilities, examples) in theirs.items():
            assert ours[source] == (source_pairs, candidates, pytest.approx(probabilities, rel=1e-6), examples)
    return rules


def random_grammar(seed):
    chance = random.Random(seed)
    switches = [field.name for field in dataclasses.fields(Grammar) if isinstance(field.default, bool)]
    return Grammar(
        max_span=chance.choice([3, 5, 7, 30]),
        max_holes=seed % 5,
        min_hole_source=chance.choice([1, 1, 2, 3]),
        min_hole_target=chance.choice([1, 1, 2]),
        min_words=chance.choice([0, 1, 1, 2]),
        max_source_symbols=chance.choice([1, 3, 5, 7, 999]),
        max_target_symbols=chance.choice([2, 5, 999]),
        max_scope=chance.choice([0, 1, 2, 999, 999]),
        **{name: chance.random() < 0.5 for name in switches},
    )
