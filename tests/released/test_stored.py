"""What commit e189afb stored opens, and gives what it gave then. `example/write.sh` wrote it, and `expected/`."""

import json
import shutil
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from tests.helpers import CHECKOUT
from tests.helpers.same_dataset import assert_same_dataset

TEXT = {"train": "corpus/train", "dev": "corpus/dev", "lm_order": 2, "n_best": 5, "iterations": 2}


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "tests/released/example", tmp_path / "example"))


def stored(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def assert_has(found, expected, place=""):
    """All that was expected is there. Later versions may add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_has(found[key], value, f"{place}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for at, pair in enumerate(zip(found, expected, strict=True)):
            assert_has(*pair, f"{place}/{at}")
    else:
        assert found == (pytest.approx(expected, rel=1e-4, abs=1e-5) if isinstance(expected, float) else expected), (
            place
        )


def test_a_dataset_has_its_counts_and_its_rows():
    dataset, expected = rulesel.Dataset("dataset"), stored("expected/stats.json")
    assert_has(dataset.stats(), expected)
    for split, counts in expected["splits"].items():
        costs = [cost for batch in dataset.flat(split) for cost in batch["cost"].to_pylist()]
        assert (costs.count(0), costs.count(1)) == (counts["cost0"], counts["cost1"])
    corpus = {split: f"corpus/{split}" for split in dataset.splits}
    assert_same_dataset(rulesel.generate(**corpus, langs="fr-en", max_span=5, out="again").url, "dataset")


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_has_its_accuracy(version):
    assert stored(f"model-{version}/model.json")["format_version"] == version
    assert_has(rulesel.evaluate(f"model-{version}", "dataset", split="test"), stored(f"expected/model-{version}.json"))


def test_a_system_gives_its_translations_and_needs_no_new_tuning():
    pytest.importorskip("kenlm")
    expected = [json.loads(line) for line in Path("expected/translations.jsonl").read_text().splitlines()]
    assert_has(rulesel.translate("system", source="corpus/test.fr", n_best=2), expected)
    before = stored("system/tuning.json")
    rulesel.tune("dataset", model="model-1", out="system", **TEXT)
    assert_has(stored("system/tuning.json"), before)  # with the seconds that it took then
    assert_has(rulesel.translate("system", source="corpus/test.fr", n_best=2), expected)


def test_a_prepared_corpus_is_recognised_and_gives_its_counts(capsys):
    before = stored("prepared/prepare.json")
    corpus = rulesel.prepare(train="raw/train", langs="fr-en", lowercase=True, out="prepared")
    assert "already prepared" in capsys.readouterr().err
    assert_has(corpus, before)
    assert_has(rulesel.generate(train=corpus, out="counted").stats(), stored("expected/prepared.json"))


def test_an_experiment_is_reported_and_continued_with_its_results(capsys):
    pytest.importorskip("kenlm")
    pytest.importorskip("sacrebleu")
    assert main(["report", "experiment", "--out", "page.html"]) == 0
    assert "54.84" in Path("page.html").read_text(encoding="utf-8")
    before, card = stored("experiment/experiment.json"), stored("experiment/hiero/LexGlob/model/model.json")
    training = {"systems": "LexGlob", "learner": "softmax", "bits": 10, "passes": 1, "workers": 1}
    results = rulesel.experiment("dataset", **training, bleu=True, test="corpus/test", **TEXT, out="experiment")
    assert_has(results, {key: before[key] for key in ("systems", "comparisons", "hypotheses", "changes")})
    assert_has(stored("experiment/hiero/LexGlob/model/model.json"), card)  # it was not trained again
    translations = rulesel.translate("experiment/hiero/LexGlob/run-1", source="corpus/test.fr")
    assert translations == Path("experiment/hiero/LexGlob/run-1/test.txt").read_text().splitlines()
