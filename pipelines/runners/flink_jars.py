"""A pipeline as jars that Flink runs by itself, in the layout of Beam's `--flink_submit_uber_jar`.

Flink hands a job's jar to every TaskManager. So the files for the workers travel in it, and no disk need be shared.
"""

import hashlib
import json
import os
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apache_beam.options.pipeline_options import FlinkRunnerOptions, PipelineOptions
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_artifact_api_pb2, beam_runner_api_pb2
from apache_beam.runners.portability import artifact_service
from apache_beam.runners.portability.abstract_job_service import UberJarBeamJob as Layout
from apache_beam.runners.portability.job_server import JavaJarJobServer
from apache_beam.runners.portability.portable_runner import JobServiceHandle
from google.protobuf import json_format

from pipelines.runners.beam_import import without_default_logging
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say

ENTRY_CLASS = "org.apache.beam.runners.flink.FlinkPipelineRunner"


def find_beam_jar(given: Mapping[str, Any], flink_version: str) -> str:
    """The path of Beam's job-server jar. Beam downloads it the first time, unless the flags name one."""
    jar, version = given["flink_job_server_jar"], ".".join(flink_version.split(".")[:2])
    if not jar and version not in (published := FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS):
        raise UsageError(
            f"The cluster runs Flink {flink_version}, and Beam has jars only for {', '.join(published)}. "
            "Use such a cluster, or give --flink_job_server_jar."
        )
    if jar and "://" not in jar and not os.path.isfile(jar):
        raise UsageError(f"There is no file {jar}. Correct --flink_job_server_jar, or leave it out to download one.")
    if not jar:
        jar = JavaJarJobServer.path_to_beam_jar(f":runners:flink:{version}:job-server:shadowJar")
        say(f"Using Beam's jar for Flink {version}. The first time, it is downloaded.")
    try:
        with without_default_logging():
            path: str = JavaJarJobServer.local_jar(jar, given["jar_cache_dir"])
    except Exception as error:
        raise UsageError(f"{jar} cannot be fetched. Download it elsewhere, and give --flink_job_server_jar.") from error
    if not zipfile.is_zipfile(path):
        raise UsageError(f"{path} is not a jar. Remove it, or give Beam's job server as --flink_job_server_jar.")
    return path


def take_artifacts(pipeline: beam_runner_api_pb2.Pipeline) -> dict[str, bytes]:
    """The files that `pipeline` has for its workers, by their names in a jar. From now on it looks for them there."""
    reader = artifact_service.ArtifactRetrievalService(artifact_service.BeamFilesystemHandler(None).file_reader)
    files = {}
    for environment in pipeline.components.environments.values():
        for artifact in environment.dependencies:
            pieces = reader.GetArtifact(beam_artifact_api_pb2.GetArtifactRequest(artifact=artifact))
            data = b"".join(piece.data for piece in pieces)
            digest = hashlib.sha256(data).hexdigest()
            name = f"{Layout.ARTIFACT_FOLDER}/{digest}"
            place = beam_runner_api_pb2.ArtifactFilePayload(path=f"classpath://{name}", sha256=digest)
            artifact.type_urn, artifact.type_payload = common_urns.artifact_types.FILE.urn, place.SerializeToString()
            files[name] = data
    return files


def pipeline_files(pipeline: beam_runner_api_pb2.Pipeline, options: PipelineOptions) -> dict[str, bytes]:
    values = options.get_all_options(retain_unknown_options=True)
    # `[auto]` is the cluster that runs the jar. Java would take `runner` for the name of a class.
    encoded = JobServiceHandle.encode_pipeline_options({**values, "flink_master": "[auto]", "runner": None})
    return {
        Layout.PIPELINE_PATH: json_format.MessageToJson(pipeline, indent=None).encode(),
        Layout.PIPELINE_OPTIONS_PATH: json_format.MessageToJson(encoded).encode(),
        Layout.PIPELINE_MANIFEST: json.dumps({"defaultJobName": Layout.PIPELINE_NAME}).encode(),
    }


def write_jar(path: Path, files: Mapping[str, bytes], beside: str | None = None) -> Path:
    """With all that the jar `beside` holds, if one is given."""
    if beside:
        shutil.copyfile(beside, path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as jar:
        for name, data in files.items():
            jar.writestr(name, data)
    return path
