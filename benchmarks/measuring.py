"""What the benchmarks share: timing whole programs, with their peak memory and disk, and copying corpora."""

import contextlib
import itertools
import json
import os
import platform
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import psutil

from rulesel_core.base.machine import format_size, usable_cores

RULESEL = [sys.executable, "-m", "pipelines"]
_COMPRESSIONS = ("", ".gz", ".bz2", ".xz", ".zst")


@dataclass(frozen=True)
class Measurement:
    seconds: float
    cpu_seconds: float
    peak_memory: int  # resident bytes of all the processes together
    peak_disk: int

    def cells(self) -> list[str]:
        times = [f"{self.seconds:.1f} s", f"{self.cpu_seconds:.1f} s"]
        return [*times, format_size(self.peak_memory), format_size(self.peak_disk)]


MEASUREMENT_HEADINGS = ["Wall time", "CPU time", "Peak memory", "Peak disk"]


def disk_usage(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_blocks * 512
    return total


class _Watcher(threading.Thread):
    """Samples this process's descendants and some folders, using at most a hundredth of one core."""

    def __init__(self, folders: Sequence[Path]) -> None:
        super().__init__(daemon=True)
        self.folders, self.finished = folders, threading.Event()
        self.peak_memory = self.peak_disk = 0

    def sample(self) -> None:
        resident = 0
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                resident += process.memory_info().rss
        self.peak_memory = max(self.peak_memory, resident)
        self.peak_disk = max(self.peak_disk, sum(map(disk_usage, self.folders)))

    def run(self) -> None:
        cost = 0.0
        while not self.finished.wait(max(0.25, 100 * cost)):
            before = time.thread_time()
            self.sample()
            cost = time.thread_time() - before


def measure(commands: Sequence[Sequence[str | Path]], log: Path, folders: Sequence[Path] = ()) -> Measurement:
    """Run the commands side by side, from start-up to exit. Their output is appended to `log`."""
    watcher = _Watcher(folders)
    watcher.start()
    usages = []
    with open(log, "ab") as output:
        started = time.perf_counter()
        processes = [subprocess.Popen(command, stdout=output, stderr=output) for command in commands]
        for process in processes:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            usages.append(usage)
        seconds = time.perf_counter() - started
    watcher.finished.set()
    watcher.join()
    watcher.sample()
    for command, process in zip(commands, processes, strict=True):
        if process.returncode:
            ending = log.read_text(errors="replace")[-2000:]
            sys.exit(f"{' '.join(map(str, command))} ended with status {process.returncode}:\n{ending}")
    # The system's own high-water mark catches a peak between two samples.
    largest = max(usage.ru_maxrss for usage in usages) * (1 if sys.platform == "darwin" else 1024)
    cpu_seconds = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    return Measurement(seconds, cpu_seconds, max(largest, watcher.peak_memory), watcher.peak_disk)


def measure_generate(options: Sequence[str], folder: Path) -> tuple[Measurement, dict[str, Any]]:
    """Time `rulesel generate` into FOLDER/dataset, log to FOLDER/generate.log, and give the dataset's `stats`."""
    folder.mkdir(parents=True)
    command = [*RULESEL, "generate", *options, "--out", str(folder / "dataset"), "--scratch", str(folder / "scratch")]
    measurement = measure([command], folder / "generate.log", [folder])
    return measurement, json.loads(subprocess.check_output([*RULESEL, "stats", str(folder / "dataset"), "--json"]))


def median_run(runs: Sequence[Measurement]) -> Measurement:
    """The times of the middle run (the slower of two middle ones), with the highest peaks of any run."""
    middle = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    peaks = max(run.peak_memory for run in runs), max(run.peak_disk for run in runs)
    return Measurement(middle.seconds, middle.cpu_seconds, *peaks)


@contextlib.contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Programs started inside see, and run on, only `count` cores. Linux only."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def find_file(prefix: str, suffix: str) -> Path | None:
    return next(filter(Path.exists, (Path(f"{prefix}.{suffix}{ending}") for ending in _COMPRESSIONS)), None)


def copy_corpus(prefixes: Sequence[str], suffixes: Sequence[str], copy: Path, pairs: int | None = None) -> str:
    """Write the first `pairs` lines of the prefixes' files, uncompressed, under the prefix `copy`."""

    def lines(suffix: str) -> Iterator[bytes]:
        for prefix in prefixes:
            path = find_file(prefix, suffix) or sys.exit(f"There is no {prefix}.{suffix}. Check the prefix.")
            with fsspec.open(str(path), compression="infer") as file:
                yield from (line.removesuffix(b"\n") + b"\n" for line in file)

    for suffix in suffixes:
        with open(f"{copy}.{suffix}", "wb") as file:
            file.writelines(itertools.islice(lines(suffix), pairs))
    return str(copy)


def annotation_suffixes(prefix: str, source_language: str) -> list[str]:
    return [
        suffix for suffix in (f"{source_language}.factors", f"{source_language}.trees") if find_file(prefix, suffix)
    ]


def describe_machine() -> str:
    processor = platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].split("\n")[0]
    return f"{usable_cores()} cores of {processor}, {format_size(psutil.virtual_memory().total)} of memory"


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A Markdown table that is also readable on a terminal."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for row in (headings, ["-" * width for width in widths], *rows):
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)
