"""No case here could send anything even without the guard: the sockets are closed, and no name is looked up."""

import errno
import os
import socket
import subprocess
import sys

import pytest

from tests.helpers import CHECKOUT, loopback_guard
from tests.helpers.guard import loopback_only

OUTSIDE = "192.0.2.1"  # reserved for documentation
SWALLOW_A_REFUSAL = f"""
import contextlib, socket
def test_it():
    closed = socket.socket()
    closed.close()
    with contextlib.suppress(OSError):
        closed.connect(("{OUTSIDE}", 80))
"""


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.0.1", "::1", "::ffff:127.0.0.1", "localhost", b"localhost", None])
def test_loopback_passes(host):
    loopback_only.check(host)
    assert loopback_guard.take_attempts() == []


@pytest.mark.parametrize("event", ["socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"])
def test_a_look_up_is_refused(event):
    with pytest.raises(OSError, match="only loopback"):
        sys.audit(event, "elsewhere.invalid")
    assert loopback_guard.take_attempts() == ["elsewhere.invalid"]


@pytest.mark.parametrize("send", ["connect", "connect_ex", "sendto"])
def test_a_socket_is_refused(send):
    closed = socket.socket()
    closed.close()
    with pytest.raises(OSError, match="only loopback"):
        getattr(closed, send)(*([b""] if send == "sendto" else []), (OUTSIDE, 80))
    assert loopback_guard.take_attempts() == [OUTSIDE]


def test_a_grpc_channel_is_refused():
    open_channel = loopback_guard._checked(lambda target: target)
    assert open_channel("[::1]:80") == "[::1]:80"
    with pytest.raises(OSError, match="only loopback"):
        open_channel("dns:///elsewhere.invalid:443")
    assert loopback_guard.take_attempts() == ["elsewhere.invalid"]


def test_a_python_subprocess_is_guarded():
    subprocess.run([sys.executable, "-c", SWALLOW_A_REFUSAL + "test_it()"], check=True)
    assert loopback_guard.take_attempts() == [OUTSIDE]


@pytest.mark.skipif("loopback_only" not in os.environ.get("LD_PRELOAD", ""), reason="needs Linux and a C compiler")
def test_native_code_in_a_subprocess_is_guarded():
    connect_no_socket = f"""
import ctypes, socket, struct
address = struct.pack("=H2s4s8x", socket.AF_INET, b"\\0P", socket.inet_aton("{OUTSIDE}"))
ctypes.CDLL(None, use_errno=True).connect(-1, address, len(address))
print(ctypes.get_errno())
"""
    assert int(subprocess.check_output([sys.executable, "-c", connect_no_socket])) == errno.ENETUNREACH
    assert loopback_guard.take_attempts() == [OUTSIDE]


def test_a_swallowed_refusal_still_fails_the_test(tmp_path):
    (tmp_path / "test_inner.py").write_text(SWALLOW_A_REFUSAL)
    inner = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.helpers.loopback_guard", "test_inner.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(CHECKOUT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert inner.returncode == 1
    assert f"tried to reach {OUTSIDE}" in inner.stdout
