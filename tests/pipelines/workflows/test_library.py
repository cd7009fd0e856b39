"""The whole job from Python."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rulesel
from pipelines.cli import main
from rulesel import Sentence, UsageError
from tests.helpers import CHECKOUT
from tests.helpers.same_dataset import assert_same_dataset

EXAMPLE = CHECKOUT / "tests/released/example"
QUICK = {"max_span": 4, "learner": "softmax", "bits": 12, "workers": 1}


def printed(capsys, command):
    assert main(command.split()) == 0
    return capsys.readouterr().out


@pytest.fixture
def system():
    pytest.importorskip("kenlm")
    return EXAMPLE / "system"


def test_the_functions_and_the_commands_give_the_same(small_corpus, capsys):
    pytest.importorskip("kenlm")
    dataset = rulesel.generate(train="corpus/train", dev="corpus/dev", langs="fr-en", out="dataset")
    model = rulesel.train(dataset, out="model", learner="softmax", workers=1)
    evaluation = rulesel.evaluate(model, dataset)
    system = rulesel.tune(dataset, model=model, train="corpus/train", dev="corpus/dev", iterations=2, out="system")
    sentences = [*Path("corpus/test.fr").read_text().splitlines(), "la séance est levée .", ""]
    translations = rulesel.translate(system, sentences)
    exported = rulesel.export(dataset, format="vw", split="dev", out=Path("dev.vw"))
    assert capsys.readouterr().out == ""

    text = "--train corpus/train --dev corpus/dev"
    assert json.loads(printed(capsys, f"generate {text} --langs fr-en --out d --json")) == dataset.stats()
    assert isinstance(dataset, rulesel.Dataset)
    assert_same_dataset(dataset.url, "d")
    trained = json.loads(printed(capsys, "train d --out m --learner softmax --workers 1 --json"))
    assert np.array_equal(np.load("m/weights.npy"), np.load(Path(model) / "weights.npy"))
    assert trained.keys() == model.keys() and trained["dev_accuracy"] == model["dev_accuracy"] == evaluation["accuracy"]
    assert json.loads(printed(capsys, "evaluate m d --json")) == evaluation
    tuned = json.loads(printed(capsys, f"tune d --model m {text} --iterations 2 --out s --json"))
    assert tuned == system | {"out": os.path.abspath("s")}
    Path("new.fr").write_text("".join(f"{line}\n" for line in sentences))
    assert printed(capsys, "translate s --source new.fr").split("\n")[:-1] == translations
    assert translations[-1] == "" and all(translations[:-1])
    assert printed(capsys, "export d --format vw --split dev --out -") == Path(exported).read_text()
    assert exported["examples"] == dataset.stats()["splits"]["dev"]["examples"]


def test_a_run_stands_for_its_dataset_and_its_model(small_corpus):
    run = rulesel.run(**small_corpus, **QUICK, out="run")
    assert rulesel.Dataset(run).stats() == run["stats"]
    assert rulesel.evaluate(run) == rulesel.evaluate(run["model"], run["dataset"]) == run["evaluation"]["dev"]
    with pytest.warns(UserWarning, match="1 sentence has none"):
        assert next(rulesel.Scorer(run, run).score("la fille")).num_rows
    copy = pickle.loads(pickle.dumps(run))  # as a scheduler hands it to the next task
    assert (copy, os.fspath(copy)) == (json.loads(json.dumps(run)), os.path.abspath("run"))
    assert pickle.loads(pickle.dumps(rulesel.run)) is rulesel.run
    compared = rulesel.experiment(run, systems="LexGlob", learner="softmax", bits=12, out="compared")
    assert compared == json.loads(Path("compared/experiment.json").read_text())
    assert compared["systems"][0]["accuracy"] == run["evaluation"]["dev"]["most_frequent_accuracy"]


@pytest.mark.slow
def test_calls_in_two_threads_keep_their_own_results_and_messages(small_corpus, capsys):
    settings = [{"out": "loud", "top": 1}, {"out": "silent", "quiet": True, "table_filter": "none"}]
    with ThreadPoolExecutor(2) as pool:
        datasets = list(pool.map(lambda own: rulesel.generate(**small_corpus, max_span=4, **own), settings))
    lines = [line.partition(":")[0] for line in capsys.readouterr().err.splitlines() if line[0] == "["]
    assert len(lines) == len(set(lines)) and lines[-1] == "[9/9] Attaching negatives"
    for dataset, own in zip(datasets, settings, strict=True):
        alone = rulesel.generate(**small_corpus, max_span=4, **own | {"out": f"{own['out']}-alone"})
        assert_same_dataset(dataset.url, alone.url)


UNDISTURBED = """
import gc, io, logging, multiprocessing, os, signal, sys, threading
import rulesel

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]
    logs = logging.root.handlers[:], logging.root.level, logging.root.manager.disable
    return handlers, logs, gc.isenabled(), gc.get_freeze_count(), os.getcwd(), multiprocessing.get_start_method(True)

before, sys.argv[1:] = state(), ["-f", "kernel.json"]
sys.stdout = io.StringIO()  # as in a notebook, it has no buffer and no descriptor
corpus = {"train": "corpus/train", "dev": "corpus/dev", "langs": "fr-en"}
for out in ("first", "second"):
    rulesel.run(**corpus, max_span=3, learner="softmax", out=out, quiet=True)
try:
    rulesel.generate(train="corpus/train", langs="fr-en", out="third", beam_options=["--direct_num_workers=many"])
except rulesel.UsageError:
    assert state() == before, (state(), before)
    assert not sys.stdout.getvalue() and "pandas" not in repr(sys.meta_path).lower()
    print("undisturbed", file=sys.__stdout__)
    assert "apache_beam.io.aws.s3filesystem" in sys.modules  # the caller's own pipelines keep their connectors
"""


@pytest.mark.slow
def test_the_callers_process_stays_as_it_was(small_corpus):
    done = subprocess.run([sys.executable, "-c", UNDISTURBED], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "undisturbed\n", "")


@pytest.mark.slow
def test_a_prepared_corpus_gives_its_splits_and_languages(small_corpus):
    corpus = shutil.copytree(EXAMPLE / "prepared", "prepared")
    for ending in ("fr", "en", "align"):
        shutil.copy(f"corpus/dev.{ending}", corpus)
    record = json.loads(Path("prepared/prepare.json").read_text())
    record["splits"]["dev"] = record["splits"]["train"]
    Path("prepared/prepare.json").write_text(json.dumps(record))
    assert rulesel.generate(train=corpus, max_span=2, out="a").stats()["splits"]["dev"]["sentences"] == 8
    assert rulesel.generate(train=corpus, max_span=2, holdout=3, out="b").stats()["splits"]["dev"]["sentences"] == 3
    with pytest.raises(UsageError, match="has no test split"):
        rulesel.generate(train=corpus, test=corpus, out="c")
    for ending in ("fr", "en", "align"):  # a prefix of the same name comes first, as it always did
        shutil.copy(f"corpus/train.{ending}", f"prepared.{ending}")
    assert rulesel.generate(train=corpus, langs="fr-en", max_span=2, out="d").stats()["sentences"] == 60


def test_sentences_are_translated_as_the_lines_of_files(system, tmp_path):
    source = EXAMPLE / "corpus/test.fr"
    columns = [Path(f"{source}{ending}").read_text().splitlines() for ending in ("", ".factors", ".trees")]
    lists = rulesel.translate(system, map(Sentence, *columns), n_best=2)
    assert lists == rulesel.translate(system, source=source, n_best=2)
    assert rulesel.translate(system, source=source, out=tmp_path / "out") == []
    assert (tmp_path / "out").read_text().splitlines() == [one["translations"][0]["text"] for one in lists]
    assert rulesel.translate(system, []) == []
    assert rulesel.translate(system, "zzz") == ["zzz"]
    assert rulesel.translate(system, ["zzz " * 1001])[0].split() == ["zzz"] * 1001


def test_missing_trees_are_asked_for_in_the_way_that_the_sentences_came(system, tmp_path, capsys):
    rulesel.translate(system, ["la fille"])
    assert "Give them as `rulesel.Sentence`s." in capsys.readouterr().err
    (tmp_path / "new.fr").write_text("la fille\n")
    rulesel.translate(system, source=tmp_path / "new.fr")
    assert "Give them with --source-trees." in capsys.readouterr().err


def test_raw_sentences_are_noticed_as_in_a_file(system, tmp_path):
    pytest.importorskip("sacremoses")
    (tmp_path / "raw").write_text("La fille trouve la clé.\n")
    found = rulesel.translate(system, ["La fille trouve la clé."])
    assert found == rulesel.translate(system, source=tmp_path / "raw") and found[0].startswith("The ")
    assert " ." not in found[0]
    assert rulesel.translate(system, ["La fille trouve la clé."], prepared=True)[0].startswith("La ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give either sentences"),
        ({"sentences": ["a"], "source": "file"}, "Give either sentences"),
        ({"sentences": [["a", "b"]]}, "neither a string nor"),
        ({"sentences": 7}, "neither a string nor"),
        ({"sentences": Path("new.fr")}, "neither a string nor"),
        ({"sentences": ["a\nb"]}, "line break"),
        ({"sentences": ["caf\udce9"]}, "no text"),
        ({"sentences": ["a"], "source_trees": "trees"}, "go with `source`"),
        ({"sentences": [Sentence("a", tree="(X a)")], "raw": True}, "belong to tokens"),
    ],
)
def test_what_cannot_be_translated_is_refused_at_the_call(system, arguments, message):
    with pytest.raises(UsageError, match=message):
        rulesel.translate(system, **arguments)


def test_a_path_that_cannot_be_written_is_a_usage_error(small_corpus):
    with pytest.raises(UsageError, match=r"Cannot use \S*train\.fr"):
        rulesel.export(EXAMPLE / "dataset", format="cdec", out="corpus/train.fr/rules")
