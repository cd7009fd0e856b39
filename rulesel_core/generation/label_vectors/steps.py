"""The steps that add label vectors (Huck et al. 2014) to a finished rule table.

Rules are extracted once more, with the labels of their spans. The counts and the table's rows meet by source side,
and the table is written again with further columns.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import DamagedWork
from rulesel_core.dataset.label_columns import label_fields
from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.dataset.reader import rule_batches
from rulesel_core.dataset.writer import ROW_GROUP_SIZE, shard_path, write_row_groups
from rulesel_core.generation.finishing import Addition
from rulesel_core.generation.ghkm.occurrences import occurrences
from rulesel_core.generation.ghkm.shuffling import send
from rulesel_core.generation.job import Job
from rulesel_core.generation.label_vectors.counting import VectorCounter, bucket_numbers
from rulesel_core.generation.label_vectors.sums import by_rule, vector_columns
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rule_table import TableShard, TableSummary
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.sentences import Sentences, with_none
from rulesel_core.rules.side_text import SideFormatter
from rulesel_core.rules.span_labels import Trees

_BUCKETS_PER_PLAIN_BUCKET = 4  # a rule's vectors take more room than its counts
_COUNTER_SHARE = 8  # of the buffer: spelled and sorted, the counts take several times as much


def send_rules(job: Job, part: TableShard, table: TableSummary) -> Iterator[Blocks]:
    if not storage.exists(url := storage.join(job.out, part.path)):
        raise DamagedWork(url)
    rules = pa.Table.from_batches(rule_batches([url])).combine_chunks()
    buckets = _buckets(job, table)
    yield send("table_rows", rules, bucket_numbers(_side_keys(rules)[0], buckets), buckets)


def count_label_vectors(job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary) -> Iterator[Blocks]:
    count = _count_ghkm if job.settings.grammar.string_to_tree else _count_hierarchical
    buckets = _buckets(job, table)
    for sources, vectors in count(job, shard, lexicon, table) if table.shards else ():
        yield send("label_vectors", vectors, bucket_numbers(sources, buckets), buckets)


def attach_label_vectors(job: Job, bucket: Bucket) -> Iterator[DatasetShard]:
    parts = list(_received(bucket, "table_rows"))
    if not parts:
        return
    rules = pa.concat_tables(parts).combine_chunks()
    columns = vector_columns(_rule_keys(*_side_keys(rules)), _received(bucket, "label_vectors"))
    fields = label_fields(job.settings.label_vectors)
    for field in fields:
        rules = rules.append_column(field, columns[field.name])
    shard = write_row_groups(
        job.out,
        shard_path("rules", bucket.number, bucket.among, f"{job.label}v"),
        rules.to_batches(ROW_GROUP_SIZE),
        use_dictionary=["links", *(f"{field.name}.list.element.labels.list.element" for field in fields)],
    )
    assert shard is not None
    yield shard


def gather_labelled_rules(job: Job, shards: Iterable[DatasetShard]) -> Iterator[Addition]:
    distinct = sorted(set(shards), key=lambda shard: shard.path)
    yield Addition(shards={"rules": distinct})


def _received(bucket: Bucket, stream: str) -> Iterator[pa.Table]:
    """Block by block: before they are summed, a bucket's vectors may not fit in memory."""
    options = pa.ipc.IpcReadOptions(use_threads=False)
    return (pa.ipc.open_stream(block, options=options).read_all() for block in bucket.blocks(stream))


def _buckets(job: Job, table: TableSummary) -> int:
    rules = sum(shard.rows for shard in table.shards)
    return job.budget.buckets(_BUCKETS_PER_PLAIN_BUCKET * rules, job.budget.rules_per_bucket)


def _side_keys(rules: pa.Table) -> tuple[pa.Array, pa.Array]:
    """As `ghkm.occurrences` gives them."""
    source, target = (
        pc.binary_join_element_wise(rules[side], rules[labels] if labels in rules.schema.names else "", "\t")
        for side, labels in (("source", "hole_labels"), ("target", "label"))
    )
    return source.combine_chunks(), target.combine_chunks()


def _rule_keys(sources: pa.Array, targets: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(sources, targets, "\n")


def _source_trees(job: Job, pairs: Sentences) -> Trees | None:
    if "source" not in job.settings.label_vectors:
        return None
    lengths = np.diff(pairs.source_offsets)
    return Trees(lengths, pairs.node_offsets, pairs.node_starts, pairs.node_ends, pairs.label, relaxed=True)


def _target_trees(job: Job, pairs: Sentences) -> Trees | None:
    if "target" not in job.settings.label_vectors:
        return None
    nodes = pairs.target_node_offsets, pairs.target_node_starts, pairs.target_node_ends
    return Trees(np.diff(pairs.target_offsets), *nodes, pairs.target_label, relaxed=False)


def _count_hierarchical(
    job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary
) -> Iterator[tuple[pa.Array, pa.Table]]:
    """Rules' source keys and their rows of `by_rule`."""
    pairs, words = lexicon.sentences(shard), lexicon.words
    extractor = Extractor(pairs, job.settings, job.budget.fingerprint_mask)
    counter = VectorCounter(_source_trees(job, pairs), _target_trees(job, pairs))
    names = SideFormatter(words.vocabulary["label"]), SideFormatter(words.vocabulary["target_label"])
    done, room = 0, job.budget.buffer_bytes // _COUNTER_SHARE
    while done < len(pairs.numbers):
        done = counter.add_hierarchical(extractor, table.rules.words, done, room)
        sides = counter.take_sides(*words.formatters)
        if len(sides[0]):
            sources, targets = _side_keys(pa.table(sides, ["source", "target"]))
            yield sources, by_rule(_rule_keys(sources, targets), *counter.take_vectors(*names))


def _count_ghkm(job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary) -> Iterator[tuple[pa.Array, pa.Table]]:
    source_names = SideFormatter(lexicon.words.vocabulary["label"])
    for pairs, found in occurrences(job, shard, lexicon, table.rules):
        if not len(found):
            continue
        keys = _rule_keys(found["source_key"], found["target_key"]).dictionary_encode()
        rules = keys.indices.to_numpy()
        trees = found["tree_labels"].dictionary_encode()
        left_first = pc.replace_substring_regex(trees.dictionary, r"^(.*) ([^ ]*)$", r"\2 \1")
        counter = VectorCounter(_source_trees(job, pairs), None)
        rows, starts, ends = (found[name].to_numpy().astype(np.int32) for name in ("row", "span_start", "span_end"))
        counter.add_listed(
            rules,
            rows,
            starts,
            ends,
            found["holes"].offsets.to_numpy(),
            found["holes"].values.to_numpy(),
            trees.indices.to_numpy() + np.int32(1) if "target" in job.settings.label_vectors else None,
        )
        vectors = counter.take_vectors(
            source_names, SideFormatter(with_none(pc.replace_substring(left_first, " ", "\n")))
        )
        an_occurrence = np.empty(len(keys.dictionary), np.int64)
        an_occurrence[rules] = np.arange(len(rules))
        yield found["source_key"].take(an_occurrence), by_rule(keys.dictionary, *vectors)
