"""Google Cloud Dataflow: what is checked before a submission, and the defaults for its workers."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult

from pipelines.runners.beam_internals import DataflowOptions, load_dataflow_client
from pipelines.runners.cluster import Cluster, add_package
from pipelines.runners.staging import package_for_workers
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size

WORKER_DEFAULTS: dict[str, Any] = {
    "machine_type": "n2-highmem-4",  # Dataflow starts a Python process for each core: 8 GB for each
    "number_of_worker_harness_threads": 1,  # one bucket in memory for each process
    "disk_size_gb": 50,
    "max_num_workers": 25,  # the service's own limit is in the thousands
}
_REQUIRED = {"project": "PROJECT", "region": "REGION", "temp_location": "gs://BUCKET/FOLDER"}


@dataclass(frozen=True)
class Dataflow(Cluster):
    name: str = "Dataflow"

    def options(self) -> PipelineOptions:
        return DataflowOptions(list(self.flags))

    def check_shared(self, **urls: str) -> None:
        for flag, url in urls.items():
            if storage.is_local(url) or url.startswith("memory://"):
                raise UsageError(f"Dataflow's workers cannot reach the {flag} {url}. Give a gs://BUCKET/FOLDER URL.")

    def equip_workers(self, options: PipelineOptions, folder: Path) -> None:
        if self.brings_package():
            return
        package = package_for_workers(folder, cloud_storage=True)
        if self.given()["dry_run"]:
            add_package(options, str(package))
            return
        # The options are a part of the job request, which should name no file of this machine.
        data = package.read_bytes()
        url = storage.join(
            self.given()["temp_location"], "rulesel", hashlib.sha256(data).hexdigest()[:16], package.name
        )
        storage.write_bytes(url, data)
        add_package(options, url)

    def without_a_job(self, result: PipelineResult) -> str | None:
        given = self.given()
        if given["dry_run"]:
            graph = format_size(result.job.proto_pipeline.ByteSize())
            return f"This was a dry run: the job is valid, its graph takes {graph}, and it was not submitted."
        return given["template_location"] and f"The job is in {given['template_location']} and has not been run yet."

    def describe(self, result: PipelineResult, job_name: str) -> str:
        return f"Dataflow job {result.job_id()}"

    def cancel(self, result: PipelineResult, job_name: str) -> None:
        result.cancel()


def choose_dataflow(flags: list[str], given: dict[str, Any]) -> Cluster:
    # Left to itself, Beam would ask gcloud for a region and create a bucket.
    if missing := [f"--{name} {value}" for name, value in _REQUIRED.items() if not given[name]]:
        raise UsageError(f"--runner DataflowRunner needs {' and '.join(missing)}. Nothing was uploaded.")
    for name in ("temp_location", "staging_location"):
        if given[name] and not re.fullmatch("gs://[^/]+/.*", given[name]):
            raise UsageError(f"--{name} is {given[name]}. Dataflow needs a folder like gs://BUCKET/FOLDER.")
    try:
        load_dataflow_client()
    except ImportError as error:
        raise UsageError(
            f'Dataflow needs the `dataflow` extra ({error}). Run `pip install ".[dataflow]"` in a checkout of rulesel.'
        ) from error
    defaults = {name: value for name, value in WORKER_DEFAULTS.items() if given[name] is None}
    if "max_num_workers" in defaults:
        defaults["max_num_workers"] = max(given["num_workers"] or 0, defaults["max_num_workers"])
    if "enable_prime" in [*(given["dataflow_service_options"] or []), *(given["experiments"] or [])]:
        defaults.pop("machine_type", None)  # Prime sizes its own workers
    chosen = {**given, **defaults}
    cores = re.search(r"-(\d+)(-|$)", chosen["machine_type"] or "")
    slots = (chosen["num_workers"] or chosen["max_num_workers"]) * (int(cores[1]) if cores else 1)
    return Dataflow((*flags, *(f"--{name}={value}" for name, value in defaults.items())), slots)
