"""`--table-filter cooccurrence`, against a worked example and against the oracle."""

import dataclasses
import itertools
import lzma
import re

import pytest

from pipelines.cli import main
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import parse_size
from rulesel_core.generation.budget import divide_memory, memory_for_index
from rulesel_core.rules.grammar import Grammar, Settings
from tests.helpers import oracle
from tests.helpers.generating import TINY, assert_equals_oracle, generate_from, random_grammar, rows_of
from tests.helpers.plain_corpus import Pair, random_corpus, write_corpus

SETTINGS = Settings(table_filter="cooccurrence")


def test_sides_count_wherever_their_runs_stand_whatever_the_links(tmp_path):
    """Of 10 pairs, two hold both sides and no other holds one: p = 1 / 45, which is below 1 / 10."""
    pairs = [
        Pair(0, ["ne", "le", "sait", "pas"], ["not", "it", "knows"], [(0, 0), (1, 1), (2, 2), (3, 0)]),
        Pair(1, ["pas", "ne"], ["never", "not"], [(0, 0), (1, 0)]),
        *(Pair(n, ["le", f"f{n}"], ["it", f"e{n}"], [(0, 0), (1, 1)]) for n in range(2, 10)),
    ]
    rules = rows_of(generate_from(tmp_path, {"train": pairs}, settings=SETTINGS), "rules")
    # `le` and `it` meet in 9 pairs, but p = 1 / 10 is not below the threshold.
    assert [(rule["source"], rule["target"], rule["pairs"]) for rule in rules] == [("ne [X,1] pas", "not [X,1]", 1)]


@pytest.mark.parametrize("seed", range(111, 116))
def test_the_dataset_equals_the_oracles(tmp_path, seed):
    splits = {"train": random_corpus(seed, 70, longest=6), "dev": random_corpus(2, 8, longest=6)}
    settings = Settings(random_grammar(seed) if seed > 111 else Grammar(), "cooccurrence", top=[2, None][seed % 2])
    budget = dataclasses.replace(TINY, buffer_bytes=5000, rules_per_bucket=1500)
    assert assert_equals_oracle(generate_from(tmp_path, splits, settings=settings, budget=budget), splits)


@pytest.mark.slow
def test_the_table_of_1000_europarl_pairs_equals_the_oracles(shared_data, tmp_path):
    columns = []
    for suffix in ("fr", "en", "align"):
        with lzma.open(shared_data / f"corpora/europarl/train-1.{suffix}.xz", "rt", newline="\n") as lines:
            columns.append([line.removesuffix("\n").split(" ") for line in itertools.islice(lines, 1000)])
    pairs = [
        Pair(number, source, target, sorted(tuple(map(int, link.split("-"))) for link in links))
        for number, (source, target, links) in enumerate(zip(*columns, strict=True))
    ]
    found = rows_of(generate_from(tmp_path, {"train": pairs}, settings=SETTINGS), "rules")
    expected = oracle.rule_table(pairs, SETTINGS)
    assert any(rule["pairs"] == 1 for rule in expected)
    exact = ("source", "target", "links", "pairs", "source_pairs", "target_pairs")
    assert len(found) == len(expected)
    for rule, wanted in zip(sorted(found, key=lambda rule: rule["source"].encode()), expected, strict=True):
        assert [rule[name] for name in exact] == [wanted[name] for name in exact]
        assert all(abs(rule[name] / float(wanted[name]) - 1) < 1e-6 for name in rule.keys() - exact)


def test_an_index_that_does_not_fit_is_refused_with_the_memory_that_it_needs(tmp_path):
    with pytest.raises(UsageError, match="needs an index of") as refusal:
        budget = dataclasses.replace(TINY, index_bytes=100)
        generate_from(tmp_path, {"train": random_corpus(1, 30)}, settings=SETTINGS, budget=budget)
    assert parse_size(re.search(r"--memory (\S+) or more", str(refusal.value))[1])
    for size in (5 << 20, 60 << 20, 70 << 20, 3 << 30):
        assert divide_memory(memory_for_index(size), 2, indexed=True)[0].index_bytes == size


def test_string_to_tree_rules_are_refused(tmp_path, capsys):
    corpus = ["--train", write_corpus(tmp_path / "c", random_corpus(1, 5)), "--langs", "fr-en"]
    flags = ["--grammar", "ghkm", "--table-filter", "cooccurrence", "--out", str(tmp_path / "out")]
    assert main(["generate", *corpus, *flags]) == 2
    assert "Choose significance or none" in capsys.readouterr().err
