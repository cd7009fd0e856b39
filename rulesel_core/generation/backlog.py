"""Writes a worker's files in another thread, so that the worker need not wait for an uncached write."""

import contextlib
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace
from typing import IO, cast

from rulesel_core.base import storage
from rulesel_core.generation import uncached
from rulesel_core.generation.job import Job

Pieces = Sequence[bytes | memoryview]


class Backlog:
    """All is done in the order given, and nothing after a failure. So a task's note vouches for its files."""

    def __init__(self, most_bytes: int) -> None:
        self._thread, self._writer = ThreadPoolExecutor(1, "rulesel: writing"), uncached.Writer()
        self._waiting: deque[tuple[Future[None], int]] = deque()
        self._room = most_bytes
        self._failure: BaseException | None = None
        self.unwritten: set[str] = set()

    def write(self, url: str, pieces: Pieces) -> None:
        size = sum(map(len, pieces))

        def work() -> None:
            if size >= uncached.LEAST_BYTES and storage.is_local(url):
                self._writer.write(url, pieces)
            else:
                storage.write_bytes(url, *pieces)
            self.unwritten.discard(url)

        self.unwritten.add(url)
        self.add(work, size)

    def add(self, work: Callable[[], None], size: int = 0) -> None:
        """Returns when the work in hand holds at most `most_bytes`. Raises the failure of earlier work."""
        self._waiting.append((self._thread.submit(self._do, work), size))
        self._room -= size
        while self._waiting and (self._room < 0 or self._waiting[0][0].done()):
            done, size = self._waiting.popleft()
            self._room += size
            done.result()

    def wait(self) -> None:
        """Any thread may call this."""
        self._thread.submit(self._do, lambda: None).result()

    def close(self) -> None:
        self._thread.shutdown()

    def _do(self, work: Callable[[], None]) -> None:
        if self._failure is not None:
            raise self._failure
        try:
            work()
        except BaseException as error:
            self._failure = error
            raise


_BACKLOGS: dict[str, dict[int, Backlog]] = defaultdict(dict)  # by job and worker


def write_in_turn(job: Job, url: str, pieces: Pieces) -> None:
    """Now, or for an uncached job after all that this worker has given before."""
    if job.uncached:
        _own(job).write(url, pieces)
    else:
        storage.write_bytes(url, *pieces)


def create_in_turn(job: Job, url: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    """`write_in_turn` for the users of `storage.create`. The stream can only `write`."""
    return _gathering(job, url) if job.uncached else storage.create(url)


def do_in_turn(job: Job, work: Callable[[], None]) -> None:
    if job.uncached:
        _own(job).add(work)
    else:
        work()


def wait_for_backlogs(job: Job, urls: Sequence[str] | None = None) -> None:
    """Of all workers, or of those that have yet to write one of `urls`. Raises the failure of any."""
    for backlog in list(_BACKLOGS.get(job.scratch, {}).values()):
        if urls is None or not backlog.unwritten.isdisjoint(urls):
            backlog.wait()


def close_backlogs(job: Job) -> None:
    """Do what is left, for the next run to continue from. Call it once no task is running."""
    for backlog in _BACKLOGS.pop(job.scratch, {}).values():
        backlog.close()


def _own(job: Job) -> Backlog:
    backlogs, worker = _BACKLOGS[job.scratch], threading.get_ident()
    if worker not in backlogs:
        backlogs[worker] = Backlog(job.budget.buffer_bytes // 2)
    return backlogs[worker]


@contextlib.contextmanager
def _gathering(job: Job, url: str) -> Iterator[IO[bytes]]:
    pieces: list[bytes] = []
    yield cast(IO[bytes], SimpleNamespace(write=pieces.append))
    _own(job).write(url, pieces)
