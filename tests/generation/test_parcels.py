"""Reading scratch ahead, and removing it while the next buckets are worked on."""

import os
import threading

import pytest

from pipelines.steps import _on_buckets, _Work
from rulesel_core.base import outputs
from rulesel_core.generation import parcels
from rulesel_core.generation.budget import Budget
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import wait_for_removals

BLOCK = 300_000


def work_on_partition(folder, step, block=BLOCK):
    """Three buckets in one file. Gives the results, and that file."""
    job = Job("unused", str(folder), budget=Budget(partitions=1), local=True)
    ((partition, parcel),) = parcels.pack(job, "sender", parcels.Blocks("rules", [memoryview(bytes(block))] * 3))
    return list(_on_buckets((partition, [parcel]), work=_Work("Partition", job, step))), parcel.url


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="this system takes no advice on reading")
def test_the_next_bucket_is_loaded_during_this_one(tmp_path, monkeypatch):
    advised = []
    monkeypatch.setattr(os, "posix_fadvise", lambda _, at, size, advice: advised.extend(range(at, at + size)))

    def step(job, bucket):
        yield len(advised)

    assert work_on_partition(tmp_path, step)[0] == [2 * BLOCK, 3 * BLOCK, 3 * BLOCK]
    assert advised == list(range(3 * BLOCK))


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="this system takes no advice on reading")
def test_a_small_file_is_loaded_once_and_finished_buckets_not_at_all(tmp_path, monkeypatch):
    advised = []
    monkeypatch.setattr(os, "posix_fadvise", lambda _, at, size, advice: advised.append((at, size)))

    def step(job, bucket):
        yield bucket.number

    for _ in range(2):
        assert work_on_partition(tmp_path, step, block=100)[0] == [0, 1, 2]
        wait_for_removals()
    assert advised == [(0, 300)]


def test_a_worker_does_not_wait_for_spent_files_to_go(tmp_path, monkeypatch):
    allowed, remove = threading.Event(), outputs.discard
    monkeypatch.setattr(outputs, "discard", lambda *given: allowed.wait(30) and remove(*given))

    def step(job, bucket):
        yield sum(map(len, bucket.blocks("rules")))

    sizes, spent = work_on_partition(tmp_path, step)
    assert sizes == [BLOCK] * 3 and os.path.exists(spent)
    allowed.set()
    wait_for_removals()
    assert not os.path.exists(spent)
