"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import threading
import time

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 15.0


def say(message: str) -> None:
    """Print a line to standard error without tearing a bar."""
    tqdm.write(message, file=sys.stderr)


class Progress:
    """One long stage. Any thread may advance it."""

    def __init__(self, title: str, total: int | None = None, unit: str = "", done: int = 0) -> None:
        self._title, self._total, self._unit = title, total, unit
        self._done = self._done_before = done
        self._note = ""
        self._started = self._last_line = time.monotonic()
        self._lock = threading.Lock()
        self._bar = None
        if sys.stderr.isatty():
            scaled = total is None or total >= 10_000
            self._bar = tqdm(desc=title, total=total, initial=done, unit=f" {unit}", unit_scale=scaled, leave=False)

    def advance(self, amount: int = 1, note: str | None = None) -> None:
        with self._lock:
            self._done += amount
            self._note = self._note if note is None else note
            if self._bar is not None:
                self._bar.set_postfix_str(self._note, refresh=False)
                self._bar.update(amount)
            elif time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES:
                self._last_line = time.monotonic()
                say(self._line())

    def close(self, finished: bool = True) -> None:
        if self._bar is not None:
            self._bar.close()
        if finished:
            say(f"{self._title}: {self._done:,} {self._unit} in {time.monotonic() - self._started:.1f} s")

    def _line(self) -> str:
        rate = (self._done - self._done_before) / max(time.monotonic() - self._started, 1e-9)
        of_total = f" of {self._total:,}" if self._total else ""
        parts = [f"{self._done:,}{of_total} {self._unit}", f"{rate:,.{0 if rate >= 100 else 2}f} a second"]
        if self._total and rate:
            parts.append(f"{tqdm.format_interval(max(self._total - self._done, 0) / rate)} left")
        return f"{self._title}: " + ", ".join(filter(None, [*parts, self._note]))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self.close(finished=error_type is None)
