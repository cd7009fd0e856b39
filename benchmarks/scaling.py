"""Measure how `rulesel generate` scales with the size of the corpus and with the number of cores.

A size is the first so many pairs, copied uncompressed beforehand, or `all`, read in place. Peak disk counts scratch
and the dataset together. Flags that are not listed here, such as --dev or --memory, go to `rulesel generate`.

Short runs feel a passing change in the machine's speed most. So they take turns, before and after the largest size, and
each figure is a median.
"""

import argparse
import contextlib
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from measuring import (
    MEASUREMENT_HEADINGS,
    Measurement,
    annotation_suffixes,
    copy_corpus,
    describe_machine,
    disk_usage,
    measure_generate,
    median_run,
    on_cores,
    print_table,
)

from rulesel_core.base.machine import format_size, usable_cores
from rulesel_core.base.progress import say


def size(text: str) -> int | None:
    if text != "all" and int(text) < 1:
        raise ValueError(text)
    return None if text == "all" else int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--train", nargs="+", required=True, metavar="PREFIX", help="the training corpus")
    parser.add_argument("--langs", default="fr-en", help="default: %(default)s")
    parser.add_argument("--sizes", nargs="+", type=size, default=[], metavar="N|all", help="the points of the curve")
    parser.add_argument(
        "--cores-at", nargs="+", type=size, default=[], metavar="N|all", help="compare one core with all at this size"
    )
    parser.add_argument(
        "--repeats", type=int, default=3, metavar="N", help="runs of all but the largest size; default: %(default)s"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the largest size's dataset and log in DIR")
    parser.add_argument("--scratch", help="where to work")
    arguments, generate_options = parser.parse_known_args()
    arguments.generate_options = generate_options
    if not arguments.sizes and not arguments.cores_at:
        parser.error("give --sizes, --cores-at or both")
    if arguments.repeats < 1:
        parser.error("--repeats must be 1 or more")
    if arguments.keep and (arguments.keep.exists() or not arguments.sizes):
        parser.error("--keep needs --sizes and a folder that does not exist yet")
    return arguments


def generate(
    arguments: argparse.Namespace, pairs: int | None, keep: Path | None = None
) -> tuple[Measurement, dict[str, Any]]:
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-", dir=arguments.scratch) as name:
        prefixes, languages = arguments.train, arguments.langs.split("-")
        if pairs is not None:
            suffixes = [*languages, "align", *annotation_suffixes(prefixes[0], languages[0])]
            prefixes = [copy_corpus(prefixes, suffixes, Path(name, "corpus"), pairs)]
        folder = keep or Path(name, "run")
        say(f"Generating from {pairs or 'all'} pairs on {usable_cores()} cores; the log is {folder / 'generate.log'}")
        options = ["--train", *prefixes, "--langs", arguments.langs, *arguments.generate_options]
        run, stats = measure_generate(options, folder)
        shutil.rmtree(folder / "scratch", ignore_errors=True)
        say(f"{stats['sentences']:,} pairs: {', '.join(run.cells())}")
        return run, {**stats, "bytes": disk_usage(folder / "dataset")}


def print_curve(points: list[tuple[Measurement, dict[str, Any]]]) -> None:
    per_pair = [run.seconds / stats["sentences"] for run, stats in points]
    print_table(
        ["Pairs", "Occurrences", "Examples", *MEASUREMENT_HEADINGS, "Dataset", "Time per pair", "Growth"],
        [
            [
                *(f"{n:,}" for n in (stats["sentences"], stats["occurrences"], stats["splits"]["train"]["examples"])),
                *run.cells(),
                format_size(stats["bytes"]),
                f"{1000 * seconds:.3f} ms",
                f"{seconds / per_pair[0]:.2f}",
            ]
            for (run, stats), seconds in zip(points, per_pair, strict=True)
        ],
    )


def main() -> None:
    arguments = parse_arguments()
    cores = usable_cores()
    sizes = sorted(set(arguments.sizes), key=lambda pairs: pairs or float("inf"))
    largest = [(pairs, cores) for pairs in sizes[-1:]]
    compared = [(pairs, count) for pairs in arguments.cores_at for count in (cores, 1)]
    wanted = dict.fromkeys([*((pairs, cores) for pairs in sizes), *compared])
    repeated = [point for point in wanted if point not in largest]
    before = (arguments.repeats + 1) // 2
    runs, stats = defaultdict(list), {}
    for point in [*repeated * before, *largest, *repeated * (arguments.repeats - before)]:
        pairs, count = point
        with on_cores(count) if count < cores else contextlib.nullcontext():
            run, stats[pairs] = generate(arguments, pairs, arguments.keep if point in largest else None)
        runs[point].append(run)
    medians = {point: median_run(runs[point]) for point in runs}
    print(f"{describe_machine()}. Medians of {arguments.repeats} runs; the largest size ran once.\n")
    if sizes:
        print_curve([(medians[pairs, cores], stats[pairs]) for pairs in sizes])
    for pairs in arguments.cores_at:
        print_table(
            ["Pairs", "Cores", *MEASUREMENT_HEADINGS, "Speed-up"],
            [
                [
                    f"{stats[pairs]['sentences']:,}",
                    str(count),
                    *medians[pairs, count].cells(),
                    f"{medians[pairs, 1].seconds / medians[pairs, count].seconds:.2f}",
                ]
                for count in (1, cores)
            ],
        )


if __name__ == "__main__":
    main()
