"""`python disturbed_run.py HOW PATTERN COUNT ARGUMENT...` runs rulesel and disturbs it while it writes a file.

The disturbance comes before the COUNTth file whose path matches PATTERN appears. HOW is a signal's name.
"""

import contextlib
import itertools
import os
import re
import signal
import sys
import time

from pipelines.cli import main
from rulesel_core.base import storage
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.generation import budget, shards

SMALL_UNITS = [(shards, "_FEWEST_TOKENS", 500), (budget, "_SMALLEST_SHARE", 1)]
"""So that a tiny corpus in tiny memory still has several shards and two workers."""


def disturb(how, pattern, count):
    matches, create = itertools.count(1), storage.create

    @contextlib.contextmanager
    def disturbed(url):
        with create(url) as stream:
            yield stream
            if re.search(pattern, url) and next(matches) == int(count):
                stream.flush()
                os.kill(os.getpid(), getattr(signal, how))
                for _ in range(3000):  # until the signal has stopped this thread
                    stop_if_cancelled()
                    time.sleep(0.01)

    storage.create = disturbed
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in background jobs


if __name__ == "__main__":
    for unit in SMALL_UNITS:
        setattr(*unit)
    disturb(*sys.argv[1:4])
    sys.argv[1:4] = []
    sys.exit(main())
