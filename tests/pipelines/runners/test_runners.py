import errno
import importlib.metadata
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from pipelines.runners.choice import choose_runner
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.base.errors import UsageError
from tests.helpers import CHECKOUT

SEEN = {}


def for_each(elements, function):
    def build(pipeline):
        import apache_beam as beam

        _ = pipeline | beam.Create(elements) | beam.Map(function)

    return build


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    """Bundles here wait for each other, and the runner starts no more threads than there are cores."""
    monkeypatch.setattr("rulesel_core.base.machine.usable_cores", lambda: 3)


def meet(element):
    SEEN["barrier"].wait(timeout=20)
    SEEN[element] = [connection.laddr for connection in psutil.Process().net_connections()]


def fail_or_work_on(element):
    SEEN["barrier"].wait(timeout=20)
    if element == 1:
        SEEN["failure"]()
    for _ in range(3000):
        stop_if_cancelled()
        time.sleep(0.01)
        SEEN["steps"] += 1


@pytest.mark.parametrize("flags", [[], ["--runner", "DirectRunner"], ["--runner=direct"], ["--runner", "FnApiRunner"]])
def test_the_local_engine_runs_bundles_at_once_and_opens_no_socket(flags):
    before = {connection.laddr for connection in psutil.Process().net_connections()}
    SEEN["barrier"] = threading.Barrier(3)
    runner = choose_runner(flags, 3)
    runner.run(for_each([0, 1, 2], meet))
    assert runner.is_local and all(set(SEEN.pop(element)) <= before for element in range(3))


@pytest.mark.parametrize("error", [UsageError("Mend it."), OSError(errno.ENOSPC, "Full", "file"), KeyboardInterrupt()])
def test_an_error_arrives_as_raised_and_stops_the_other_bundle(error):
    def failure():
        raise error

    SEEN.update(barrier=threading.Barrier(2), failure=failure, steps=0)
    with pytest.raises(type(error)) as raised:
        choose_runner([], 2).run(for_each([0, 1], fail_or_work_on))
    steps = SEEN["steps"]
    time.sleep(0.05)
    assert raised.value is error and SEEN["steps"] == steps < 3000


def test_ctrl_c_stops_every_bundle():
    SEEN.update(barrier=threading.Barrier(2), failure=lambda: os.kill(os.getpid(), signal.SIGINT), steps=0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            choose_runner([], 2).run(for_each([0, 1], fail_or_work_on))
    finally:
        signal.signal(signal.SIGINT, before)
    steps = SEEN["steps"]
    time.sleep(0.05)
    assert SEEN["steps"] == steps < 3000


def fail_once_the_other_runs(_):
    SEEN["barrier"].wait(timeout=20)
    raise UsageError("Mend it.")


def outlive_the_other(element):
    SEEN["barrier"].wait(timeout=20)
    assert SEEN["failed"].wait(20)
    stop_if_cancelled()
    SEEN["finished"].append(element)


def test_a_failure_in_one_thread_cancels_neither_a_run_in_another_nor_the_next():
    SEEN.update(barrier=threading.Barrier(2), failed=threading.Event(), finished=[])
    runner = choose_runner([], 1)
    with ThreadPoolExecutor(2) as threads:
        failing = threads.submit(runner.run, for_each([0], fail_once_the_other_runs))
        other = threads.submit(runner.run, for_each([1], outlive_the_other))
        assert isinstance(failing.exception(), UsageError)
        SEEN["failed"].set()
        other.result()
    SEEN["barrier"] = threading.Barrier(1)
    runner.run(for_each([2], outlive_the_other))
    assert SEEN["finished"] == [1, 2]


def test_only_the_release_of_beam_that_is_tested_can_be_installed():
    major, minor = map(int, importlib.metadata.version("apache-beam").split(".")[:2])
    allowed = re.search('"apache-beam(.*?)"', (CHECKOUT / "pyproject.toml").read_text())[1]
    assert allowed == f">={major}.{minor},<{major}.{minor + 1}"


def test_a_local_run_imports_beam_late_and_logs_nothing():
    program = """
import sys
from pipelines.runners.choice import choose_runner
runner = choose_runner([], 2)
assert "apache_beam" not in sys.modules
def build(pipeline):
    import apache_beam as beam
    pipeline | beam.Create([3, 4]) | beam.Map(lambda n: beam.metrics.Metrics.counter("test", "sum").inc(n))
print(runner.run(build).metrics().query()["counters"][0].committed)
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ran.stdout, ran.stderr) == ("7\n", "")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gramar chiang", "--gramar is not an option"),
        ("stray", "stray is not an option"),
        ("--runer FlinkRunner", "Did you mean --runner"),
        ("--runner", "expected one argument"),
        ("--runner Flunk", "--runner Flunk cannot be used"),
        ("--direct_num_workers two", "invalid int value"),
        ("--direct_running_mode multi_processing", "would open ports"),
        ("--streaming", "batch jobs"),
        ("--runner PortableRunner", "needs --job_endpoint"),
        ("--runner FlinkRunner --table-filtre none", "--table-filtre is not an option"),
        ("--runner FlinkRunner --flink_mastr a:1", "Did you mean --flink_master"),
        ("--runner FlinkRunner --environment_type PROCESS", "process_command"),
    ],
)
def test_unusable_flags_are_refused(flags, message):
    with pytest.raises(UsageError, match=message):
        choose_runner(flags.split(), 2)


def test_an_absent_job_server_is_reported_before_any_work(monkeypatch):
    monkeypatch.setattr("pipelines.runners.cluster_choice.SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as unused, pytest.raises(UsageError, match="No Beam job server answers at 127.0.0.1"):
        unused.bind(("127.0.0.1", 0))
        choose_runner(["--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{unused.getsockname()[1]}"], 2)


@pytest.mark.parametrize(
    ("flags", "same_disk"),
    [
        ("--flink_master flink.invalid:8081 --environment_type LOOPBACK", True),
        ("--flink_master localhost:8081 --environment_type PROCESS --environment_option process_command=w", True),
        ("--flink_master flink.invalid:8081 --environment_type PROCESS --environment_option process_command=w", False),
        ("--flink_master localhost:8081", False),  # in containers
        ("--flink_master localhost:8081 --environment_type EXTERNAL --environment_config localhost:50000", False),
    ],
)
def test_a_local_path_is_taken_only_where_the_workers_see_it(flags, same_disk):
    from pipelines.runners.cluster import Cluster

    runner = Cluster(("--runner=FlinkRunner", *flags.split()))
    runner.check_shared(out="gs://bucket/out", scratch="file:///mounted/everywhere")
    if same_disk:
        runner.check_shared(out="/here")
    else:
        with pytest.raises(UsageError, match="or file:///here if all of them mount it"):
            runner.check_shared(out="/here")
