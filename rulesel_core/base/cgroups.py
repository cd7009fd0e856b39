"""The limits that a container, a Slurm job or systemd puts on this process, through cgroups v1 or v2."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
_UNLIMITED = 1 << 60  # v1 writes a number near 2**63


def _folders(controller: str) -> Iterator[Path]:
    """Those of this process's group and of all groups above it, since each one's limit holds."""
    try:
        groups, mounts = ((PROCESS / name).read_text(errors="replace").splitlines() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    # v2's one line names no controller.
    own = {name: path for _, names, path in (line.split(":", 2) for line in groups) for name in names.split(",")}
    for mount in mounts:
        fields = mount.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        path = own.get("") if kind == "cgroup2" else kind == "cgroup" and controller in options and own.get(controller)
        if path:
            root, place = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field) for field in fields[3:5])
            # A container's mount begins at its own group.
            inner = PurePosixPath(path).relative_to(root) if PurePosixPath(path).is_relative_to(root) else Path()
            yield from (Path(place, folder) for folder in (inner, *inner.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty if a file is absent or sets no limit."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        if all(0 < number < _UNLIMITED for number in numbers):
            return numbers
    return []


def _least(controller: str, *names: str) -> int | None:
    found = (number for folder in _folders(controller) for name in names for number in _numbers(folder, name))
    return min(found, default=None)


def memory_limit() -> int | None:
    """Past `memory.high` a process is not ended, but slowed almost to a halt."""
    return _least("memory", "memory.max", "memory.high", "memory.limit_in_bytes")


def task_limit() -> int | None:
    """Of processes and threads together."""
    return _least("pids", "pids.max")


def cpu_quota() -> float | None:
    """In cores."""
    quotas = (
        _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return min((quota[0] / quota[1] for quota in quotas if len(quota) == 2), default=None)
