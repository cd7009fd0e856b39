"""Time Moses' rule table pipeline and `rulesel generate` on one corpus, in one run, on the same cores.

Moses builds only the unfiltered rule table; rulesel also filters it and writes every example with its negatives.
Moses gets its fastest setting: no compression, extraction on one part of the corpus for each core beside the lexical
tables, and both directions sorted and scored at once. Both read the same uncompressed copy of the text and links.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from measuring import (
    MEASUREMENT_HEADINGS,
    Measurement,
    annotation_suffixes,
    copy_corpus,
    describe_machine,
    measure,
    measure_generate,
    median_run,
    print_table,
)

from rulesel_core.base.machine import usable_cores
from rulesel_core.base.progress import say

PROGRAMS = ("get-lexical.perl", "extract-rules", "score", "consolidate")


def split_corpus(files: Sequence[str], parts: int, folder: Path) -> list[list[Path]]:
    """Deal the lines out in turn, so that the parts take equally long."""
    pieces = [[folder / f"part{part}.{side}" for side in range(len(files))] for part in range(parts)]
    for side, name in enumerate(files):
        with open(name, "rb") as file:
            lines = file.readlines()
        for part in range(parts):
            pieces[part][side].write_bytes(b"".join(lines[part::parts]))
    return pieces


def run_moses(programs: Path, files: Sequence[str], folder: Path) -> tuple[dict[str, Measurement], int]:
    """Each stage's measurement and the number of rules, for the source, target and alignment files."""
    folder.mkdir()
    lexical, extract, score, consolidate = (programs / name for name in PROGRAMS)
    parts = split_corpus(files, usable_cores(), folder)
    extracts = [folder / f"extract{part}" for part in range(len(parts))]
    inverses = [Path(f"{path}.inv") for path in extracts]
    direct, inverse, table = folder / "sorted", folder / "sorted.inv", folder / "table"
    half, inverse_half = folder / "half.f2e", folder / "half.e2f"
    sort: list[str | Path] = ["env", "LC_ALL=C", "sort", "-S", "20%", "-T", folder, "-o"]
    stages = {}

    def stage(name: str, *commands: Sequence[str | Path], then_remove: Sequence[Path] = ()) -> None:
        stages[name] = measure(commands, folder / "log", [folder])
        say(f"Moses, {name}: {stages[name].seconds:.1f} s")
        for path in then_remove:
            path.unlink()

    stage(
        "lexical tables and extract",
        ["perl", lexical, *files, folder / "lex"],
        *([extract, target, source, links, out] for (source, target, links), out in zip(parts, extracts, strict=True)),
    )
    stage("sort", [*sort, direct, *extracts], [*sort, inverse, *inverses], then_remove=extracts + inverses)
    stage(
        "score",
        [score, direct, folder / "lex.f2e", half, "--Hierarchical"],
        [score, inverse, folder / "lex.e2f", inverse_half, "--Hierarchical", "--Inverse"],
        then_remove=[direct, inverse],
    )
    stage("sort the inverse half", [*sort, inverse_half, inverse_half])
    stage("consolidate", [consolidate, half, inverse_half, table, "--Hierarchical"])
    with open(table, "rb") as file:
        rules = sum(1 for _ in file)
    shutil.rmtree(folder)
    return stages, rules


def in_sequence(stages: Sequence[Measurement]) -> Measurement:
    return Measurement(
        sum(stage.seconds for stage in stages),
        sum(stage.cpu_seconds for stage in stages),
        max(stage.peak_memory for stage in stages),
        max(stage.peak_disk for stage in stages),
    )


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("programs", type=Path, help=f"the folder with Moses' {', '.join(PROGRAMS)}")
    parser.add_argument("prefix", help="the training corpus, as for `rulesel generate --train`")
    parser.add_argument("--langs", default="fr-en", help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=3, help="runs of rulesel; default: %(default)s")
    parser.add_argument("--scratch", help="where to work; Moses needs about 8 GB for 30,000 pairs")
    arguments = parser.parse_args()
    if missing := [name for name in PROGRAMS if not os.path.isfile(arguments.programs / name)]:
        parser.error(f"{arguments.programs} lacks {', '.join(missing)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be 1 or more")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    suffixes = [*arguments.langs.split("-"), "align"]
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-", dir=arguments.scratch) as name:
        folder = Path(name)
        plain = copy_corpus([arguments.prefix], suffixes, folder / "corpus")
        corpora = {"text and links": plain}
        if annotations := annotation_suffixes(arguments.prefix, suffixes[0]):
            corpora["with " + " and ".join(suffix.split(".")[-1] for suffix in annotations)] = arguments.prefix
        stages, moses_rules = run_moses(
            arguments.programs.resolve(), [f"{plain}.{suffix}" for suffix in suffixes], folder / "moses"
        )
        runs: dict[str, list[Measurement]] = {label: [] for label in corpora}
        for _ in range(arguments.repeats):
            for label, prefix in corpora.items():
                run, stats = measure_generate(["--train", prefix, "--langs", arguments.langs], folder / "rulesel")
                shutil.rmtree(folder / "rulesel")
                runs[label].append(run)
                say(f"rulesel, {label}: {run.seconds:.1f} s")

    moses = in_sequence(list(stages.values()))
    medians = {label: median_run(repeats) for label, repeats in runs.items()}
    print(f"{stats['sentences']:,} pairs on {describe_machine()}. rulesel: the median of {arguments.repeats} runs.")
    print(f"Moses: {moses_rules:,} rules. rulesel: {stats['rules']:,} rules after the filter,", end=" ")
    print(f"{stats['splits']['train']['examples']:,} examples.\n")
    print_table(
        ["Work", *MEASUREMENT_HEADINGS, "Times faster than Moses"],
        [
            *([f"Moses: {name}", *stage.cells(), ""] for name, stage in stages.items()),
            ["Moses: the whole rule table", *moses.cells(), "1.0"],
            *(
                [f"rulesel generate, {label}", *run.cells(), f"{moses.seconds / run.seconds:.1f}"]
                for label, run in medians.items()
            ),
        ],
    )
    if annotations:
        bare, annotated = medians.values()
        print(f"Annotations change rulesel's time by {annotated.seconds / bare.seconds - 1:+.0%}.")


if __name__ == "__main__":
    main()
