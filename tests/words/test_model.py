"""The system `words` through the commands that take a model."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.model import load_model
from rulesel_core.words import splits
from tests.helpers import CHECKOUT
from tests.helpers.every_output import interrupted
from tests.helpers.plain_corpus import read_corpus
from tests.helpers.words_oracle import OTHER, outcome_table, outcomes_of

SOFTMAX = {"system": "words", "learner": "softmax", "workers": 1, "passes": 3}
FILES = ["model.json", "outcomes.parquet", "rulesel-model.files", "weights.npy"]


@pytest.fixture(scope="module")
def model(sample_dataset, tmp_path_factory):
    return rulesel.train(sample_dataset, out=tmp_path_factory.mktemp("words") / "model", **SOFTMAX)


def printed(capsys, *words):
    capsys.readouterr()
    assert main([*map(str, words)]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("learner", ["softmax", "vw"])
def test_either_learner_beats_the_most_frequent_outcome(learner, sample_dataset, sample_prefixes, tmp_path):
    trained = rulesel.train(sample_dataset, out=tmp_path / "model", system="words", learner=learner, passes=2)
    table, right = outcome_table(read_corpus(sample_prefixes["train"]), 100), Counter()
    for pair in read_corpus(sample_prefixes["dev"]):
        for word, outcome in zip(pair.source, outcomes_of(pair), strict=True):
            if word in table:
                listed = [candidate[0] for candidate in table[word][1]]
                right[listed[0] == (outcome if outcome in listed else OTHER)] += 1
    result = rulesel.evaluate(trained, sample_dataset)
    assert (result["ambiguous"], result["most_frequent_accuracy"]) == (right.total(), right[True] / right.total())
    assert result["accuracy"] == trained["dev_accuracy"] > result["most_frequent_accuracy"] + 0.02


def test_an_interrupted_training_leaves_no_examples_and_gives_the_same_model(model, sample_dataset, tmp_path):
    flags = [f"--{name}={value}" for name, value in SOFTMAX.items()]
    words = ["train", sample_dataset, "--out", str(tmp_path / "model"), *flags]
    interrupted(words, r"dev-0\.parquet")
    assert not list(tmp_path.rglob("*.parquet"))
    interrupted(words, "weights")
    assert (tmp_path / "model/checkpoint.npz").exists()
    assert main(words) == 0
    assert sorted(path.name for path in (tmp_path / "model").iterdir()) == FILES
    assert np.array_equal(load_model(str(tmp_path / "model")).weights, load_model(model.url).weights)


def test_a_draw_keeps_to_its_budget_over_several_blocks(sample_dataset, sample_prefixes, tmp_path, monkeypatch):
    monkeypatch.setattr(splits, "PAIRS_AT_ONCE", 150)
    pairs = read_corpus(sample_prefixes["train"])
    table = outcome_table(pairs, 100)
    candidates = sum(len(table[word][1]) for pair in pairs for word in pair.source)
    trained = rulesel.train(sample_dataset, out=tmp_path / "model", draw=candidates // 2, **SOFTMAX)
    assert trained["share_drawn"] == pytest.approx(0.5, abs=0.001)
    assert trained["dev_accuracy"] > rulesel.evaluate(trained)["most_frequent_accuracy"]


def test_inspect_shows_outcomes_and_reasons(model, capsys):
    listed = json.loads(printed(capsys, "inspect", model.url, "--source-side", "avocat", "--json"))["candidates"]
    assert {"lawyer", "avocado", None} <= {one["target"] for one in listed}
    sentence = ["inspect", model.url, "--sentence", "la fille mange un avocat inconnu ."]
    places = json.loads(printed(capsys, *sentence, "--features", 1000, "--json"))["places"]
    assert [place["span_start"] for place in places] == [0, 1, 2, 3, 4, 6]
    first, second = places[4]["candidates"][:2]
    assert first["target"] == "avocado"
    odds = np.log(first["probability"] / second["probability"])
    assert sum(feature["effect"] for feature in places[4]["features"]) == pytest.approx(odds, abs=1e-3)
    assert "(any other)" in printed(capsys, *sentence)


def test_the_report_gives_its_accuracy(model, sample_dataset, capsys):
    accuracy = rulesel.evaluate(model, sample_dataset)["accuracy"]
    assert f"{accuracy:.1%}" in printed(capsys, "report", model.url, "--out", "-")


def test_what_needs_rules_refuses_it(model, sample_dataset, tmp_path):
    with pytest.raises(rulesel.UsageError, match="model of words"):
        rulesel.Scorer(model)
    with pytest.raises(rulesel.UsageError, match="examples of rules"):
        rulesel.export(sample_dataset, format="vw", system="words", out=tmp_path / "examples")


def test_a_dataset_without_sentences_is_refused(tmp_path):
    (dataset, *_) = sorted((CHECKOUT / "tests/released").rglob("manifest.json"))
    with pytest.raises(rulesel.UsageError, match="holds no sentences"):
        rulesel.train(dataset.parent, out=tmp_path / "model", system="words")


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:40] + b"?" + data[41:]])
def test_damaged_outcomes_are_refused_by_name(damage, model, sample_dataset, tmp_path):
    stored = Path(shutil.copytree(model.url, tmp_path / "model"), "outcomes.parquet")
    stored.write_bytes(damage(stored.read_bytes()))
    with pytest.raises(rulesel.UsageError, match=r"outcomes\.parquet"):
        rulesel.evaluate(stored.parent, sample_dataset)


def test_an_experiment_translates_with_both_models(sample_dataset, sample_prefixes, sample_language_model, tmp_path):
    texts = {"dev": sample_prefixes["dev"], "test": sample_prefixes["test"], "lm": sample_language_model}
    quick = {"learner": "softmax", "passes": 1, "iterations": 1, "n_best": 2, "no_ter": True}
    result = rulesel.experiment([sample_dataset], systems=["Rich+Words"], bleu=True, out=tmp_path, **texts, **quick)
    rows = [(row["name"], row["accuracy"] is not None, len(row["runs"])) for row in result["systems"]]
    assert rows == [("baseline", True, 1), ("rich", True, 0), ("words", True, 0), ("rich+words", False, 1)]
    system = json.loads((tmp_path / "hiero/rich+words/run-1/system.json").read_text())
    assert [feature["name"] for feature in system["features"]] == ["selection", "words"]
    alone = rulesel.evaluate(tmp_path / "hiero/words/model", sample_dataset, split="test")
    (gain,) = (one["accuracy"] for one in result["comparisons"] if one["system"] == "words")
    assert gain["difference"] == pytest.approx(alone["accuracy"] - alone["most_frequent_accuracy"])
