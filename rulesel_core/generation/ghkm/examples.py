"""The steps that make the examples of string-to-tree rules (section 3 of Braune et al. 2015)."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.dataset.schema import SPLITS, later_holes, rows_schema
from rulesel_core.dataset.writer import ROW_GROUP_SIZE, shard_path, write_row_groups
from rulesel_core.features.context import ContextColumns, masked
from rulesel_core.generation.ghkm.negatives import GhkmCandidates, GhkmRows
from rulesel_core.generation.ghkm.occurrences import occurrences
from rulesel_core.generation.ghkm.shuffling import received, runs_of_about, scrambled, send, source_half
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.rows import SplitPart
from rulesel_core.generation.rule_table import TableSummary
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.ghkm.extraction import joined


def extract_examples(job: Job, shard: Shard, lexicon: Lexicon, table: TableSummary) -> Iterator[Blocks]:
    """Sends each occurrence of what may be a table rule, with its context, to the bucket of its candidate set."""
    max_holes = job.settings.grammar.max_holes
    context = ContextColumns(job.annotations, max_holes)
    split_sources = pa.array(list(table.split_sources), pa.binary())
    parts = np.array([*table.split_sources.values(), 1])
    for sentences, batch in occurrences(job, shard, lexicon, table.rules):
        rows = batch["row"].to_numpy()
        places, later = _places(batch, max_holes)
        ids = context.reader(sentences).read_places(rows.copy(), places)
        split = pc.index_in(batch["source_key"].cast(pa.binary()), split_sources).fill_null(-1).to_numpy()
        part = scrambled(sentences.numbers[rows]) % parts[split]
        sent = {
            "rule": joined([batch["source_key"], batch["target_key"]], b"\t"),
            "part": part.astype(np.int32),
            "sentence": sentences.numbers[rows],
            "place": _packed(places.astype(">i2")),  # so that the bytes sort as the numbers do
            "later_holes": later,
            "context": _packed(ids.T),
        }
        buckets = table.example_buckets
        yield send(shard.split, pa.record_batch(sent), (source_half(batch) + part) % buckets, buckets)


def _places(batch: pa.RecordBatch, max_holes: int) -> tuple[np.ndarray, pa.Array]:
    """Start and width of the span and of the first holes, and `later_holes`."""
    places = np.zeros((len(batch), max_holes + 1, 2), np.int32)
    places[:, 0, 0], places[:, 0, 1] = batch["span_start"], batch["span_end"]
    counts = np.diff(batch["holes"].offsets.to_numpy()) // 2
    owner, rank = np.repeat(np.arange(len(batch)), counts), ranges(np.zeros_like(counts), counts)
    edges, early = batch["holes"].values.to_numpy().reshape(-1, 2), rank < max_holes
    places[owner[early], 1 + rank[early]] = edges[early]
    places[:, :, 1] -= places[:, :, 0]
    return places, later_holes(len(batch), owner[~early], edges[~early, 0], edges[~early, 1])


def _packed(rows: np.ndarray) -> pa.Array:
    rows = np.ascontiguousarray(rows)
    return pa.Array.from_buffers(pa.binary(rows[0].nbytes), len(rows), [None, pa.py_buffer(rows.view(np.uint8))])


def _unpacked(column: pa.Array, number_type: str) -> np.ndarray:
    """The inverse of `_packed`, for a column that is no slice."""
    data = np.frombuffer(column.buffers()[1], np.uint8, len(column) * column.type.byte_width)
    return data.view(number_type).reshape(len(column), -1)


def attach_negatives(job: Job, bucket: Bucket, lexicon: Lexicon) -> Iterator[SplitPart]:
    rules = received(bucket, "candidates")
    if rules is None:
        return
    candidates = GhkmCandidates(rules, job.settings.grammar.labelled)
    writer = _Writer(job, lexicon, candidates)
    for split in SPLITS:
        hits = received(bucket, split)
        if hits is None:
            continue
        rows = GhkmRows(candidates, hits, training=split == "train")
        sizes = rows.sizes + candidates.sizes[rows.sets]
        shard = write_row_groups(
            job.out,
            shard_path(split, bucket.number, bucket.among, job.label),
            (writer.batch(hits, rows, run) for run in runs_of_about(sizes, ROW_GROUP_SIZE)),
        )
        if shard is not None:
            yield SplitPart(split, shard, rows.counts)


class _Writer:
    def __init__(self, job: Job, lexicon: Lexicon, candidates: GhkmCandidates) -> None:
        self._candidates = candidates
        self._context = ContextColumns(job.annotations, job.settings.grammar.max_holes)
        self._strings = self._context.strings(lexicon.words.vocabulary)
        self._schema = rows_schema(job.annotations, job.settings.grammar)

    def batch(self, hits: pa.RecordBatch, rows: GhkmRows, run: slice) -> pa.RecordBatch:
        candidates, sets = self._candidates, rows.sets[run]
        chosen = ranges(rows.first_examples[run], rows.sizes[run])
        own = hits.select(["sentence", "place", "later_holes", "context"]).take(rows.hits[chosen])
        places = _unpacked(own["place"], ">i2").astype(np.int16)
        columns = self._context.place_columns(places[:, 0::2].T, places[:, 1::2].T)
        columns |= {"sentence": own["sentence"], "later_holes": own["later_holes"]}
        columns |= {"correct": rows.correct.take(chosen), "elsewhere": rows.elsewhere.take(chosen)}
        contexts = _unpacked(own["context"], "i4").T
        for name, strings, ids in zip(self._context.probes, self._strings, contexts, strict=True):
            coded = masked(ids, ids > 0).dictionary_encode()
            columns[name] = pa.DictionaryArray.from_arrays(coded.indices, strings.take(coded.dictionary), safe=False)
        names = [field.name for field in self._schema.field("examples").type.value_type]
        examples = pa.StructArray.from_arrays([columns[name] for name in names], names)
        listed = candidates.values.take(ranges(candidates.firsts[sets], candidates.sizes[sets]))
        whole = {
            "candidates": pa.ListArray.from_arrays(offsets_of(candidates.sizes[sets]), listed),
            "examples": pa.ListArray.from_arrays(offsets_of(rows.sizes[run]), examples),
            **{name: column.take(sets) for name, column in candidates.of_sets.items()},
        }
        return pa.record_batch({name: whole[name] for name in self._schema.names})
