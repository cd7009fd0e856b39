"""What to say when memory, open files or processes run out: the limit that was met, and the remedy."""

import contextlib
import errno
import os
import re
import resource
from collections.abc import Iterator

from rulesel_core.base import cgroups
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import (
    address_space_limit,
    format_size,
    is_short_of_address_space,
    physical_memory,
    share_one_heap,
    soft_limit,
    usable_cores,
)

_FEW_TASKS = 256
_LEAST_BYTES = {resource.RLIMIT_AS: 300_000 << 10, resource.RLIMIT_DATA: 100_000 << 10}
"""With less, libraries fail while they load, and some of them abort the process."""

# C and C++ libraries give no error number, only words.
_NO_MEMORY = re.compile("MemoryError|bad_alloc|allocate memory|[Oo]ut of memory|failed to map segment|cannot map zero")
_NO_FILES = re.compile("Too many open files")
_NO_THREADS = re.compile("can't start new thread|Resource temporarily unavailable")
_LESS_MEMORY = "lower --workers, --memory or --bits where the command has them"


class LimitReached(UsageError):
    pass


class OutOfMemory(LimitReached, MemoryError):
    pass


def _memory_limit() -> str:
    for flag, kind in (("-v", resource.RLIMIT_AS), ("-d", resource.RLIMIT_DATA)):
        if (limit := soft_limit(kind)) and limit == address_space_limit() and limit < 2 * physical_memory():
            return f"the limit is {format_size(limit)} (ulimit {flag} {limit >> 10})"
    if cgroups.memory_limit() == physical_memory():
        return f"the limit of this job or container is {format_size(physical_memory())}"
    return f"this machine has {format_size(physical_memory())}"


def out_of_memory(remedy: str = _LESS_MEMORY, what: str = "Out of memory") -> OutOfMemory:
    return OutOfMemory(f"{what}: {_memory_limit()}. Allow more memory, or {remedy}.")


def _out_of_files() -> LimitReached:
    limit = soft_limit(resource.RLIMIT_NOFILE) or 0
    return LimitReached(
        f"Too many open files: the limit is {limit} (ulimit -n). Raise it, as with `ulimit -n {max(4 * limit, 1024)}`."
    )


def _task_limits() -> tuple[int | None, int | None]:
    return soft_limit(resource.RLIMIT_NPROC), cgroups.task_limit()


def _out_of_threads() -> LimitReached:
    names = ("for this user (ulimit -u)", "for this job or container (pids.max)")
    limits = [f"{limit:,} {name}" for limit, name in zip(_task_limits(), names, strict=True) if limit]
    if space := address_space_limit():  # each thread's stack counts
        limits.append(f"what fits into {format_size(space)} of memory (ulimit -v or -d)")
    return LimitReached(
        f"Cannot start another thread or process: the limit is {', or '.join(limits) or 'that of the system'}. "
        "Raise it, or lower --workers."
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(20):  # a chain can be a circle
        if error is None:
            return
        yield error
        error = error.__cause__ or error.__context__


def _came_near_address_space() -> bool:
    with contextlib.suppress(OSError), open("/proc/self/status") as status:
        peak, limit = re.search(r"VmPeak:\s*(\d+)", status.read()), soft_limit(resource.RLIMIT_AS)
        return bool(peak and limit and limit - (int(peak[1]) << 10) < 16 << 20)
    return False


def reached(error: BaseException) -> LimitReached | None:
    """The limit behind `error`, which may have been taken for something else on its way, such as a missing library."""
    for cause in _causes(error):
        if isinstance(cause, LimitReached):
            return cause if cause is error or not isinstance(error, UsageError) else None
        number = getattr(cause, "errno", None)
        # Other errors may quote the user's text.
        words = str(cause) if isinstance(cause, ImportError | RuntimeError | OSError) and not number else ""
        if isinstance(cause, MemoryError) or number == errno.ENOMEM or _NO_MEMORY.search(words):
            return out_of_memory()
        if number in (errno.EMFILE, errno.ENFILE) or _NO_FILES.search(words):
            return _out_of_files()
        if _NO_THREADS.search(words):
            return _out_of_threads()
    # Libraries that find no memory raise all sorts of things.
    is_unexplained = isinstance(error, Exception) and not isinstance(error, UsageError | BrokenPipeError)
    return out_of_memory() if is_unexplained and _came_near_address_space() else None


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (limit := reached(error)) is None or limit is error:
            raise
        raise limit from error


@contextlib.contextmanager
def starting_a_process() -> Iterator[None]:
    """Elsewhere, EAGAIN can mean other things."""
    try:
        yield
    except BlockingIOError as error:
        raise _out_of_threads() from error


def advice(last_line: str, remedy: str) -> str:
    """For a child that failed. One that is killed for its memory says nothing, so memory is the usual suspect."""
    if _NO_FILES.search(last_line):
        return str(_out_of_files())
    if _NO_THREADS.search(last_line):
        return str(_out_of_threads())
    return str(out_of_memory(remedy, "Out of memory" if _NO_MEMORY.search(last_line) else "Memory may have run out"))


def start_within() -> None:
    """For a process that is ours alone: refuse limits that nothing can work in, and fit the libraries to the rest."""
    if any((soft_limit(kind) or least) < least for kind, least in _LEAST_BYTES.items()):
        raise OutOfMemory(f"Too little memory to start: {_memory_limit()}. Allow 1 GB or more.")
    os.environ.update(thrifty_environment())
    if is_short_of_address_space():
        share_one_heap()


def thrifty_environment() -> dict[str, str]:
    """Variables that keep libraries within the limits, where the user has not set them."""
    # OpenMP and Arrow see no CPU quota. Our matrices are too small for OpenBLAS's threads to help.
    wanted = {"OMP_NUM_THREADS": str(usable_cores()), "OPENBLAS_NUM_THREADS": "1"}
    if is_short_of_address_space():
        # Both reserve far more than they use: Arrow's allocator a gigabyte, glibc's a share for each thread.
        wanted |= {"ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1"}
    if is_short_of_address_space() or min(filter(None, _task_limits()), default=_FEW_TASKS) < _FEW_TASKS:
        wanted["JE_ARROW_MALLOC_CONF"] = "background_thread:false"  # it complains aloud if it cannot start
    return {name: value for name, value in wanted.items() if name not in os.environ}
