"""What Flink's REST API adds to a job that Beam submitted: progress, and a way to end it."""

import contextlib
import json
import time
import urllib.request
from dataclasses import dataclass
from typing import Any

from apache_beam.runners.runner import PipelineResult

from pipelines.runners.cluster import SECONDS_TO_CONNECT, Cluster


@dataclass(frozen=True)
class Flink(Cluster):
    name: str = "Flink"
    master: str = ""

    def describe(self, result: PipelineResult, job_name: str) -> str:
        return f"Flink job {job_name}"

    def progress(self, job_name: str) -> str:
        with contextlib.suppress(OSError, ValueError, KeyError):
            for job in self._unfinished(job_name):
                return f", with {job['tasks']['finished']} of {job['tasks']['total']} tasks finished"
        return ""

    def cancel(self, result: PipelineResult, job_name: str) -> None:
        """Beam's job server only stops waiting for the job."""
        result.cancel()
        deadline = time.monotonic() + SECONDS_TO_CONNECT
        while not (jobs := self._unfinished(job_name)) and time.monotonic() < deadline:
            time.sleep(0.5)  # it may still be on its way to Flink
        for job in jobs:
            self._ask("PATCH", f"jobs/{job['jid']}?mode=cancel")

    def _unfinished(self, job_name: str) -> list[dict[str, Any]]:
        jobs = self._ask("GET", "jobs/overview")["jobs"]
        return [job for job in jobs if job["name"] == job_name and job["end-time"] < 0]

    def _ask(self, method: str, path: str) -> Any:
        base = self.master if "://" in self.master else f"http://{self.master}"
        request = urllib.request.Request(f"{base.rstrip('/')}/{path}", method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # as Flink's own client connects
        with direct.open(request, timeout=SECONDS_TO_CONNECT) as reply:
            return json.load(reply)
