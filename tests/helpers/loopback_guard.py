"""A pytest plugin that fails any test which tries to reach an address other than loopback, even in a subprocess."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.helpers.guard import loopback_only

GUARD = Path(__file__).parent / "guard"

OFFLINE = {
    # Otherwise Google's libraries probe the cloud metadata address for credentials. They read these on import.
    "NO_GCE_CHECK": "true",
    "GRPC_DNS_RESOLVER": "native",
    # Likewise botocore. Nor may it find the settings of a real account.
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    # A proxy would carry a request away through an allowed address.
    "no_proxy": "*",
    "NO_PROXY": "*",
}

_ENVIRONMENT_BEFORE = dict(os.environ)


def installer_environment():
    """The environment without the guard, only for a package installer that prepares a test."""
    return dict(_ENVIRONMENT_BEFORE)


def take_attempts():
    """The hosts that were refused since the last call."""
    with open(os.environ[loopback_only.LOG_VARIABLE], "r+") as log:
        hosts = log.read().split()
        log.truncate(0)
    return hosts


def _prepend(variable, path):
    os.environ[variable] = os.pathsep.join(filter(None, [str(path), os.environ.get(variable)]))


def _checked(open_channel):
    def open_checked_channel(target, *arguments, **options):
        if not target.startswith("unix:"):
            loopback_only.check(urlsplit("//" + target.rsplit("/", 1)[-1]).hostname)
        return open_channel(target, *arguments, **options)

    return open_checked_channel


def pytest_configure(config):
    if config.getoption("dist", "no") != "no" and not hasattr(config, "workerinput"):
        return  # xdist's controller runs no test, and each worker must see the environment before it sets up its guard
    folder = Path(tempfile.mkdtemp(prefix="loopback-guard-"))
    config.add_cleanup(lambda: shutil.rmtree(folder))
    (folder / "attempts").touch()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(OFFLINE, CLOUDSDK_CONFIG=str(folder))
    os.environ.pop("GOOGLE_APPLICATION_CREDENTIALS", None)
    os.environ[loopback_only.LOG_VARIABLE] = str(folder / "attempts")
    loopback_only.install()
    _prepend("PYTHONPATH", GUARD)
    if sys.platform == "linux" and shutil.which("cc"):
        library = folder / "loopback_only.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, GUARD / "loopback_only.c", "-ldl"], check=True)
        _prepend("LD_PRELOAD", library)

    import grpc  # connects in C, where this process has no hook

    grpc.insecure_channel = _checked(grpc.insecure_channel)
    grpc.secure_channel = _checked(grpc.secure_channel)


@pytest.fixture(autouse=True)
def only_loopback():
    yield
    if hosts := take_attempts():
        pytest.fail(f"tried to reach {', '.join(sorted(set(hosts)))}; tests may reach only loopback", pytrace=False)
