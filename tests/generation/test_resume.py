"""Killed, out of disk, run twice or with its bundles repeated, `generate` ends with the same bytes."""

import contextlib
import errno
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from pipelines.cli import main
from rulesel_core.base import storage
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.generation import tasks
from tests.helpers import disturbed_run
from tests.helpers.plain_corpus import random_corpus, write_corpus

# A file that each stage writes, and which of its kind to disturb.
STAGES = {
    "take_in": ("corpus/train", 1),
    "survey_shard": ("surveys/", 3),
    "build_lexicon": ("done/build_lexicon", 1),
    "weigh_links": ("weights/", 2),
    "fingerprint_rules": ("shuffle/fingerprints", 10),
    "find_repeated": ("done/find_repeated", 4),
    "gather_repeated": ("done/gather_repeated", 1),
    "count_rules": ("shuffle/rule_counts", 20),
    "sum_rules": ("shuffle/rules/", 60),
    "score_rules": ("rules/part", 5),
    "filter_table": ("done/filter_table", 1),
    "gather_table": ("done/gather_table", 1),
    "extract_examples": ("shuffle/train", 20),
    "attach_negatives": ("data/train/part", 5),
    "finish_dataset": ("manifest.json", 1),
    "tidying up": ("done/finish_dataset", 1),
}
SHORT_STEPS = ("sum_words", "send_links", "add_weights", "filter_repeated")
ANOTHER_PROCESS = [sys.executable, disturbed_run.__file__, "SIGKILL", "no such file", "1"]


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def small_units():
    with pytest.MonkeyPatch.context() as patch:
        for unit in disturbed_run.SMALL_UNITS:
            patch.setattr(*unit)
        yield


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, small_units):
    folder = tmp_path_factory.mktemp("resume")
    train, dev = (
        write_corpus(folder / f"corpus{seed}", random_corpus(seed, size)) for seed, size in [(1, 500), (2, 30)]
    )
    words = [
        "generate",
        "--train",
        train,
        "--dev",
        dev,
        "--langs",
        "fr-en",
        "--memory",
        "32M",
        "--workers",
        "2",
        "--out",
    ]
    assert main([*words, str(folder / "dataset")]) == 0
    assert len(read_manifest(str(folder / "dataset")).shards["train"]) >= 8
    return words, contents(folder / "dataset")


@pytest.fixture
def command(undisturbed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [*undisturbed[0], "data"]


@pytest.fixture
def tasks_run(monkeypatch):
    """(step, task) of all work that is really done from now on."""
    run, outputs = [], tasks._outputs
    monkeypatch.setattr(tasks, "_outputs", lambda *given: run.append((given[1].__name__, given[2])) or outputs(*given))
    return run


def finished_tasks():
    return {(path.parent.name, path.name) for path in Path("data").glob("scratch/*/done/*/[!.]*")}


def disturb(how, stage, command):
    pattern, count = STAGES[stage]
    return subprocess.run(
        [sys.executable, disturbed_run.__file__, how, pattern, str(count), *command], capture_output=True, text=True
    )


@contextlib.contextmanager
def disk_full_from(stage):
    (pattern, count), create = STAGES[stage], storage.create

    @contextlib.contextmanager
    def filling(url):
        nonlocal count
        count -= bool(re.search(pattern, url))
        with create(url) as stream:
            yield stream
            if count <= 0:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "create", filling)
        yield


def assert_resumes(command, stage, undisturbed, tasks_run):
    finished = finished_tasks()
    earlier = list(STAGES)[1 : list(STAGES).index(stage)]
    if not os.path.exists("data/manifest.json"):
        assert {step for step, _ in finished} >= set(earlier)
        assert main(["stats", "data"]) == 2
    tasks_run.clear()
    assert main(command) == 0
    assert not finished & set(tasks_run)
    assert contents("data") == undisturbed[1]


def slow_except(stages, *quick):
    return [pytest.param(stage, marks=[] if stage in quick else pytest.mark.slow) for stage in stages]


@pytest.mark.parametrize("stage", slow_except(STAGES, "count_rules", "finish_dataset"))
def test_after_kill_9_at_each_stage(command, stage, undisturbed, tasks_run):
    assert disturb("SIGKILL", stage, command).returncode == -signal.SIGKILL
    assert_resumes(command, stage, undisturbed, tasks_run)


def test_after_ctrl_c(command, undisturbed, tasks_run):
    interrupted = disturb("SIGINT", "extract_examples", command)
    assert interrupted.returncode == 130
    assert "Traceback" not in interrupted.stderr
    assert_resumes(command, "extract_examples", undisturbed, tasks_run)


@pytest.mark.parametrize("stage", slow_except(list(STAGES)[:-1], "take_in", "score_rules"))
def test_after_a_full_disk_at_each_stage(command, stage, undisturbed, tasks_run, capsys):
    with disk_full_from(stage):
        assert main(command) == 2
    assert "The disk is full" in capsys.readouterr().err
    assert_resumes(command, stage, undisturbed, tasks_run)


@pytest.mark.slow
def test_after_the_system_refuses_to_write_more(command, undisturbed):
    limited = ["sh", "-c", 'ulimit -f 40; exec "$@"', "sh", *ANOTHER_PROCESS, *command]
    refused = subprocess.run(limited, capture_output=True, text=True)
    assert (refused.returncode, "The disk is full" in refused.stderr) == (2, True)
    assert main(command) == 0
    assert contents("data") == undisturbed[1]


@pytest.mark.parametrize("remembered", [True, False], ids=["remembered", "done again"])
@pytest.mark.slow
def test_repeated_bundles_change_nothing(command, undisturbed, monkeypatch, remembered):
    if not remembered:  # every task also runs twice over, and all that it gave arrives twice
        outputs = tasks._outputs
        monkeypatch.setattr(
            tasks, "_outputs", lambda *given: [*outputs(*given)] * (given[2] != "all") + [*outputs(*given)]
        )
    assert main([*command, "--direct_runner_bundle_repeat", "1"]) == 0
    assert contents("data") == undisturbed[1]


@pytest.mark.parametrize("change", slow_except(["settings", "one word"], "settings"))
def test_work_for_other_inputs_or_settings_is_not_reused(command, undisturbed, tasks_run, change):
    other = ["--top", "1"]
    if change == "one word":
        other = ["--train", write_corpus("other", random_corpus(1, 500))]
        Path("other.en").write_text("x" + Path("other.en").read_text()[1:])
    with disk_full_from("attach_negatives"):
        assert main(command + other) == 2
    finished = finished_tasks()
    tasks_run.clear()
    assert main(command) == 0
    assert len(finished & set(tasks_run)) > 40
    assert {step for step, _ in tasks_run} == {*list(STAGES)[1:-1], *SHORT_STEPS}
    assert contents("data") == undisturbed[1]


@pytest.mark.parametrize(
    "pattern", slow_except(["scratch/*/shuffle/train/*/*", "scratch/*/*.arrow", "rules/*"], "rules/*")
)
def test_damaged_work_is_noticed_and_redone(command, undisturbed, capsys, pattern):
    with disk_full_from("attach_negatives"):
        assert main(command) == 2
    for path in Path("data").glob(pattern):
        path.write_bytes(bytes(path.stat().st_size - (pattern == "rules/*")))
    # Another process would start without the side data that this one has cached.
    again = [*ANOTHER_PROCESS, *command]
    assert "damaged" in subprocess.run(again, capture_output=True, text=True, check=True).stderr
    assert contents("data") == undisturbed[1]


def test_a_second_run_on_the_same_output_is_refused(command, capsys):
    with OutputFolder("data", DATASET) as first:
        first.begin(work="mine")
        before = contents("data")
        assert main([*command, "--overwrite"]) == 2
        assert "Another run is writing" in capsys.readouterr().err
        assert contents("data") == before


@pytest.mark.slow
def test_without_locks_the_earlier_run_gives_way(command, undisturbed, monkeypatch, capsys):
    """The second run starts and ends while the first is about to write its manifest."""
    monkeypatch.setattr(OutputFolder, "_lock_folder", lambda _: None)
    outputs, second = tasks._outputs, [*ANOTHER_PROCESS, *command]

    def overtaken(job, step, *rest):
        if step.__name__ == "finish_dataset":
            subprocess.run(second, check=True, capture_output=True)
        return outputs(job, step, *rest)

    monkeypatch.setattr(tasks, "_outputs", overtaken)
    assert main([*command, "--top", "1"]) == 2
    assert "Another run has taken over" in capsys.readouterr().err
    assert contents("data") == undisturbed[1]
