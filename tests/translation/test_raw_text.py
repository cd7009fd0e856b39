"""Raw text goes the way of the training corpus in every command. All text here is model-written."""

import functools
import json
import shutil
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.translation.language_model import estimate
from tests.helpers.corpus_files import write
from tests.helpers.typed_text import as_typed, lines_of

pytest.importorskip("kenlm", reason="needs the translate extra")
pytest.importorskip("sacremoses", reason="needs the prepare extra")

QUICK = {"iterations": 2, "n_best": 20, "pop_limit": 30, "lm_order": 3, "workers": 1}
RAW, TOKENS = "Une fille porte mon sac.", "une fille porte mon sac ."


def changed(prefix, to, change, count=12):
    return write(to, **{end: map(change, lines_of(f"{prefix}.{end}")[:count]) for end in ("fr", "en")})


@pytest.fixture
def tune(sample_dataset, sample_language_model, tmp_path_factory):
    def run(dev, dataset=sample_dataset, **settings):
        settings = settings if "train" in settings else {"lm": sample_language_model, **settings}
        return rulesel.tune(dataset, dev=dev, out=tmp_path_factory.mktemp("system"), **QUICK, **settings)

    return run


@pytest.fixture
def devs(sample_prefixes, tmp_path):
    """The same pairs as tokens, and as somebody would type them."""
    return [changed(sample_prefixes["dev"], tmp_path / name, change) for name, change in (("t", str), ("r", as_typed))]


def test_raw_files_tune_as_the_prepared_ones_do(sample_prefixes, tmp_path, tune, monkeypatch, capsys):
    eflomal = pytest.importorskip("eflomal", reason="needs the prepare extra")
    monkeypatch.setattr(eflomal, "align", functools.partial(eflomal.align, n_iterations=(20, 20, 20)))
    raw = {}
    for split, count in (("train", 150), ("dev", 12), ("test", 5)):
        raw[split] = changed(sample_prefixes[split], tmp_path / split, as_typed, count)
    for end, junk in (("fr", "Oui."), ("en", "Yes, " * 9 + "yes.")):
        train, dev, test = (lines_of(f"{prefix}.{end}") for prefix in raw.values())
        write(raw["train"], **{end: [*train, *train[:9], dev[0], test[0], junk]})
        write(raw["dev"], **{end: [junk, *dev]})
    corpus = rulesel.prepare(**raw, langs="fr-en", lowercase=True, out=tmp_path / "corpus")
    assert set(corpus["splits"]["train"]["dropped"]) == {"duplicate", "also_held_out", "length_mismatch"}
    dataset = rulesel.generate(train=corpus, out=tmp_path / "dataset", workers=1)
    prepared = tune(corpus["prefixes"]["dev"], dataset, train=corpus["prefixes"]["train"])
    assert "looks like raw text" not in capsys.readouterr().err
    shutil.rmtree(corpus)
    tuned = tune(raw["dev"], dataset, train=raw["train"])
    assert (tuned["weights"], tuned["dev_bleus"]) == (prepared["weights"], prepared["dev_bleus"])
    models = [next(Path(system).glob("lm-*")).name for system in (tuned, prepared)]
    assert models[0] == models[1]
    assert capsys.readouterr().err.count("looks like raw text, so it is tokenised and lowercased") == 2


def test_each_side_of_a_dev_set_is_prepared_if_it_needs_it(devs, tune, sample_prefixes, tmp_path, capsys):
    expected = tune(devs[0])["dev_bleus"]
    mixed = write(tmp_path / "mixed", fr=lines_of(f"{devs[0]}.fr"), en=lines_of(f"{devs[1]}.en"))
    rows = map("\t".join, zip(lines_of(f"{devs[1]}.en"), lines_of(f"{devs[1]}.fr"), strict=True))
    table = write(tmp_path / "dev", tsv=["English\tFrench", *rows]) + ".tsv"
    for dev in (devs[1], mixed, table, changed(sample_prefixes["dev"], tmp_path / "cased", str.capitalize)):
        assert tune(dev)["dev_bleus"] == expected
    assert "Warning" not in capsys.readouterr().err
    assert tune(devs[1], prepared=True)["dev_bleu"] < max(expected) - 20
    assert "Warning: the rule table knows only" in capsys.readouterr().err


def test_a_dataset_without_a_record_is_judged_by_its_rules(devs, tune, sample_dataset, tmp_path):
    manifest = Path(shutil.copytree(sample_dataset, tmp_path / "dataset")) / "manifest.json"
    stored = json.loads(manifest.read_text())
    del stored["extras"]["text"]
    manifest.write_text(json.dumps(stored))
    manifest.with_name("rulesel-dataset.files").unlink()
    assert tune(devs[1], manifest.parent)["dev_bleus"] == tune(devs[0])["dev_bleus"]


@pytest.mark.parametrize(
    "side, change, cause",
    [("en", str.upper, "in capitals"), ("fr", str, "swapped"), ("en", lambda line: line[::-1], "another language")],
)
def test_a_language_model_of_other_text_draws_a_warning(
    devs, tune, sample_prefixes, tmp_path, capsys, side, change, cause
):
    estimate((change(line).split() for line in lines_of(f"{sample_prefixes['train']}.{side}")), tmp_path / "lm.arpa", 2)
    tune(devs[0], lm=tmp_path / "lm.arpa")
    [warning] = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning")]
    assert "the language model knows only" in warning and cause in warning


def test_an_experiment_prepares_its_test_set(devs, sample_dataset, sample_language_model, tmp_path):
    settings = {"systems": ["baseline"], "bleu": True, "no_ter": True, "lm": sample_language_model, **QUICK}
    for name, prefix in zip("tr", devs, strict=True):
        rulesel.experiment(sample_dataset, dev=prefix, test=prefix, out=tmp_path / f"{name}-out", **settings)
    [tokenised], [raw] = (list((tmp_path / f"{name}-out").rglob("test.txt")) for name in "tr")
    assert lines_of(raw) == lines_of(tokenised) and len(lines_of(raw)) == 12


def test_the_segments_of_sgml_alone_are_translated(devs, tune, tmp_path):
    write(tmp_path / "in", sgm=['<srcset setid="t">', "<doc>", f'<seg id="1">{RAW}</seg>', "</doc>", "</srcset>"])
    assert rulesel.translate(tune(devs[0]), source=tmp_path / "in.sgm") == ["A girl carries my bag."]


def test_scoring_and_inspecting_raw_text(sample_model, tmp_path, capfd):
    def output(*words):
        assert main([*words]) == 0
        return capfd.readouterr()

    write(tmp_path / "in", raw=[RAW], tokens=[TOKENS])
    for command, flag, raw, tokens in [
        ("score", "--source", f"{tmp_path}/in.raw", f"{tmp_path}/in.tokens"),
        ("inspect", "--sentence", RAW, TOKENS),
    ]:
        prepared, expected = output(command, sample_model, flag, raw), output(command, sample_model, flag, tokens)
        assert prepared.out == expected.out != output(command, sample_model, flag, raw, "--prepared").out
        assert "looks like raw text" in prepared.err and "looks like raw text" not in expected.err
    score = rulesel.Scorer(sample_model).score
    with pytest.warns(UserWarning, match="has none"):
        assert list(score(RAW)) == list(score(TOKENS)) != list(score(RAW, raw=False))
