"""`rulesel train` as a user meets it: learning, stopping, resuming and refusing."""

import dataclasses
import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pipelines.cli import main
from rulesel_core.base.machine import usable_cores
from rulesel_core.dataset.manifest import read_manifest, write_manifest
from rulesel_core.model import folder, learner, load_model, recipes, training, vw
from rulesel_core.model.metrics import Tally
from tests.helpers import oracle
from tests.helpers.plain_corpus import random_corpus

LEARNERS = ["vw", "softmax"]
QUICK = ["--learner", "softmax", "--bits", "14"]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    splits = {"train": random_corpus(1, 150), "dev": random_corpus(2, 40)}
    return oracle.write_dataset(tmp_path_factory.mktemp("random"), splits, shards=4)


@pytest.fixture
def copy(dataset, tmp_path):
    return str(shutil.copytree(dataset, tmp_path / "dataset"))


@pytest.fixture
def model(tmp_path):
    return str(tmp_path / "model")


@pytest.fixture
def four_rounds_a_pass(monkeypatch):
    for name, kind in recipes.LEARNERS.items():
        monkeypatch.setitem(recipes.LEARNERS, name, dataclasses.replace(kind, round_candidates=(1, 10**9)))


def refusal(capsys, *words):
    capsys.readouterr()
    assert main(list(words)) == 2
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("name", LEARNERS)
def test_context_beats_the_baseline_with_two_workers(dataset, model, capsys, monkeypatch, name):
    monkeypatch.setattr(learner, "_SMALLEST_PART", 1)
    assert main(["train", dataset, "--out", model, "--learner", name, "--workers", "2", "--passes", "2"]) == 0
    assert "dev accuracy" in capsys.readouterr().err
    assert main(["evaluate", model, dataset, "--json"]) == 0
    result, counts = json.loads(capsys.readouterr().out), read_manifest(dataset).splits["dev"]
    assert (result["system"], result["split"], result["ambiguous"]) == ("rich", "dev", counts.ambiguous)
    assert result["most_frequent_accuracy"] == counts.most_frequent_correct / counts.ambiguous
    assert result["accuracy"] > result["most_frequent_accuracy"] + 0.1
    assert result["accuracy"] == max(check.dev_accuracy for check in load_model(model).card.checks)
    assert {path.name for path in Path(model).iterdir()} - {"model.vw"} == {
        "model.json",
        "weights.npy",
        "rulesel-model.files",
    }


@pytest.mark.parametrize(
    ("curve", "checks", "kept"),
    [
        ([60, 70, 71, 72, 73, 72, 74, 74, 73, 99], 9, 6),  # one dip is forgiven; half a pass without a best is not
        ([70, 60, 60, 60, 99], 4, 0),  # the first pass is finished whatever dev says
    ],
)
@pytest.mark.usefixtures("four_rounds_a_pass")
def test_training_stops_when_dev_falls_and_keeps_the_best(dataset, model, monkeypatch, curve, checks, kept):
    seen = []

    def measure(system, weights, groups, workers):
        seen.append(weights[:, 0].copy())
        return Tally(ambiguous=100, correct=curve[len(seen) - 1])

    monkeypatch.setattr(training, "measure", measure)
    assert main(["train", dataset, "--out", model, *QUICK, "--passes", "5"]) == 0
    trained = load_model(model)
    assert (len(seen), trained.card.kept, trained.card.ended_by) == (checks, kept, "dev accuracy")
    assert np.array_equal(trained.weights, seen[kept])
    assert not np.array_equal(trained.weights, seen[-1])


def test_a_dataset_without_dev_trains_for_the_passes_asked(copy, model, capsys):
    manifest = read_manifest(copy)
    del manifest.splits["dev"], manifest.shards["dev"], manifest.inputs["dev"]
    write_manifest(copy, manifest)
    assert main(["train", copy, "--out", model, *QUICK, "--passes", "3"]) == 0
    assert "no early stopping" in capsys.readouterr().err
    card = load_model(model).card
    assert [(check.passes, check.dev_accuracy) for check in card.checks] == [(1, None), (2, None), (3, None)]
    assert card.kept == 2
    assert "no dev split" in refusal(capsys, "evaluate", model, copy)


KILLED_RUN = """
import dataclasses, importlib, os, signal, sys
from pipelines.cli import main
from rulesel_core.model import recipes, training

for name, kind in recipes.LEARNERS.items():
    recipes.LEARNERS[name] = dataclasses.replace(kind, round_candidates=(1, 10**9))
training.CHECKPOINT_SHARE = float("inf")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
module, function, calls, number = sys.argv[1:5]
module, calls = importlib.import_module(module), int(calls)
original = getattr(module, function)

def die_at_the_nth_call(*arguments, **options):
    global calls
    calls -= 1
    if calls == 0:
        os.kill(os.getpid(), int(number))
    return original(*arguments, **options)

setattr(module, function, die_at_the_nth_call)
sys.exit(main(sys.argv[5:]))
"""


@pytest.mark.parametrize(
    ("name", "module", "function", "calls", "kill"),
    [
        ("vw", "rulesel_core.model.learner", "featurise", 3, signal.SIGKILL),  # with VW running
        ("vw", "rulesel_core.model.learner", "featurise", 3, signal.SIGINT),
        ("softmax", "rulesel_core.model.training", "measure", 3, signal.SIGKILL),
        ("softmax", "os", "replace", 3, signal.SIGKILL),  # after the file list, at the second checkpoint
        ("softmax", "rulesel_core.model.folder", "write_card", 1, signal.SIGKILL),
    ],
)
@pytest.mark.usefixtures("four_rounds_a_pass")
@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_undisturbed_model(dataset, tmp_path, capsys, name, module, function, calls, kill):
    whole, killed = str(tmp_path / "whole"), str(tmp_path / "killed")
    command = ["train", dataset, "--learner", name, "--bits", "14", "--passes", "1", "--workers", "1", "--out"]
    assert main([*command, whole]) == 0
    victim = [sys.executable, "-c", KILLED_RUN, module, function, str(calls), str(int(kill)), *command, killed]
    assert subprocess.run(victim, capture_output=True).returncode == (130 if kill == signal.SIGINT else -kill)
    assert "not a finished one" in refusal(capsys, "evaluate", killed, dataset)
    assert "other data or settings" in refusal(capsys, *command, killed, "--seed", "1")

    assert main([*command, killed]) == 0
    assert "Continuing from the checkpoint" in capsys.readouterr().err
    assert np.array_equal(load_model(killed).weights, load_model(whole).weights)
    curves = [[(c.examples, c.dev_accuracy) for c in load_model(path).card.checks] for path in (killed, whole)]
    assert curves[0] == curves[1]
    assert sorted(path.name for path in Path(killed).iterdir()) == sorted(path.name for path in Path(whole).iterdir())


@pytest.mark.usefixtures("four_rounds_a_pass")
def test_a_full_disk_loses_nothing_and_a_damaged_checkpoint_is_not_used(dataset, model, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    command = ["train", dataset, "--out", model, *QUICK]
    with monkeypatch.context() as patch:
        patch.setattr(folder, "write_card", full)
        assert "disk is full" in refusal(capsys, *command)
    checkpoint = Path(model, "checkpoint.npz")
    whole = checkpoint.read_bytes()
    copy = shutil.copytree(model, f"{model}-damaged")
    Path(copy, checkpoint.name).write_bytes(whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:])
    assert main(["train", dataset, "--out", copy, *QUICK]) == 0
    assert "checkpoint.npz is damaged, so that work is done again" in capsys.readouterr().err
    assert main(command) == 0
    assert "Continuing from the checkpoint" in capsys.readouterr().err
    assert load_model(model).card.checks[-1].passes == load_model(copy).card.checks[-1].passes


@pytest.mark.parametrize("name", LEARNERS)
def test_max_hours_ends_with_a_model_that_can_be_trained_further(dataset, model, capsys, name):
    command = ["train", dataset, "--out", model, "--learner", name, "--bits", "14", "--passes", "2"]
    assert main([*command, "--max-hours", "1e-9"]) == 0
    assert "time was up" in capsys.readouterr().out
    hurried = load_model(model)
    assert (hurried.card.ended_by, hurried.weights.any()) == ("time", True)
    assert hurried.card.checks[-1].passes <= 1
    assert main(command) == 0
    assert load_model(model).card.checks[-1].passes == 2
    assert not Path(model, "checkpoint.npz").exists()


def test_vw_on_a_large_dataset_points_to_softmax(copy, model, capsys):
    command = ["train", copy, "--out", model, "--bits", "14", "--workers", "2", "--max-hours", "1e-9", "--overwrite"]
    command += ["--draw", "all"]
    assert main(command) == 0
    assert "--learner softmax" not in capsys.readouterr().err
    manifest = read_manifest(copy)
    manifest.splits["train"] = dataclasses.replace(manifest.splits["train"], cost1=8_805_099_861)
    write_manifest(copy, manifest)
    assert main(command) == 0
    assert "`--learner softmax` would need" in capsys.readouterr().err
    for workers in (usable_cores(), 2 * usable_cores()):  # more workers than cores save no time
        assert main([*command, "--workers", str(workers)]) == 0
    times = [line for line in capsys.readouterr().err.splitlines() if "should take" in line]
    assert len(times) == 2 and times[0] == times[1]


def test_nothing_is_overwritten_unasked_and_other_files_never(dataset, model, capsys):
    command = ["train", dataset, "--out", model, *QUICK]
    Path(model).mkdir()
    Path(model, "notes.txt").write_text("mine")
    assert "is not empty" in refusal(capsys, *command)
    assert main([*command, "--overwrite"]) == 0
    assert "already holds a model" in refusal(capsys, *command)
    assert main([*command, "--overwrite", "--system", "LexGlob"]) == 0
    assert (load_model(model).system.name, Path(model, "notes.txt").read_text()) == ("LexGlob", "mine")
    with folder.claim(model):
        assert "Another run is writing" in refusal(capsys, *command, "--overwrite")
    assert "is a file" in refusal(capsys, "train", dataset, "--out", f"{model}/notes.txt")


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--system", "SyntGlob", "needs source trees"),
        ("--system", "best", "no system"),
        ("--learner", "svm", "invalid choice"),
        ("--passes", "0", "1 or more"),
        ("--bits", "40", "from 10 to 30"),
        ("--learning-rate", "nan", "above 0"),
        ("--max-hours", "0", "above 0"),
        ("--seed", "-1", "0 or more"),
        ("--draw", "0", "such as 500M, or all"),
        ("--draw", "a tenth", "such as 500M, or all"),
        ("--draw", "20", "keep all their examples"),
        ("--workers", "0", "from 1"),
    ],
)
def test_an_unusable_option_is_refused_before_anything_is_written(dataset, model, capsys, flag, value, cause):
    assert cause in refusal(capsys, "train", dataset, "--out", model, flag, value)
    assert not Path(model).exists()


@pytest.mark.parametrize("damage", ["missing", "truncated", "footer", "pages"])
def test_a_damaged_shard_is_named(copy, model, capsys, damage):
    shard = Path(copy, "train/part-00001.parquet")
    whole = shard.read_bytes()
    shard.unlink()
    contents = {"truncated": whole[:-1], "footer": whole[:-50] + bytes(50), "pages": bytes(2000) + whole[2000:]}
    if damage in contents:
        shard.write_bytes(contents[damage])
    assert f"The shard {shard} " in refusal(capsys, "train", copy, "--out", model, *QUICK)


def test_a_vw_that_dies_is_reported(dataset, model, capsys, monkeypatch):
    monkeypatch.setattr(vw, "_records", lambda weights: [np.array([(1 << 29, 1, 1)], vw.RECORD)])
    assert "Vowpal Wabbit ended with status" in refusal(capsys, "train", dataset, "--out", model, "--bits", "14")


def test_a_damaged_or_newer_model_is_refused(dataset, model, capsys):
    assert "no model at" in refusal(capsys, "evaluate", model, dataset)
    assert main(["train", dataset, "--out", model, *QUICK]) == 0
    weights, card = Path(model, "weights.npy"), Path(model, "model.json")
    weights.write_bytes(weights.read_bytes()[:-4])
    assert "weights.npy is damaged" in refusal(capsys, "evaluate", model, dataset)
    card.write_text(json.dumps(json.loads(card.read_text()) | {"format_version": 99}))
    assert "format version 99" in refusal(capsys, "evaluate", model, dataset)
    card.write_text("[]")
    assert "model.json is damaged" in refusal(capsys, "evaluate", model, dataset)
