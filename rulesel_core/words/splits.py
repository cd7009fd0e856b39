"""A dataset's word examples. It stores none: they are made from its sentences when they are needed."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from rulesel_core.base.progress import Progress
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.sentences import read_sentences
from rulesel_core.dataset.templates import Template
from rulesel_core.words.examples import WordExamples
from rulesel_core.words.outcomes import OutcomeTable, count_outcomes

PAIRS_AT_ONCE = 30_000


def blocks_of(dataset: str, manifest: Manifest, split: str, task: str) -> Iterator[pa.Table]:
    """Its pairs, cut at the same places however the dataset was sharded. `task` names the work in the progress."""
    columns = ["sentence", "source", "target", "links"]
    batches, waiting = read_sentences(dataset, manifest, split, columns), list[pa.RecordBatch]()
    with Progress(task, manifest.splits[split].sentences, "pairs", minor=True) as progress:
        for batch in batches:
            waiting.append(batch)
            while sum(map(len, waiting)) >= PAIRS_AT_ONCE:
                pairs = pa.Table.from_batches(waiting)
                yield pairs.slice(0, PAIRS_AT_ONCE).combine_chunks()
                waiting = pairs.slice(PAIRS_AT_ONCE).to_batches()
                progress.advance(PAIRS_AT_ONCE)
        if rest := sum(map(len, waiting)):
            yield pa.Table.from_batches(waiting).combine_chunks()
            progress.advance(rest)


def count_blocks(manifest: Manifest, split: str) -> int:
    return -(-manifest.splits[split].sentences // PAIRS_AT_ONCE)


def outcome_table(dataset: str, manifest: Manifest) -> OutcomeTable:
    return count_outcomes(blocks_of(dataset, manifest, "train", "Counting each word's outcomes"))


def word_rows(
    table: OutcomeTable, templates: Sequence[Template], dataset: str, manifest: Manifest, split: str
) -> Iterator[Iterator[pa.RecordBatch]]:
    """The rows of each block of pairs."""
    for pairs in blocks_of(dataset, manifest, split, f"Making the word examples of {split}"):
        yield (rows for _, rows in WordExamples(table, pairs, templates, training=split == "train").batches())
