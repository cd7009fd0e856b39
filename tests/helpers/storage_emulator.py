"""A Cloud Storage emulator on loopback, which can answer requests with errors."""

import itertools
import threading
import uuid
from collections import Counter
from functools import partial
from http.server import ThreadingHTTPServer
from pathlib import Path

import pytest


def upload_corpus(prefixes, bucket):
    """Copy each split's files, and give their prefixes in the bucket."""
    from rulesel_core.base import storage  # pytest loads this file before the checkout is on the path

    for prefix in map(Path, prefixes.values()):
        for file in prefix.parent.glob(f"{prefix.name}.*"):
            storage.write_bytes(f"{bucket}/corpus/{file.name}", file.read_bytes())
    return {split: f"{bucket}/corpus/{Path(prefix).name}" for split, prefix in prefixes.items()}


class Emulator:
    def __init__(self):
        emulator = pytest.importorskip("gcp_storage_emulator.server", reason='needs `pip install ".[test-cloud]"`')
        pytest.importorskip("gcsfs", reason='needs `pip install ".[gcs]"`')
        self.bucket = f"bucket-{uuid.uuid4().hex[:8]}"
        self.url = f"gs://{self.bucket}"
        self.injected = Counter()
        self.fault = lambda method, path: None
        self.stall_once = None  # an event, until which the next request gets no answer
        store = emulator.Storage(use_memory_fs=True)
        store._write_config_to_file = lambda: None  # it lists all objects after each write, for a restart alone
        emulator.buckets.create_bucket(self.bucket, store)
        one_at_a_time = threading.Lock()
        owner = self

        class Handler(emulator.RequestHandler):
            def answer(self):
                stall, owner.stall_once = owner.stall_once, None
                if stall:
                    owner.injected[self.command, "stalled"] += 1
                    self.close_connection = True
                    if not stall.wait(30):
                        owner.injected[self.command, "waited for"] += 1
                    return None
                with one_at_a_time:
                    status = owner.fault(self.command, self.path)
                    if status is None:
                        return emulator.Router(self).handle(self.command)
                    owner.injected[self.command, status] += 1
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                return self.send_error(status, explain="injected")

            do_GET = do_POST = do_PUT = do_DELETE = do_PATCH = answer
            error_message_format = '{"error": {"code": %(code)d, "message": "%(message)s"}}'

            def handle(self):
                try:
                    super().handle()
                except ConnectionError:  # gcsfs asks two questions at once and hangs up on the slower
                    self.close_connection = True

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        self._server = Server(("127.0.0.1", 0), partial(Handler, store))
        self.host = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def upload_corpus(self, prefixes):
        return upload_corpus(prefixes, self.url)

    def fail_every(self, period):
        """Answer one in `period` requests of each method with 429 or 503, in turn, from the first on."""
        seen = Counter()
        statuses = {method: itertools.cycle([429, 503]) for method in ("GET", "POST", "PUT", "DELETE")}

        def fault(method, path):
            seen[method] += 1
            return next(statuses[method]) if seen[method] % period == 1 else None

        self.fault = fault

    def close(self):
        self._server.shutdown()
        self._server.server_close()


@pytest.fixture
def emulator(monkeypatch):
    running = Emulator()
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", running.host)
    yield running
    running.close()


@pytest.fixture
def quick_retries(monkeypatch):
    """gcsfs waits seconds between attempts; here it waits milliseconds."""
    retry = pytest.importorskip("gcsfs.retry", reason='needs `pip install ".[gcs]"`')
    sleep = retry.asyncio.sleep

    class Hurried:
        @staticmethod
        def sleep(seconds):
            return sleep(seconds / 1000)

    monkeypatch.setattr(retry, "asyncio", Hurried)
