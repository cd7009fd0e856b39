"""`rulesel check`: what was detected in a corpus, what would be skipped, and what generating would cost."""

import argparse
import contextlib
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

from pipelines.commands.corpus_options import add_corpus_arguments
from pipelines.commands.generate import add_table_arguments, settings_from
from pipelines.commands.prepare import add_raw_text_arguments, aligned_corpora, job_from
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size, usable_cores
from rulesel_core.corpus.files import Corpus
from rulesel_core.corpus.inventory import Inventory, describe_column, describe_file, list_files, read_through
from rulesel_core.corpus.reader import Finding
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.export import output
from rulesel_core.generation.estimate import estimate
from rulesel_core.prepare.job import Job, dropped_pairs
from rulesel_core.prepare.survey import survey
from rulesel_core.rules.grammar import Settings

RAW_PAIRS_TRIED = 50_000
"""Tokenising is slow, so only so many pairs of each raw split are judged."""

Write = Callable[[dict[str, Any]], object]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_corpus_arguments(parser)
    parser.add_argument("--rejected", metavar="FILE", help="write each skipped pair there, as a line of JSON")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    add_raw_text_arguments(parser)
    add_table_arguments(parser)


@contextlib.contextmanager
def _rejected_file(url: str | None) -> Iterator[Write]:
    if url is None:
        yield lambda entry: None
        return
    with output.open_output(url) as stream:
        yield lambda entry: stream.write(
            json.dumps(entry, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"
        )


def _check_aligned(
    corpora: dict[str, Corpus], settings: Settings, inventories: dict[str, Inventory], write: Write
) -> dict[str, Any]:
    samples = {}
    for split, corpus in corpora.items():

        def write_pair(finding: Finding, split: str = split) -> None:
            where = {"split": split, "file": finding.column.url, "line": finding.index + 1, "reason": finding.reason}
            write({**where, **dict(zip(("source", "target", "links"), finding.lines, strict=True))})

        inventories[split] = list_files(corpus)
        samples[split] = read_through(corpus, split, inventories[split], write_pair)
    return asdict(estimate(samples["train"], inventories["train"].pairs, settings, corpora["train"].annotations))


def _check_raw(job: Job, inventories: dict[str, Inventory], write: Write) -> None:
    for split, texts in job.texts.items():
        files = []
        for text in texts:
            columns = [describe_column(*named) for named in text.columns.items()]
            files += columns or [describe_file("both", text.urls[0], text.format)]
        inventories[split] = Inventory(files)
        inventories[split].lines = survey(texts, split, job.lenient).pairs
    with tempfile.TemporaryDirectory(prefix="rulesel-check-") as work:
        total = sum(min(inventory.lines, RAW_PAIRS_TRIED) for inventory in inventories.values())
        splits = job.clean(work, total, RAW_PAIRS_TRIED)
        for entry in dropped_pairs(splits):
            inventories[entry["split"]].remember(entry["reason"], f"{entry['file']}, line {entry['line']}")
            write(entry)
    for split, inventory in inventories.items():
        inventory.pairs, inventory.rejected = splits[split].size, splits[split].dropped
        if inventory.lines > RAW_PAIRS_TRIED:
            inventory.warnings.append(f"These counts cover the first {RAW_PAIRS_TRIED:,} pairs only.")


def _places(places: list[str], count: int) -> str:
    """Name a file once for a run of its lines."""
    shown, last = [], None
    for place in places:
        file, _, number = place.rpartition(" ")
        shown.append(number if file == last else place)
        last = file
    return ", ".join(shown + ["..."] * (count > len(places) > 0))


def _print_split(split: str, inventory: Inventory) -> None:
    print(f"{split}:")
    for file in inventory.files:
        print(f"  {file['role'].replace('_', ' '):15} {file['file']}: {', '.join([file['format'], *file['details']])}")
    if not inventory.lines:
        return
    print(f"  {inventory.pairs:,} usable pairs in {inventory.lines:,} lines")
    for verb, counts in (("skipped", inventory.rejected), ("kept with", inventory.notes)):
        for reason, count in counts.items():
            print(f"  {count:,} {verb} {reason}: {_places(inventory.places.get(reason, []), count)}".rstrip(": "))
    for warning in inventory.warnings:
        print(f"  {warning}")


def _print_estimate(cost: dict[str, Any] | None) -> None:
    if cost is None:
        print("This is raw text: `rulesel prepare` or `rulesel run` will align it. An estimate needs the links.")
        return
    seconds = cost["core_seconds"] / usable_cores()
    duration = f"{max(seconds, 1):.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
    print(
        f"Estimate for `rulesel generate`: {float(format(cost['examples'], '.2g')):,.0f} training examples, "
        f"a dataset of {format_size(cost['dataset_bytes'])}, {format_size(cost['scratch_bytes'])} of scratch, "
        f"{duration} on {usable_cores()} cores."
    )


def run(arguments: argparse.Namespace) -> None:
    settings = settings_from(arguments)
    if arguments.rejected:
        try:
            output.check_free(arguments.rejected, arguments.overwrite)
        except UsageError as error:
            raise UsageError(str(error).replace("--out", "--rejected")) from None
    inventories: dict[str, Inventory] = {}
    cost = None
    try:
        with pipes_read_once(), _rejected_file(arguments.rejected) as write:
            if corpora := aligned_corpora(arguments):
                cost = _check_aligned(corpora, settings, inventories, write)
            else:
                _check_raw(job_from(arguments), inventories, write)
    finally:  # what was detected helps to understand a refusal
        if not arguments.json:
            for split, inventory in inventories.items():
                _print_split(split, inventory)
    if arguments.json:
        splits = {split: asdict(inventory) for split, inventory in inventories.items()}
        print(json.dumps({"aligned": cost is not None, "splits": splits, "estimate": cost}, indent=1))
    else:
        _print_estimate(cost)
