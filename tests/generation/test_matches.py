"""`generate --matches` and `--hole-translations` against the plain oracle."""

import dataclasses
import errno
import os
import re
from pathlib import Path

import pytest

from pipelines.cli import main
from pipelines.runners.local import LocalRunner
from rulesel_core.base import storage
from rulesel_core.dataset.card import leaf_columns
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.matches import COUNT_SCHEMA, OUTCOMES, function_words, match_schema
from rulesel_core.dataset.schema import split_schema
from rulesel_core.dataset.templates import EXTRAS
from rulesel_core.generation import tasks
from rulesel_core.generation.matches import steps
from rulesel_core.rules.grammar import GRAMMARS, Settings
from tests.helpers import CHECKOUT, matches_oracle
from tests.helpers.generating import TINY, generate_from, random_grammar, rows_of
from tests.helpers.plain_corpus import Pair, random_corpus
from tests.helpers.plain_parsers import documented

BOTH = ("factors", "trees")
LANGUAGES = ("source", "target")


def assert_has_context(example, pair, frequent):
    expected = matches_oracle.context(pair, *matches_oracle.place_of(example), frequent)
    names = example.keys() - {"sentence", "correct", "elsewhere"}
    assert {name: example[name] for name in names} == {name: expected.get(name) for name in names}


def assert_equals_oracle(dataset, splits):
    """Returns how many training matches there are of each outcome."""
    manifest, rules = read_manifest(dataset), rows_of(dataset, "rules")
    grammar = manifest.settings.grammar
    frequent = [matches_oracle.function_words(splits, language) for language in LANGUAGES]
    assert list(map(list, function_words(manifest))) == frequent

    counts = {language: matches_oracle.counts(splits["train"], rules, grammar, language) for language in LANGUAGES}
    for language in LANGUAGES:
        stored = [(row["side"], (row["matches"], row["extracted"])) for row in rows_of(dataset, f"matches/{language}")]
        assert sorted(stored) == sorted(counts[language].items())

    outcomes = {}
    for split, pairs in splits.items():
        found = []
        for row in rows_of(dataset, f"matches/{split}"):
            matches, extracted = counts["source"][row["source"]]
            assert row["source_pairs"] == matches
            assert row["candidates"] == [
                {"target": outcome, "p_target_given_source": pytest.approx(count / matches), "pairs": count}
                for outcome, count in zip(OUTCOMES, [extracted, matches - extracted], strict=True)
            ]
            for example in row["examples"]:
                assert_has_context(example, pairs[example["sentence"]], frequent[0])
                found.append((row["source"], example["sentence"], matches_oracle.place_of(example), example["correct"]))
        expected = [
            (side, pair.sentence, place, [0 if extracted else 1])
            for side, some in matches_oracle.matches(pairs, counts["source"], grammar, "source").items()
            for pair, place, extracted in some
        ]
        assert sorted(found) == sorted(expected)
        outcomes[split] = [sum(correct == [outcome] for *_, correct in expected) for outcome in (0, 1)]
        assert manifest.stats()["matches"][split] == {"matches": len(found), "extracted": outcomes[split][0]}
        for row in rows_of(dataset, split):
            for example in row["examples"]:
                assert_has_context(example, pairs[example["sentence"]], frequent[0])
    return outcomes["train"]


def test_the_flags_add_what_the_oracle_finds_and_change_nothing_else(tmp_path):
    splits = {"train": random_corpus(1, 50, annotations=BOTH), "dev": random_corpus(2, 5, longest=12, annotations=BOTH)}
    plain, full = generate_from(tmp_path / "plain", splits), generate_from(tmp_path / "full", splits, extras=EXTRAS)
    assert min(assert_equals_oracle(full, splits)) > 100
    assert read_manifest(plain).table_id == read_manifest(full).table_id
    assert rows_of(plain, "rules") == rows_of(full, "rules")
    assert not Path(plain, "matches").exists()
    rows, names = rows_of(full, "train"), rows_of(plain, "train")[0]["examples"][0]
    for row in rows:
        row["examples"] = [{name: example[name] for name in names} for example in row["examples"]]
    assert rows == rows_of(plain, "train")


@pytest.mark.parametrize("seed", range(102, 105))
@pytest.mark.slow
def test_matches_obey_the_limits_of_the_grammar(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(LocalRunner, "is_local", seed != 103)  # so that once the blocks cross the engine's shuffle
    splits = {"train": random_corpus(seed, 6, longest=7, annotations=BOTH[: seed % 3], awkward=seed % 2)}
    settings = Settings(random_grammar(seed), "none", top=[None, 2][seed % 2])
    assert assert_equals_oracle(generate_from(tmp_path, splits, settings=settings, extras=EXTRAS), splits)[0]


def test_only_the_most_frequent_words_are_function_words(tmp_path):
    splits = {"train": random_corpus(3, 70, longest=5, vocabulary=400)}
    settings = Settings(dataclasses.replace(GRAMMARS["chiang"], max_holes=1), "none")
    dataset = generate_from(tmp_path, splits, settings=settings, extras=EXTRAS)
    assert_equals_oracle(dataset, splits)
    answers = {example["hole1_function_word"] for row in rows_of(dataset, "train") for example in row["examples"]}
    assert answers == {"yes", "no", None}


def test_an_empty_rule_table_has_no_matches(tmp_path):
    splits = {"train": [Pair(0, ["a"], ["x"], [(0, 0)])]}
    assert assert_equals_oracle(generate_from(tmp_path, splits, extras=EXTRAS), splits) == [0, 0]


@pytest.mark.slow
def test_a_run_in_tiny_memory_goes_on_after_the_disk_was_full(tmp_path, monkeypatch):
    """Sides are split into parts, buffers fill within a sentence, and the filter lets nearly everything through."""
    splits = {"train": random_corpus(5, 35, annotations=BOTH), "test": random_corpus(6, 5, annotations=BOTH)}
    request = {"extras": EXTRAS, "budget": dataclasses.replace(TINY, buffer_bytes=8000, filter_bytes=64)}
    monkeypatch.setattr(steps, "OCCURRENCES_PER_PART", 20)
    run, outputs, create = [], tasks._outputs, storage.create
    monkeypatch.setattr(tasks, "_outputs", lambda *given: run.append(given[1].__name__) or outputs(*given))

    def filling(url):
        if "matches/train" in url and run.count("write_matches") > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return create(url)

    with monkeypatch.context() as patch, pytest.raises(Exception, match="space|full"):
        patch.setattr(storage, "create", filling)
        generate_from(tmp_path, splits, **request)
    run.clear()
    dataset = generate_from(tmp_path, splits, **request)
    assert "write_matches" in run
    assert not {"list_table_sides", "count_side_matches", "sum_side_matches", "send_matches"} & set(run)
    assert len(read_manifest(dataset).shards["matches/train"]) > 4
    assert_equals_oracle(dataset, splits)


@pytest.mark.parametrize("flag", ["--matches", "--hole-translations"])
def test_the_flags_are_refused_for_string_to_tree_rules(sample_prefixes, tmp_path, capsys, flag):
    corpus = ["--train", sample_prefixes["train"], "--langs", "fr-en"]
    assert main(["generate", *corpus, "--grammar", "ghkm", flag, "--out", str(tmp_path / "dataset")]) == 2
    assert f"{flag} serves models of hierarchical rules" in capsys.readouterr().err


def test_the_docs_describe_every_column_on_request():
    page = (CHECKOUT / "docs/dataset.md").read_text("utf-8")

    def columns(schema):
        return {(re.sub(r"hole\d", "holeN", name), type_) for name, type_ in leaf_columns(schema)}

    further = columns(split_schema((*BOTH, *EXTRAS), 4)) - columns(split_schema(BOTH, 4))
    assert sorted(documented(page, "Columns on request")) == sorted(further)
    assert sorted(documented(page, "The table of matches")) == sorted(columns(match_schema((*BOTH, *EXTRAS), 4)))
    assert sorted(documented(page, "The counts of matches")) == sorted(columns(COUNT_SCHEMA))
