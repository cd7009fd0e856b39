"""A Flink cluster, reached through its REST API alone, or through a job server that is already running.

Left to itself, Beam's `FlinkRunner` would start a job server here for each job. That takes jobs from anyone on every
interface, cannot cancel them, and keeps the files for the workers on this machine's disk.
"""

import contextlib
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions
from apache_beam.portability.api import beam_job_api_pb2
from apache_beam.runners.portability.portable_runner import PortableMetrics
from apache_beam.runners.runner import PipelineResult, PipelineState
from google.protobuf import json_format

from pipelines.runners.beam_internals import portable_form
from pipelines.runners.cluster import FLINK_STARTED_HERE, SECONDS_TO_CONNECT, Cluster, Polls, environment_of
from pipelines.runners.flink_api import FlinkApi, FlinkRefusal
from pipelines.runners.flink_jars import ENTRY_CLASS, find_beam_jar, pipeline_files, take_artifacts, write_jar
from pipelines.runners.keeping import KeepWorker
from pipelines.runners.runner import whole_command
from rulesel_core.base import storage
from rulesel_core.base.errors import JobStored, UsageError
from rulesel_core.base.machine import format_size
from rulesel_core.base.progress import say

SECONDS_BETWEEN_POLLS = 0.5
SECONDS_TO_CANCEL = SECONDS_TO_APPEAR = 60.0
_STATES = {"SUCCEEDED": PipelineState.DONE, "CANCELED": PipelineState.CANCELLED}


@dataclass(frozen=True)
class FlinkWithJobServer(Cluster):
    """The REST API adds progress, and a way to end the job."""

    name: str = "Flink"
    api: FlinkApi = FlinkApi("")

    def describe(self, result: PipelineResult, job_name: str) -> str:
        return f"Flink job {job_name}"

    def progress(self, result: PipelineResult, job_name: str) -> str:
        with contextlib.suppress(OSError):
            for job in self._unfinished(result, job_name):
                return f", with {job['tasks']['finished']} of {job['tasks']['total']} tasks finished"
        return ""

    def cancel(self, result: PipelineResult, job_name: str) -> None:
        with contextlib.suppress(Exception):  # a job server only stops waiting for the job, and it may be gone
            result.cancel()
        _wait_until(lambda: bool(self._unfinished(result, job_name)), SECONDS_TO_CONNECT)  # it may be on its way
        self._cancel_on_flink(result, job_name)

    def _cancel_on_flink(self, result: PipelineResult, job_name: str) -> None:
        for job in self._unfinished(result, job_name):
            self.api.cancel(job["jid"])
        # Until it has ended, its workers write into the output.
        if not _wait_until(lambda: not self._unfinished(result, job_name), SECONDS_TO_CANCEL):
            raise TimeoutError("it still runs")

    def _unfinished(self, result: PipelineResult, job_name: str) -> list[dict[str, Any]]:
        return [job for job in self.api.unfinished_jobs() if job["name"] == job_name]


class FlinkJob(PipelineResult):
    """A job whose jars Flink has. It is started only when Ctrl-C would cancel it."""

    def __init__(self, api: FlinkApi, program: str, pipeline: str) -> None:
        super().__init__(PipelineState.PENDING)
        self.id, self._api, self._program, self._pipeline = uuid.uuid4().hex, api, program, pipeline
        self.taken: Future[None] = Future()

    def start(self) -> None:
        """In a thread, because Flink goes on starting a job whose request is interrupted."""
        self.taken.set_running_or_notify_cancel()
        threading.Thread(target=self._start, daemon=True).start()

    def _start(self) -> None:
        # Only the JobManager reads the pipeline, so it need not be in the large jar, which all jobs then share.
        beside = {"pipeline.classpaths": PurePosixPath(self._pipeline).as_uri()}
        try:
            self._api.run(self._program, {"entryClass": ENTRY_CLASS, "jobId": self.id, "flinkConfiguration": beside})
        except Exception as error:
            self.taken.set_exception(error)
        else:
            self.taken.set_result(None)

    def outcome(self) -> dict[str, Any]:
        """Empty while the job runs."""
        try:
            return dict(self._api.get(f"jobs/{self.id}/execution-result").get("job-execution-result") or {})
        except FlinkRefusal as refusal:
            if refusal.status != 404:
                raise
            return {"application-status": "UNKNOWN", "failure-cause": {"stack-trace": "Flink does not know it"}}

    def end(self, state: str) -> str:
        self._state = state
        return state

    def wait_until_finish(self, duration: object = None) -> str:
        """`Runner.run` has waited already."""
        return str(self.state)

    def metrics(self) -> PortableMetrics:
        found = self._api.get(f"jobs/{self.id}/accumulators")["user-task-accumulators"]
        text = next((one["value"] for one in found if one["name"] == "__metricscontainers"), "{}")
        return PortableMetrics(json_format.Parse(text, beam_job_api_pb2.GetJobMetricsResponse()))


@dataclass(frozen=True)
class Flink(FlinkWithJobServer):
    """Nothing is started on this machine. Beam's jar is uploaded once for a whole command, and removed after it."""

    beam_jar: str = ""
    processor: str = "x86_64"
    version: str = ""

    def equip_workers(self, options: PipelineOptions, folder: Path) -> None:
        given, portable = self.given(), options.view_as(PortableOptions)
        kind = environment_of(given)
        if kind == "DOCKER" and not portable.environment_options:  # only Dataflow heeds --sdk_container_image
            portable.environment_config = portable.environment_config or given["sdk_container_image"]
        if kind in ("EXTERNAL", "PROCESS") and not self.brings_package():  # Beam's `boot` installs it there too
            self.stage_package(options, folder)
        super().equip_workers(options, folder)

    def keep_workers(self, pipeline: beam.Pipeline, until: str) -> None:
        """Only with Flink 1's batch engine, whose tasks share slots. Elsewhere the waiting step might take them all."""
        given = self.given()
        unfit = given.get("use_data_stream_for_batch") or given["element_processing_timeout_minutes"]
        if self.version.startswith("1.") and environment_of(given) != "LOOPBACK" and not unfit:
            _ = pipeline | "Start the workers" >> beam.Impulse() | "Keep the workers" >> beam.ParDo(KeepWorker(until))

    def workers_processor(self) -> str:
        return self.processor

    def submit(self, pipeline: beam.Pipeline) -> PipelineResult:
        graph = portable_form(pipeline)
        artifacts = take_artifacts(graph)
        described = pipeline_files(graph, pipeline.options)
        with whole_command() as command, tempfile.TemporaryDirectory() as name:
            if stored := self.given()["output_executable_path"]:
                jar = write_jar(Path(name, "job.jar"), artifacts | described, self.beam_jar)
                with open(jar, "rb") as source, storage.create(stored) as copy:
                    shutil.copyfileobj(source, copy)
                raise JobStored(f"The job is in {stored} and has not been run. Its entry class is {ENTRY_CLASS}.")

            def upload(jar: Path) -> str:
                uploaded = self.api.upload(jar)
                command.callback(self.api.withdraw, uploaded)
                return uploaded

            def upload_program() -> str:
                jar = write_jar(Path(name, "rulesel-beam.jar"), artifacts, self.beam_jar)
                say(f"Uploading Beam and rulesel to Flink ({format_size(jar.stat().st_size)}).")
                return upload(jar)

            program = command.once((self.api, self.beam_jar, *sorted(artifacts)), upload_program)
            return FlinkJob(self.api, program, upload(write_jar(Path(name, "rulesel-pipeline.jar"), described)))

    def final_state(self, result: PipelineResult, job: str) -> str:
        result.start()
        if isinstance(error := result.taken.exception(), FlinkRefusal) and error.status <= 500:
            raise error
        polls = Polls(job)
        if error:  # only the answer may be lost, as when a proxy's patience ends
            _wait_until(lambda: bool(polls.ask(lambda: self._unfinished(result, job))), SECONDS_TO_APPEAR)
        while not (outcome := polls.ask(result.outcome)):
            time.sleep(SECONDS_BETWEEN_POLLS)
        if outcome["application-status"] not in _STATES:
            raise RuntimeError(outcome.get("failure-cause", {}).get("stack-trace", "it gave no cause"))
        return str(result.end(_STATES[outcome["application-status"]]))

    def cancel(self, result: PipelineResult, job_name: str) -> None:
        if not result.taken.cancel():
            result.taken.exception()
            self._cancel_on_flink(result, job_name)

    def _unfinished(self, result: PipelineResult, job_name: str) -> list[dict[str, Any]]:
        return [job for job in self.api.unfinished_jobs() if job["jid"] == result.id]


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(SECONDS_BETWEEN_POLLS)
    return holds


def choose_flink(flags: list[str], given: dict[str, Any], slots: int) -> Flink:
    """Asks the cluster what it runs on, which also shows that it is there before the corpus is read."""
    master, api = given["flink_master"], FlinkApi(given["flink_master"].strip())
    if given["output_executable_path"]:
        return Flink(tuple(flags), slots, beam_jar=find_beam_jar(given, given["flink_version"]))
    if master in FLINK_STARTED_HERE:
        raise UsageError(
            "--runner FlinkRunner needs --flink_master HOST:PORT, or Beam would start a Flink here that is open to the "
            "network. On one machine leave --runner out, or start deploy/flink/local-cluster."
        )
    try:
        facts, machine = api.get("config"), api.get("jobmanager/environment")["jvm"]["arch"]
        version, takes_jars = facts["flink-version"], facts["features"]["web-submit"]
    except (OSError, LookupError, TypeError) as error:
        raise UsageError(
            f"No Flink answers at {master} ({error}). Give --flink_master the address of its web interface."
        ) from error
    if not takes_jars:
        raise UsageError(
            f"The Flink at {master} takes no jars. Set its web.submit.enable to true, or submit through a job server "
            "with --runner PortableRunner --job_endpoint HOST:PORT."
        )
    if given["parallelism"] < 1:
        say("Flink may run this job in one slot. Set --parallelism to the number of slots.")
    processor = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    return Flink(
        tuple(flags), slots, api=api, beam_jar=find_beam_jar(given, version), processor=processor, version=version
    )
