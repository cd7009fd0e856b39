"""The examples of the system `words`, against a plain oracle and a worked case."""

from collections import Counter

import pyarrow as pa
import pytest

from rulesel_core.dataset.templates import WORD_TEMPLATES
from rulesel_core.words import examples, outcomes
from rulesel_core.words.examples import WordExamples
from rulesel_core.words.outcomes import count_outcomes
from tests.helpers import CHECKOUT
from tests.helpers.plain_corpus import Pair, as_batch, parse_links, random_corpus
from tests.helpers.words_oracle import OTHER, context_of, outcome_table, outcomes_of


def as_table(pairs):
    return pa.Table.from_batches([as_batch(pairs)])


def examples_of(table, pairs, training):
    """Each example with its row, by sentence and position."""
    found = {}
    for _, rows in WordExamples(table, as_table(pairs), WORD_TEMPLATES, training).batches():
        for row in rows.to_pylist():
            for example in row["examples"]:
                assert found.setdefault((example["sentence"], example["span_start"]), (row, example))[1] is example
    return found


def test_a_worked_case():
    pairs = [
        Pair(0, ["ne", "va", "pas"], ["does", "not", "go"], parse_links("1-0 1-2 2-1")),
        Pair(1, ["va", "va"], ["go", "go"], parse_links("0-0 1-1")),
    ]
    rows = count_outcomes([as_table(pairs)]).rows.to_pylist()
    assert [tuple(row.values()) for row in rows if row["source"] != "pas"] == [
        ("ne", "", 1, 1, 1),
        ("ne", OTHER, 1, 2, 1),
        ("va", "go", 2, 1, 2),
        ("va", "does go", 1, 1, 2),
        ("va", OTHER, 1, 3, 2),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_examples_equal_the_oracle(seed, monkeypatch):
    most = [2, 5, 100][seed % 3]
    monkeypatch.setattr(outcomes, "MOST_OUTCOMES", most)
    monkeypatch.setattr(outcomes, "FUNCTION_WORDS", 3)
    monkeypatch.setattr(examples, "EXAMPLES_PER_ROW", 7)
    monkeypatch.setattr(examples, "_BATCH_SIZE", 50)
    pairs = random_corpus(seed, 70, vocabulary=60 if seed == 4 else 8, awkward=seed % 2)
    train, dev = pairs[:50], pairs[50:]
    table = count_outcomes(as_table(train[start : start + 9]) for start in range(0, 50, 9))
    expected = outcome_table(train, most)
    tokens = Counter(word for pair in train for word in pair.source)
    function_words = sorted(tokens, key=lambda word: (-tokens[word], word.encode()))[:3]

    for some, training in ((train, True), (dev, False)):
        found = examples_of(table, some, training)
        known = [(pair, at) for pair in some for at, word in enumerate(pair.source) if word in expected]
        assert sorted(found) == [(pair.sentence, at) for pair, at in known]
        for pair, at in known:
            (row, example), word = found[pair.sentence, at], pair.source[at]
            source_pairs, candidates = expected[word]
            assert (row["source"], row["source_pairs"]) == (word, source_pairs)
            assert [tuple(one.values()) for one in row["candidates"]] == [
                (outcome, pytest.approx(count / (tokens[word] + 1)), seen) for outcome, count, seen in candidates
            ]
            ranks = {outcome: rank for rank, (outcome, _, _) in enumerate(candidates)}
            usable = {outcome: ranks[outcome] for outcome, _, seen in candidates if seen > training}
            own = [outcome for other, outcome in zip(pair.source, outcomes_of(pair), strict=True) if other == word]
            correct = usable.get(outcomes_of(pair)[at], ranks[OTHER])
            raised = {by.get(outcome, ranks[OTHER]) for outcome in own for by in (ranks, usable)}
            assert example["correct"] == [correct]
            assert example["elsewhere"] == (sorted(raised - {correct}) if training else [])
            for template in WORD_TEMPLATES:
                plain = context_of(template.name, pair.source, at, function_words)
                assert example[template.name] == plain, template.name


def test_the_manual_names_every_template():
    page = (CHECKOUT / "docs/words.md").read_text(encoding="utf-8")
    assert [template.name for template in WORD_TEMPLATES if f"`{template.name}`" not in page] == []
