"""`rulesel stats`: a dataset's counts, laid out like Table 1 of the paper."""

import argparse
import json
from typing import Any

from rulesel_core.base.machine import format_size
from rulesel_core.dataset.diversity import rule_diversity
from rulesel_core.dataset.manifest import REJECTED, Manifest, read_manifest, shard_urls
from rulesel_core.rules.grammar import GhkmGrammar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", metavar="DATASET")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--diversity",
        action=argparse.BooleanOptionalAction,
        help="read the training examples to show how many rules compete (default: for --grammar ghkm)",
    )


def run(arguments: argparse.Namespace) -> None:
    manifest = read_manifest(arguments.dataset)
    for part in manifest.shards:
        shard_urls(arguments.dataset, manifest, part)
    wanted = isinstance(manifest.settings.grammar, GhkmGrammar) if arguments.diversity is None else arguments.diversity
    print_stats(manifest, arguments.json, rule_diversity(arguments.dataset, manifest) if wanted else None)


def _print_rows(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for title, *cells in rows:
        print(title.ljust(widths[0]), *(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True)))


def _print_diversity(diversity: dict[str, dict[str, Any]]) -> None:
    def ratios(count: str, form: str) -> list[str]:
        return [format(n[count] / n["examples"], form) if n["examples"] else "-" for n in diversity.values()]

    print("\nRule diversity in training")
    _print_rows(
        [
            ["Holes", *diversity],
            ["Examples", *(f"{counts['examples']:,}" for counts in diversity.values())],
            ["  ambiguous", *ratios("ambiguous", ".1%")],
            ["  in hole order", *ratios("reordering", ".1%")],
            ["  avg 1", *ratios("cost1", ".2f")],
        ]
    )


def print_stats(manifest: Manifest, as_json: bool = False, diversity: dict[str, dict[str, Any]] | None = None) -> None:
    if as_json:
        print(json.dumps(manifest.stats() | ({"diversity": diversity} if diversity else {}), indent=1))
        return
    size = sum(shard.bytes for shards in manifest.shards.values() for shard in shards)
    sides = "labelled source sides" if manifest.settings.grammar.labelled else "source sides"
    print(f"{manifest.rules:,} rules with {manifest.source_sides:,} {sides}; {format_size(size)} in all\n")
    rows = [["", *manifest.splits]]
    splits = manifest.splits.values()
    rows.append(["Sentences", *(f"{counts.sentences:,}" for counts in splits)])
    rows.append(["Examples", *(f"{counts.examples:,}" for counts in splits)])
    rows.append(["  ambiguous", *(f"{counts.ambiguous:,}" for counts in splits)])
    rows.append(["  cost 0", *(f"{counts.cost0:,}" for counts in splits)])
    rows.append(["  cost 1", *(f"{counts.cost1:,}" for counts in splits)])
    rows.append(
        ["  avg 1", *(f"{counts.cost1 / counts.examples:.2f}" if counts.examples else "-" for counts in splits)]
    )
    if matches := manifest.stats().get("matches"):
        rows.append(["Matches", *(f"{matches[split]['matches']:,}" for split in manifest.splits)])
        rows.append(["  extracted", *(f"{matches[split]['extracted']:,}" for split in manifest.splits)])
    for reason in sorted({reason for counts in splits for reason in counts.rejected}):
        rows.append([f"Skipped: {reason}", *(f"{counts.rejected.get(reason, 0):,}" for counts in splits)])
    _print_rows(rows)
    if diversity:
        _print_diversity(diversity)
    if any(counts.rejected for counts in splits):
        print(f"\nThe dataset's {REJECTED} lists the skipped pairs by sentence number.")
    for note, count in sorted(manifest.notes.items()):
        print(f"Training pairs kept with {note}: {count:,}")
    if not manifest.rules:
        print("\nNo rule passed the table filter. Use a larger corpus, or --table-filter none.")
