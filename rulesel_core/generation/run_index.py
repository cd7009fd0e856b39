"""For `--table-filter cooccurrence`: the index of the training pairs that hold each run of words, built in parts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size
from rulesel_core.generation.budget import memory_for_index
from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import SIDES, Lexicon
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.shards import Shard
from rulesel_core.generation.side_data import load_arrays, shared_by_threads, store_arrays
from rulesel_core.rules.grammar import Grammar
from rulesel_core.rules.hiero.run_index import RunIndex, index_part
from rulesel_core.rules.sentences import Sentences

RUN_STREAMS = ("source_runs", "target_runs")

_TOKEN_COST = 4  # against that of an occurrence, for which the budget is made


@dataclass(frozen=True)
class IndexPart:
    bucket: int
    among: int
    url: str
    size: int  # in bytes


def _longest_run(job: Job, side: str) -> int:
    grammar = job.settings.grammar
    assert isinstance(grammar, Grammar)
    return min(grammar.max_span, grammar.max_source_symbols if side == "source" else grammar.max_target_symbols)


def send_runs(job: Job, shard: Shard, lexicon: Lexicon) -> Iterator[Blocks]:
    """Sends a row for each token, by its word: the number of its pair, and the words from there on."""
    sentences = lexicon.sentences(shard)
    tokens = sum(int(lexicon.words.counts(side).sum()) for side in SIDES)
    buckets = job.budget.buckets(_TOKEN_COST * tokens, job.budget.occurrences_per_bucket)
    for side, stream in zip(SIDES, RUN_STREAMS, strict=True):
        offsets, words = getattr(sentences, f"{side}_offsets"), getattr(sentences, side)
        longest = _longest_run(job, side)
        pairs = np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))
        # Zeros behind each sentence end its runs.
        padded = np.insert(words, np.repeat(offsets[1:], longest), 0)
        at_once = max(job.budget.buffer_bytes // (16 * longest), 1)
        for start in range(0, len(words), at_once):
            numbers = words[start : start + at_once] % buckets
            places = start + np.argsort(numbers.astype(np.min_scalar_type(buckets)), kind="stable")
            runs = sliding_window_view(padded, longest)[places + longest * pairs[places]]
            rows = np.column_stack([pairs[places] + np.int32(lexicon.first_pairs[shard.name]), runs])
            blocks = np.split(rows, np.cumsum(np.bincount(numbers, minlength=buckets))[:-1])
            yield Blocks(stream, [block.ravel().view(np.uint8).data for block in blocks])


def index_runs(job: Job, bucket: Bucket, lexicon: Lexicon) -> Iterator[IndexPart]:
    arrays = {}
    for side, stream in zip(SIDES, RUN_STREAMS, strict=True):
        rows = np.frombuffer(b"".join(bucket.blocks(stream)), np.uint32).reshape(-1, 1 + _longest_run(job, side))
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        arrays[f"{side} slots"], arrays[f"{side} sets"] = index_part(rows, lexicon.pairs["train"])
    url = store_arrays(storage.join(job.scratch, "index"), arrays)
    yield IndexPart(bucket.number, bucket.among, url, sum(array.nbytes for array in arrays.values()))


def add_index(job: Job, parts: Iterable[IndexPart], lexicon: Lexicon) -> Iterator[Lexicon]:
    found = {part.bucket: part for part in parts}
    size = sum(part.size for part in found.values())
    if size > job.budget.index_bytes:
        raise UsageError(
            f"--table-filter cooccurrence needs an index of {format_size(size)} for this corpus, and there is room for "
            f"{format_size(job.budget.index_bytes)}. Give --memory {(memory_for_index(size) >> 20) + 1}M or more, or "
            "use the default filter."
        )
    among = next(iter(found.values())).among
    yield replace(lexicon, index=tuple(found[number].url if number in found else None for number in range(among)))


@shared_by_threads
def _load(stored: tuple[tuple[str | None, ...], int]) -> tuple[RunIndex, ...]:
    urls, pairs = stored
    files = [load_arrays(url) if url else None for url in urls]
    return tuple(
        RunIndex([(f[f"{side} slots"].to_numpy(), f[f"{side} sets"].to_numpy()) if f else None for f in files], pairs)
        for side in SIDES
    )


def run_indexes(lexicon: Lexicon) -> tuple[RunIndex, RunIndex]:
    """Of the source side and the target side."""
    sources, targets = _load((lexicon.index, lexicon.pairs["train"]))
    return sources, targets


def longest_runs(job: Job, sentences: Sentences, lexicon: Lexicon) -> list[np.ndarray]:
    """For each token of each side, the longest run from there on that another pair has too."""
    return [
        index.longest_runs(getattr(sentences, f"{side}_offsets"), getattr(sentences, side), _longest_run(job, side))
        for side, index in zip(SIDES, run_indexes(lexicon), strict=True)
    ]
