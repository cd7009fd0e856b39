"""The last step: gathers what the others wrote and found, and writes the manifest."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from rulesel_core.base import outputs, storage
from rulesel_core.base.errors import DamagedWork, UsageError
from rulesel_core.dataset.card import write_card
from rulesel_core.dataset.manifest import REJECTED, DatasetShard, Manifest, SplitCounts, shard_urls, write_manifest
from rulesel_core.dataset.schema import SPLITS, rows_schema, rule_schema
from rulesel_core.dataset.sentences import sentence_part, sentence_schema
from rulesel_core.dataset.writer import shard_path, write_empty
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.rows import EXAMPLE_COUNTS, SplitPart
from rulesel_core.generation.rule_table import Count, TableSummary, total
from rulesel_core.generation.shards import Split, load_findings


@dataclass(frozen=True)
class Addition:
    """What an optional stage gives the dataset."""

    shards: dict[str, list[DatasetShard]] = field(default_factory=dict)  # by folder; "rules" replaces the table's
    facts: dict[str, Any] = field(default_factory=dict)  # for `Manifest.extras`


def finish_dataset(
    job: Job,
    parts: Iterable[SplitPart],
    lexicon: Lexicon,
    table: TableSummary,
    counts: Iterable[Count],
    sums: Iterable[Count],
    *additions: Addition,
) -> Iterator[Manifest]:
    parts = sorted({part.shard.path: part for part in parts}.values(), key=lambda part: part.shard.path)
    found = _findings(job, lexicon)
    rejected = {
        split: sorted(found[split].rejected + list(lexicon.skipped[split].items()))
        for split in SPLITS
        if split in lexicon.pairs
    }
    shards = {"rules": table.shards, **{split: [p.shard for p in parts if p.split == split] for split in rejected}}
    shards |= {sentence_part(split): lexicon.sentence_files[split] for split in rejected}
    for addition in additions:
        shards |= addition.shards
    schemas = {
        "rules": rule_schema(job.settings),
        **dict.fromkeys(rejected, rows_schema(job.annotations, job.settings.grammar)),
        **dict.fromkeys(map(sentence_part, rejected), sentence_schema(job.annotations, job.settings)),
    }
    for name, schema in schemas.items():
        if not shards[name]:  # so that other tools still find the columns
            shards[name] = [write_empty(job.out, shard_path(name, 0, 1, job.label), schema)]
    manifest = Manifest(
        settings=job.settings,
        languages=job.languages,
        annotations=job.annotations,
        inputs={split: found[split].digest for split in rejected},
        occurrences=total(counts, "occurrences"),
        rules_in_two_sentences=total(sums, "repeated"),
        rules=sum(shard.rows for shard in table.shards),
        source_sides=table.source_sides,
        splits={
            split: SplitCounts(
                sentences=lexicon.pairs[split],
                rejected=dict(sorted(Counter(reason for _, reason in rejected[split]).items())),
                **{name: sum(part.counts[name] for part in parts if part.split == split) for name in EXAMPLE_COUNTS},
            )
            for split in rejected
        },
        shards=shards,
        notes=found["train"].notes,
        extras={name: fact for addition in additions for name, fact in addition.facts.items()}
        | ({"text": job.text} if job.text else {}),
    )
    try:
        for name in shards:
            shard_urls(job.out, manifest, name)
    except UsageError as error:
        raise DamagedWork(storage.join(job.out, name)) from error
    lines = [f"{split}\t{sentence}\t{reason}\n" for split in rejected for sentence, reason in rejected[split]]
    storage.write_bytes(storage.join(job.out, REJECTED), "".join(["split\tsentence\treason\n", *lines]).encode())
    write_card(job.out, manifest)
    write_manifest(job.out, manifest)
    # Only now, so that a run that is continued still finds them. A Beam job on its own has nobody to tidy up after it.
    replaced = {shard.path for shard in table.shards} - {shard.path for shard in shards["rules"]}
    outputs.gather(job.out, without=replaced)
    yield manifest


def _findings(job: Job, lexicon: Lexicon) -> dict[str, Split]:
    if job.intake is not None:
        return load_findings(job.intake)
    # Shards from a user's own pipeline are named for their contents.
    names = lexicon.shard_names
    return {split: Split(digest=hashlib.sha256(" ".join(names[split]).encode()).hexdigest()) for split in names}
