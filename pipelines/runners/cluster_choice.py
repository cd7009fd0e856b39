"""Which kind of cluster the flags name, and what can be checked of it before any work."""

import json
from typing import Any

import grpc
from apache_beam.options.pipeline_options_validator import PipelineOptionsValidator
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc
from apache_beam.runners.runner import create_runner

from pipelines.runners.beam_import import without_default_logging
from pipelines.runners.cluster import FLINK_STARTED_HERE, SECONDS_TO_CONNECT, Cluster
from pipelines.runners.dataflow import choose_dataflow
from pipelines.runners.flink import FlinkWithJobServer, choose_flink
from pipelines.runners.flink_api import FlinkApi
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say


def choose_cluster(name: str, flags: list[str], unknown: list[str], workers: int) -> Cluster:
    """`unknown` are the flags that Beam's Python side does not know, which the engine itself may."""
    try:
        engine = create_runner(name)
    except (ValueError, ImportError, AttributeError, TypeError) as error:
        raise UsageError(f"--runner {name} cannot be used: {error}") from error
    name = type(engine).__name__
    given = Cluster(tuple(flags)).given()
    if "Dataflow" in name:
        cluster = choose_dataflow(flags, given)
    else:
        _check_portable(name, given)
        slots = given["parallelism"] if given["parallelism"] > 0 else workers
        cluster = Cluster(tuple(flags), slots, name)
        if given["flink_master"] not in FLINK_STARTED_HERE:
            cluster = FlinkWithJobServer(tuple(flags), slots, api=FlinkApi(given["flink_master"]))
    with without_default_logging():
        if errors := PipelineOptionsValidator(cluster.options(), engine).validate():
            raise UsageError(" ".join(errors))
    if name == "FlinkRunner" and not given["job_endpoint"]:
        cluster = choose_flink(flags, given, cluster.workers)
    offered = _job_server_flags(given["job_endpoint"]) if given["job_endpoint"] not in (None, "embed") else None
    for flag in unknown:
        if offered is None:
            say(f"{flag} is not an option that rulesel or Beam's Python side knows. It is left to {cluster.name}.")
        elif flag not in offered:
            raise UsageError(f"{flag} is not an option of this command, of Beam or of the job server. See --help.")
    return cluster


def _check_portable(name: str, given: dict[str, Any]) -> None:
    if name == "PortableRunner" and not given["job_endpoint"]:
        raise UsageError("--runner PortableRunner needs --job_endpoint HOST:PORT, the address of a Beam job server.")
    if (given["environment_type"] or "").upper() == "PROCESS" and given["environment_config"]:
        try:
            json.loads(given["environment_config"])
        except ValueError as error:
            raise UsageError(f'--environment_config is not JSON ({error}). Write {{"command": "PATH"}}.') from error


def _job_server_flags(endpoint: str) -> set[str]:
    """Asking also shows that the server is there, before the corpus is read."""
    try:
        with grpc.insecure_channel(endpoint) as channel:
            reply = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions(
                beam_job_api_pb2.DescribePipelineOptionsRequest(), timeout=SECONDS_TO_CONNECT, wait_for_ready=True
            )
    except grpc.RpcError as error:
        raise UsageError(f"No Beam job server answers at {endpoint}. Start it, or correct --job_endpoint.") from error
    return {f"--{option.name}" for option in reply.options}
