"""`rulesel tune` on the bundled sample."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pipelines.cli import main
from rulesel_core.base.errors import UsageError
from rulesel_core.translation.decoder.feature import Feature, SparseFeatures, Values
from rulesel_core.translation.decoding import Decoder, Prepared
from rulesel_core.translation.features import catalogue
from rulesel_core.translation.system import Search, new_system, read_system
from rulesel_core.translation.tuning.record import claim
from rulesel_core.translation.tuning.texts import TextReader, read_held_out
from rulesel_core.translation.tuning.tuner import Tuner, TuningOptions, has_stalled

sacrebleu = pytest.importorskip("sacrebleu")

SEARCH = Search(pop_limit=20)
BAD_WEIGHTS = {"language_model": 0.01, "p_target_given_source": -0.1, "words": -0.5}


class TargetSides(Feature):
    """A sparse feature for each target side."""

    def __init__(self, table):
        pass

    def values(self, forest):
        sides, count = forest.rules.table["target"].dictionary_encode(), len(forest.application_rule)
        names = [f"side:{side}" for side in sides.dictionary.to_pylist()]
        ids = sides.indices.to_numpy()[forest.application_rule]
        return Values(sparse=SparseFeatures(names, np.arange(count + 1), ids, np.ones(count)))


@pytest.fixture(scope="module")
def dev(sample_prefixes):
    return read_held_out(sample_prefixes["dev"], TextReader(("fr", "en")))


@pytest.fixture
def system(sample_dataset, sample_language_model, monkeypatch):
    monkeypatch.setitem(catalogue.FEATURES, "sides", f"{__name__}:TargetSides")
    return new_system(sample_dataset, sample_language_model, features=["sides"], search=SEARCH)


def bleu_of(system, dev):
    decoder = Decoder(system)
    best = decoder.prepare(dev.inputs(decoder.annotations)).decode().best
    return sacrebleu.BLEU(tokenize="none", force=True).corpus_score(best, [dev.references]).score


def figures(record):
    return [(one.weights, one.dev_bleu, one.hypotheses) for one in record.iterations]


def tune(system, dev, folder, options, start=None, overwrite=False):
    with claim(folder, overwrite) as claimed:
        return Tuner(system, dev).run(claimed, options, start)


def test_tuning_mends_bad_weights(system, dev, tmp_path):
    record = tune(system, dev, str(tmp_path), TuningOptions(n_best=20), BAD_WEIGHTS | {"absent": 1})
    tuned, first = read_system(str(tmp_path)), record.iterations[0]
    assert first.weights == system.weights | BAD_WEIGHTS
    assert first.dev_bleu == pytest.approx(bleu_of(replace(system, weights=first.weights), dev))
    assert first.dev_bleu < 85 and max(one.dev_bleu for one in record.iterations) == pytest.approx(bleu_of(tuned, dev))
    assert bleu_of(tuned, dev) > 94 and tuned.weights["unknown_words"] == system.weights["unknown_words"]
    assert record.converged and sorted(path.name for path in tmp_path.iterdir()) == [
        "rulesel-system.files",
        "system.json",
        "tuning.json",
    ]


def test_sparse_features_learn_what_dense_ones_cannot(system, dev, tmp_path):
    dev = replace(dev, references=[line.replace("girl", "daughter") for line in dev.references])
    tune(system, dev, str(tmp_path), TuningOptions(n_best=20))
    tuned = read_system(str(tmp_path))
    dense = {name: weight for name, weight in tuned.weights.items() if not name.startswith("side:")}
    assert tuned.weights["side:daughter"] > 0 > tuned.weights["side:girl"]
    assert bleu_of(tuned, dev) > bleu_of(replace(tuned, weights=dense), dev)


def test_a_run_goes_on_to_the_same_weights(system, dev, tmp_path, monkeypatch):
    monkeypatch.setattr("rulesel_core.translation.tuning.tuner.LEAST_GAIN", -100)  # the sample converges too soon
    options, folder = TuningOptions(n_best=20, iterations=3), f"memory://{tmp_path.name}"
    whole = tune(system, dev, str(tmp_path), options, BAD_WEIGHTS)
    tune(system, dev, folder, replace(options, iterations=2), BAD_WEIGHTS)
    with monkeypatch.context() as patch:
        patch.delattr(Prepared, "decode")
        assert len(tune(system, dev, folder, replace(options, iterations=2), BAD_WEIGHTS).iterations) == 2
        with pytest.raises(AttributeError):
            tune(system, dev, folder, options, BAD_WEIGHTS)
    resumed = tune(system, dev, folder, options, BAD_WEIGHTS)
    assert len(whole.iterations) == 3 and figures(resumed) == figures(whole)

    other_seed = replace(options, iterations=2, seed=1)
    with pytest.raises(UsageError, match="other data or settings.*--overwrite"):
        tune(system, dev, folder, other_seed, BAD_WEIGHTS)
    other = tune(system, dev, folder, other_seed, BAD_WEIGHTS, overwrite=True)
    assert other.iterations[1].weights != whole.iterations[1].weights
    (tmp_path / "hypotheses" / "2.npz").write_bytes(b"PK")
    assert figures(tune(system, dev, str(tmp_path), replace(options, iterations=4), BAD_WEIGHTS))[:3] == figures(whole)


@pytest.mark.parametrize(
    ("bleus", "stalled"),
    [([40, 30, 35], False), ([40, 30, 35, 41], False), ([40, 42, 41, 42.05], True), ([40, 41, 42, 41.9], False)],
)
def test_tuning_stops_after_two_iterations_without_gain(bleus, stalled):
    assert has_stalled(bleus) == stalled


def test_the_command_makes_a_system_that_translates(sample_dataset, sample_model, sample_prefixes, tmp_path, capsys):
    corpus = ["--train", sample_prefixes["train"], "--dev", sample_prefixes["dev"], "--langs", "fr-en"]
    out = str(tmp_path / "system")
    assert main(["tune", sample_dataset, *corpus, "--model", sample_model, "--pop-limit=20", "--out", out]) == 0
    assert "dev BLEU 9" in capsys.readouterr().out
    moved = str(Path(out).rename(tmp_path / "moved"))
    tuned = read_system(moved)
    assert "selection" in tuned.weights and tuned.search == SEARCH and tuned.language_model.startswith(moved)
    assert bleu_of(tuned, read_held_out(sample_prefixes["test"], TextReader(("fr", "en")))) > 93

    given = ["--lm", tuned.language_model, "--dev", sample_prefixes["dev"], "--iterations=1"]
    assert main(["tune", sample_dataset, *given, "--start", moved, "--out", out]) == 0
    del tuned.weights["selection"], tuned.weights["selection_holes"]
    assert json.loads(Path(out, "system.json").read_text())["weights"] == tuned.weights


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--lm {lm} --dev-reference {dev}.en", "Give --dev"),
        ("--lm {lm} --dev {dev} --dev-reference {here}/uneven.en", "has 1 lines for 60 sentences"),
        ("--model {model} --no-model", "do not go together"),
        ("--dev {dev} --lm {here}/none", "no language model"),
        ("--dev {dev} --train {dev} --lm-order 1", "--lm-order is 1"),
        ("--dev {dev} --lm {lm} --langs en-fr", "translates fr to en"),
        ("--dev {dev} --lm {lm} --n-best 1", "--n-best is 1"),
        ("--dev {dev} --lm {lm} --out {here}", "is not empty"),
        ("--dev {here}/bare --lm {lm} --model {model}", "needs source factors"),
        ("--dev {here}/blank --lm {lm}", "no pair with words"),
        ("--dev {here}/uneven --lm {lm}", "uneven.en"),
    ],
)
def test_bad_input_is_refused(
    words, message, sample_dataset, sample_model, sample_language_model, sample_prefixes, tmp_path, capsys
):
    texts = {"bare": ("la clé\n", "the key\n"), "blank": ("la\n", "\n"), "uneven": ("la\nclé\n", "the\n")}
    for name, (source, target) in texts.items():
        (tmp_path / f"{name}.fr").write_text(source)
        (tmp_path / f"{name}.en").write_text(target)
    places = {"dev": sample_prefixes["dev"], "lm": sample_language_model, "model": sample_model, "here": tmp_path}
    words = [word.format(**places) for word in words.split()]
    assert main(["tune", sample_dataset, "--out", str(tmp_path / "system"), *words]) == 2
    assert message in capsys.readouterr().err
