"""The sample on a real Flink of two TaskManagers, which have private disks, only Beam, and S3 between them.

The tests share one cluster, and the last kills a TaskManager. benchmarks/flink.py does the same on a real corpus.
"""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from pipelines.cli import main
from pipelines.runners.choice import choose_runner
from pipelines.runners.flink_api import FlinkApi
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.model import learner
from tests.helpers import CHECKOUT
from tests.helpers.guard.loopback_only import LOG_VARIABLE
from tests.helpers.loopback_guard import GUARD
from tests.helpers.processes import is_running, wait_for
from tests.helpers.same_dataset import assert_same_dataset, corpus_flags

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("RULESEL_FLINK"),
        reason="set RULESEL_FLINK=1 after `deploy/flink/local-cluster resolve --isolated`",
    ),
]

LOCAL_CLUSTER = [sys.executable, CHECKOUT / "deploy/flink/local-cluster", "--python", sys.executable]
SECONDS_FOR_A_JOB = 900
PROGRAMS = {"bwrap", "java", "weed"}
RULESEL = """
import signal, pipelines.cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in background jobs
raise SystemExit(pipelines.cli.main())
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    state = tmp_path_factory.mktemp("flink")

    def control(*words):
        environment = {**os.environ, "RULESEL_FLINK_STATE": str(state)}
        return subprocess.check_output([*LOCAL_CLUSTER, *words], env=environment, text=True)

    guard = [f"--share={GUARD}", f"--share={Path(os.environ[LOG_VARIABLE]).parent}"]
    flags = control("start", "--isolated", *guard).split()
    given, family = dict(flag[2:].split("=", 1) for flag in flags), []
    try:
        processes = {name: psutil.Process(int(pid)) for name, pid in map(str.split, control("status").splitlines())}
        with pytest.MonkeyPatch.context() as patch:
            for line in (state / "s3.env").read_text().splitlines():
                patch.setenv(*line.removeprefix("export ").split("=", 1))
            clients = pytest.importorskip("s3fs").S3FileSystem
            clients.clear_instance_cache()
            api = FlinkApi(given["flink_master"])
            yield SimpleNamespace(flags=flags, given=given, api=api, processes=processes, state=state)
            clients.clear_instance_cache()
        family = with_descendants(processes.values())
    finally:
        control("stop")
    assert control("status") == ""
    wait_for(lambda: not any(map(is_running, family)))


def with_descendants(processes):
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [process, *process.children(recursive=True)]
    return found


def listening(processes):
    addresses = set()
    for process in with_descendants(processes):
        with contextlib.suppress(psutil.NoSuchProcess):
            addresses |= {one.laddr for one in process.net_connections() if one.status == psutil.CONN_LISTEN}
    return addresses


def assert_nothing_is_left(cluster):
    assert (cluster.api.unfinished_jobs(), cluster.api.get("jars")["files"]) == ([], [])
    wait_for(
        lambda: {one.name() for one in with_descendants(cluster.processes.values()) if is_running(one)} <= PROGRAMS
    )


class Command:
    """`rulesel generate` as a process, and what can be seen of it from outside while it runs."""

    def __init__(self, cluster, words, out, log):
        self._cluster, self._out, self.log = cluster, out, log
        self.own_ports, self.children, self.cluster_ports = set(), set(), set()
        command = [sys.executable, "-c", RULESEL, *words, "--out", out]
        with open(log, "w") as stream:
            self.process = psutil.Popen([*command, *cluster.flags], stdout=stream, stderr=stream)

    def notes(self, *steps):
        """When each finished task wrote its note, which it would write again if it ran again."""
        files, path = storage.filesystem(self._out)
        listed = files.find(path, detail=True).items()
        found = {name.partition("/done/")[2]: facts for name, facts in listed if "/done/" in name}
        return {note: facts["LastModified"] for note, facts in found.items() if note.startswith(steps)}

    def watch(self, until):
        """Until the step `until` has a note. Gives all the notes."""
        deadline, turns, notes = time.monotonic() + SECONDS_FOR_A_JOB, itertools.count(), {}
        while not any(note.startswith(until) for note in notes):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
            if next(turns) % 8 == 0:
                self.own_ports |= listening([self.process])
                self.children.update(with_descendants([self.process])[1:])
                self.cluster_ports |= listening(self._cluster.processes.values())
            time.sleep(0.25)
            notes = self.notes("")
        return notes


def test_the_task_managers_have_nothing_of_ours(cluster):
    assert all(flag.startswith("--") for flag in cluster.flags) and cluster.given["runner"] == "FlinkRunner"
    assert list(cluster.processes) == ["jobmanager", "seaweedfs", "taskmanager-1", "taskmanager-2"]
    one, two = (Path(f"/proc/{cluster.processes[f'taskmanager-{n}'].children()[0].pid}/root") for n in (1, 2))
    (one / "tmp/mine").touch()
    assert (two / "tmp").exists() and not (two / "tmp/mine").exists()
    assert not (one / CHECKOUT.relative_to("/") / "pipelines").exists()
    assert not [jar for jar in cluster.api.get("jobmanager/environment")["classpath"] if "/lib/beam-" in jar]


def test_a_change_of_beam_that_leaves_ports_open_is_noticed(cluster, tmp_path):
    (tmp_path / "Builder.java").write_text(
        "import java.net.*; import java.util.*; public class Builder { List<SocketAddress> listenAddresses;"
        "Builder(List<SocketAddress> all) { listenAddresses = all; }"
        "public static Builder forPort(int port) { return new Builder(List.of(new InetSocketAddress(port))); } }"
    )
    subprocess.run(["javac", "-J-XX:TieredStopAtLevel=1", "Builder.java"], cwd=tmp_path, check=True)
    (library,) = Path(cluster.given["flink_job_server_jar"]).parent.glob("lib/byte-buddy-*.jar")
    java = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{tmp_path}:{library}", CHECKOUT / "deploy/flink/AdaptBeam.java"]
    adapted = subprocess.run([*java, "Builder", tmp_path / "adapted.jar"], capture_output=True, text=True)
    assert adapted.returncode == 1 and "would still listen on" in adapted.stderr


def test_a_job_server_that_is_running_says_which_flags_exist_and_takes_a_job(cluster, tmp_path):
    def count(pipeline):
        import apache_beam as beam

        _ = pipeline | beam.Impulse() | beam.Map(lambda _: beam.metrics.Metrics.counter("test", "calls").inc())

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    java = ["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Djava.net.preferIPv4Stack=true"]
    java += [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in ("java.lang", "java.util")]
    java += [f"-Djava.io.tmpdir={tmp_path}", "-jar", cluster.given["flink_job_server_jar"], f"--job-port={port}"]
    java += ["--artifact-port=0", "--expansion-port=-1", f"--flink-master={cluster.given['flink_master']}"]
    flags = [*cluster.flags, "--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{port}", "--parallelism=1"]
    with open(tmp_path / "log", "w") as log, psutil.Popen(java, stdout=log, stderr=log) as server:
        try:
            wait_for(lambda: ("127.0.0.1", port) in listening([server]), 300)
            with pytest.raises(UsageError, match="--max_bundel_size is not an option"):
                choose_runner([*flags, "--max_bundel_size=10"], 1)
            result = choose_runner([*flags, "--max_bundle_size=10"], 1).run(count)
            counters = result.metrics().query()["counters"]
            assert [counter.attempted for counter in counters if counter.key.metric.name == "calls"] == [1]
        finally:
            server.kill()


def test_training_gives_the_local_model(cluster, sample_prefixes, tmp_path, capsys):
    for suffix in ("fr", "en", "align"):  # enough for two parts
        (tmp_path / f"train.{suffix}").write_bytes(4 * Path(f"{sample_prefixes['train']}.{suffix}").read_bytes())
    dataset, words = tmp_path / "dataset", corpus_flags({"train": str(tmp_path / "train")})
    assert main(["generate", *words, "--table-filter", "none", "--out", str(dataset)]) == 0
    for path in filter(Path.is_file, dataset.rglob("*")):
        storage.write_bytes(f"s3://rulesel/examples/{path.relative_to(dataset)}", path.read_bytes())
    train = ["train", "--passes", "2", "--bits", "16"]
    assert main([*train, str(dataset), "--workers", "2", "--out", str(tmp_path / "model")]) == 0
    assert main([*train, "s3://rulesel/examples", "--out", "s3://rulesel/model", *cluster.flags]) == 0
    assert storage.read_bytes("s3://rulesel/model/weights.npy") == (tmp_path / "model/weights.npy").read_bytes()
    said = capsys.readouterr().err
    assert (said.count("Uploading Beam"), said.count("is submitted")) == (1, 2)
    assert learner.count_parts(read_manifest(str(dataset)).splits["train"].candidates, 2) == 2
    assert all("Train VW" in (cluster.state / f"taskmanager-{number}.log").read_text() for number in (1, 2))
    assert_nothing_is_left(cluster)


def test_the_dataset_is_the_local_one_after_ctrl_c_and_a_lost_task_manager(
    cluster, sample_prefixes, sample_dataset, tmp_path
):
    words, out, commands = ["generate", *corpus_flags(sample_prefixes)], "s3://rulesel/dataset", []
    log = cluster.state / "taskmanager-2.log"
    before_ctrl_c, before_the_kill = ("survey_shard", "sum_words"), ("fingerprint_rules", "find_repeated")
    try:
        commands.append(first := Command(cluster, words, out, tmp_path / "first"))
        first.watch(until="build_lexicon")
        first.process.send_signal(signal.SIGINT)
        assert first.process.wait(SECONDS_FOR_A_JOB) == 130, first.log.read_text()
        assert max(cluster.api.get("jobs/overview")["jobs"], key=lambda job: job["start-time"])["state"] == "CANCELED"
        assert_nothing_is_left(cluster)
        finished = first.notes(*before_ctrl_c)

        starts = log.read_text().count("sdk harness starting")
        commands.append(second := Command(cluster, words, out, tmp_path / "second"))
        second.watch(until="gather_repeated")
        os.killpg(cluster.processes["taskmanager-1"].pid, signal.SIGKILL)
        assert log.read_text().count("sdk harness starting") == starts + 1
        finished |= second.notes(*before_the_kill)
        at_the_end = second.watch(until="extract_examples")
        assert second.process.wait(SECONDS_FOR_A_JOB) == 0, second.log.read_text()
    finally:
        for command in commands:
            with contextlib.suppress(psutil.NoSuchProcess):
                command.process.kill()
    assert "switched from state RUNNING to RESTARTING" in (cluster.state / "jobmanager.log").read_text()
    assert_same_dataset(out, sample_dataset)
    files, root = storage.filesystem(out)  # not folders: SeaweedFS lists an emptied one for a while
    stored = {path.removeprefix(f"{root}/").split("/")[0] for path in files.find(root)}
    assert sorted(stored) == storage.names_in(sample_dataset), files.find(f"{root}/scratch")
    assert_nothing_is_left(cluster)

    assert {note.partition("/")[0] for note in finished} == {*before_ctrl_c, *before_the_kill}
    assert {note: at_the_end[note] for note in finished} == finished
    assert not any(command.own_ports or command.children for command in commands)
    assert {address.ip for command in commands for address in command.cluster_ports} == {"127.0.0.1"}
    logs = [first.log, second.log, *cluster.state.glob("*.log"), *cluster.state.glob("work/*/workers.log")]
    for secret in (os.environ["AWS_SECRET_ACCESS_KEY"], os.environ["AWS_ENDPOINT_URL"]):
        assert not [path for path in logs if secret in path.read_text()]
