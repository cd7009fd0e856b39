"""A job whose scratch outgrows memory writes in the background, and gives the same dataset."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from pipelines.cli import main
from pipelines.steps import _on_all
from rulesel_core.generation import backlog, uncached
from rulesel_core.generation.budget import Budget
from rulesel_core.generation.job import Job
from rulesel_core.sample import sample_prefix
from tests.generation.test_resume import contents
from tests.helpers import disturbed_run


@pytest.fixture
def job(tmp_path):
    job = Job("unused", str(tmp_path), budget=Budget(buffer_bytes=200), local=True, uncached=True)
    yield job
    backlog.close_backlogs(job)


def test_nothing_is_done_after_a_failure(job, tmp_path):
    allowed, done = threading.Event(), []
    (tmp_path / "file").touch()
    backlog.do_in_turn(job, lambda: allowed.wait(30))
    for name in ("first", "file/impossible", "note"):
        backlog.write_in_turn(job, str(tmp_path / name), [b"x"])
    backlog.do_in_turn(job, lambda: done.append("removal"))
    allowed.set()
    for urls in (None, [str(tmp_path / "note")]):
        with pytest.raises(FileExistsError):
            backlog.wait_for_backlogs(job, urls)
    with pytest.raises(FileExistsError):
        backlog.write_in_turn(job, str(tmp_path / "later"), [b"x"])
    backlog.close_backlogs(job)
    assert (sorted(path.name for path in tmp_path.iterdir()), done) == (["file", "first"], [])


def test_a_worker_waits_only_when_half_its_buffer_is_unwritten_and_a_reader_only_for_its_files(job, tmp_path):
    allowed, stale = threading.Event(), tmp_path / "stale"
    stale.write_bytes(b"of an earlier run")
    with ThreadPoolExecutor(1) as worker, ThreadPoolExecutor(1) as reader:
        worker.submit(backlog.do_in_turn, job, lambda: allowed.wait(30))
        worker.submit(backlog.write_in_turn, job, str(stale), [bytes(100)]).result(10)
        reader.submit(backlog.wait_for_backlogs, job, [str(tmp_path / "other")]).result(10)
        held = [
            worker.submit(backlog.write_in_turn, job, str(tmp_path / "more"), [b"x"]),
            reader.submit(lambda: backlog.wait_for_backlogs(job, [str(stale)]) or stale.read_bytes()),
        ]
        early = wait(held, 0.1).done
        allowed.set()
    assert not early
    assert held[1].result() == bytes(100)


def test_a_step_on_all_results_finds_their_files(job, tmp_path):
    def step(job):
        yield (tmp_path / "shard").exists()

    backlog.do_in_turn(job, lambda: time.sleep(0.1))
    backlog.write_in_turn(job, str(tmp_path / "shard"), [b"x"])
    assert list(_on_all(None, title="Gathering", job=job, step=step)) == [True]


@pytest.mark.parametrize(
    "flags",
    [["--label-vectors", "source,target", "--matches", "--hole-translations"], ["--grammar", "ghkm"]],
    ids=["hiero with all extras", "ghkm"],
)
def test_the_dataset_is_the_same(tmp_path, monkeypatch, flags):
    reads, read = [], uncached.Reader.read
    monkeypatch.setattr(uncached.Reader, "read", lambda *given: reads.append(1) or read(*given))
    command = ["generate", "--train", sample_prefix("train"), "--dev", sample_prefix("dev"), "--langs", "fr-en", *flags]
    assert main([*command, "--out", str(tmp_path / "cached")]) == 0
    assert not reads
    for change in disturbed_run.OUTGROWING_MEMORY:
        monkeypatch.setattr(*change)
    assert main([*command, "--out", str(tmp_path / "uncached")]) == 0
    assert reads
    assert contents(tmp_path / "uncached") == contents(tmp_path / "cached")
