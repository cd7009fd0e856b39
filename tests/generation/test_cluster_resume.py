"""A job whose shuffles are the engine's, and are lost with it, continues from its finished stages."""

import collections
from pathlib import Path

import pytest

from pipelines.generation_run import Request, generate
from pipelines.runners.local import LocalRunner
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.reader import find_corpus
from rulesel_core.generation import shards, tasks
from tests.helpers.generating import TINY
from tests.helpers.plain_corpus import random_corpus, write_corpus
from tests.helpers.same_dataset import assert_same_dataset


class EngineShuffles(LocalRunner):
    is_local = False


class Work:
    """The tasks that really run. The second of the step `fails` ends the job, or the only one."""

    def __init__(self, monkeypatch):
        self.done, self.fails, outputs = [], None, tasks._outputs

        def watched(job, step, name, inputs):
            if step.__name__ == self.fails and (name == "all" or self.steps()[self.fails]):
                raise UsageError("The job failed.")
            yield from outputs(job, step, name, inputs)
            self.done.append((step.__name__, name))

        monkeypatch.setattr(tasks, "_outputs", watched)

    def steps(self):
        return collections.Counter(step for step, _ in self.done)

    def of(self, run, fails=None):
        self.done, self.fails = [], fails
        if fails:
            with pytest.raises(UsageError, match="The job failed"):
                run()
        else:
            run()
        return self.done


@pytest.fixture
def work(monkeypatch):
    monkeypatch.setattr(shards, "_FEWEST_TOKENS", 100)
    return Work(monkeypatch)


@pytest.fixture
def jobs(tmp_path):
    corpora = {"train": find_corpus(write_corpus(tmp_path / "train", random_corpus(1, 40)), "fr-en")}

    def job(name, runner=EngineShuffles, **request):
        return lambda: generate(corpora, Request(str(tmp_path / name), budget=TINY, **request), runner((), 1))

    return job


@pytest.mark.parametrize(
    ("fails", "again", "extras"),
    [
        ("sum_rules", "count_rules sum_rules", ()),
        ("attach_negatives", "extract_examples", ()),
        ("finish_dataset", "", ()),
        ("write_matches", "send_matches", ("matches",)),
    ],
)
@pytest.mark.slow
def test_only_the_stage_that_failed_runs_again(jobs, work, tmp_path, fails, again, extras):
    first = work.of(jobs("found", extras=extras), fails)
    second = work.of(jobs("found", extras=extras))
    repeated = {step for step, _ in set(first) & set(second)}
    other_branch = {"extract_examples"} if extras else set()
    assert "survey_shard" in dict(first) and repeated - other_branch == set(again.split())
    jobs("local", LocalRunner, extras=extras)()
    assert_same_dataset(str(tmp_path / "found"), str(tmp_path / "local"))


@pytest.mark.slow
def test_without_the_note_of_a_settled_task_all_is_done_again(jobs, work, tmp_path, capsys):
    work.of(jobs("found"), "attach_negatives")
    note = next(Path(tmp_path).glob("found/scratch/*/done/sum_rules/0*"))
    note.write_bytes(note.read_bytes().replace(b"rules", b"rulez", 1))
    work.of(jobs("found"))
    assert f"{note} is missing or damaged" in capsys.readouterr().err and "survey_shard" in work.steps()
    jobs("local", LocalRunner)()
    assert_same_dataset(str(tmp_path / "found"), str(tmp_path / "local"))
