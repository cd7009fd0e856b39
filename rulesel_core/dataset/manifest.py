"""`manifest.json`: written last, so a folder without one is not a dataset."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.descriptions import read_description
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.dataset.schema import rows_schema, rule_schema
from rulesel_core.rules.grammar import Settings

FORMAT_VERSION = 1
MANIFEST = DATASET.description
REJECTED = "rejected.tsv"
"""Columns `split`, `sentence` and `reason`, with a header."""
UNKNOWN_LABEL_SHARE = 0.03
"""Moses' `--UnknownWordMinRelFreq`."""


@dataclass(frozen=True)
class DatasetShard:
    path: str  # within the dataset
    bytes: int
    rows: int


@dataclass(frozen=True)
class SplitCounts:
    sentences: int
    examples: int
    ambiguous: int
    cost0: int
    cost1: int
    most_frequent_correct: int  # ambiguous examples whose first candidate costs 0
    rejected: dict[str, int]

    @property
    def candidates(self) -> int:
        """Counted once for every example."""
        return self.cost0 + self.cost1


@dataclass(frozen=True)
class Manifest:
    settings: Settings
    languages: tuple[str, str]
    annotations: tuple[str, ...]  # of "factors" and "trees"
    inputs: dict[str, str]  # a digest of each split's pairs
    occurrences: int
    rules_in_two_sentences: int
    rules: int
    source_sides: int
    splits: dict[str, SplitCounts]
    shards: dict[str, list[DatasetShard]]  # for "rules" and each split
    notes: dict[str, int]  # training pairs kept with something missing, by reason
    format_version: int = FORMAT_VERSION
    extras: dict[str, Any] = field(default_factory=dict)  # what a grammar or an optional stage found

    @property
    def schema(self) -> pa.Schema:
        return rows_schema(self.annotations, self.settings.grammar)

    @property
    def rule_schema(self) -> pa.Schema:
        return rule_schema(self.settings)

    @property
    def target_labels(self) -> dict[str, dict[str, int]] | None:
        """For labelled rules, the training trees' labels: `all`, those at the `top`, and those of `unknown` words."""
        return self.extras.get("target_labels")

    def unknown_word_labels(self) -> dict[str, float]:
        """The labels that an unknown word may take, with their shares among the target words seen once."""
        counts = (self.target_labels or {}).get("unknown", {})
        total = sum(counts.values())
        return {label: count / total for label, count in counts.items() if count / total >= UNKNOWN_LABEL_SHARE}

    @property
    def counters(self) -> dict[str, int]:
        """What a pipeline adds to its Beam counters when it finishes the dataset."""
        return {"rejections": sum(sum(counts.rejected.values()) for counts in self.splits.values())}

    @property
    def table_id(self) -> str:
        """Equal for datasets that have the same training pairs and settings, and so the same rule table."""
        identity = json.dumps([self.settings.of_table(), self.inputs["train"]], sort_keys=True)
        return hashlib.sha256(identity.encode()).hexdigest()[:16]

    def stats(self) -> dict[str, Any]:
        """What `rulesel stats --json` prints."""
        splits = {}
        for name, counts in self.splits.items():
            splits[name] = asdict(counts)
            correct = splits[name].pop("most_frequent_correct")
            splits[name]["most_frequent_accuracy"] = correct / counts.ambiguous if counts.ambiguous else None
        matches = {  # the first candidate of a match is that it is extracted
            name: {"matches": counts["examples"], "extracted": counts["most_frequent_correct"]}
            for name, counts in self.extras.get("matches", {}).items()
        }
        return {
            "sentences": self.splits["train"].sentences,
            "rejected": self.splits["train"].rejected,
            "notes": self.notes,
            "occurrences": self.occurrences,
            "rules_in_two_sentences": self.rules_in_two_sentences,
            "rules": self.rules,
            "source_sides": self.source_sides,
            "splits": splits,
            **({"matches": matches} if matches else {}),
            "annotations": list(self.annotations),
            "settings": self.settings.stored(),
            "format_version": self.format_version,
        }


def write_manifest(dataset: str, manifest: Manifest) -> None:
    stored = {**asdict(manifest), "settings": manifest.settings.stored()}
    if not manifest.extras:
        del stored["extras"]
    storage.write_bytes(storage.join(dataset, MANIFEST), json.dumps(stored, indent=1).encode() + b"\n")


def read_manifest(dataset: str) -> Manifest:
    return read_description(dataset, DATASET, _parse)


def _parse(url: str, stored: dict[str, Any]) -> Manifest:
    if stored["format_version"] != FORMAT_VERSION:
        raise UsageError(
            f"{url} has format version {stored['format_version']}, and this rulesel reads version {FORMAT_VERSION}. "
            "Upgrade rulesel."
        )
    typed: dict[str, Any] = {
        "settings": Settings.from_stored(stored["settings"]),
        "languages": tuple(stored["languages"]),
        "annotations": tuple(stored["annotations"]),
        "splits": {name: SplitCounts(**counts) for name, counts in stored["splits"].items()},
        "shards": {name: [DatasetShard(**shard) for shard in shards] for name, shards in stored["shards"].items()},
    }
    return Manifest(**{**stored, **typed})


def shard_urls(dataset: str, manifest: Manifest, part: str) -> list[str]:
    """The files of `part` ("rules" or a split), each with its size checked. What is read from them is checked too."""
    if part not in manifest.shards:
        raise UsageError(f"{dataset} has no {part} split. Generate it with --{part} PREFIX.")
    urls, listed = [], checked_files(dataset, DATASET)
    for shard in manifest.shards[part]:
        url = listed.checked(shard.path)
        try:
            found = storage.size(url)
        except FileNotFoundError:
            raise UsageError(f"The shard {url} is missing. Copy or generate the dataset again.") from None
        if found != shard.bytes:
            raise UsageError(
                f"The shard {url} has {found:,} bytes where {shard.bytes:,} were written. "
                "Copy or generate the dataset again."
            )
        urls.append(url)
    return urls
