"""What this machine offers, and sizes as people write them."""

import ctypes
import math
import os
import platform
import re
import resource

from rulesel_core.base import cgroups
from rulesel_core.base.errors import UsageError

_UNITS = "KMGT"
_LIBRARY_BYTES = 400 << 20  # of address space, that loaded libraries and stacks take and hardly touch


def usable_cores() -> int:
    """Within this process's CPU affinity and its cgroups' quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, math.ceil(cgroups.cpu_quota() or cores))


def useful_threads(wanted: int) -> int:
    """More threads than cores only take turns, and each holds memory of its own."""
    return min(wanted, usable_cores())


def physical_memory() -> int:
    """The machine's memory, or its cgroups' limit if that is lower."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(memory, cgroups.memory_limit() or memory)


def soft_limit(kind: int) -> int | None:
    """What `ulimit` shows for a `resource.RLIMIT_...`."""
    limit = resource.getrlimit(kind)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def address_space_limit() -> int | None:
    """`ulimit -v` or `-d`. They count the memory that is reserved, used or not."""
    return min(filter(None, map(soft_limit, (resource.RLIMIT_AS, resource.RLIMIT_DATA))), default=None)


def is_short_of_address_space() -> bool:
    """Then allocators must reserve less, at some cost in speed."""
    space = address_space_limit()
    return space is not None and space < (8 << 30) + usable_cores() * (256 << 20)


def usable_memory() -> int:
    space = address_space_limit()
    return physical_memory() if space is None else min(physical_memory(), max(space - _LIBRARY_BYTES, space // 2))


def share_one_heap() -> None:
    """glibc would reserve 64 MB of address space for each thread."""
    if platform.libc_ver()[0] == "glibc":
        most_arenas = -8
        ctypes.CDLL(None).mallopt(most_arenas, 1)


def keep_freed_memory() -> None:
    """Ask glibc to reuse large freed blocks. By default it unmaps them, and each task pays for fresh pages again."""
    if platform.libc_ver()[0] == "glibc" and not is_short_of_address_space():
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 1 << 30), (top_pad, 64 << 20), (mmap_threshold, 32 << 20)):
            ctypes.CDLL(None).mallopt(option, size)


def release_freed_memory() -> None:
    """Give the system what has been freed so far. Child processes cannot reuse our heap."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def parse_size(text: str) -> int:
    """Bytes in `512M`, `4GB` or `1.5GiB`. All units are powers of 1024."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:([KMGT])I?)?B?", text.strip().upper())
    if match is None:
        raise UsageError(f"{text!r} is not a size. Write it like 512M or 4G.")
    return int(float(match[1]) * 1024 ** (_UNITS.index(match[2]) + 1 if match[2] else 0))


def format_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:.1f} TB"
