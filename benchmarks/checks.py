"""The share of the CPU time of one command that goes to checksums, file lists and resume notes.

    python benchmarks/checks.py generate --train corpus/train --langs fr-en --out dataset

Each function that checks or lists is timed on its own thread's CPU clock, since the work is spread over threads. A
checked read counts whole, with the reading that would be needed anyway, so the share is an upper bound.
"""

import functools
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from pipelines.cli import main
from rulesel_core.base import checksums, descriptions, outputs, work_files
from rulesel_core.dataset import manifest
from rulesel_core.generation import parcels, side_data, tasks
from rulesel_core.model import model
from rulesel_core.translation import system

_LISTING = ["before_writing", "before_showing", "after_writing", "add", "gather", "begin", "check", "__exit__"]
TIMED: dict[str, list[tuple[Any, str]]] = {
    "checked reads": [(checksums.CheckingReader, "read")],
    "summed writes": [(checksums.SummingWriter, "write")],
    "work files": [(work_files, "_checksum"), (parcels, "checksum_of"), (side_data, "_name")],
    "resume notes": [(tasks, "as_note"), (tasks, "from_note")],
    "writing file lists": [(outputs.OutputFolder, name) for name in _LISTING],
    "reading file lists": [(module, "checked_files") for module in (descriptions, manifest, model)],
    "language model": [(system, "_checksum")],
}


def timed(function: Callable[..., Any], title: str, spent: Counter[str], inside: threading.local) -> Any:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if getattr(inside, "timing", False):
            return function(*arguments, **keywords)
        inside.timing, started = True, time.thread_time_ns()
        try:
            return function(*arguments, **keywords)
        finally:
            inside.timing = False
            spent[title] += time.thread_time_ns() - started

    return call


def without_writing(spent: Counter[str]) -> None:
    """Take the writing itself, which is the same without checksums, out of the summed writes."""
    begin = checksums.SummingWriter.__init__

    def with_timed_stream(writer: checksums.SummingWriter, stream: Any) -> None:
        def write(data: Any) -> None:
            started = time.thread_time_ns()
            stream.write(data)
            spent["summed writes"] -= time.thread_time_ns() - started

        begin(writer, SimpleNamespace(write=write))  # type: ignore[arg-type]

    checksums.SummingWriter.__init__ = with_timed_stream  # type: ignore[method-assign, assignment]


if __name__ == "__main__":
    nanoseconds, flag = Counter[str](), threading.local()
    for title, functions in TIMED.items():
        for owner, name in functions:
            setattr(owner, name, timed(getattr(owner, name), title, nanoseconds, flag))
    without_writing(nanoseconds)
    if status := main(sys.argv[1:]):
        sys.exit(status)
    total = sum(os.times()[:4])
    for title, amount in [*nanoseconds.most_common(), ("all checks", sum(nanoseconds.values()))]:
        print(f"{title:<20}{amount / 1e9:8.3f} s {amount / 1e9 / total:7.2%} of {total:.1f} s", file=sys.stderr)
