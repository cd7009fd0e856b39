"""Flink's REST API, as far as rulesel uses it."""

import contextlib
import http.client
import itertools
import json
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SECONDS_TO_ANSWER = 30.0
SECONDS_TO_TAKE_A_JOB = 600.0  # Flink's own `web.timeout`


class FlinkRefusal(OSError):
    """Flink answered with an error. Any other `OSError` means that it did not answer."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class FlinkApi:
    master: str

    def get(self, path: str) -> Any:
        return self._ask("GET", path)

    def upload(self, jar: Path) -> str:
        """Gives the jar's path on the JobManager."""
        boundary = uuid.uuid4().hex
        head = f'--{boundary}\r\nContent-Disposition: form-data; name="jarfile"; filename="{jar.name}"\r\n\r\n'.encode()
        tail = f"\r\n--{boundary}--\r\n".encode()
        headers = {
            "Content-Type": f"multipart/form-data; boundary={boundary}",
            "Content-Length": str(len(head) + jar.stat().st_size + len(tail)),
        }
        with open(jar, "rb") as file:
            body = itertools.chain([head], iter(lambda: file.read(1 << 20), b""), [tail])
            return str(self._ask("POST", "jars/upload", body, headers, SECONDS_TO_TAKE_A_JOB)["filename"])

    def withdraw(self, uploaded: str) -> None:
        """If Flink is out of reach the jar stays, until its JobManager is restarted."""
        with contextlib.suppress(OSError):
            self._ask("DELETE", f"jars/{_id_of(uploaded)}")

    def run(self, uploaded: str, request: dict[str, Any]) -> None:
        body, headers = json.dumps(request).encode(), {"Content-Type": "application/json"}
        self._ask("POST", f"jars/{_id_of(uploaded)}/run", body, headers, SECONDS_TO_TAKE_A_JOB)

    def cancel(self, job_id: str) -> None:
        self._ask("PATCH", f"jobs/{job_id}?mode=cancel")

    def unfinished_jobs(self) -> list[dict[str, Any]]:
        return [job for job in self.get("jobs/overview")["jobs"] if job["end-time"] < 0]

    def _ask(
        self,
        method: str,
        path: str,
        body: bytes | Iterable[bytes] | None = None,
        headers: dict[str, str] | None = None,
        seconds: float = SECONDS_TO_ANSWER,
    ) -> Any:
        base = self.master if "://" in self.master else f"http://{self.master}"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # as Flink's own client connects
        try:
            request = urllib.request.Request(f"{base.rstrip('/')}/{path}", body, headers or {}, method=method)
            with direct.open(request, timeout=seconds) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            with error:
                raise FlinkRefusal(error.code, _errors_in(error.read()) or str(error)) from None
        except (http.client.HTTPException, ValueError) as error:
            raise OSError(f"that is not Flink's REST API: {error}") from error


def _id_of(uploaded: str) -> str:
    return uploaded.rpartition("/")[2]


def _errors_in(reply: bytes) -> str:
    with contextlib.suppress(ValueError, LookupError, TypeError):
        return "\n".join(json.loads(reply)["errors"])
    return ""
