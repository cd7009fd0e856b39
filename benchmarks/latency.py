"""Time how soon a packed system answers the lines of a pipe, each sent only after the one before was answered.

The system is packed and moved first. Its answers are compared with what the original gives for the whole file.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from measuring import RULESEL, describe_machine, measure, print_table

from rulesel_core.base.machine import format_size


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("system", help="a folder that `rulesel tune` wrote")
    parser.add_argument("source", type=Path, help="one sentence a line")
    parser.add_argument("--lines", type=int, default=200, help="how many of them to send; default: %(default)s")
    parser.add_argument("--scratch", help="where to work")
    return parser.parse_args()


def converse(system: Path, lines: list[bytes]) -> tuple[list[bytes], list[float], list[float], int]:
    """The answers, the wall and CPU seconds of each, and the memory at the end. The first includes starting up."""
    answers, moments, used = [], [time.perf_counter()], [0.0]
    command = [*RULESEL, "translate", str(system), "--quiet"]
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for line in lines:
            process.stdin.write(line)
            process.stdin.flush()
            answers.append(process.stdout.readline() or sys.exit("The packed system gave no answer."))
            moments.append(time.perf_counter())
            used.append(sum(process.cpu_times()[:2]))
        memory = process.memory_info().rss
        process.stdin.close()
    wall, cpu = ([after - before for before, after in zip(some, some[1:], strict=False)] for some in (moments, used))
    return answers, wall, cpu, memory


def main() -> None:
    arguments = parse_arguments()
    lines = [line + b"\n" for line in arguments.source.read_bytes().splitlines()[: arguments.lines]]
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-", dir=arguments.scratch) as name:
        folder = Path(name)
        source, expected, log = folder / "source", folder / "expected", folder / "log"
        source.write_bytes(b"".join(lines))
        batch = measure([[*RULESEL, "translate", arguments.system, "--source", source, "--out", expected]], log)
        measure([[*RULESEL, "pack", arguments.system, "--out", folder / "packed"]], log)
        os.rename(folder / "packed", folder / "moved")
        size = sum(path.stat().st_size for path in (folder / "moved").rglob("*") if path.is_file())
        answers, wall, cpu, memory = converse(folder / "moved", lines)
        same = sum(map(bytes.__eq__, answers, expected.read_bytes().splitlines(keepends=True)))
    print(f"{len(lines):,} lines on {describe_machine()}.\n")
    figures = {
        "First line, with starting up": lambda times: times[0],
        "Later lines, median": lambda times: statistics.median(times[1:]),
        "Later lines, slowest": lambda times: max(times[1:]),
        "All lines": sum,
    }
    rows = [[label, f"{figure(wall):.3f} s", f"{figure(cpu):.3f} s"] for label, figure in figures.items()]
    rows.append(["All lines, from a file", f"{batch.seconds:.3f} s", f"{batch.cpu_seconds:.3f} s"])
    print_table(["Answer", "Wall time", "CPU time"], rows)
    print(f"The packed system has {format_size(size)}, and takes {format_size(memory)} of memory.")
    print(f"{same:,} of the {len(lines):,} translations equal the original's.")


if __name__ == "__main__":
    main()
