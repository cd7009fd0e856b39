"""Lets a runner end the steps of a run that has failed or was interrupted. A step looks between pieces of work."""

import contextlib
import threading
from collections.abc import Iterator
from contextvars import ContextVar

_EVENT: ContextVar[threading.Event | None] = ContextVar("cancellation", default=None)


class Cancelled(BaseException):
    """Ends a step whose run is over. Like `KeyboardInterrupt`, it passes `except Exception`."""


@contextlib.contextmanager
def cancelled_by(event: threading.Event) -> Iterator[None]:
    """Holds for this thread alone, so other runs in the process go on."""
    before = _EVENT.set(event)
    try:
        yield
    finally:
        _EVENT.reset(before)


def stop_if_cancelled() -> None:
    event = _EVENT.get()
    if event is not None and event.is_set():
        raise Cancelled
