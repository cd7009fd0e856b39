"""Watching a process that a test has started, and all that it starts in turn."""

import contextlib
import subprocess
import time

import psutil


def wait_for(condition, seconds=60):
    """The first true value."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextlib.contextmanager
def running_until(command, program, **options):
    """The process and its descendants, once one of those is called `program`. None outlives the `with`."""

    def family():
        assert process.poll() is None, f"it ended before {program} began"
        with contextlib.suppress(psutil.NoSuchProcess):
            found = psutil.Process(process.pid).children(recursive=True)
            return any(one.name() == program for one in found) and found

    descendants = []
    with subprocess.Popen(command, **options) as process:
        try:
            descendants = wait_for(family)
            yield process, descendants
        finally:
            process.kill()
            for one in filter(is_running, descendants):
                one.kill()
