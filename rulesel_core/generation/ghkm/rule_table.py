"""The steps that make the table of string-to-tree rules.

Probabilities are normalised as in section 2.2 of Braune et al. (2015): over the rules that have the same source side
and the same aligned target non-terminals, which is what `source_key` holds.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import ranges
from rulesel_core.dataset.schema import base_rule_schema
from rulesel_core.dataset.writer import shard_path, write_rules
from rulesel_core.generation import rule_table
from rulesel_core.generation.ghkm.occurrences import batch_bytes, extractor_of
from rulesel_core.generation.ghkm.shuffling import (
    Numbers,
    firsts,
    grouped,
    received,
    run_starts,
    scrambled,
    send,
    source_half,
    sums,
    target_half,
)
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rule_filters import RuleFilter, send_to_filter
from rulesel_core.generation.rule_table import Count, TablePart, total
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.ghkm.extraction import RULE, SOURCE, TARGET
from rulesel_core.rules.table_filter import TableFilter

_PADDING = 32  # bytes behind a block that a kernel reads: `PADDING` of `kernels/buffers.pxd`

# Text takes more room than the hierarchical kernels' records, for which the budget is made.
_RULE_COST, _OCCURRENCE_COST = 2, 8
_RULE = ["fingerprint", "source_key", "target_key", "links", "lex_target_given_source", "lex_source_given_target"]


def fingerprint_rules(job: Job, shard: Shard, lexicon: Lexicon) -> Iterator[Blocks]:
    """Each fingerprint once for each pair that has it, and at most twice for a batch."""
    buckets = job.budget.buckets(lexicon.occurrences, job.budget.fingerprints_per_bucket)
    extractor = extractor_of(job, lexicon.sentences(shard), lexicon.words)
    for fingerprints, rows in extractor.fingerprints(batch_bytes(job)):
        rules = grouped(fingerprints.astype(np.int64))
        first = firsts(rules)
        repeated = np.bincount(rules, rows != rows[first][rules]) > 0
        sent = np.concatenate([fingerprints[first], fingerprints[first[repeated]]])
        numbers = scrambled(sent) % buckets
        blocks = np.split(sent[np.argsort(numbers)], np.cumsum(np.bincount(numbers, minlength=buckets))[:-1])
        yield Blocks("fingerprints", [memoryview(b.tobytes() + bytes(_PADDING * bool(len(b)))) for b in blocks])


def count_rules(job: Job, shard: Shard, lexicon: Lexicon, repeated: RuleFilter) -> Iterator[Blocks | Count]:
    rules = repeated.rules + repeated.false_alarms * lexicon.occurrences
    buckets = job.budget.buckets(_RULE_COST * rules, job.budget.rules_per_bucket)
    extractor = extractor_of(job, lexicon.sentences(shard), lexicon.words, weighted=True)
    passed = 0
    for batch in extractor.batches(repeated.words, SOURCE | TARGET | RULE, batch_bytes(job)):
        parts, rows = batch["passed"].to_numpy(), batch["row"].to_numpy()
        source, target = grouped(batch["source_key"]), grouped(batch["target_key"], batch["target_shape"])

        sources = _tally(batch.select(["fingerprint", "source_key"]), parts & SOURCE, rows, source)
        yield send("source_counts", sources, source_half(sources) % buckets, buckets)
        targets = _tally(batch.select(["fingerprint", "target_key", "target_shape"]), parts & TARGET, rows, target)
        yield send("target_counts", targets, target_half(targets) % buckets, buckets)
        rule = grouped(source, target)
        variants = _tally(
            batch.select([*_RULE, "target_shape"]), parts & RULE, rows, rule, grouped(rule, batch["links"])
        )
        yield send("rule_counts", variants, target_half(variants) % buckets, buckets)
        passed += int(np.count_nonzero(parts & RULE))
    yield Count(shard.name, {"occurrences": lexicon.shard_occurrences[shard.name], "passed": passed})


def _tally(
    columns: pa.RecordBatch, wanted: np.ndarray, rows: np.ndarray, groups: Numbers, variants: Numbers | None = None
) -> pa.RecordBatch:
    """One row for each wanted variant of each group. A pair counts for the variant that the group first has in it."""
    variants = groups if variants is None else variants
    first = firsts(variants)
    kept = wanted[first] > 0
    pairs = np.bincount(variants[firsts(grouped(groups << 32 | rows))], minlength=len(first))
    return _with(columns.take(first[kept]), count=np.bincount(variants)[kept], pairs=pairs[kept])


def _with(rows: pa.RecordBatch, **columns: np.ndarray | pa.Array) -> pa.RecordBatch:
    return pa.record_batch({**dict(zip(rows.schema.names, rows.columns, strict=True)), **columns})


def sum_rules(job: Job, bucket: Bucket) -> Iterator[Blocks | Count]:
    variants, targets = received(bucket, "rule_counts"), received(bucket, "target_counts")
    if variants is None or targets is None:
        yield Count(bucket.name, {"repeated": 0})
        return
    # As in Moses, c(target) ignores the order of the holes. The significance test does not.
    shape = grouped(pa.concat_arrays([targets["target_shape"], variants["target_shape"]]))
    target = grouped(shape, pa.concat_arrays([targets["target_key"], variants["target_key"]]))
    target_counts = sums(shape[: len(targets)], targets["count"])[shape[len(targets) :]]
    target_pairs = sums(target[: len(targets)], targets["pairs"])[target[len(targets) :]]

    rule = grouped(variants["source_key"], target[len(targets) :])
    variant = grouped(rule, variants["links"])
    counts, pairs = sums(rule, variants["count"]), sums(rule, variants["pairs"])
    first = firsts(variant)
    # The most frequent links stand for the rule; on a tie, the greatest as text.
    choice = pa.table(
        {"rule": rule[first], "count": sums(variant, variants["count"]), "links": variants["links"].take(first)}
    )
    order = pc.sort_indices(choice, [("rule", "ascending"), ("count", "descending"), ("links", "descending")])
    ranked = first[order.to_numpy()]
    kept = pairs >= job.settings.least_pairs
    best = ranked[run_starts(rule[ranked])][kept]
    rules = _with(
        variants.select(_RULE).take(best),
        count=counts[kept],
        pairs=pairs[kept].astype(np.int32),
        target_count=target_counts[best],
        target_pairs=target_pairs[best].astype(np.int32),
    )
    yield send("rules", rules, source_half(rules) % bucket.among, bucket.among)
    yield Count(bucket.name, {"repeated": int(np.count_nonzero(pairs >= 2))})


def score_rules(job: Job, bucket: Bucket, lexicon: Lexicon, occurrences: list[Count]) -> Iterator[Blocks | TablePart]:
    rules, sources = received(bucket, "rules"), received(bucket, "source_counts")
    if rules is None or sources is None:
        return
    source = grouped(pa.concat_arrays([sources["source_key"], rules["source_key"]]))
    own, of_rules = source[: len(sources)], source[len(sources) :]
    rules = _with(
        rules,
        source_count=sums(own, sources["count"])[of_rules],
        source_pairs=sums(own, sources["pairs"])[of_rules].astype(np.int32),
    )
    table_filter = TableFilter(job.settings, lexicon.pairs["train"])
    pairs = [rules[name].to_numpy() for name in ("pairs", "source_pairs", "target_pairs")]
    rules = rules.filter(table_filter.passing(*pairs))
    if not len(rules):
        return
    rules = _in_order(rules)
    rules = rules.take(table_filter.most_probable(np.append(firsts(grouped(rules["source_key"])), len(rules))))
    source = grouped(rules["source_key"])
    first = firsts(source)

    columns = dict(zip(rules.schema.names, rules.columns, strict=True))
    columns |= {name: rules[name].to_numpy().astype(np.float64) for name in ("count", "source_count", "target_count")}
    path = shard_path("rules", bucket.number, bucket.among, job.label)
    shard = write_rules(job.out, path, columns | sides_and_labels(rules), base_rule_schema(job.settings.grammar))

    buckets = job.budget.buckets(_OCCURRENCE_COST * total(occurrences, "passed"), job.budget.occurrences_per_bucket)
    parts = -(-rules["source_count"].to_numpy()[first] // rule_table.OCCURRENCES_PER_PART)
    # The parts of a source side go to neighbouring buckets, and each of those gets its candidates once.
    copies = np.minimum(parts, buckets)
    copied, sizes = np.repeat(np.arange(len(first)), copies), np.bincount(source)
    numbers = (source_half(rules)[first[copied]] + ranges(np.zeros_like(copies), copies)) % buckets
    candidates = rules.select([*_RULE[:4], "count", "source_count", "pairs", "source_pairs"])
    yield send(
        "candidates", candidates.take(ranges(first[copied], sizes[copied])), np.repeat(numbers, sizes[copied]), buckets
    )
    split = rules["source_key"].take(first[parts > 1]).cast(pa.binary()).to_pylist()
    keys, fingerprints = send_to_filter("table", rules["fingerprint"].to_numpy(), bucket.name, bucket.among)
    yield keys
    yield TablePart(shard, len(first), fingerprints, dict(zip(split, parts[parts > 1].tolist(), strict=True)), buckets)


def _in_order(rules: pa.RecordBatch) -> pa.RecordBatch:
    """By candidate set, then most probable first, then by the target side's text and label."""
    keys = _with(rules.select(["source_key", "count", "target_key"]), hashed=source_half(rules))
    order = [("hashed", "ascending"), ("source_key", "ascending"), ("count", "descending"), ("target_key", "ascending")]
    return rules.take(pc.sort_indices(keys, order))


def sides_and_labels(rules: pa.RecordBatch) -> dict[str, pa.Array]:
    """The columns that the two keys hold."""
    columns: dict[str, pa.Array] = {}
    for key, names in (("source_key", ("source", "hole_labels")), ("target_key", ("target", "label"))):
        halves = pc.split_pattern(rules[key], "\t")
        columns |= {name: pc.list_element(halves, half) for half, name in enumerate(names)}
    return columns
