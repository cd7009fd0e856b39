"""A Beam worker for `--environment_type PROCESS`. It does what `boot` does in Beam's containers.

With `--install-in FOLDER` it installs the job's staged packages there. Otherwise its interpreter must have rulesel.
"""

import argparse
import fcntl
import hashlib
import os
import site
import subprocess
import sys
import sysconfig
import threading
import time
from pathlib import Path
from typing import Any

import grpc
from apache_beam.portability.api import beam_artifact_api_pb2 as artifact_api
from apache_beam.portability.api import beam_artifact_api_pb2_grpc as artifact_service
from apache_beam.portability.api import beam_provision_api_pb2 as provision_api
from apache_beam.portability.api import beam_provision_api_pb2_grpc as provision_service
from apache_beam.portability.api import beam_runner_api_pb2 as runner_api
from apache_beam.runners.worker import sdk_worker_main
from google.protobuf import json_format, text_format


def leave_with_parent(parent: int) -> None:
    """A TaskManager that is killed cannot end its workers."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def connect(endpoint: str) -> grpc.Channel:
    return grpc.insecure_channel(endpoint, [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)])


def install_staged(provision: Any, worker: list[tuple[str, str]], parent: Path) -> None:
    """Once for all workers of this TaskManager that are sent the same files."""
    digest = hashlib.sha256(b"".join(artifact.type_payload for artifact in provision.dependencies)).hexdigest()
    folder = parent / digest[:16]
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if provision.dependencies and not (folder / "complete").exists():
            with connect(provision.artifact_endpoint.url) as channel:
                service = artifact_service.ArtifactRetrievalServiceStub(channel)
                for artifact in provision.dependencies:
                    pieces = service.GetArtifact(artifact_api.GetArtifactRequest(artifact=artifact), metadata=worker)
                    name = runner_api.ArtifactStagingToRolePayload.FromString(artifact.role_payload).staged_name
                    (folder / name).write_bytes(b"".join(piece.data for piece in pieces))
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", f"--prefix={folder}"]
            subprocess.run([*pip, *(folder / "extra_packages.txt").read_text().split()], cwd=folder, check=True)
            (folder / "complete").touch()
    site.addsitedir(sysconfig.get_path("platlib", vars={"platbase": folder}))


def main() -> None:
    threading.Thread(target=leave_with_parent, args=(os.getppid(),), daemon=True).start()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--id", required=True)
    parser.add_argument("--provision_endpoint", required=True)
    parser.add_argument("--install-in", type=Path)
    arguments, _ = parser.parse_known_args()

    worker = [("worker_id", arguments.id)]
    with connect(arguments.provision_endpoint) as channel:
        service = provision_service.ProvisionServiceStub(channel)
        provision = service.GetProvisionInfo(provision_api.GetProvisionInfoRequest(), metadata=worker).info
    if arguments.install_in:
        install_staged(provision, worker, arguments.install_in)
    os.environ.update(
        WORKER_ID=arguments.id,
        PIPELINE_OPTIONS=json_format.MessageToJson(provision.pipeline_options),
        RUNNER_CAPABILITIES=" ".join(provision.runner_capabilities),
        CONTROL_API_SERVICE_DESCRIPTOR=text_format.MessageToString(provision.control_endpoint),
        LOGGING_API_SERVICE_DESCRIPTOR=text_format.MessageToString(provision.logging_endpoint),
    )
    sdk_worker_main.main([])


if __name__ == "__main__":
    main()
