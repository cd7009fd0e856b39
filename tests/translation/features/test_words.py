"""The decoder with a model of words, against the exhaustive search."""

import math
from pathlib import Path

import pytest

import rulesel
from pipelines.workflows.inspect import inspect
from rulesel_core.rules.sides import parse_side
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import new_system
from rulesel_core.words import outcomes
from tests.helpers.exhaustive import assert_equals_exhaustive
from tests.helpers.plain_corpus import parse_links, random_corpus, write_corpus

pytest.importorskip("kenlm")

WEIGHTS = {"word_selection": 0.9, "word_selection_deleted": 0.4, "word_selection_inserted": -0.3}


def plain_feature(model, sentences, unlisted):
    """From the probabilities that `rulesel inspect` prints. `unlisted` gathers the outcomes that it lacks."""
    shown = [inspect(model, sentence=text, prepared=True, features=0)["places"] for text in sentences]
    probabilities = {
        (number, place["span_start"]): {one["target"]: one["probability"] for one in place["candidates"]}
        for number, places in enumerate(shown)
        for place in places
    }

    def feature(node, sentence):
        if node.rule is None:
            return {}
        source, target = parse_side(node.rule["source"]), parse_side(node.rule["target"])
        links, position, total, deleted = parse_links(node.rule["links"]), node.start, 0, 0
        for at, symbol in enumerate(source):
            if isinstance(symbol, int):
                position = node.children[symbol - 1].end
                continue
            outcome, known = (
                " ".join(target[t] for s, t in links if s == at),
                probabilities[sentence["sentence"], position],
            )
            unlisted.extend([outcome] * (outcome not in known))
            total += max(math.log(known[outcome]) if outcome in known else math.log(known[None]) - 4, -12)
            position, deleted = position + 1, deleted + (not outcome)
        inserted = sum(isinstance(s, str) and all(t != at for _, t in links) for at, s in enumerate(target))
        return dict(zip(WEIGHTS, (total, deleted, inserted), strict=True))

    return feature


@pytest.mark.parametrize("awkward", [False, True])
def test_hierarchical_rules(awkward, tmp_path, monkeypatch):
    monkeypatch.setattr(outcomes, "MOST_OUTCOMES", 2)
    pairs = random_corpus(3, 25, longest=5, vocabulary=9, awkward=awkward)
    corpus = write_corpus(tmp_path / "train", pairs)
    dataset = rulesel.generate(train=corpus, langs="fr-en", table_filter="none", top=3, out=tmp_path / "dataset")
    model = rulesel.train(dataset, system="words", learner="softmax", learning_rate=1.0, out=tmp_path / "model")
    estimate([pair.target for pair in pairs], tmp_path / "en.arpa", 2)
    sentences, unlisted = [" ".join(pair.source) for pair in pairs if len(pair.source) == 4], []
    sentences += [f"{pairs[0].source[0]} unknown {pairs[1].source[0]}", ""]
    system = new_system(dataset.url, str(tmp_path / "en.arpa"), [model.url])
    best = assert_equals_exhaustive(system, sentences, [plain_feature(model, sentences[:-1], unlisted)], WEIGHTS, n=30)
    assert unlisted and any(values["word_selection"] < 0 for values in best)


def test_string_to_tree_rules(sample_prefixes, sample_language_model, tmp_path):
    dataset = rulesel.generate(train=sample_prefixes["train"], langs="fr-en", grammar="ghkm", out=tmp_path / "dataset")
    model = rulesel.train(dataset, system="words", learner="softmax", out=tmp_path / "model")
    lines = Path(f"{sample_prefixes['dev']}.fr").read_text("utf-8").splitlines()
    sentences = [" ".join(line.split()[:4]) for line in lines[:3]]
    system = new_system(dataset.url, sample_language_model, [model.url])
    best = assert_equals_exhaustive(system, sentences, [plain_feature(model, sentences, [])], WEIGHTS)
    assert all(values["word_selection"] < 0 for values in best)


def test_each_kind_of_model_has_its_own_feature(sample_dataset, sample_model, sample_language_model):
    with pytest.raises(rulesel.UsageError, match="chooses rules, not words"):
        new_system(sample_dataset, sample_language_model, features=[f"words:model={sample_model}"])
