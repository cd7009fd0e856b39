"""No command changes a file that rulesel did not write, or one that the command reads."""

import json
import os
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.base import storage
from rulesel_core.base.folder_kinds import CORPUS as PREPARED
from rulesel_core.base.outputs import OutputFolder
from tests.helpers import CHECKOUT, disturbed_run
from tests.helpers.every_output import FORMS, contents, fill, interrupted, words_of, writing_commands

pytestmark = pytest.mark.usefixtures("among_small_parts")

LIKE_OURS = [
    "scratch/notes.txt",
    ".scratch/notes",
    ".unfinished/mine",
    "big.tar.partial",
    ".weights.npy.0123.partial",
    "test/gold.txt",
    "train/part-00000-of-00001.parquet",
    "rules/mine",
    "hypotheses/mine.txt",
    "CBSM/notes",
    "lm-2-0123456789abcdef.binary",
]
IN_THE_WAY = [
    "manifest.json",
    "model.json",
    "system.json",
    "tuning.json",
    "prepare.json",
    "experiment.json",
    "UNFINISHED",
    "checkpoint.npz",
    "test.fr",
    "grammar.99.gz",
    "model.vw",
    "scratch",
    "hypotheses/1.npz",
    "run.toml",
    "rulesel-work.files",
]
NAMED_OUTPUTS = {"x", "lists", "rejected"}  # --overwrite replaces a file that the user names, whoever wrote it
LAST_FILES = {
    "generate": "manifest",
    "run": "weights",
    "prepare": "prepare.json",
    "train": "model.json",
    "tune": "system.json",
    "experiment": "test.json",
}


def strew(names, chance):
    """Put a foreign file at each name that is free. They look like JSON, as many of ours do."""
    strewn = {}
    for name in names:
        path = Path("out", name)
        if not path.exists() and not any(parent.is_file() for parent in path.parents):
            path.parent.mkdir(parents=True, exist_ok=True)
            strewn[name] = json.dumps({"format_version": 1, "name": chance.random()}).encode()
            path.write_bytes(strewn[name])
    return strewn


def beside(names):
    """Names in every folder of ours, and copies of ours as an editor or a download would name them."""
    folders = {str(parent) for name in names for parent in Path(name).parents}
    near = [name + ending for name in names for ending in (".bak", ".partial")]
    return sorted({*near, *(os.path.normpath(f"{folder}/{name}") for folder in folders for name in ("mine", "a/b"))})


def forms():
    for command in writing_commands():
        for form in range(len(FORMS[command])):  # a new command needs an entry there
            is_slow = command in ("demo", "run", "prepare", "generate", "experiment") or (command, form) == ("train", 1)
            yield pytest.param(command, form, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("command", "form"), list(forms()))
def test_no_foreign_byte_changes(command, form):
    words, chance = words_of(command, form), random.Random(f"{command} {form}")
    inputs = contents(".")
    assert main(words) == 0
    states = {"finished": contents("out"), "new": {}}
    ours = sorted(states["finished"].keys() - NAMED_OUTPUTS)
    if command in LAST_FILES:
        fill("out", {})
        interrupted(words, LAST_FILES[command])
        states["unfinished"] = contents("out")

    def run(state, names, flags):
        fill("out", states[state])
        strewn = strew(names, chance)
        status = main(words + flags)
        left = contents("out")
        assert {name: left.get(name) for name in strewn} == strewn, (state, flags)
        assert status in (0, 2)
        return status, left.keys() - strewn.keys()

    for state, files in states.items():
        harmless = beside(files) + LIKE_OURS * bool(files)
        for flags in ([], ["--overwrite"]):
            status, left = run(state, harmless or ["mine", "a/b"], flags)
            if flags or state == "unfinished":
                assert (status, left) == (0, states["finished"].keys()), "other files are no obstacle"
            if command != "demo":  # it is slow, and calls `run`
                run(state, chance.sample(IN_THE_WAY + LIKE_OURS, 3), flags)
    for name in chance.sample(ours, min(len(ours), 3 if command == "demo" else 12)):
        for flags in ([], ["--overwrite"]):
            run("new", [name], flags)
    assert {name: data for name, data in contents(".").items() if not name.startswith("out/")} == inputs


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("generate", ["manifest.json"]),
        ("generate", ["train/c.fr"]),
        ("generate", ["README.md"]),
        ("tune", ["hypotheses/mine.txt"]),
        ("prepare", ["test.fr"]),
        ("train", ["weights.npy"]),
        ("run", ["model/model.json"]),
        ("experiment", ["hiero/LexGlob/run-1/system.json"]),
        ("experiment", ["report.html"]),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_file_in_the_way_is_named_before_any_work(command, names, flags, capsys):
    strewn = strew(names, random.Random(0))
    assert main(words_of(command) + flags) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert f"{names[0]} is in the way" in message and "--overwrite" not in message
    assert contents("out") == strewn


@pytest.mark.parametrize(("folder", "command"), [("dataset", "generate"), ("model-1", "train"), ("system", "tune")])
def test_a_released_folder_is_replaced_by_what_its_description_lists(folder, command):
    shutil.copytree(CHECKOUT / "tests/released/example" / folder, "out")
    earlier, strewn = contents("out"), strew(beside(contents("out")), random.Random(0))
    assert main(words_of(command)) == 2
    assert contents("out") == earlier | strewn
    assert main([*words_of(command), "--overwrite"]) == 0
    left = contents("out")
    assert {name: left.pop(name) for name in strewn} == strewn
    assert left.keys() == contents(folder.removesuffix("-1")).keys()


@pytest.mark.parametrize(("command", "folder"), [("experiment", "experiment"), ("prepare", "prepared")])
def test_other_released_folders_are_replaced_too(command, folder):
    words = words_of(command)
    shutil.copytree(CHECKOUT / "tests/released/example" / folder, "out")
    Path("out/experiment.json").unlink(missing_ok=True)  # as if it had been interrupted
    strewn = strew(beside(contents("out")), random.Random(0))
    assert main([*words, "--overwrite"]) == 0
    assert {name: contents("out")[name] for name in strewn} == strewn
    assert rulesel.verify("out")["whole"]


def test_a_description_cannot_have_a_file_elsewhere_deleted():
    shutil.copytree(CHECKOUT / "tests/released/example/dataset", "out")
    manifest = json.loads(Path("out/manifest.json").read_text())
    paths = ["../corpus/test.fr", os.path.abspath("corpus/test.en")]
    manifest["shards"]["train"] += [{"path": path, "bytes": 1, "rows": 1} for path in paths]
    Path("out/manifest.json").write_text(json.dumps(manifest))
    before = contents("corpus")
    assert main([*words_of("generate"), "--overwrite"]) == 0
    assert contents("corpus") == before


def test_stale_grammars_go_and_a_foreign_one_is_in_the_way(capsys):
    words = [*words_of("score", 1), "--format", "cdec", "--overwrite"]
    assert main(words_of("score", 1)) == 0
    Path("one").write_text("la maison\n")
    assert main([*words, "--source", "one"]) == 0
    assert sorted(contents("out")) == ["grammar.0.gz", "rulesel-grammars.files"]
    shutil.copy("out/grammar.0.gz", "out/grammar.99.gz")
    assert main(words) == 2 and "grammar.99.gz is in the way" in capsys.readouterr().err


def test_a_repeated_run_leaves_what_the_user_added():
    assert main(words_of("run")) == 0
    strewn = strew([f"{part}/{name}" for part in ("dataset", "model") for name in LIKE_OURS], random.Random(0))
    before = contents("out")
    assert main(words_of("run")) == 0
    assert contents("out") == before and len(strewn) == 2 * len(LIKE_OURS)


@pytest.mark.parametrize("folder_form", [words_of("export", 2), words_of("score", 1)])
def test_an_edited_moses_ini_is_the_users(folder_form, capsys):
    words = [*folder_form, "--overwrite"]
    assert main(words) == 0
    Path("out/rulesel-grammars.files").unlink(missing_ok=True)  # as version 0.1.0 left it
    assert main(words) == 0
    Path("out/rulesel-grammars.files").unlink(missing_ok=True)
    Path("out/moses.ini").write_text(Path("out/moses.ini").read_text().replace("=20", "=20\nKENLM path=mine"))
    before = contents("out")
    assert main(words) == 2
    assert "moses.ini is in the way" in capsys.readouterr().err and contents("out") == before


@pytest.mark.parametrize(
    "words",
    [
        "check --train corpus/train --langs fr-en --rejected corpus/train.fr",
        "check --train corpus/train --langs fr-en --rejected hard",
        "check --train linked/train --langs fr-en --rejected corpus/../corpus/train.fr.trees",
        "score model --source corpus/train.fr --out soft",
        "score model --source corpus/train.fr --out corpus/train.fr.factors",
        "score model --source corpus/dev.fr --out model/weights.npy",
        "score model --source corpus/dev.fr --format cdec --out model",
        "export dataset --format cdec --out dataset/manifest.json",
        "export dataset --format cdec --out dataset/rulesel-dataset.files",
        "export dataset --format cdec --out shard",
        "export dataset --config settings.toml --out ./settings.toml",
        "report dataset --out dataset/README.md",
        "train dataset --out ./dataset/",
        "translate system --source corpus/train.fr --out hard",
        "translate system --source corpus/dev.fr --out system/system.json",
        "translate system --source corpus/dev.fr --n-best 2 --out o --n-best-file ./o",
        "translate system --source corpus/dev.fr --n-best 2 --out o --n-best-file dangling",
        "translate system --source corpus/dev.fr --n-best 2 --out - --n-best-file /dev/stdout",
        "tune dataset --model model --train corpus/train --dev corpus/dev --out model",
    ],
)
def test_an_output_that_is_an_input_or_another_output_is_refused(words, capsys):
    words_of(words.split()[0])
    os.link("corpus/train.fr", "hard")
    links = {
        "soft": "corpus/train.fr",
        "linked": "corpus",
        "shard": next(Path("dataset/dev").iterdir()),
        "dangling": "o",
    }
    for name, target in links.items():
        os.symlink(target, name)
    Path("settings.toml").write_text('format = "cdec"\n')
    before = contents(".")
    assert main([*words.split(), "--overwrite"]) == 2
    assert re.search("is (also )?the input|are the same|is a part of", capsys.readouterr().err)
    assert contents(".") == before


def test_standard_input_is_not_replaced():
    before = Path("corpus/dev.fr").read_bytes()
    with open("corpus/dev.fr") as text:
        words = [sys.executable, "-m", "pipelines", "score", "model", "--out", "corpus/dev.fr", "--overwrite"]
        ended = subprocess.run(words, stdin=text, capture_output=True, text=True)
    assert (ended.returncode, "is also standard input" in ended.stderr) == (2, True)
    assert Path("corpus/dev.fr").read_bytes() == before


def test_links_are_written_through():
    Path("elsewhere").mkdir()
    Path("real").write_text("old")
    os.symlink("real", "link")
    os.symlink("elsewhere", "out")
    rulesel.export("dataset", format="cdec", out="link", overwrite=True)
    for _ in range(2):
        assert main([*words_of("generate"), "--overwrite"]) == 0
    assert os.path.islink("link") and Path("real").read_text().startswith("[X] |||")
    assert os.path.islink("out") and contents("elsewhere") == contents("dataset")


@pytest.mark.parametrize("command", ["prepare", "generate", "train", "tune", "experiment"])
def test_a_folder_admits_one_run(command, capsys):
    words = words_of(command)
    with OutputFolder("out", PREPARED):
        assert main(words) == 2
    assert "Another run is writing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "pattern"),
    [("tune", "lm-2-"), ("train", "weights.npy")],
)
@pytest.mark.slow
def test_the_same_command_clears_up_after_kill_9(command, pattern):
    words = words_of(command)
    killed = subprocess.run([sys.executable, disturbed_run.__file__, "SIGKILL", pattern, "1", *words])
    assert killed.returncode == -9 and any(Path("out").glob(".*"))
    strewn = strew(beside(contents("out")), random.Random(0))
    assert main(words) == 0
    left = contents("out")
    assert {name: left.pop(name) for name in strewn} == strewn
    assert left.keys() == contents({"tune": "system", "train": "model"}[command]).keys()


@pytest.mark.parametrize("store", ["memory", pytest.param("gs", marks=pytest.mark.slow)])
def test_other_objects_stay_in_an_object_store(store, request, tmp_path):
    out = (request.getfixturevalue("emulator").url if store == "gs" else f"memory://{tmp_path.name}") + "/out"
    words = [*words_of("generate")[:-1], out]
    interrupted(words, "manifest")
    foreign = [f"{out}2/manifest.json", *(f"{out}/{name}" for name in (*LIKE_OURS, "manifest.json.bak", "dev2/a"))]
    for url in foreign:
        storage.write_bytes(url, b"mine")
    assert main(words) == main([*words, "--top", "1", "--overwrite"]) == 0
    system, path = storage.filesystem(out)
    assert {storage.read_bytes(url) for url in foreign} == {b"mine"}
    assert len(system.find(path + "/")) == len(foreign) - 1 + len(contents("dataset"))
    assert rulesel.verify(out)["counts"]["ok"] == len(contents("dataset"))
