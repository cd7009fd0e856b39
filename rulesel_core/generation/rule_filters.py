"""Bloom filters that keep most occurrences out of the shuffles: one of the repeated rules, one of the table.

A filter is made of equal slices. Its keys are shuffled by slice, each slice is filled by itself, and a worker that
needs the filter loads them side by side.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from rulesel_core.base import storage
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Blocks, Bucket
from rulesel_core.generation.side_data import load_arrays, shared_by_threads, store_arrays
from rulesel_core.rules.hiero import fingerprints

_BITS_PER_KEY = 12
_KEYS_PER_RULE = 2.2  # with its two sides, which it shares with other rules
_SENDERS_PER_SLICE, _MOST_SLICES = 8, 1024


@dataclass(frozen=True)
class Fingerprints:
    """How many rules one task has sent to a filter. A task that ran twice has one name."""

    task: str
    rules: int
    keys: int


@dataclass(frozen=True)
class FilterSlice:
    number: int
    among: int
    size: int  # in words
    url: str


@dataclass(frozen=True)
class RuleFilter:
    slices: tuple[str | None, ...] = ()  # None for an empty one; without any, everything passes
    slice_size: int = 0
    rules: int = 0
    false_alarms: float = 1.0  # the share of other rules that pass

    @property
    def words(self) -> npt.NDArray[np.uint64]:
        return _load_words(self) if self.slices else np.empty(0, np.uint64)


@shared_by_threads
def _load_words(stored: RuleFilter) -> npt.NDArray[np.uint64]:
    # NumPy puts this on huge pages, which makes looking it up at random much faster.
    words = np.empty((len(stored.slices), stored.slice_size), np.uint64)
    for number, url in enumerate(stored.slices):
        words[number] = load_arrays(url)["words"].to_numpy() if url else 0
    return words.ravel()


def send_to_filter(
    stream: str, values: npt.NDArray[Any], task: str, tasks: int, with_sides: bool = False
) -> tuple[Blocks, Fingerprints]:
    """For one of a stage's `tasks`, which has the fingerprints `values`."""
    blocks = fingerprints.send_keys(
        values.view(np.uint64), with_sides, min(-(-tasks // _SENDERS_PER_SLICE), _MOST_SLICES)
    )
    keys = round(len(values) * (_KEYS_PER_RULE if with_sides else 1))
    return Blocks(stream, blocks), Fingerprints(task, len(values), keys)


def fill_slice(job: Job, bucket: Bucket, stream: str, sent: Iterable[Fingerprints]) -> FilterSlice:
    keys = sum(part.keys for part in set(sent))
    words = np.zeros(
        1 + min(keys * _BITS_PER_KEY // 64, job.budget.filter_bytes // 8, 2**31) // bucket.among, np.uint64
    )
    for block in bucket.blocks(stream):
        fingerprints.add_keys(words, bucket.number, bucket.among, block)
    url = store_arrays(storage.join(job.scratch, "filters"), {"words": words})
    return FilterSlice(bucket.number, bucket.among, len(words), url)


def join_slices(slices: Iterable[FilterSlice], sent: Iterable[Fingerprints]) -> RuleFilter:
    found, sent = {part.number: part for part in slices}, set(sent)
    among, size = next(((part.among, part.size) for part in found.values()), (1, 1))
    false_alarms = (1 - math.exp(-4 * sum(part.keys for part in sent) / (64 * among * size))) ** 4
    urls = tuple(found[number].url if number in found else None for number in range(among))
    return RuleFilter(urls, size, sum(part.rules for part in sent), false_alarms)


def find_repeated(job: Job, bucket: Bucket) -> Iterator[Blocks | Fingerprints]:
    found = fingerprints.repeated_fingerprints(bucket.blocks("fingerprints"), bucket.size("fingerprints"))
    yield from send_to_filter("repeated", np.frombuffer(found, np.uint64), bucket.name, bucket.among, with_sides=True)


def filter_repeated(job: Job, bucket: Bucket, sent: Iterable[Fingerprints]) -> Iterator[FilterSlice]:
    yield fill_slice(job, bucket, "repeated", sent)


def gather_repeated(job: Job, slices: Iterable[FilterSlice], sent: Iterable[Fingerprints]) -> Iterator[RuleFilter]:
    yield join_slices(slices, sent)
