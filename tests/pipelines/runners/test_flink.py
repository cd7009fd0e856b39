"""The sample on a real Flink cluster of two TaskManagers. benchmarks/flink.py does the same on a real corpus."""

import os
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from pipelines.cli import main
from pipelines.runners.choice import choose_runner
from rulesel_core.base.errors import UsageError
from rulesel_core.model import learner
from tests.helpers import CHECKOUT
from tests.helpers.same_dataset import assert_same_dataset, corpus_flags

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("RULESEL_FLINK"), reason="set RULESEL_FLINK=1 after `deploy/flink/local-cluster resolve`"
    ),
]

LOCAL_CLUSTER = [sys.executable, CHECKOUT / "deploy/flink/local-cluster", "--python", sys.executable]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    state = tmp_path_factory.mktemp("flink")

    def control(*words):
        environment = {**os.environ, "RULESEL_FLINK_STATE": str(state)}
        return subprocess.check_output([*LOCAL_CLUSTER, *words], env=environment, text=True)

    flags = control("start").split()
    try:
        processes = {name: psutil.Process(int(pid)) for name, pid in map(str.split, control("status").splitlines())}
        yield SimpleNamespace(flags=flags, processes=processes, state=state)
    finally:
        control("stop")
    assert control("status") == ""


def test_start_prints_only_flags(cluster):
    assert all(flag.startswith("--") for flag in cluster.flags)
    assert list(cluster.processes) == ["jobmanager", "jobserver", "taskmanager-1", "taskmanager-2"]


def test_the_job_server_says_which_flags_exist(cluster):
    assert not choose_runner([*cluster.flags, "--max_bundle_size=10"], 1).is_local
    with pytest.raises(UsageError, match="--max_bundel_size is not an option"):
        choose_runner([*cluster.flags, "--max_bundel_size=10"], 1)


def test_training_gives_the_local_model(cluster, sample_dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(learner, "_SMALLEST_PART", 10)
    train = ["train", sample_dataset, "--passes", "1", "--workers", "2", "--out"]
    assert main([*train, str(tmp_path / "here")]) == main([*train, str(tmp_path / "there"), *cluster.flags]) == 0
    assert np.array_equal(np.load(tmp_path / "there/weights.npy"), np.load(tmp_path / "here/weights.npy"))
    assert "Train VW" in (cluster.state / "jobmanager.log").read_text()


def test_the_dataset_is_the_local_one_although_a_task_manager_dies(cluster, sample_prefixes, sample_dataset, tmp_path):
    victim, listening, finished = cluster.processes["taskmanager-1"], set(), threading.Event()
    log = cluster.state / "taskmanager-1.log"
    logged = len(log.read_text())

    def kill_midway():
        while not finished.wait(0.2):
            if log.read_text()[logged:].count("switched from RUNNING to FINISHED") >= 10 and victim.children():
                for process in cluster.processes.values():
                    listening.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
                victim.send_signal(signal.SIGKILL)
                return

    threading.Thread(target=kill_midway).start()
    try:
        assert main(["generate", *corpus_flags(sample_prefixes), "--out", str(tmp_path / "out"), *cluster.flags]) == 0
    finally:
        finished.set()
    assert "switched from state RUNNING to RESTARTING" in (cluster.state / "jobmanager.log").read_text()
    assert_same_dataset(str(tmp_path / "out"), sample_dataset)
    assert listening == {"127.0.0.1"}
