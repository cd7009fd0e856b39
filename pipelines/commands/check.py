"""`rulesel check`: what was detected, what would be skipped, and what generating would cost."""

import re
from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.check import check
from rulesel_core.base.machine import format_size, usable_cores
from rulesel_core.corpus.inventory import Inventory


def _places(places: list[str], count: int) -> str:
    """Name a file once for a run of its lines."""
    shown, last = [], None
    for place in places:
        file, _, number = place.rpartition(" ")
        shown.append(number if file == last else place)
        last = file
    return ", ".join(shown + ["..."] * (count > len(places) > 0))


def _print_pairs(title: str, pairs: list[dict[str, str]]) -> None:
    for pair in pairs:
        for name, text in pair.items():
            text = re.sub(r"[\0-\x1f\x7f-\x9f]", " ", text.strip())
            print(f"  {title:15} {name + ':':7} {text[:90]}{'...' * (len(text) > 90)}")
            title = ""


def _print_split(split: str, found: dict[str, Any]) -> None:
    inventory = Inventory(**found)
    print(f"{split}:")
    for file in inventory.files:
        print(f"  {file['role'].replace('_', ' '):15} {file['file']}: {', '.join([file['format'], *file['details']])}")
    if inventory.languages:
        print(f"  {'languages':15} {' to '.join(inventory.languages)}")
    _print_pairs("first pairs", inventory.first_pairs)
    _print_pairs("as tokens", inventory.first_tokens)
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


def _show(result: dict[str, Any], _: Any) -> None:
    for split, found in result["splits"].items():
        _print_split(split, found)
    if "estimate" in result:  # after a refusal there is none, and what was detected helps to understand it
        _print_estimate(result["estimate"])


COMMAND = Command(
    check,
    _show,
    examples=["--train corpus/train --dev corpus/dev --langs fr-en"],
    common="train dev test langs rejected grammar",
)
