"""What all commands share: help, mistakes, `--config`, `--json`, `--quiet`, and the folders of runs."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rulesel
from pipelines.cli import COMMANDS, main
from tests.helpers import CHECKOUT
from tests.helpers.manual import parsed
from tests.helpers.same_dataset import assert_same_dataset

RUN = "run --train corpus/train --dev corpus/dev --langs fr-en --max-span 4 --learner softmax --bits 12 --workers 1"


def outcome(capsys, command):
    return main(shlex.split(command)), *capsys.readouterr()


@pytest.fixture
def stored_run(small_corpus):
    for part, name in (("dataset", "dataset"), ("model", "model-1")):
        shutil.copytree(CHECKOUT / "tests/released/example" / name, f"run/{part}")


def test_the_version_needs_no_library():
    command = [sys.executable, "-X", "importtime", "-m", "rulesel", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"rulesel {rulesel.__version__}\n"
    assert "pipelines.cli" in done.stderr and not re.search("numpy|apache_beam|pyarrow", done.stderr)


def test_only_the_commands_know_argparse():
    sources = [
        path for package in ("rulesel", "rulesel_core", "pipelines") for path in CHECKOUT.glob(f"{package}/**/*.py")
    ]
    knowing = {path.parent for path in sources if re.search(r"\bargparse\b", path.read_text(encoding="utf-8"))}
    assert knowing == {CHECKOUT / "pipelines/commands"}


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_the_first_help_is_short_and_starts_with_an_example_that_parses(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    status, first, _ = outcome(capsys, f"{name} --help")
    assert status == 0 and len(first.splitlines()) <= 50 and first.startswith(f"Example: rulesel {name}")
    monkeypatch.setattr("pipelines.commands.flags.read_config", lambda _: {})
    for example in re.findall(r"Example: rulesel (.*)", first):
        assert parsed(shlex.split(example), monkeypatch)[0] == 0, example


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "Name a COMMAND"),
        ("--quiet stats", "Name a COMMAND"),
        ("generat", "Did you mean generate?"),
        ("Train", "Did you mean train?"),
        ("--verison", "Did you mean --version?"),
        ("xyzzy", "There is no command xyzzy. See `rulesel --help`."),
        ("stats d --jsno", "Did you mean --json?"),
        ("evaluate m d --spilt test", "Did you mean --split?"),
        ("translate s --nbest=3", "Did you mean --n-best?"),
        ("tune d --out s --iter 3", "Did you mean --iterations?"),
        ("tune d --out s --xyzzy", "See `rulesel tune --help-all`."),
        ("train d --out m --lerner softmax", "Did you mean --learner?"),
        ("train d --out m --max_hours 3", "Did you mean --max-hours?"),
        ("train d --otu m", "Did you mean --out?"),
        ("check --dve d", "Did you mean --dev?"),
        ("report d --oit o", "Did you mean --out?"),
        ("train d --out m --runer X", "Did you mean --runner?"),
        ("stats a b", "unrecognized arguments: b"),
        ("export d --format vw --out - --json", "--json needs standard output"),
    ],
)
def test_a_mistake_gets_the_nearest_word(command, message, capsys):
    status, out, error = outcome(capsys, command)
    assert (status, out, error.count("\n")) == (2, "", 1) and message in error


@pytest.mark.parametrize(
    ("words", "beam"),
    [
        ("d --out m --runner DirectRunner", ("--runner", "DirectRunner")),
        ("--runner DirectRunner --out m d", ("--runner", "DirectRunner")),
        ("--out m --no_pipeline_type_check d", ("--no_pipeline_type_check",)),
        ("--out m -- d", ()),
    ],
)
def test_beams_flags_may_stand_anywhere(words, beam, monkeypatch):
    _, given = parsed(["train", *words.split()], monkeypatch)
    assert (given.dataset, given.beam_options) == ("d", beam)


def test_a_config_gives_any_flags_and_the_command_line_wins(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(
        'train = ["a", "b"]\ndev = "c"\nout = "d"\nmax-span = 3\ntop = 5\nno_fractional_counts = true\n'
        'tight_phrases = true\ntokenized = true\nmax_hours = 2\ndirect_num_workers = 3\nlabel_vectors = ["source"]\n'
    )
    words = ["run", "--top=6", "--config", str(tmp_path / "c.toml"), "--train", "e", "--no-tight-phrases"]
    _, given = parsed(words, monkeypatch)
    assert (given.train, given.dev, given.out, given.max_span, given.top) == (("e",), ("c",), "d", 3, 6)
    assert (given.fractional_counts, given.tight_phrases, given.tokenised) == (False, False, True)
    assert (given.max_hours, given.label_vectors, given.beam_options) == (2.0, ("source",), ("--direct_num_workers=3",))
    (tmp_path / "c.toml").write_text('dataset = "d"\nout = "m"\n')
    _, given = parsed(["train", "--config", str(tmp_path / "c.toml"), "--runner", "DirectRunner"], monkeypatch)
    assert (given.dataset, given.beam_options) == ("d", ("--runner", "DirectRunner"))


@pytest.mark.parametrize(
    ("command", "content", "message"),
    [
        ("stats d", None, "There is no file"),
        ("stats d", b"json = yes", "is not TOML"),
        ("stats d", b"\xff\xfe", "is not TOML"),
        ("stats d", b"json = 1", "Give true or false"),
        ("stats d", b"diversty = true", "Did you mean --diversity?"),
        ("train d --out m", b"pases = 2", "Did you mean --passes?"),
        ("train d --out m", b"[train]\npasses = 2", "--train is not an option"),
        ("train d --out m", b'passes = "2"', "--passes is '2'. Give a whole number."),
    ],
)
def test_a_bad_config_gets_one_message(command, content, message, tmp_path, capsys):
    if content:
        (tmp_path / "c.toml").write_bytes(content)
    status, out, error = outcome(capsys, f"{command} --config {tmp_path}/c.toml")
    assert (status, out, error.count("\n")) == (2, "", 1) and message in error


def test_a_run_leaves_the_file_that_repeats_it(small_corpus, capsys, monkeypatch):
    Path("corpus").rename('an "odd" córpus')
    words = RUN.replace("corpus", "'an \"odd\" córpus'")
    status, out, error = outcome(capsys, f"{words} --no-fractional-counts --seed 3 --out first --json --quiet")
    assert (status, error) == (0, "")
    first = json.loads(out)
    monkeypatch.chdir("first")  # its paths hold in any folder
    status, out, error = outcome(capsys, "run --config run.toml --out ../second --json --verbose")
    assert status == 0 and json.loads(out)["evaluation"] == first["evaluation"] and "  seed = 3\n" in error
    assert_same_dataset("../second/dataset", "dataset")
    assert np.array_equal(np.load("../second/model/weights.npy"), np.load("model/weights.npy"))
    steps = [tuple(map(int, step)) for step in re.findall(r"(?m)^\[(\d+)/(\d+)\]", error)]
    assert steps == sorted(steps) and set(steps) == {(step, 12) for step in range(1, 13)}
    assert not re.search("shard|bucket", error.partition("[1/12]")[2])

    assert outcome(capsys, "run --config run.toml --max-hours 5")[0] == 0
    assert "max_hours = 5.0" in (written := Path("run.toml").read_text())
    Path("run.toml").write_text(written + "# my note\n")
    status, _, error = outcome(capsys, "run --config run.toml --max-hours 6")
    assert status == 0 and "Kept" in error and Path("run.toml").read_text() == written + "# my note\n"


@pytest.mark.parametrize(
    "flags", ["--table-filter none --max-span 3", "--matches --label-vectors source --max-span 3", "--grammar ghkm"]
)
@pytest.mark.slow
def test_generating_counts_its_steps_to_the_end(flags, small_corpus, sample_prefixes, capsys):
    lines = Path(sample_prefixes["train"] + ".en.trees").read_text().splitlines(keepends=True)
    Path("corpus/train.en.trees").write_text("".join(lines[:60]))
    status, _, error = outcome(capsys, f"generate --train corpus/train --langs fr-en --out d {flags}")
    steps = [tuple(map(int, step)) for step in re.findall(r"(?m)^\[(\d+)/(\d+)\] .* in [\d.]+ s$", error)]
    assert status == 0 and steps == [(step, len(steps)) for step in range(1, len(steps) + 1)]


@pytest.mark.parametrize(
    ("short", "whole"),
    [
        ("stats run", "stats run/dataset"),
        ("evaluate run", "evaluate run/model run/dataset"),
        ("evaluate run run --split test", "evaluate run/model run/dataset --split test"),
        ("evaluate run/model", "evaluate run/model run/dataset"),
        ("export run --format cdec --out -", "export run/dataset --format cdec --out -"),
        ("score run --dataset run --source corpus/dev.fr", "score run/model --source corpus/dev.fr"),
        ("inspect run --source-side la", "inspect run/dataset --source-side la"),
        ("inspect run --sentence 'la fille'", "inspect run/model --sentence 'la fille'"),
        ("report run run --out -", "report run/dataset run/model --out -"),
        ("report run/model run --out -", "report run --out -"),
    ],
)
def test_a_runs_folder_stands_for_its_parts(short, whole, stored_run, capsys):
    status, out, _ = outcome(capsys, short)
    assert status == 0 and out and out == outcome(capsys, whole)[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("stats run/model", "run/model is a model, and a dataset is needed here. `rulesel generate` makes one."),
        ("evaluate run/dataset run/model", "run/dataset is a dataset, and a model is needed here."),
        (
            "translate run --source corpus/dev.fr",
            "run is a run, and a system is needed here. `rulesel tune`",
        ),
    ],
)
def test_a_folder_of_another_kind_is_not_taken_for_an_unfinished_one(command, message, stored_run, capsys):
    status, out, error = outcome(capsys, command)
    assert (status, out) == (2, "") and message in error


@pytest.mark.parametrize(
    ("command", "key"),
    [
        ("check --train corpus/train --langs fr-en", "estimate"),
        ("train run --out m --learner softmax --bits 10", "dev_accuracy"),
        ("stats run --diversity", "diversity"),
        ("export run --format moses --out grammar/", "files"),
        ("inspect run --source-side la", "candidates"),
        ("report run", "out"),
        ("tune run --model run --train corpus/train --dev corpus/dev --iterations 1 --out s", "dev_bleu"),
    ],
)
def test_json_stands_alone_and_quiet_leaves_no_message(command, key, stored_run, capsys):
    if command.startswith("tune"):
        pytest.importorskip("kenlm")
    status, out, error = outcome(capsys, f"{command} --json --quiet")
    assert (status, error) == (0, "") and json.loads(out)[key]


def test_quiet_keeps_warnings(stored_run, capsys):
    Path("new.fr").write_text("la fille\n")
    error = outcome(capsys, "score run --source new.fr --quiet")[2]
    assert error and all(line.startswith("Warning: ") for line in error.splitlines())
