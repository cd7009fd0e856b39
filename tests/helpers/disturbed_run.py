"""`python disturbed_run.py HOW PATTERN COUNT ARGUMENT...` runs rulesel and disturbs it while it writes a file.

The disturbance comes halfway through the COUNTth file whose path matches PATTERN. HOW is a signal's name.
With OUTGROWING_MEMORY in the environment, the run takes its scratch for larger than the machine's memory.
"""

import contextlib
import itertools
import os
import re
import signal
import sys
import time

from pipelines import generation_run
from pipelines.cli import main
from rulesel_core.base import storage
from rulesel_core.generation import backlog, budget, shards, uncached

SMALL_UNITS = [(shards, "_FEWEST_TOKENS", 500), (budget, "_SMALLEST_SHARE", 1)]
"""So that a tiny corpus in tiny memory still has several shards and two workers."""


def _slowly(self, work, do=backlog.Backlog._do):
    time.sleep(0.001)
    do(self, work)


OUTGROWING_MEMORY = [
    (generation_run, "physical_memory", lambda: 0),
    (uncached, "LEAST_BYTES", 400),
    (backlog.Backlog, "_do", _slowly),
]
"""So that a tiny corpus goes past the page cache, and its workers run ahead of the disk."""


def disturb(how, pattern, count):
    matches, create = itertools.count(1), storage.create

    @contextlib.contextmanager
    def disturbed(url):
        with create(url) as stream:
            yield stream
            if re.search(pattern, url) and next(matches) == int(count):
                stream.truncate(stream.tell() // 2)
                os.kill(os.getpid(), getattr(signal, how))
                for _ in range(3000):  # until the signal has stopped this thread
                    time.sleep(0.01)

    storage.create = disturbed
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in background jobs


if __name__ == "__main__":
    for unit in SMALL_UNITS + OUTGROWING_MEMORY * ("OUTGROWING_MEMORY" in os.environ):
        setattr(*unit)
    disturb(*sys.argv[1:4])
    sys.argv[1:4] = []
    sys.exit(main())
