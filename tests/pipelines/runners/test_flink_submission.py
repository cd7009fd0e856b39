"""What `--runner FlinkRunner` sends to a cluster, and how it ends, against a stand-in for Flink's REST API."""

import importlib.metadata
import io
import json
import os
import signal
import socket
import time
import zipfile
from types import SimpleNamespace

import psutil
import pytest

from pipelines.runners import staging
from pipelines.runners.choice import choose_runner
from pipelines.runners.runner import whole_command
from pipelines.runners.s3_settings import adopt
from rulesel_core.base.errors import DamagedWork, JobStored, UsageError
from rulesel_core.base.work_files import write_work
from tests.helpers.flink_stand_in import FlinkStandIn

POOL = ["--environment_type=EXTERNAL", "--environment_config=localhost:50000"]
TRACE = """org.apache.flink.runtime.client.JobExecutionException: Job execution failed.
\tat org.apache.flink.runtime.jobmaster.JobResult.toJobExecutionResult(JobResult.java:144)
Caused by: java.lang.RuntimeException: Error received from SDK harness for instruction 3: Traceback (most recent call last):
  File "tasks.py", line 1, in run_task
{}

\tat org.apache.beam.runners.fnexecution.control.FnApiControlClient.onNext(FnApiControlClient.java:180)
"""  # noqa: E501


@pytest.fixture
def flink(tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.runners.flink.SECONDS_BETWEEN_POLLS", 0.01)
    # Packing all the kernels takes half a second. The tests on the real cluster and of Dataflow install them.
    monkeypatch.setattr(staging, "_PACKAGES", ("pipelines",))
    running = FlinkStandIn(tmp_path)
    yield running
    running.close()


@pytest.fixture
def aws(tmp_path, monkeypatch):
    """The file of a user's settings, and no others."""
    pytest.importorskip("botocore", reason='needs `pip install ".[s3]"`')
    monkeypatch.setattr(os, "environ", {name: value for name, value in os.environ.items() if "AWS_" not in name})
    os.environ.update(AWS_CONFIG_FILE=str(tmp_path / "config"), AWS_SHARED_CREDENTIALS_FILE=str(tmp_path / "none"))
    return tmp_path / "config"


def a_tiny_job(pipeline):
    import apache_beam as beam

    _ = pipeline | beam.Impulse() | beam.Map(len)


def staged(flink):
    """By name, as a TaskManager finds them: through the pipeline, in the jar that it is sent."""
    from apache_beam.portability.api import beam_runner_api_pb2 as api
    from google.protobuf import json_format

    program, described = flink.uploads[0], flink.uploads[-1]
    pipeline = json_format.Parse(described["BEAM-PIPELINE/pipeline/pipeline.json"], api.Pipeline())
    (environment,) = pipeline.components.environments.values()
    files = {}
    for artifact in environment.dependencies:
        scheme, _, name = api.ArtifactFilePayload.FromString(artifact.type_payload).path.partition("://")
        assert scheme == "classpath"
        files[api.ArtifactStagingToRolePayload.FromString(artifact.role_payload).staged_name] = program[name]
    return files


def staged_package(flink):
    files = staged(flink)
    with zipfile.ZipFile(io.BytesIO(files[files["extra_packages.txt"].decode().strip()])) as package:
        return {name.rpartition("/")[2]: package.read(name) for name in package.namelist()}


def test_the_jobs_of_a_command_share_one_upload_and_open_no_port(flink):
    def look():
        seen.append((me.children(), {one.laddr for one in me.net_connections() if one.status == psutil.CONN_LISTEN}))

    me, seen, flink.on_run = psutil.Process(), [], look
    look()
    with whole_command():
        for _ in range(2):
            assert choose_runner(flink.flags, 2).run(a_tiny_job).state == "DONE"
    assert ["Beam.class" in jar for jar in flink.uploads] == [True, False, False]
    assert flink.kept == set() and seen == [seen[0]] * 3


def test_loopback_workers_listen_on_loopback_until_the_command_ends(flink):
    def ports():
        return {one.laddr for one in psutil.Process().net_connections() if one.status == psutil.CONN_LISTEN}

    before, during = ports(), set()
    flink.on_run = lambda: during.update(ports() - before)
    choose_runner([*flink.flags, "--environment_type=LOOPBACK"], 2).run(a_tiny_job)
    assert [address.ip.removeprefix("::ffff:") for address in during] == ["127.0.0.1"]
    assert ports() == before and staged(flink) == {}


@pytest.mark.parametrize(
    ("flags", "is_staged"),
    [
        ([], True),
        (POOL, True),
        (["--environment_config=mirror.invalid/beam_python3.11_sdk:2"], True),
        (["--environment_config=registry.invalid/rulesel-worker"], False),
        (["--sdk_container_image=registry.invalid/rulesel-worker"], False),
    ],
)
def test_rulesel_is_sent_unless_the_image_has_it(flink, flags, is_staged):
    choose_runner([*flink.flags, *flags], 2).run(a_tiny_job)
    assert bool(staged(flink)) == is_staged


def test_the_package_fits_the_workers_processor_and_beam(flink, monkeypatch):
    monkeypatch.setattr(staging.sysconfig, "get_platform", lambda: "linux-x86_64")
    flink.processor = "aarch64"
    choose_runner(flink.flags, 2).run(a_tiny_job)
    assert (
        f"apache-beam=={importlib.metadata.version('apache-beam')}" in staged_package(flink)["pyproject.toml"].decode()
    )


def test_an_installed_rulesel_asks_for_the_same_as_a_checkout(monkeypatch, tmp_path):
    declared = ["numpy>=1", 'tomli; python_version < "3.11"', 's3fs>=2; extra == "s3"', 'gcsfs; extra == "gcs"']
    declared += ['old; python_version < "3.12" and extra == "s3"']
    monkeypatch.setattr(staging, "_ROOT", tmp_path)
    monkeypatch.setattr(importlib.metadata, "requires", lambda _: declared)
    assert staging.worker_requirements(["s3"])[:-2] == [*declared[:2], "s3fs>=2", 'old; python_version < "3.12"']


def test_s3_workers_get_the_extra_and_the_endpoint_but_no_key(flink, aws):
    aws.write_text("[default]\nendpoint_url = http://user:PASSWORD@127.0.0.1:9\nregion = here-1\n")
    os.environ.update(AWS_ACCESS_KEY_ID="KEYID", AWS_SECRET_ACCESS_KEY="SECRETKEY", AWS_SESSION_TOKEN="SESSIONTOKEN")
    runner = choose_runner([*flink.flags, *POOL], 2)
    runner.check_shared(out="s3://bucket/out")
    runner.run(a_tiny_job)
    package = staged_package(flink)
    needs = package.get("METADATA") or package["pyproject.toml"]
    assert b"s3fs" in needs and b"gcsfs" not in needs
    sent = b"".join([*package.values(), *flink.uploads[-1].values()])
    assert not [secret for secret in (b"KEYID", b"SECRETKEY", b"SESSIONTOKEN", b"PASSWORD") if secret in sent]
    options = json.loads(flink.uploads[-1]["BEAM-PIPELINE/pipeline/pipeline-options.json"])
    assert options["beam:option:beam_plugins:v1"] == [staging.S3_SETTINGS]

    aws.write_text("")
    exec(package["sent_s3_settings.py"])
    assert (os.environ["AWS_ENDPOINT_URL_S3"], os.environ["AWS_DEFAULT_REGION"]) == ("http://127.0.0.1:9", "here-1")


def test_a_workers_own_endpoint_wins(aws):
    os.environ["AWS_ENDPOINT_URL"] = "http://127.0.0.1:8"
    adopt({"AWS_ENDPOINT_URL_S3": "http://127.0.0.1:9"})
    assert "AWS_ENDPOINT_URL_S3" not in os.environ


def test_ctrl_c_cancels_a_job_that_flink_is_still_starting(flink):
    def interrupt():
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.2)

    flink.on_run, before = interrupt, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            choose_runner(flink.flags, 2).run(a_tiny_job)
    finally:
        signal.signal(signal.SIGINT, before)
    assert flink.cancelled == [job["jid"] for job in flink.jobs] != [] and flink.kept == set()


def test_a_job_is_cancelled_on_flink_although_its_job_server_is_gone(flink):
    from pipelines.runners.flink import FlinkWithJobServer
    from pipelines.runners.flink_api import FlinkApi

    def closed():
        raise ValueError("Cannot invoke RPC on closed channel!")

    flink.jobs = [{"jid": name, "name": name, "end-time": -1} for name in ("ours", "another")]
    FlinkWithJobServer(api=FlinkApi(flink.master)).cancel(SimpleNamespace(cancel=closed), "ours")
    assert flink.cancelled == ["ours"]


def test_a_job_outlives_lost_answers(flink, capsys):
    flink.run_status, flink.polls = 504, iter(["RUNNING", 503, 502, "RUNNING"])
    assert choose_runner(flink.flags, 2).run(a_tiny_job).state == "DONE"
    assert capsys.readouterr().err.count("rulesel keeps asking") == 1 and flink.cancelled == []


@pytest.mark.parametrize(
    ("poll", "kind", "message"),
    [
        (TRACE.format("KeyError: 'x' [while running 'Run']"), UsageError, "failed: KeyError: 'x'"),
        (TRACE.format("rulesel_core.base.errors.UsageError: Mend it. [while running 'Run']"), UsageError, "^Mend it.$"),
        (
            TRACE.format(f"rulesel_core.base.errors.DamagedWork: {DamagedWork('s3://b/a note')}"),
            DamagedWork,
            "^s3://b/a n",
        ),
        (404, UsageError, "failed: Flink does not know it"),
        ("java.lang.IllegalStateException: call is closed", UsageError, "call is closed.* raise .*off-heap.size"),
    ],
    ids=["a fault", "a user's mistake", "damaged work", "a restarted JobManager", "too little memory off the heap"],
)
def test_a_failed_job_is_one_message_and_leaves_no_jar(flink, poll, kind, message):
    flink.polls = iter([poll])
    with pytest.raises(kind, match=message):
        choose_runner(flink.flags, 2).run(a_tiny_job)
    assert flink.kept == set()


def test_a_file_that_only_the_workers_miss_is_not_called_damaged(flink, tmp_path):
    write_work(piece := str(tmp_path / "piece"), b"pairs")
    flink.polls = iter([TRACE.format(f"rulesel_core.base.errors.DamagedWork: {DamagedWork(piece)}")])
    with pytest.raises(UsageError, match="do not see .*piece. Write to a place that all of them reach"):
        choose_runner(flink.flags, 2).run(a_tiny_job)


def test_a_refused_job_is_reported_with_its_cause(flink):
    flink.on_run = lambda: "RestHandlerException: Could not execute.\nCaused by: java.lang.NoSuchMethodError: translate"
    with pytest.raises(UsageError, match="NoSuchMethodError: translate"):
        choose_runner(flink.flags, 2).run(a_tiny_job)


def test_beams_jar_is_chosen_by_the_clusters_version(flink, tmp_path):
    cached = flink.beam_jar.rename(
        tmp_path / f"beam-runners-flink-2.1-job-server-{importlib.metadata.version('apache-beam')}.jar"
    )
    flink.version = "2.1.1"
    assert choose_runner([*flink.flags[:2], f"--jar_cache_dir={tmp_path}"], 2).beam_jar == str(cached)


def test_what_cannot_work_is_refused_before_any_work(flink):
    def refused(message, *flags):
        with pytest.raises(UsageError, match=message):
            choose_runner(list(flags), 2)

    refused("needs --flink_master HOST:PORT", "--runner=FlinkRunner")
    refused("There is no file absent.jar", *flink.flags, "--flink_job_server_jar=absent.jar")
    refused("is not a jar", *flink.flags, f"--flink_job_server_jar={__file__}")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        refused("No Flink answers at", *flink.flags, f"--flink_master=127.0.0.1:{unused.getsockname()[1]}")
    flink.version = "1.12.0"
    refused("runs Flink 1.12.0, and Beam has jars only for", *flink.flags[:2])
    flink.takes_jars = False
    refused("web.submit.enable", *flink.flags)


def test_an_option_of_the_engine_alone_is_passed_on(flink, capsys):
    runner = choose_runner([*flink.flags, "--parallelism=8", "--number_of_execution_retries", "3"], 2)
    runner.run(a_tiny_job)
    options = json.loads(flink.uploads[-1]["BEAM-PIPELINE/pipeline/pipeline-options.json"])
    assert (runner.workers, options["beam:option:number_of_execution_retries:v1"]) == (8, "3")
    assert "left to Flink" in capsys.readouterr().err


@pytest.mark.slow
def test_a_job_can_be_stored_as_one_jar(flink, tmp_path):
    with pytest.raises(JobStored, match="has not been run"):
        choose_runner([*flink.flags, f"--output_executable_path={tmp_path}/job.jar"], 2).run(a_tiny_job)
    with zipfile.ZipFile(tmp_path / "job.jar") as jar:
        assert flink.uploads == [] and "Beam.class" in jar.namelist()
        flink.uploads.append({name: jar.read(name) for name in jar.namelist()})
    assert "extra_packages.txt" in staged(flink)
