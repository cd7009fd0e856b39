"""From raw files to a translation with scores that compare. All text here is model-written."""

import functools
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from tests.helpers import CHECKOUT
from tests.helpers.corpus_files import write
from tests.helpers.typed_text import as_typed, lines_of

eflomal = pytest.importorskip("eflomal", reason="needs the prepare extra")
pytest.importorskip("kenlm", reason="needs the translate extra")

QUICK = {"iterations": 2, "n_best": 10, "pop_limit": 20, "lm_order": 3, "workers": 1}
JUNK = {"fr": "Oui.", "en": "Yes, " * 9 + "yes."}  # a pair that `prepare` drops


@pytest.fixture(scope="module")
def folder(sample_prefixes, tmp_path_factory):
    """It has raw `train`, `dev` and `test` with second references in `.en2`, and the tuned run `work`."""
    here = tmp_path_factory.mktemp("raw")
    for split, count in (("train", 150), ("dev", 12), ("test", 8)):
        sides = {}
        for end in JUNK:
            lines = [JUNK[end], *map(as_typed, lines_of(f"{sample_prefixes[split]}.{end}")[:count])]
            sides[end] = [line.replace(" bag", " Bag") for line in lines]
        write(here / split, **sides, en2=[line.replace(" the ", " this old ") for line in sides["en"]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(eflomal, "align", functools.partial(eflomal.align, n_iterations=(20, 20, 20)))
        text = {"train": here / "train", "dev": here / "dev", "langs": "fr-en", "truecase": True}
        rulesel.run(**text, learner="softmax", passes=1, bits=12, max_span=5, workers=1, out=here / "work")
    rulesel.tune(here / "work", **QUICK)
    return here


def sacrebleu(output, *references):
    command = [sys.executable, "-m", "sacrebleu", *references, "-i", output, "-m", "bleu", "chrf", "-w", "6"]
    bleu, chrf = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return {
        name: (pytest.approx(one["score"], abs=1e-6), one["signature"])
        for name, one in (("bleu", bleu), ("chrf", chrf))
    }


def system_of(folder):
    return json.loads(Path(folder, "system.json").read_text())


def test_prepare_learns_the_case(folder):
    assert json.loads((folder / "work/corpus/casing.json").read_text()) == {"fr": [], "en": ["Bag"]}
    assert not any(line[0].isupper() for line in lines_of(folder / "work/corpus/dev.fr"))


def test_the_scores_of_translate_and_experiment_are_sacrebleus(folder, tmp_path, capfd):
    references, out = [folder / "test.en", folder / "test.en2"], tmp_path / "out"
    flags = ["--source", folder / "test.fr", "--reference", *references, "--out", out]
    assert main(["translate", *map(str, [folder / "work", *flags])]) == 0
    expected, printed = sacrebleu(out, *references), capfd.readouterr().out
    assert f"{expected['bleu'][0].expected:.2f}  {expected['bleu'][1]}" in printed and "tok:none" in printed
    assert all(line[0].isupper() and " ." not in line for line in lines_of(out))
    scores = rulesel.translate(folder / "work", source=folder / "test.fr", reference=references, json=True).scores
    assert {name: tuple(scores[name].values()) for name in expected} == expected
    assert scores["bleu"]["score"] > 30 and scores["tokenised_bleu"]["score"] > 30

    text = {"train": folder / "train", "dev": folder / "dev", "test": folder / "test", "test_reference": references[1]}
    results = rulesel.experiment(folder / "work", systems="baseline", bleu=True, **text, **QUICK, out=tmp_path / "e")
    [run], signatures = results["systems"][0]["runs"], results["signatures"]
    written = tmp_path / "e" / run["folder"] / "test.detokenised.txt"
    assert lines_of(written) == rulesel.translate(written.parent, source=folder / "test.fr")
    expected = sacrebleu(written, *references)
    assert (run["standard"]["bleu"], signatures["standard bleu"]) == expected["bleu"]
    assert (run["standard"]["chrf"], signatures["chrf"]) == expected["chrf"]
    assert all("nrefs:2" in signature for signature in signatures.values())


def test_a_run_gives_what_flags_would(folder, tmp_path):
    work, found = folder / "work", system_of(folder / "work/system")
    named = {"train": work / "corpus/train", "dev": work / "corpus/dev", **QUICK}
    assert rulesel.tune(work, model=work, **named, out=tmp_path / "named")["weights"] == found["weights"]
    assert system_of(tmp_path / "named")["language_model_id"] == found["language_model_id"]
    baseline = rulesel.tune(work, no_model=True, **QUICK, out=tmp_path / "baseline")["weights"]
    assert "selection" in found["weights"] and "selection" not in baseline
    assert rulesel.tune(work, **named, out=tmp_path / "as-released")["weights"] == baseline


def test_a_run_of_the_released_version_gives_its_corpus(tmp_path):
    for name in ("dataset", "corpus"):
        shutil.copytree(CHECKOUT / "tests/released/example" / name, tmp_path / name)
    assert rulesel.tune(tmp_path, **QUICK)["dev_bleu"] > 0
    for folder, message in ((tmp_path / "dataset", "--out is required"), (tmp_path / "dataset", "nothing to tune on")):
        with pytest.raises(rulesel.UsageError, match=message):
            rulesel.tune(folder, out=None if "--out" in message else tmp_path / "other")


def test_further_references_count_in_tuning(folder, tmp_path):
    """Against its own translations as a second set of references, a system is perfect."""
    untuned = {**QUICK, "iterations": 1, "no_model": True}
    alone = rulesel.tune(folder / "work", **untuned, out=tmp_path / "alone")
    rulesel.translate(alone, source=folder / "dev.fr", out=tmp_path / "own")
    for name, dev in (("prepared", None), ("raw", folder / "dev")):
        both = rulesel.tune(folder / "work", dev=dev, dev_reference=tmp_path / "own", **untuned, out=tmp_path / name)
        assert alone["dev_bleu"] < both["dev_bleu"] == pytest.approx(100)
