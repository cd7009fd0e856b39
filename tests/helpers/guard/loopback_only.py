"""Refuses and records any connection or name look-up of this Python process that would leave the machine."""

import errno
import ipaddress
import os
import socket
import sys

LOG_VARIABLE = "LOOPBACK_GUARD_LOG"
_OWN_NAMES = {"", "localhost", socket.gethostname().lower()}


def _address(host):
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def check(host, numeric_is_harmless=False):
    host = os.fsdecode(host or "").lower()
    address = _address(host)
    if host in _OWN_NAMES or address and (numeric_is_harmless or address.is_loopback or address.is_unspecified):
        return
    # Libraries swallow connection errors, so the record is what fails the test.
    with open(os.environ[LOG_VARIABLE], "a") as log:
        log.write(f"{host}\n")
    raise OSError(errno.ENETUNREACH, f"tests may reach only loopback, not {host}")


def _audit(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
        if isinstance(arguments[1], tuple) and isinstance(arguments[1][0], str | bytes):
            check(arguments[1][0])
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        check(arguments[0], numeric_is_harmless=True)
    elif event == "socket.gethostbyaddr":
        check(arguments[0])


def _checked(connect):
    def checked_connect(self, address):
        _audit("socket.connect", (self, address))
        return connect(self, address)

    return checked_connect


def install():
    sys.addaudithook(_audit)
    # `connect` looks a name up before it raises its audit event.
    socket.socket.connect = _checked(socket.socket.connect)
    socket.socket.connect_ex = _checked(socket.socket.connect_ex)
