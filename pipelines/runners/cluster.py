"""Engines whose workers are other processes: Flink, and whatever else Beam can submit to."""

import contextlib
import importlib.util
import re
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DebugOptions,
    GoogleCloudOptions,
    PipelineOptions,
    PortableOptions,
    SetupOptions,
)
from apache_beam.runners.runner import PipelineResult, PipelineState
from tqdm import tqdm

from pipelines.runners.beam_import import without_default_logging
from pipelines.runners.beam_internals import workers_in_this_process
from pipelines.runners.runner import Runner, whole_command
from pipelines.runners.staging import S3_SETTINGS, package_for_workers
from rulesel_core.base import storage
from rulesel_core.base.errors import DamagedWork, JobOutOfReach, JobStored, UsageError
from rulesel_core.base.progress import say, warn
from rulesel_core.base.stores import extra_for
from rulesel_core.base.work_files import can_reuse

Answer = TypeVar("Answer")

SECONDS_TO_CONNECT = 10
SECONDS_BETWEEN_LINES = 30
SECONDS_WITHOUT_CONTACT = 3600.0
FLINK_STARTED_HERE = ("[auto]", "[local]")
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Cluster(Runner):
    is_local = False

    name: str = "PortableRunner"
    shared: set[str] = field(default_factory=set, compare=False)
    """The URLs that `check_shared` has seen. They tell what the workers need installed."""

    def options(self) -> PipelineOptions:
        return PipelineOptions(list(self.flags))

    def given(self) -> dict[str, Any]:
        """The options' values by name."""
        with without_default_logging():
            return dict(self.options().get_all_options(retain_unknown_options=True))

    def check_shared(self, **urls: str) -> None:
        given = self.given()
        self.shared.update(urls.values())
        for flag, url in urls.items():
            if url.startswith("memory://"):
                raise UsageError(f"The {flag} {url} is in this process only. Give a place that the workers can reach.")
            if not storage.is_local(url) or url.startswith("file://"):
                continue
            if _in_containers(given) or not _on_this_machine(given):
                raise UsageError(
                    f"The {flag} {url} is on this machine's disk, and the workers of {self.name} run elsewhere. Give a "
                    f"URL such as gs://BUCKET/FOLDER, or file://{storage.absolute(url)} if all of them mount it."
                )

    def run(self, build: Callable[[beam.Pipeline], None]) -> PipelineResult:
        with without_default_logging(), whole_command(), tempfile.TemporaryDirectory(prefix="rulesel-") as folder:
            options = self.options()
            named = options.view_as(GoogleCloudOptions)  # every engine takes the name from here
            named.job_name = named.job_name or f"rulesel-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
            # Beam would run `python -m pip freeze`, which imports from the working folder, and stage the list.
            # With nothing staged, Flink's TaskManagers need no folder in common with the job server.
            options.view_as(DebugOptions).add_experiment("disable_logging_submission_environment")
            self.equip_workers(options, Path(folder))
            pipeline = beam.Pipeline(options=options)
            build(pipeline)
            # Beam never removes the folder in which it gathers the files to stage.
            usual, tempfile.tempdir = tempfile.tempdir, folder
            try:
                result = self.submit(pipeline)
            except JobStored:
                raise
            except Exception as error:
                raise UsageError(f"The job could not be submitted to {self.name}: {cause_of(error)}") from error
            finally:
                tempfile.tempdir = usual
            if outcome := self.without_a_job(result):
                raise JobStored(outcome)
            self._wait(result, named.job_name)
        return result

    def equip_workers(self, options: PipelineOptions, folder: Path) -> None:
        """Beam's containers install what is staged. Any other worker must have rulesel already."""
        given = self.given()
        if _in_containers(given):
            image = " ".join([given["environment_config"] or "", *(given["environment_options"] or [])]).strip()
            if (not image or re.search(r"beam_python[\d.]+_sdk", image)) and not self.brings_package():
                self.stage_package(options, folder)
            return
        portable = options.view_as(PortableOptions)
        if environment_of(given) == "LOOPBACK":
            with whole_command() as command:
                address = command.once("workers", lambda: command.enter_context(workers_in_this_process()))
            portable.environment_type, portable.environment_config = "EXTERNAL", address
        elif environment_of(given) == "PROCESS" and _on_this_machine(given):
            has_variables = portable.environment_config or portable.lookup_environment_option("process_variables")
            if not has_variables:
                portable.add_environment_option(f"process_variables=RULESEL_PYTHON={sys.executable}")

    def stage_package(self, options: PipelineOptions, folder: Path) -> None:
        add_package(options, str(self.package(folder)))
        if "s3" in self.extras():
            setup = options.view_as(SetupOptions)
            setup.beam_plugins = [*(setup.beam_plugins or []), S3_SETTINGS]

    def package(self, folder: Path) -> Path:
        return package_for_workers(folder, self.extras(), self.workers_processor())

    def extras(self) -> list[str]:
        """Those for the stores in use. Of a pipeline that has named none, for all that this machine could use."""
        if not self.shared:
            return [extra for extra in ("gcs", "s3") if importlib.util.find_spec(f"{extra}fs")]
        return sorted(set(filter(None, map(extra_for, self.shared))))

    def workers_processor(self) -> str:
        return "x86_64"

    def brings_package(self) -> bool:
        """Whether the user's own options take rulesel to the workers."""
        given = self.given()
        packages = [Path(package).name for package in given["extra_packages"] or []]
        return bool(given["sdk_container_image"]) or any(name.startswith("rulesel-") for name in packages)

    def submit(self, pipeline: beam.Pipeline) -> PipelineResult:
        return pipeline.run()

    def final_state(self, result: PipelineResult, job: str) -> str:
        return result.wait_until_finish()

    def without_a_job(self, result: PipelineResult) -> str | None:
        """What to tell the user, if the options asked for something other than a run."""
        jar = self.given()["output_executable_path"]
        if jar:
            result.wait_until_finish()
        return jar and f"The job is in {jar} and has not been run."

    def describe(self, result: PipelineResult, job_name: str) -> str:
        return f"Job {job_name}"

    def progress(self, result: PipelineResult, job_name: str) -> str:
        return ""

    def cancel(self, result: PipelineResult, job_name: str) -> None:
        result.cancel()
        say("A job server may not pass that on. Check the engine's console, or on Flink give --flink_master.")

    def _wait(self, result: PipelineResult, job_name: str) -> None:
        job = self.describe(result, job_name)
        try:
            say(f"{job} is submitted.")
            with _lines_meanwhile(job, lambda: self.progress(result, job_name)):
                state = self.final_state(result, job)
        except KeyboardInterrupt:
            # Left alone, it would cost money and write into the output of the next attempt.
            say(f"{job} is being cancelled.")
            try:
                self.cancel(result, job_name)
            except Exception as error:
                say(f"That failed ({cause_of(error)}). Cancel it in the engine's console.")
            raise
        except JobOutOfReach:
            raise
        except Exception as error:
            raise _as_ours(error, job) from error
        if state != PipelineState.DONE:
            raise UsageError(f"{job} ended as {state}. The engine's logs say why.")


class Polls:
    """Questions about a job, which runs on whether or not they are answered."""

    def __init__(self, job: str) -> None:
        self._job = job
        self._lost_since: float | None = None

    def ask(self, question: Callable[[], Answer]) -> Answer | None:
        try:
            answer = question()
        except Exception as error:
            if self._lost_since is None:
                self._lost_since = time.monotonic()
                warn(f"{self._job} cannot be reached ({cause_of(error)}). It runs on, and rulesel keeps asking.")
            elif time.monotonic() - self._lost_since > SECONDS_WITHOUT_CONTACT:
                raise JobOutOfReach(
                    f"{self._job} has been out of reach for an hour ({cause_of(error)}). It may still run, "
                    "so its inputs are kept. Let it end or cancel it in the console, and repeat the command."
                ) from error
            return None
        if self._lost_since is not None:
            say(f"{self._job} is in reach again.")
        self._lost_since = None
        return answer


def _as_ours(error: Exception, job: str) -> UsageError:
    """An engine gives only the text of a worker's error."""
    if damaged := re.search(r"^rulesel_core[\w.]+DamagedWork: (.*?) is damaged: ", str(error), re.M):
        if storage.is_local(url := damaged[1]) and can_reuse(url):
            return UsageError(f"The workers of {job} do not see {url}. Write to a place that all of them reach.")
        return DamagedWork(url)
    if mendable := re.search(r"^rulesel_core\.base\.errors\.\w+: (.*?)(?: \[while running .*)?$", str(error), re.M):
        return UsageError(mendable[1])
    remedy = "The engine's logs have the details."
    # Flink reports only the last failure, and after a restart that is the broken connection to the worker.
    if re.search("Direct buffer memory|direct memory|call is closed", str(error)):
        remedy = (
            "If the TaskManagers' logs say `Direct buffer memory`, raise taskmanager.memory.task.off-heap.size "
            "and repeat the command, which continues the work."
        )
    return UsageError(f"{job} failed: {cause_of(error)}. {remedy}")


def environment_of(given: dict[str, Any]) -> str:
    return str(given["environment_type"] or "DOCKER").upper()


def add_package(options: PipelineOptions, package: str) -> None:
    setup = options.view_as(SetupOptions)
    setup.extra_packages = [*(setup.extra_packages or []), package]


def _on_this_machine(given: dict[str, Any]) -> bool:
    if environment_of(given) == "LOOPBACK":
        return True
    address = given["flink_master"]
    if address in FLINK_STARTED_HERE:
        address = given["job_endpoint"] or address
    if address in ("embed", *FLINK_STARTED_HERE):
        return str(given["spark_master_url"]).startswith("local")
    local_workers = environment_of(given) != "EXTERNAL"  # as behind a forwarded port
    return local_workers and urlsplit("//" + address.rpartition("//")[2]).hostname in _THIS_MACHINE


def _in_containers(given: dict[str, Any]) -> bool:
    if not (given["environment_type"] or given["job_endpoint"]) and "prism" in given["runner"].lower():
        return False  # its workers are in this process by default
    return environment_of(given) == "DOCKER"


def cause_of(error: Exception) -> str:
    """The line that ends a worker's traceback, or else the first line."""
    lines = [line.strip().removeprefix("Caused by: ") for line in str(error).splitlines() if line.strip()]
    lines = lines or [type(error).__name__]
    named = [line for line in lines if re.match(r"[\w.]+(Error|Exception): ", line)]
    return (named[-1] if named else " ".join(lines[:3]))[:600].rstrip(".")


@contextlib.contextmanager
def _lines_meanwhile(job: str, progress: Callable[[], str]) -> Iterator[None]:
    finished, started = threading.Event(), time.monotonic()

    def report() -> None:
        while not finished.wait(SECONDS_BETWEEN_LINES):
            say(f"{job} has run for {tqdm.format_interval(time.monotonic() - started)}{progress()}.")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
