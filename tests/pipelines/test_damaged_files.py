"""Damage to a stored file gives the undisturbed result, or a refusal that names the file. `verify` names it too."""

import gzip
import json
import os
import pickle
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.base import work_files
from rulesel_core.generation.workspace import Workspace
from rulesel_core.model import training
from tests.helpers import CHECKOUT
from tests.helpers.every_output import contents, fill, interrupted, words_of

pytestmark = pytest.mark.usefixtures("among_small_parts")

DAMAGES = ("flip", "cut", "empty", "remove")
slow = pytest.mark.slow


def damage(path, how, chance):
    data = bytearray(Path(path).read_bytes())
    if how == "remove":
        os.remove(path)
    elif how == "flip" and data:
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        Path(path).write_bytes(data)
    else:
        Path(path).write_bytes(data[: chance.randrange(len(data)) if how == "cut" and data else 0])


def one_of_each_kind(names):
    return list({re.sub(r"[0-9a-f]{8,}|\d+", "", name): name for name in sorted(names)}.values())


def outcome(words, capsys):
    capsys.readouterr()
    status = main(words.split() if isinstance(words, str) else words)
    printed = capsys.readouterr()
    return status, printed.out, printed.err.strip().rpartition("\n")[2]


READERS = {
    "dataset": [
        "export dataset --format jsonl --out -",
        "export dataset --format cdec --out -",
        "evaluate model dataset --json",
    ],
    "model": ["score model --source corpus/dev.fr"],
    "system": ["translate system --source corpus/dev.fr --json"],
    "prepared": ["check --train prepared/train --langs fr-en --json", "check --train prepared --json"],
    "experiment": ["report experiment --out -"],
}


@pytest.mark.parametrize("folder", ["dataset", "model", "system", "prepared", pytest.param("experiment", marks=slow)])
def test_a_finished_folder(folder, capsys):
    if maker := {"prepared": "prepare", "experiment": "experiment", "system": "tune"}.get(folder):
        assert main([*words_of(maker)[:-1], folder]) == 0
    files, chance, refused = contents(folder), random.Random(folder), set()
    undisturbed = {words: outcome(words, capsys)[:2] for words in READERS[folder]}
    assert {status for status, _ in undisturbed.values()} == {0}
    assert rulesel.verify(folder)["counts"]["unchecked"] == 0
    for name in one_of_each_kind(files):
        for how in DAMAGES:
            damage(f"{folder}/{name}", how, chance)
            for words, expected in undisturbed.items():
                status, printed, message = outcome(words, capsys)
                if (status, printed) != expected:
                    assert status == 2 and name in message, (name, how, words)
                    refused.add(name)
            is_checked = not name.endswith((".html", ".toml")) and not (name.endswith(".files") and how == "remove")
            if is_checked and (files[name] or how == "remove"):
                status, printed, _ = outcome(f"verify {folder} --json", capsys)
                states = {file["path"]: file["status"] for file in json.loads(printed)["files"]}
                faults = {path: state for path, state in states.items() if state in ("missing", "damaged")}
                expected = {os.path.abspath(f"{folder}/{name}"): "missing" if how == "remove" else "damaged"}
                assert (status, faults) == (2, expected), how
            Path(folder, name).write_bytes(files[name])
    assert len(refused) >= 2


def result_of(command):
    """What must not depend on damage: all but times, and the links of an aligner that samples."""
    files = {name: data for name, data in contents("out").items() if not name.endswith((".html", "outcomes.npz"))}
    if command != "generate":
        files = {name: data for name, data in files.items() if not name.endswith((".files", ".align", "prepare.json"))}
    return {
        name: re.sub(rb'"seconds": [\d.e-]+', b"", data) for name, data in files.items() if "hypotheses" not in name
    }


@pytest.mark.parametrize(
    ("command", "stop", "how"),
    [
        pytest.param(command, stop, how, marks=[slow] * (command not in quick))
        for how, quick in {"flip": ["train", "tune"], "cut": ["train"], "empty": [], "remove": []}.items()
        for command, stop in [
            ("generate", "out/train/part"),
            ("prepare", r"out/train\.en"),
            ("train", "weights"),
            ("tune", "system.json"),
            ("experiment", "experiment.json"),
        ]
        if how == "flip" or command != "experiment"  # it is made of the others
    ],
)
def test_unfinished_work(command, stop, how, capsys, monkeypatch):
    monkeypatch.setattr(training, "CHECKPOINT_SHARE", 1e9)
    words, chance = words_of(command), random.Random(f"{command} {how}")
    assert main(words) == 0
    undisturbed = result_of(command)
    fill("out", {})
    interrupted(words, stop)
    files = contents("out")
    assert len(files) >= 2
    for name in one_of_each_kind(files):
        fill("out", files)
        damage(f"out/{name}", how, chance)
        status, _, message = outcome(words, capsys)
        if status:  # only a finished part is refused, or a folder whose list no longer tells which files are ours
            assert status == 2 and os.path.basename(name) in message, name
            assert name.endswith(".files") or command == "experiment", name
        else:
            assert result_of(command) == undisturbed, name


def test_a_flipped_note_costs_only_its_task_if_its_inputs_are_left(capsys):
    words = words_of("generate")
    interrupted(words, "manifest")
    damage(next(Path("out").glob("scratch/*/done/gather_table/all")), "flip", random.Random(0))
    capsys.readouterr()
    assert main(words) == 0
    assert "again" not in capsys.readouterr().err and contents("out") == contents("dataset")


@pytest.mark.parametrize("lost", [None, "manifest.json", "README.md"])
@pytest.mark.slow
def test_a_run_that_was_stopped_while_it_cleared_up(lost, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "finish", interrupt)
        assert main(words_of("generate")) == 130
    if lost:
        os.remove(f"out/{lost}")
    assert main(words_of("generate")) == 0
    assert contents("out") == contents("dataset")


class Trap:
    def __reduce__(self):
        return os.mkdir, (os.path.abspath("ran"),)


@pytest.mark.parametrize(
    "note",
    [lambda: pickle.dumps(Trap()), lambda: b'{"os:mkdir": ["ran"]}', lambda: b'{"rulesel_core.base.storage:os": []}'],
)
@pytest.mark.slow
def test_a_note_with_a_right_checksum_runs_no_code(note):
    interrupted(words_of("generate"), "out/train/part")
    work_files.write_work(str(next(Path("out").glob("scratch/*/done/build_lexicon/all"))), note())
    assert main(words_of("generate")) == 0
    assert not os.path.exists("ran") and contents("out") == contents("dataset")


def test_no_numpy_file_is_unpickled(capsys):
    """Without their file lists, so that no checksum refuses them first."""
    words = words_of("tune")
    shutil.copytree("system", "out")
    for path in Path().glob("*/*.files"):
        path.unlink()
    trap = np.array([Trap()], object)
    with np.load("out/hypotheses/1.npz") as stored:
        names = list(stored)
    np.savez("out/hypotheses/1.npz", **dict.fromkeys(names, trap))
    assert main([*words, "--iterations", "3"]) == 0
    np.save("model/weights.npy", trap)
    assert "weights.npy is missing or damaged" in outcome("evaluate model dataset", capsys)[2]
    assert not os.path.exists("ran")


def test_the_weights_of_another_model_are_refused(capsys):
    assert main([*words_of("train"), "--seed", "5", "--learning-rate", "0.01"]) == 0
    shutil.copy("out/weights.npy", "model")
    for words in ("evaluate model dataset", "score model --source corpus/dev.fr", "verify model"):
        status, _, message = outcome(words, capsys)
        assert status == 2 and "model/weights.npy is damaged" in message and "rulesel train --overwrite" in message
    assert main([*words_of("train")[:-1], "model", "--overwrite"]) == main(["verify", "model"]) == 0


def test_a_given_language_model_is_checked_to_its_end(sample_language_model, capsys):
    """Its one difference is past the first MiB, and leaves its size as it is."""
    text = "\n" * (1 << 20) + Path(sample_language_model).read_text()
    Path("lm.arpa").write_text(text)
    tune = [*words_of("tune"), "--lm", "lm.arpa"]
    assert main(tune) == 0
    Path("lm.arpa").write_text(text.replace("-1.", "-2.", 1))
    for words in ("translate out --source corpus/dev.fr", "verify out"):
        status, _, message = outcome(words, capsys)
        assert status == 2 and "lm.arpa is damaged" in message
    assert "damaged language model" in outcome(tune, capsys)[2]


def test_a_prepared_corpus_may_be_compressed_or_edited_without_its_list(capsys):
    assert main(words_of("prepare")) == 0
    Path("out/train.fr.gz").write_bytes(gzip.compress(Path("out/train.fr").read_bytes()))
    os.remove("out/train.fr")
    assert outcome("check --train out", capsys)[0] == 0
    Path("out/train.align").write_text("0-0\n" * 30)
    assert "delete rulesel-corpus.files" in outcome("check --train out", capsys)[2]
    os.remove("out/rulesel-corpus.files")
    assert outcome("check --train out", capsys)[0] == 0


def test_verify_follows_a_run_and_a_system_to_their_parts(capsys):
    assert main(words_of("run")) == 0
    assert (rulesel.verify("out")["kind"], rulesel.verify("out")["counts"]["ok"]) == ("run", len(contents("out")) - 2)
    shutil.rmtree("out/model")
    assert "out/model/model.json is missing" in outcome("verify out", capsys)[2]
    assert "is not a prepared corpus" in outcome("verify corpus", capsys)[2]
    words_of("tune")
    os.remove("model/weights.npy")
    with pytest.raises(rulesel.UsageError, match="model/weights.npy is missing") as raised:
        rulesel.verify("system")
    assert raised.value.result["whole"] is False


def test_verify_says_what_it_cannot_check_in_a_released_folder(capsys):
    shutil.copytree(CHECKOUT / "tests/released/example", "old")
    for folder in ("dataset", "model-1", "model-2", "prepared", "system", "experiment"):
        counts = rulesel.verify(f"old/{folder}")["counts"]
        assert counts["ok"] == 0 and counts["unchecked"] >= len(contents(f"old/{folder}")) - 1  # but for report.html
    shard = next(Path("old/dataset/train").iterdir())
    shard.write_bytes(shard.read_bytes()[:1000] + bytes(500) + shard.read_bytes()[1500:])
    assert f"{shard} is damaged" in outcome("verify old/dataset", capsys)[2]
