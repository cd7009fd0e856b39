"""`rulesel stats`: a dataset's counts, laid out like Table 1 of the paper."""

from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.stats import stats
from rulesel_core.base.machine import format_size
from rulesel_core.dataset.manifest import REJECTED, read_manifest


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


def print_stats(dataset: str, diversity: dict[str, dict[str, Any]] | None = None) -> None:
    manifest = read_manifest(dataset)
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


COMMAND = Command(stats, lambda result, _: print_stats(result.url, result.get("diversity")), examples=["dataset"])
