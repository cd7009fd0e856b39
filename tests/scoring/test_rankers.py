"""A user's own model goes wherever one of ours does."""

import importlib.util
import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import rulesel
from pipelines.cli import main
from tests.helpers import CHECKOUT
from tests.helpers.every_output import LEARNING, TUNING
from tests.helpers.plain_reading import as_rows

pytestmark = pytest.mark.usefixtures("among_small_parts")
needs_decoder = pytest.mark.skipif(not importlib.util.find_spec("kenlm"), reason="needs the extra translate")
TEXT = {"train": "corpus/train", "dev": "corpus/dev", "lm_order": 2, "n_best": 5, "quiet": True}
MODULE = """
open("imported", "w").close()

class Mine:
    annotations = ()

    def __init__(self, sign="-1"):
        self.sign = float(sign)

    def scores(self, batch):
        return self.sign * batch.candidates["candidate"].to_numpy()

    def features(self, batch):
        return {"rules": [1.5] * len(batch.candidates)}
"""


class MostFrequent:
    def __init__(self):
        self.batches = []

    def scores(self, batch):
        self.batches.append(batch)
        return -batch.candidates["candidate"].to_numpy()


@pytest.fixture
def mine(monkeypatch):
    Path("mine.py").write_text(MODULE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield "mine:Mine"
    sys.modules.pop("mine", None)


def dev_sentences():
    files = (Path(f"corpus/dev.fr{ending}").read_text("utf-8").splitlines() for ending in ("", ".factors", ".trees"))
    return list(map(rulesel.Sentence, *files))


def test_minus_the_rank_is_the_most_frequent_baseline():
    result = rulesel.evaluate(MostFrequent(), "dataset")
    counts = rulesel.Dataset("dataset").stats()["splits"]["dev"]
    assert (result["accuracy"], result["ambiguous"]) == (counts["most_frequent_accuracy"], counts["ambiguous"])
    assert 0 < result["accuracy"] < 1 and isinstance(MostFrequent(), rulesel.Ranker)


def test_a_models_scores_give_its_accuracy_and_probabilities(sample_dataset, sample_model):
    ranker = rulesel.Scorer(sample_model)
    ours, theirs = rulesel.evaluate(sample_model), rulesel.evaluate(sample_model, ranker=ranker)
    assert ours["accuracy"] > ours["most_frequent_accuracy"]
    for key in ("accuracy", "by_kind", "by_candidates", "bootstrap"):
        assert theirs[key] == ours[key]
    assert theirs["log_loss"] == pytest.approx(ours["log_loss"], rel=1e-5)
    assert theirs["against_model"]["low"] == theirs["against_model"]["high"] == 0

    expected, found = (as_rows(one.score(dev_sentences())) for one in (ranker, rulesel.Scorer(ranker, sample_dataset)))
    assert [row.pop("probability") for row in found] == pytest.approx(
        [row.pop("probability") for row in expected], 1e-5
    )
    assert found == expected


@needs_decoder
def test_a_models_scores_give_its_translations():
    ranker = rulesel.Scorer("model")
    rulesel.tune("dataset", model=ranker, **TEXT, iterations=2, out="theirs")
    ours = rulesel.translate("system", dev_sentences(), json=True)
    theirs = rulesel.translate("theirs", dev_sentences(), json=True, ranker=ranker)
    for one, other in zip(ours, theirs, strict=True):
        one, other = one["translations"][0], other["translations"][0]
        renamed = {name.replace("ranker", "selection"): value for name, value in other["features"].items()}
        assert other["text"] == one["text"] and renamed == pytest.approx(one["features"], abs=1e-4)
    assert any(one["translations"][0]["features"]["selection"] < -0.1 for one in ours)


@needs_decoder
@pytest.mark.parametrize(
    "flags", [{"hole_translations": True}, pytest.param({"grammar": "ghkm"}, marks=pytest.mark.slow)]
)
def test_it_gets_one_kind_of_batch_and_never_the_reference(flags, sample_prefixes):
    corpus = sample_prefixes if "grammar" in flags else {"train": "corpus/train", "dev": "corpus/dev"}
    dataset = rulesel.generate(**corpus, langs="fr-en", **flags, out="other", quiet=True)
    ranker, long = MostFrequent(), " ".join([dev_sentences()[0].text] * 60)
    rulesel.evaluate(ranker, dataset)
    evaluated = len(ranker.batches)
    assert as_rows(rulesel.Scorer(ranker, dataset).score([rulesel.Sentence(""), *dev_sentences()]))
    scored = len(ranker.batches)
    system = rulesel.tune(dataset, ranker=ranker, **TEXT, iterations=1, out="theirs")
    rulesel.translate(system, ["", long, "zzz"], ranker=ranker, prepared=True)
    assert 0 < evaluated < scored < len(ranker.batches)

    sentences, candidates = (table.schema for table in ranker.batches[0])
    assert all((one.sentences.schema, one.candidates.schema) == (sentences, candidates) for one in ranker.batches)
    assert sentences.names == ["sentence", "source", "pos", "lemma", "source_tree"]
    stored = next(dataset.by_sentence("dev")).candidates.schema
    assert candidates == pa.schema([field for field in stored if not re.match(r"cost|hole\d_target", field.name)])
    for batch in ranker.batches:  # a long sentence comes in pieces, and the positions are those of its piece
        words = dict(zip(batch.sentences["sentence"].to_pylist(), batch.sentences["source"].to_pylist(), strict=True))
        assert len(words) == len(batch.sentences) and all(words.values())
        for row in batch.candidates.select(["sentence", "span_start", "source"]).to_pylist()[::7]:
            assert row["source"].split(" ")[0] in ("[X,1]", words[row["sentence"]][row["span_start"]])


def _in_sentence_3(batch, value):
    return np.where(batch.candidates["sentence"].to_numpy() == 3, value, 0)


@pytest.mark.parametrize(
    ("scores", "fault"),
    [
        (lambda batch: _in_sentence_3(batch, np.nan), r"scores\(\) gave NaN"),
        (lambda batch: _in_sentence_3(batch, np.inf), r"scores\(\) gave inf"),
        (lambda batch: np.zeros(len(batch.candidates) + _in_sentence_3(batch, 1).any()), r"\d+ numbers for \d+ cand"),
        (
            lambda batch: [1 / (n - 3) for n in batch.candidates["sentence"].to_pylist()],
            r"ZeroDiv.*test_rankers.py, line",
        ),
        (lambda batch: None if _in_sentence_3(batch, 1).any() else _in_sentence_3(batch, 1), "gave None"),
    ],
)
def test_a_bad_answer_names_the_ranker_and_the_sentence(scores, fault):
    ranker = type("Faulty", (), {"scores": staticmethod(scores)})()
    for use in (
        lambda: rulesel.evaluate(ranker, "dataset"),
        lambda: [*rulesel.Scorer(ranker, "dataset").score(dev_sentences())],
    ):
        with pytest.raises(rulesel.UsageError, match=rf"ranker \S+:Faulty failed on sentence 3 .*{fault}"):
            use()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mine", "Write module:Name"),
        ("nobody:Mine", "There is no module nobody"),
        ("nobody.py:Mine", "There is no file nobody.py"),
        ("mine:Other", "mine.py has no Other"),
        ("mine:Mine:size=3", "unexpected keyword argument 'size'"),
        ("mine:Mine:sign=x", "mine.py, line 8"),
        ("mine:Mine:sign", "Write key=value"),
        ("collections:Counter", "is no ranker"),
    ],
)
def test_a_bad_name_is_explained(mine, name, message, capsys):
    assert main(["evaluate", "dataset", "--ranker", name]) == 2
    assert message in capsys.readouterr().err


def test_the_command_line_passes_arguments_and_scores_with_features(mine, capsys):
    def output(words):
        assert main(words.split()) == 0
        return capsys.readouterr().out

    usual, inverted = (
        json.loads(output(f"evaluate dataset --json --ranker {n}")) for n in (mine, "mine.py:Mine:sign=1")
    )
    assert inverted["accuracy"] < usual["accuracy"] == usual["most_frequent_accuracy"]
    rows = list(map(json.loads, output(f"score dataset --ranker {mine} --source corpus/dev.fr --json").splitlines()))
    second = next(at for at, row in enumerate(rows) if row["candidate"] == 1)
    assert rows[second - 1]["probability"] / rows[second]["probability"] == pytest.approx(np.e, rel=1e-5)
    assert {row["rules"] for row in rows} == {1.5}


@needs_decoder
def test_a_system_names_its_ranker_and_never_imports_it(mine, capsys):
    tune = f"tune dataset --ranker {mine} {TUNING} --out theirs".split()
    assert main(tune) == 0
    Path("imported").unlink()
    del sys.modules["mine"]
    assert main(["pack", "theirs", "--out", "packed"]) == 0
    translate = ["translate", "packed", "--source", "corpus/dev.fr", "--json"]
    capsys.readouterr()
    assert main(translate) == 2
    assert "Add --ranker mine:Mine" in capsys.readouterr().err and not Path("imported").exists()
    assert main([*translate, "--ranker", mine]) == 0
    for line in capsys.readouterr().out.splitlines():
        values = json.loads(line)["translations"][0]["features"]
        assert values["ranker_rules"] == 1.5 * (values["rules"] - values["unknown_words"])
    assert main(["translate", "system", "--source", "corpus/dev.fr", "--ranker", mine]) == 2

    assert main(tune) == 0 and "already tuned" in capsys.readouterr().err
    Path("mine.py").write_text(MODULE.replace('"-1"', '"-2.5"'))  # as if it had been trained again
    del sys.modules["mine"]
    assert main(tune) == 2 and "--overwrite" in capsys.readouterr().err


@needs_decoder
@pytest.mark.slow
def test_an_experiment_has_it_beside_our_models(mine, capsys):
    pytest.importorskip("sacrebleu")
    bleu = f"--bleu-systems Mine --runs Mine=2 {TUNING} --test corpus/test --no-ter"
    assert main(f"experiment dataset --ranker {mine} {LEARNING} {bleu} --out out --json".split()) == 0
    results = json.loads(capsys.readouterr().out)
    rows = {row["name"]: row for row in results["systems"]}
    assert {name: len(row["runs"]) for name, row in rows.items()} == {"baseline": 1, "rich": 0, "Mine": 2}
    assert rows["Mine"]["accuracy"] == rows["baseline"]["accuracy"]
    gains = {(one["system"], one["against"]): one["accuracy"] for one in results["comparisons"]}
    assert gains["Mine", "baseline"]["low"] == gains["Mine", "baseline"]["high"] == 0
    assert gains["Mine", "rich"]["low"] == pytest.approx(-gains["rich", "baseline"]["high"])


@pytest.mark.slow
@needs_decoder
def test_the_neural_example_learns(sample_dataset, mine):
    pytest.importorskip("torch")
    path = CHECKOUT / "examples/neural_ranker.py"
    runpy.run_path(str(path))["train"](rulesel.Dataset(sample_dataset), "network.pt", epochs=8)
    name = f"{path}:NeuralRanker:path=network.pt"
    result = rulesel.evaluate(dataset=sample_dataset, ranker=name)
    assert result["bootstrap"]["low"] > 0
    system = rulesel.tune(sample_dataset, ranker=name, iterations=1, lm_order=2, out="neural")
    (found,) = rulesel.translate(system, ["elle mange un avocat ."], ranker=name, json=True)
    assert found["translations"][0]["features"]["neural_words"] < 0
