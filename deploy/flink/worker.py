"""A Beam worker for `--environment_type PROCESS`: the part of Beam's container entry point that starts Python.

It installs nothing, so the interpreter that runs it must have rulesel.
"""

import argparse
import os
import threading
import time

import grpc
from google.protobuf import json_format, text_format

from pipelines.runners.beam_import import import_beam


def leave_with_parent(parent: int) -> None:
    """A TaskManager that is killed cannot end its workers."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def main() -> None:
    threading.Thread(target=leave_with_parent, args=(os.getppid(),), daemon=True).start()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--id", required=True)
    parser.add_argument("--provision_endpoint", required=True)
    arguments, _ = parser.parse_known_args()

    import_beam()
    from apache_beam.portability.api import beam_provision_api_pb2, beam_provision_api_pb2_grpc
    from apache_beam.runners.worker import sdk_worker_main

    with grpc.insecure_channel(arguments.provision_endpoint, [("grpc.enable_http_proxy", 0)]) as channel:
        provision = beam_provision_api_pb2_grpc.ProvisionServiceStub(channel).GetProvisionInfo(
            beam_provision_api_pb2.GetProvisionInfoRequest(), metadata=[("worker_id", arguments.id)]
        )
    os.environ.update(
        WORKER_ID=arguments.id,
        PIPELINE_OPTIONS=json_format.MessageToJson(provision.info.pipeline_options),
        RUNNER_CAPABILITIES=" ".join(provision.info.runner_capabilities),
        CONTROL_API_SERVICE_DESCRIPTOR=text_format.MessageToString(provision.info.control_endpoint),
        LOGGING_API_SERVICE_DESCRIPTOR=text_format.MessageToString(provision.info.logging_endpoint),
    )
    sdk_worker_main.main([])


if __name__ == "__main__":
    main()
