"""An S3 server on this machine's loopback: SeaweedFS, for `local-cluster` and for the tests."""

import contextlib
import os
import re
import secrets
import shutil
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

LOOPBACK = "127.0.0.1"
SECONDS_TO_START = 120
HOW_TO_INSTALL = "Put SeaweedFS's `weed` on the PATH, as with `conda install -c conda-forge seaweedfs`."
_ONE_VOLUME_AT_A_TIME = {"WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}


def is_installed() -> bool:
    return shutil.which("weed") is not None


def remove_sockets(folder: Path) -> None:
    """Those that the ended server of `folder` left in /tmp, where it makes them whatever it is told."""
    with contextlib.suppress(FileNotFoundError):
        for path in re.findall(r"Unix socket (/tmp/seaweedfs-[\w-]+\.sock)", (folder / "seaweedfs.log").read_text()):
            Path(path).unlink(missing_ok=True)


class Server:
    """Runs until `stop`, in a session of its own. Its data and `seaweedfs.log` go in `folder`.

    `environment` is what a client needs, as S3's own tools take it. The keys are new for each server.
    """

    def __init__(self, folder: Path) -> None:
        if not is_installed():
            raise RuntimeError(HOW_TO_INSTALL)
        parts = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
        with contextlib.ExitStack() as held:
            ports = {part: held.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1] for part in parts}
        self._filer, self._s3_port = f"http://{LOOPBACK}:{ports['filer.port']}", ports["s3.port"]
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{self._s3_port}",
            "AWS_ACCESS_KEY_ID": secrets.token_hex(10).upper(),
            "AWS_SECRET_ACCESS_KEY": secrets.token_hex(20),
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        folder = folder.resolve()
        folder.mkdir(parents=True, exist_ok=True)
        command = [
            *("weed", f"-logdir={folder}", "server", f"-dir={folder}", "-s3", f"-ip={LOOPBACK}"),
            *(f"-ip.bind={LOOPBACK}", *(f"-{part}={port}" for part, port in ports.items())),
            *("-master.telemetry=false", "-master.peers=none", "-s3.port.iceberg=0", "-s3.iam=false"),
            *("-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
            *("-master.volumeSizeLimitMB=1024", "-volume.max=10000"),  # every bucket takes volumes of its own
        ]
        self._log = folder / "seaweedfs.log"
        with open(self._log, "w") as log:
            self.process = subprocess.Popen(
                command,
                cwd=folder,
                env={"PATH": os.environ["PATH"], "HOME": str(folder), **_ONE_VOLUME_AT_A_TIME, **self.environment},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            self._wait()
        except BaseException:
            self.stop()
            raise

    def make_bucket(self, name: str) -> str:
        """Gives its URL."""
        self._ask("POST", f"/buckets/{name}/")
        return f"s3://{name}"

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        remove_sockets(self._log.parent)

    def _ask(self, method: str, path: str, data: bytes | None = None) -> None:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(self._filer + path, data, method=method), timeout=30).close()

    def _wait(self) -> None:
        deadline = time.monotonic() + SECONDS_TO_START
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError):
                socket.create_connection((LOOPBACK, self._s3_port), 5).close()
                return self._ask("PUT", "/ready", b"yes")
            time.sleep(0.1)
        raise RuntimeError(f"SeaweedFS did not start. See {self._log}.")
