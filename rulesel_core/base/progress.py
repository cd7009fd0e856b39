"""Messages and progress on standard error: a bar on a terminal, plain lines in a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 15.0
SECONDS_BETWEEN_VERBOSE_LINES = 2.0
_SECONDS_BETWEEN_FRAMES = 0.25


class _Bar(tqdm):
    # tqdm would start a thread for good, and its own lock would fix the process's way to start children.
    monitor_interval = 0
    _lock = threading.RLock()


@dataclass
class _Reporting:
    """How one call of a workflow reports, and how far it is."""

    quiet: bool = False
    verbose: bool = False
    step: int = 0
    first_step: int = 0  # of the innermost `steps`
    last_step: int = 0
    total_steps: int = 0


_REPORTING: ContextVar[_Reporting] = ContextVar("reporting")


def _current() -> _Reporting:
    return _REPORTING.get(_Reporting())


@contextlib.contextmanager
def reporting(quiet: bool = False, verbose: bool = False) -> Iterator[None]:
    """For this thread alone, so that calls in other threads keep their own."""
    outer = _current()
    token = _REPORTING.set(replace(outer, quiet=quiet or outer.quiet, verbose=verbose or outer.verbose))
    try:
        yield
    finally:
        _REPORTING.reset(token)


@contextlib.contextmanager
def steps(count: int) -> Iterator[None]:
    """Each `Progress` within takes the next of `count` numbers, or shares the last. Unused numbers are skipped.

    The outermost `steps` gives the total.
    """
    outer = _current()
    inner = replace(outer, step=0, first_step=1, last_step=count, total_steps=count)
    if outer.total_steps:
        inner = replace(outer, first_step=outer.step + 1, last_step=min(outer.step + count, outer.last_step))
        outer.step = inner.last_step
    token = _REPORTING.set(inner)
    try:
        yield
    finally:
        _REPORTING.reset(token)


def _write(line: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not keep work from going on, or from tidying up
        _Bar.write(line, file=sys.stderr)


def say(message: str) -> None:
    """Print a note without tearing a bar."""
    if not _current().quiet:
        _write(message)


def warn(message: str) -> None:
    """For what may spoil a result, and so is shown even with `--quiet`."""
    _write(f"Warning: {message}")


class Progress:
    """One long stage. Any thread may advance it, and its clock runs on even if none does.

    Without a `unit`, only the share that is done is shown. A `minor` stage has no step and no closing line of its own.
    """

    def __init__(
        self, title: str, total: int | None = None, unit: str = "", done: int = 0, *, minor: bool = False
    ) -> None:
        self._reporting = own = _current()
        own.step = min(max(own.step + (not minor), own.first_step), own.last_step)
        self._title = f"[{own.step}/{own.total_steps}] {title}" if own.total_steps else title
        self._total, self._unit, self._minor = total, unit, minor
        self._done = self._done_before = done
        self._note = ""
        self._started = time.monotonic()
        self._expected: tuple[int, float, float] | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._clock = threading.Thread(target=self._show, daemon=True)
        if not own.quiet:
            self._clock.start()

    def advance(self, amount: int = 1, note: str | None = None) -> None:
        with self._lock:
            self._done += amount
            self._note = self._note if note is None else note
            self._expected = None if amount else self._expected

    def expect(self, amount: int, seconds: float) -> None:
        """The next `amount` comes all at once, in about `seconds`. Until then the bar moves by the clock."""
        self._expected = amount, max(seconds, 1e-3), time.monotonic()

    def close(self, finished: bool = True) -> None:
        self._closed.set()
        if self._reporting.quiet:
            return
        self._clock.join()
        if finished and (self._reporting.verbose or not self._minor):
            amount = f"{self._done:,} {self._unit}" if self._unit else "done"
            _write(f"{self._title}: {amount} in {time.monotonic() - self._started:.1f} s")

    def _show(self) -> None:
        if not (sys.stderr and sys.stderr.isatty()):
            pause = SECONDS_BETWEEN_VERBOSE_LINES if self._reporting.verbose else SECONDS_BETWEEN_LINES
            while not self._closed.wait(pause):
                _write(f"{self._title}: {self._status()[1]}")
            return
        form = "{desc}: |{bar:12}| {unit}" if self._total else "{desc}: {unit}"
        with _Bar(desc=self._title, total=1, unit="", bar_format=form, leave=False, dynamic_ncols=True) as bar:
            while not self._closed.is_set():
                bar.n, bar.unit = self._status()
                bar.refresh()
                self._closed.wait(_SECONDS_BETWEEN_FRAMES)

    def _status(self) -> tuple[float, str]:
        """The share that is done, and the words for it."""
        now, expected, done = time.monotonic(), self._expected, float(self._done)
        if expected is not None:
            amount, seconds, since = expected
            passed = (now - since) / seconds
            done += amount * (passed if passed < 0.8 else 1 - 0.04 / (passed - 0.6))  # slows down, and never arrives
        share, elapsed = min(done / self._total, 1) if self._total else 0, max(now - self._started, 1e-9)
        rate, counted = (done - self._done_before) / elapsed, self._unit and expected is None
        parts = [f"{int(100 * share)}%"] if self._total else []
        parts.append(f"{tqdm.format_interval(elapsed)} so far")
        if self._total and rate:
            parts.append(f"about {tqdm.format_interval(max(self._total - done, 0) / rate)} left")
        if counted:
            parts.append(f"{self._done:,}{f' of {self._total:,}' if self._total else ''} {self._unit}")
            parts.append(f"{rate:,.{0 if rate >= 100 else 2}f} a second")
        return share, ", ".join(filter(None, [*parts, self._note]))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self.close(finished=error_type is None)


class Stages:
    """Stages that follow one another in an engine's threads, which find this object by its `name`."""

    _open: dict[str, "Stages"] = {}

    def __init__(self, name: str) -> None:
        self._name, self._reporting, self._lock = name, _current(), threading.Lock()
        self._shown: tuple[str, Progress] | None = None

    @classmethod
    def enter(cls, name: str, title: str, total: int | None) -> Progress | None:
        """The progress of the stage `title`, which ends the one before. One without a `total` is minor."""
        if (stages := cls._open.get(name)) is None:
            return None
        with stages._lock:
            if name in cls._open and (stages._shown is None or stages._shown[0] != title):
                stages._close(finished=True)
                _REPORTING.set(stages._reporting)
                stages._shown = title, Progress(title, total, minor=total is None)
            return stages._shown[1] if stages._shown else None

    def _close(self, finished: bool) -> None:
        if self._shown is not None:
            self._shown[1].close(finished)
        self._shown = None

    def __enter__(self) -> None:
        self._open[self._name] = self

    def __exit__(self, error_type: object, *_: object) -> None:
        with self._lock:
            self._open.pop(self._name, None)
            self._close(finished=error_type is None)
