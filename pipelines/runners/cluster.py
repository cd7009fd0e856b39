"""Engines whose workers are other processes: Flink, and whatever else Beam can submit to."""

import contextlib
import re
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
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
from pipelines.runners.runner import Runner
from pipelines.runners.staging import package_for_workers
from rulesel_core.base import storage
from rulesel_core.base.errors import JobOutOfReach, JobStored, UsageError
from rulesel_core.base.progress import say

SECONDS_TO_CONNECT = 10
SECONDS_BETWEEN_LINES = 30
FLINK_STARTED_HERE = ("[auto]", "[local]")
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Cluster(Runner):
    is_local = False

    name: str = "PortableRunner"

    def options(self) -> PipelineOptions:
        return PipelineOptions(list(self.flags))

    def given(self) -> dict[str, Any]:
        """The options' values by name."""
        with without_default_logging():
            return dict(self.options().get_all_options(retain_unknown_options=True))

    def check_shared(self, **urls: str) -> None:
        given = self.given()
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
        with without_default_logging(), tempfile.TemporaryDirectory(prefix="rulesel-") as folder:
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
            if not (given["environment_config"] or given["environment_options"] or self.brings_package()):
                add_package(options, str(package_for_workers(folder, cloud_storage=True)))
            return
        if (given["environment_type"] or "").upper() == "PROCESS" and _on_this_machine(given):
            portable = options.view_as(PortableOptions)
            if not portable.environment_config and not portable.lookup_environment_option("process_variables"):
                portable.add_environment_option(f"process_variables=RULESEL_PYTHON={sys.executable}")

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

    def progress(self, job_name: str) -> str:
        return ""

    def cancel(self, result: PipelineResult, job_name: str) -> None:
        result.cancel()
        say("A job server may not pass that on. Check the engine's console, or on Flink give --flink_master.")

    def _wait(self, result: PipelineResult, job_name: str) -> None:
        job = self.describe(result, job_name)
        say(f"{job} is submitted.")
        try:
            with _lines_meanwhile(job, lambda: self.progress(job_name)):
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
            mendable = re.findall(r"rulesel_core[\w.]+UsageError: (.*?)(?: \[while running .*)?$", str(error), re.M)
            raise UsageError(
                mendable[-1] if mendable else f"{job} failed: {cause_of(error)}. The engine's logs have the details."
            ) from error
        if state != PipelineState.DONE:
            raise UsageError(f"{job} ended as {state}. The engine's logs say why.")


def add_package(options: PipelineOptions, package: str) -> None:
    setup = options.view_as(SetupOptions)
    setup.extra_packages = [*(setup.extra_packages or []), package]


def _on_this_machine(given: dict[str, Any]) -> bool:
    if (given["environment_type"] or "").upper() == "LOOPBACK":
        return True
    address = given["flink_master"]
    if address in FLINK_STARTED_HERE:
        address = given["job_endpoint"] or address
    if address in ("embed", *FLINK_STARTED_HERE):
        return str(given["spark_master_url"]).startswith("local")
    local_workers = (given["environment_type"] or "").upper() != "EXTERNAL"  # as behind a forwarded port
    return local_workers and urlsplit("//" + address.rpartition("//")[2]).hostname in _THIS_MACHINE


def _in_containers(given: dict[str, Any]) -> bool:
    if given["environment_type"]:
        return bool(given["environment_type"].upper() == "DOCKER")
    # Beam runs the workers in this process by default only where it also starts Flink or Prism here.
    starts_here = not given["job_endpoint"] and given["flink_master"] in FLINK_STARTED_HERE
    return not (starts_here and re.search("flink|prism", given["runner"], re.I))


def cause_of(error: Exception) -> str:
    """The line that ends a worker's traceback, or else the first line."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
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
