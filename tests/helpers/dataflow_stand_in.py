"""A stand-in for the Dataflow service: it takes a job request, and can run the job from the staged files alone."""

import hashlib
import importlib.metadata
import json
import os
import subprocess
import sys
import sysconfig
import threading
import venv
import zipfile
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from packaging.requirements import Requirement

from rulesel_core.base import storage
from tests.helpers.loopback_guard import GUARD

ENGINE = """
import sys, grpc._server
add_port = grpc._server._Server.add_insecure_port
grpc._server._Server.add_insecure_port = lambda self, address: add_port(self, address.replace("[::]", "127.0.0.1"))

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability import python_urns
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

pipeline = beam_runner_api_pb2.Pipeline.FromString(open("pipeline.pb", "rb").read())
for environment in pipeline.components.environments.values():
    environment.urn = python_urns.SUBPROCESS_SDK
    environment.payload = f"{sys.executable} -m apache_beam.runners.worker.sdk_worker_main".encode()
runner = FnApiRunner()
runner._num_workers = 2
runner.run_via_runner_api(pipeline, PipelineOptions([]))
"""


class Service:
    """`work(request)` is called for each job, and its result is the state that the job is then said to be in."""

    def __init__(self, emulator):
        self.bodies, self.updates = [], []
        self.work = lambda request: "JOB_STATE_DONE"
        self.refusal = None  # the status that a job request gets instead
        self.errors = []  # the job's messages
        self.polls = iter(())  # what the next polls get: a new state, or the status of an error
        self._state = None
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                assert self.path.startswith("/v1b3/projects/a-project/locations/europe-west1/jobs")
                service.bodies.append(self.rfile.read(int(self.headers["Content-Length"])))
                if service.refusal:
                    self.send_refusal(service.refusal)
                    return
                service._state = "JOB_STATE_FAILED"
                try:
                    service._state = service.work(service.request)
                finally:
                    self.send_job()

            def do_PUT(self):
                service.updates.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                service._state = "JOB_STATE_CANCELLED"
                self.send_job()

            def do_GET(self):
                if "/messages" in self.path:
                    return self.send(200, {"jobMessages": [{"messageText": text} for text in service.errors]})
                answer = next(service.polls, service._state)
                if isinstance(answer, int):
                    return self.send_refusal(answer)
                service._state = answer
                return self.send_job()

            def send_refusal(self, status):
                self.send(status, {"error": {"code": status, "message": "injected"}})

            def send_job(self):
                self.send(200, {"id": "job-1", "currentState": service._state})

            def send(self, status, body):
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self._server = HTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        self.flags = [
            *("--runner=DataflowRunner", "--project=a-project", "--region=europe-west1"),
            *(f"--temp_location={emulator.url}/temp", "--no_auth"),
            f"--dataflow_endpoint=http://localhost:{self._server.server_port}",
        ]

    @property
    def request(self):
        return json.loads(self.bodies[-1])

    def close(self):
        self._server.shutdown()
        self._server.server_close()


def staged_files(request):
    """The graph, and the files that it gives to its workers, after checking them against their digests."""
    from apache_beam.portability.api import beam_runner_api_pb2 as api

    options = request["environment"]["sdkPipelineOptions"]["options"]
    files = {"pipeline.pb": storage.read_bytes(options["pipelineUrl"])}
    assert hashlib.sha256(files["pipeline.pb"]).hexdigest() == options["pipelineProtoHash"]
    (environment,) = api.Pipeline.FromString(files["pipeline.pb"]).components.environments.values()
    for artifact in environment.dependencies:
        place = api.ArtifactUrlPayload.FromString(artifact.type_payload)
        name = api.ArtifactStagingToRolePayload.FromString(artifact.role_payload).staged_name
        assert place.url.startswith("gs://")
        files[name] = storage.read_bytes(place.url)
        assert hashlib.sha256(files[name]).hexdigest() == place.sha256
    (pool,) = request["environment"]["workerPools"]
    assert {package["name"] for package in pool.get("packages", [])} == set(files) - {"pipeline.pb"}
    return files


def _link_distributions(requirements, site):
    """What the image and the package index would give, taken from this environment, since tests stay offline."""
    pending = [need for need in map(Requirement, requirements) if not need.marker or need.marker.evaluate()]
    seen = set()
    while pending:
        requirement = pending.pop()
        distribution = importlib.metadata.distribution(requirement.name)
        for extra in {"", *requirement.extras}:
            if (distribution.name, extra) in seen:
                continue
            seen.add((distribution.name, extra))
            needs = map(Requirement, distribution.requires or [])
            pending += [need for need in needs if not need.marker or need.marker.evaluate({"extra": extra})]
            for file in distribution.files if not extra else []:
                if file.parts[0] != ".." and not (site / file).is_symlink():
                    (site / file).parent.mkdir(parents=True, exist_ok=True)
                    (site / file).symlink_to(distribution.locate_file(file))


def run_in_clean_workers(request, folder: Path):
    """Run the job on two worker processes that have Beam, the staged packages, what those require, and no more."""
    files = staged_files(request)
    venv.create(folder, symlinks=True)
    python = str(folder / "bin/python")
    for name, data in files.items():
        (folder / name).write_bytes(data)
    packages = files["extra_packages.txt"].decode().split()
    requirements = ["apache-beam"]
    for package in packages:
        with zipfile.ZipFile(folder / package) as wheel:
            (metadata,) = (name for name in wheel.namelist() if name.endswith(".dist-info/METADATA"))
            requirements += message_from_bytes(wheel.read(metadata)).get_all("Requires-Dist")
    _link_distributions(requirements, Path(sysconfig.get_path("purelib", vars={"base": folder})))

    clean = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(GUARD)}}
    assert subprocess.run([python, "-c", "import rulesel_core"], capture_output=True, **clean).returncode == 1
    install = [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-index", "--no-compile"]
    subprocess.run([*install, "--disable-pip-version-check", *packages], check=True, **clean)
    subprocess.run([python, "-c", ENGINE], check=True, timeout=300, **clean)
    return "JOB_STATE_DONE"
