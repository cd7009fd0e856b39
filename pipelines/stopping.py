"""How the `rulesel` program is stopped from outside. The Python functions leave all this to their host."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from rulesel_core.base import limits

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_SECONDS_TO_TIDY_UP = 20.0


class Stopping:
    """Turns every reason to stop into the KeyboardInterrupt of Ctrl-C, so that there is one way to tidy up."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.limit: limits.LimitReached | None = None  # met by a thread that nobody waits for
        self._deaf_until = 0.0

    @contextlib.contextmanager
    def in_charge(self) -> Iterator[None]:
        heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]  # `nohup` ignores SIGHUP
        for number in heeded:
            signal.signal(number, self._on_signal)
        signal.signal(signal.SIGALRM, self._interrupt)
        self._report_thread, threading.excepthook = threading.excepthook, self._on_thread_error
        self._report_unraisable, sys.unraisablehook = sys.unraisablehook, self._on_unraisable
        try:
            yield
        finally:
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            for number in heeded:  # with nothing left to tidy up, they may end the process at once
                signal.signal(number, signal.SIG_DFL)

    def _on_signal(self, number: int, _: object) -> None:
        # A closed terminal and `timeout` send theirs twice. Only a second Ctrl-C means not to wait.
        if number == signal.SIGINT or time.monotonic() >= self._deaf_until:
            self.signal = self.signal or number
            self._interrupt()

    def _interrupt(self, *_: object) -> None:
        self._deaf_until = time.monotonic() + _SECONDS_TO_TIDY_UP
        raise KeyboardInterrupt

    def _stops_for(self, error: BaseException | None) -> bool:
        """The main thread might wait for ever for a thread that died of a limit."""
        limit = None if error is None else limits.reached(error)
        if limit and not self.limit:
            self.limit = limit
            signal.setitimer(signal.ITIMER_REAL, 0.01)
        return bool(limit)

    def _on_thread_error(self, report: Any) -> None:
        if not self._stops_for(report.exc_value):
            self._report_thread(report)

    def _on_unraisable(self, report: Any) -> None:
        if isinstance(report.exc_value, KeyboardInterrupt):  # it came within a `__del__`, where Python drops it
            signal.setitimer(signal.ITIMER_REAL, 0.01)
        elif not self._stops_for(report.exc_value):
            self._report_unraisable(report)
