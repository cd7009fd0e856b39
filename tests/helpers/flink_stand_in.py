"""A stand-in for Flink's REST API, which takes jars and runs nothing. `test_flink.py` has the real one."""

import io
import json
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class FlinkStandIn:
    def __init__(self, folder):
        self.version, self.processor, self.takes_jars = "1.20.3", "amd64", True
        self.uploads, self.kept = [], set()  # the files of each jar; the jars that are still there
        self.jobs, self.cancelled = [], []
        self.on_run = lambda: None  # may give a stack trace to refuse the job with
        self.run_status = 200  # of the answer when a job is taken
        self.polls = iter(())  # what the next polls get: "RUNNING", an HTTP status, or the stack trace of a failure
        self.beam_jar = folder / "beam-runners-flink-1.20-job-server.jar"
        with zipfile.ZipFile(self.beam_jar, "w") as jar:
            jar.writestr("Beam.class", b"")
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            def reply(self):
                status, body = answer(
                    self.command, self.path, self.rfile.read(int(self.headers["Content-Length"] or 0))
                )
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            do_GET = do_POST = do_PATCH = do_DELETE = reply

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        self.master = f"127.0.0.1:{self._server.server_port}"
        self.flags = [
            "--runner=FlinkRunner",
            f"--flink_master={self.master}",
            f"--flink_job_server_jar={self.beam_jar}",
        ]

    def _answer(self, method, path, body):
        match method, *path.split("?")[0].strip("/").split("/"):
            case "GET", "config":
                return 200, {"flink-version": self.version, "features": {"web-submit": self.takes_jars}}
            case "GET", "jobmanager", "environment":
                return 200, {"jvm": {"arch": self.processor}}
            case "POST", "jars", "upload":
                with zipfile.ZipFile(io.BytesIO(body.partition(b"\r\n\r\n")[2].rpartition(b"\r\n--")[0])) as jar:
                    self.uploads.append({name: jar.read(name) for name in jar.namelist()})
                self.kept.add(name := f"{len(self.uploads)}.jar")
                return 200, {"filename": f"/uploads/{name}"}
            case "DELETE", "jars", name:
                self.kept.remove(name)
                return 200, {}
            case "POST", "jars", _, "run":
                if refusal := self.on_run():
                    return 400, {"errors": [refusal]}
                self.jobs.append({"jid": json.loads(body)["jobId"], "name": "a job", "end-time": -1})
                return self.run_status, {}
            case "GET", "jobs", "overview":
                return 200, {"jobs": [job for job in self.jobs if job["jid"] not in self.cancelled]}
            case "PATCH", "jobs", job:
                self.cancelled.append(job)
                return 202, {}
            case "GET", "jobs", _, "execution-result":
                return self._outcome(next(self.polls, None))
        return 404, {"errors": ["Not found."]}

    @staticmethod
    def _outcome(poll):
        if isinstance(poll, int):
            return poll, {"errors": ["injected"]}
        if poll == "RUNNING":
            return 200, {"status": {"id": "IN_PROGRESS"}}
        outcome = {"application-status": "FAILED" if poll else "SUCCEEDED", "failure-cause": {"stack-trace": poll}}
        return 200, {"status": {"id": "COMPLETED"}, "job-execution-result": outcome}

    def close(self):
        self._server.shutdown()
        self._server.server_close()
