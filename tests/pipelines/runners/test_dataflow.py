"""Whole submissions to a local stand-in for the service. Nothing here has run on Google's own."""

import itertools
import json
import re
import runpy
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from pipelines.cli import main
from pipelines.runners import staging
from pipelines.runners.choice import choose_runner
from rulesel_core import __version__
from rulesel_core.base import storage
from rulesel_core.base.errors import JobStored, UsageError
from tests.helpers import CHECKOUT
from tests.helpers.dataflow_stand_in import Service, run_in_clean_workers, staged_files
from tests.helpers.same_dataset import assert_same_dataset, corpus_flags

IMAGE = "--sdk_container_image=registry.invalid/worker:1"


@pytest.fixture
def service(emulator, monkeypatch):
    pytest.importorskip("google.cloud.dataflow", reason='needs `pip install ".[dataflow]"`')
    monkeypatch.setattr("pipelines.runners.dataflow.SECONDS_BETWEEN_POLLS", 0.01)
    running = Service(emulator)
    yield running
    running.close()


def a_tiny_job(pipeline):
    import apache_beam as beam

    _ = pipeline | beam.Impulse() | beam.Map(len)


def assert_names_nothing_local(service, *folders):
    """Neither the request nor the graph. A pickled function may carry its source file's name, which is never opened."""
    graph = staged_files(service.request)["pipeline.pb"]
    assert re.findall(rb"""(?:["'= ]|file://)/\w+/[^"]*""", service.bodies[-1]) == []
    for folder in folders:
        assert str(folder).encode() not in graph


@pytest.mark.slow
def test_clean_workers_make_the_local_dataset(service, emulator, sample_prefixes, sample_dataset, tmp_path):
    service.work = lambda request: run_in_clean_workers(request, tmp_path / "worker")
    out = f"{emulator.url}/dataset"
    assert main(["generate", *corpus_flags(sample_prefixes), "--out", out, *service.flags]) == 0
    assert_same_dataset(out, sample_dataset)
    assert storage.names_in(out) == storage.names_in(sample_dataset)
    assert_names_nothing_local(service, Path(sample_prefixes["train"]).parent)


@pytest.mark.slow
def test_the_request_for_all_of_europarl_is_small_and_self_contained(service, emulator, shared_data):
    prefixes = sorted({str(path).split(".align")[0] for path in shared_data.glob("corpora/europarl/train*.align*")})
    service.work = lambda request: "JOB_STATE_CANCELLED"
    command = ["generate", "--train", *prefixes, "--langs", "fr-en", "--out", f"{emulator.url}/dataset"]
    assert main([*command, *service.flags]) == 2
    assert len(service.bodies[0]) + len(staged_files(service.request)["pipeline.pb"]) < 1_000_000
    assert_names_nothing_local(service, shared_data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--project=", "needs --project PROJECT"),
        ("--region=", "needs --region REGION"),
        ("--temp_location=", "needs --temp_location gs://"),
        ("--temp_location=/tmp/here", "Dataflow needs a folder like gs://"),
        ("--out=here", "cannot reach the out"),
        ("--scratch=here", "cannot reach the scratch"),
        ("--scratch=s3://bucket/here", "have no keys for S3"),
    ],
)
def test_a_mistake_is_reported_before_any_upload(service, emulator, sample_prefixes, capsys, change, message):
    flags = [
        flag for flag in [f"--out={emulator.url}/out", *service.flags] if flag.split("=")[0] != change.split("=")[0]
    ]
    assert main(["generate", *corpus_flags(sample_prefixes), *flags, *([] if change.endswith("=") else [change])]) == 2
    assert message in capsys.readouterr().err
    assert (service.bodies, storage.names_in(emulator.url)) == ([], [])


def test_the_template_stores_a_job_and_keeps_its_corpus(service, emulator, sample_prefixes):
    command = runpy.run_path(CHECKOUT / "deploy/dataflow/template.py")["command"]
    parameters = [f"--train={sample_prefixes['train']}", "--langs=fr-en", f"--out={emulator.url}/out"]
    assert main(command([*parameters, *service.flags, f"--template_location={emulator.url}/launch/job"])) == 0
    assert "environment" in json.loads(storage.read_bytes(f"{emulator.url}/launch/job"))
    assert service.bodies == [] and storage.names_in(f"{emulator.url}/out/scratch/corpus")


def test_workers_have_defaults_that_give_way_to_flags(service):
    choose_runner([*service.flags, "--worker_machine_type=c4-standard-8", "--num_workers=40"], 2).run(a_tiny_job)
    (pool,) = service.request["environment"]["workerPools"]
    assert (pool["machineType"], pool["autoscalingSettings"]["maxNumWorkers"]) == ("c4-standard-8", 40)
    assert (pool["numThreadsPerWorker"], pool["diskSizeGb"]) == (1, 50)
    assert service.request["name"].startswith("rulesel-")


def test_nothing_is_staged_for_an_image_that_has_rulesel(service):
    choose_runner([*service.flags, IMAGE], 2).run(a_tiny_job)
    assert "extra_packages.txt" not in staged_files(service.request)


@pytest.mark.parametrize(
    ("flags", "tasks", "machines"),
    [([], 9, 3), ([], 1000, 25), (["--max_num_workers=2"], 9, 2), (["--num_workers=7"], 9, 7)],
)
def test_a_job_asks_for_the_machines_that_it_counts_on(service, flags, tasks, machines):
    choose_runner([*service.flags, *flags, IMAGE], 2).sized_for(tasks).run(a_tiny_job)
    (pool,) = service.request["environment"]["workerPools"]
    assert (pool["machineType"], pool["numWorkers"]) == ("n2-highmem-4", machines)


def test_a_small_corpus_starts_few_machines(service, emulator, small_corpus):
    service.work = lambda request: "JOB_STATE_CANCELLED"
    words = ["generate", "--train=corpus/train", "--langs=fr-en", f"--out={emulator.url}/out"]
    assert main([*words, *service.flags, IMAGE]) == 2
    assert service.request["environment"]["workerPools"][0]["numWorkers"] == 2  # 8 shards, and 4 cores in each


def test_arm_workers_are_sent_sources(service, monkeypatch):
    monkeypatch.setattr(staging.sysconfig, "get_platform", lambda: "linux-x86_64")
    choose_runner([*service.flags, "--machine_type=t2a-standard-4"], 2).run(a_tiny_job)
    assert staged_files(service.request)["extra_packages.txt"].decode().split() == [f"rulesel-{__version__}.zip"]


def test_a_failed_job_is_one_message_with_its_cause(service):
    service.work = lambda request: "JOB_STATE_FAILED"
    service.errors = ["The work item was attempted 4 times.", "Traceback (most recent call last):\nKeyError: 'x'"]
    with pytest.raises(UsageError, match="Dataflow job job-1 failed: KeyError: 'x'. "):
        choose_runner([*service.flags, IMAGE], 2).run(a_tiny_job)


def test_a_job_outlives_lost_polls(service, capsys):
    service.work = lambda request: "JOB_STATE_RUNNING"
    service.polls = iter(["JOB_STATE_RUNNING", 429, 403, "JOB_STATE_RUNNING", 403, "JOB_STATE_DONE"])
    assert choose_runner([*service.flags, IMAGE], 2).run(a_tiny_job).state == "DONE"
    assert (list(service.polls), service.updates) == ([], [])
    assert capsys.readouterr().err.count("rulesel keeps asking") == 2


def test_a_round_that_stays_out_of_reach_keeps_its_inputs(service, emulator, sample_dataset, capsys, monkeypatch):
    monkeypatch.setattr("pipelines.runners.cluster.SECONDS_WITHOUT_CONTACT", 0.05)
    for path in filter(Path.is_file, Path(sample_dataset).rglob("*")):
        storage.write_bytes(f"{emulator.url}/dataset/{path.relative_to(sample_dataset)}", path.read_bytes())
    service.work, service.polls = lambda request: "JOB_STATE_RUNNING", itertools.repeat(403)
    command = ["train", f"{emulator.url}/dataset", "--out", f"{emulator.url}/model", "--bits", "12"]
    assert main([*command, *service.flags, IMAGE]) == 2
    assert "It may still run" in capsys.readouterr().err
    assert service.request["environment"]["workerPools"][0]["numWorkers"] == 1  # so little data makes one part
    files, _ = storage.filesystem(emulator.url)
    assert {"start", "round"} <= {name.rpartition("/")[2] for name in files.find(f"{emulator.url}/model")}


def test_a_refusal_of_the_staging_bucket_is_reported_at_once(service, emulator):
    emulator.fault = lambda method, path: 403 if path.split("?")[0].endswith(f"/b/{emulator.bucket}") else None
    with pytest.raises(UsageError, match="answered 403 .* storage.buckets.get"):
        choose_runner([*service.flags, IMAGE], 2).run(a_tiny_job)
    assert (emulator.injected.total() <= 3, service.bodies) == (True, [])


def test_a_refusal_of_the_job_is_reported_at_once(service):
    service.refusal = 403
    with pytest.raises(UsageError, match="could not be submitted to Dataflow: 403 .*injected"):
        choose_runner([*service.flags, IMAGE], 2).run(a_tiny_job)
    assert len(service.bodies) == 1


def test_ctrl_c_cancels_the_job(service, monkeypatch):
    def interrupted(seconds):
        raise KeyboardInterrupt

    monkeypatch.setattr("pipelines.runners.dataflow.time", SimpleNamespace(sleep=interrupted))
    service.work = lambda request: "JOB_STATE_RUNNING"
    with pytest.raises(KeyboardInterrupt):
        choose_runner(service.flags, 2).run(a_tiny_job)
    assert [update["requestedState"] for update in service.updates] == [5]  # JOB_STATE_CANCELLED


def test_a_dry_run_uploads_nothing_of_its_own(service, emulator):
    with pytest.raises(JobStored, match="not submitted"):
        choose_runner([*service.flags, "--dry_run=True"], 2).run(a_tiny_job)
    assert (service.bodies, storage.names_in(emulator.url)) == ([], [])


def test_a_dry_run_is_a_success_of_the_command(service, emulator, small_corpus, capsys):
    words = ["generate", "--train=corpus/train", "--langs=fr-en", f"--out={emulator.url}/out", "--dry_run=True"]
    assert main([*words, *service.flags]) == 0
    assert "not submitted" in capsys.readouterr().err and service.bodies == []


def test_a_missing_extra_names_its_install_command(service, monkeypatch):
    monkeypatch.setitem(sys.modules, "apache_beam.runners.dataflow.internal.apiclient", None)
    with pytest.raises(UsageError, match=r'pip install "\.\[dataflow\]"'):
        choose_runner(service.flags, 2)


def test_another_platform_sends_sources(tmp_path, monkeypatch):
    monkeypatch.setattr(staging.sysconfig, "get_platform", lambda: "macosx-14.0-arm64")
    with zipfile.ZipFile(staging.package_for_workers(tmp_path, ["gcs"])) as sources:
        files = {name.partition("/")[2]: sources.read(name) for name in sources.namelist()}
    assert files["setup.py"] == (CHECKOUT / "setup.py").read_bytes()
    kernels = [path for path in (CHECKOUT / "rulesel_core").rglob("*") if path.suffix in (".pyx", ".pxd", ".h", ".hpp")]
    assert {path.relative_to(CHECKOUT).as_posix() for path in kernels} < set(files)
    assert not [name for name in files if name.endswith(".so")]


@pytest.mark.parametrize(
    ("symbols", "loads"),
    [(b"GLIBC_2.2.5\0GLIBC_2.36\0GLIBCXX_3.4.29", True), (b"GLIBC_2.38", False), (b"GLIBCXX_3.4.32", False)],
)
def test_a_kernel_that_needs_newer_libraries_is_not_sent(symbols, loads):
    assert staging._loads_on_workers(symbols) == loads
