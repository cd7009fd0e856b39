"""Bloom filters that keep most occurrences out of the shuffles: one of the repeated rules, one of the table."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from rulesel_core.base import storage
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import Bucket
from rulesel_core.generation.side_data import load_arrays, shared_by_threads, store_arrays
from rulesel_core.rules.hiero import fingerprints

_BITS_PER_KEY = 12
_KEYS_PER_RULE = 2.2  # with its two sides, which it shares with other rules

# NumPy puts the copy on huge pages, which makes looking it up at random much faster.
_load_words = shared_by_threads(lambda url: load_arrays(url)["words"].to_numpy().copy())


@dataclass(frozen=True)
class Fingerprints:
    url: str
    count: int


@dataclass(frozen=True)
class RuleFilter:
    url: str | None = None  # without one, everything passes
    rules: int = 0
    false_alarms: float = 1.0  # the share of other rules that pass

    @property
    def words(self) -> npt.NDArray[np.uint64]:
        return np.empty(0, np.uint64) if self.url is None else _load_words(self.url)


def find_repeated(job: Job, bucket: Bucket) -> Iterator[Fingerprints]:
    repeated = fingerprints.repeated_fingerprints(bucket.blocks("fingerprints"), bucket.size("fingerprints"))
    yield store_fingerprints(job, np.frombuffer(repeated, np.uint64))


def store_fingerprints(job: Job, values: npt.NDArray[Any]) -> Fingerprints:
    return Fingerprints(store_arrays(storage.join(job.scratch, "fingerprints"), {"rules": values}), len(values))


def gather_repeated(job: Job, found: Iterable[Fingerprints]) -> Iterator[RuleFilter]:
    yield build_filter(job, found, with_sides=True)


def build_filter(job: Job, found: Iterable[Fingerprints], with_sides: bool) -> RuleFilter:
    counts = {part.url: part.count for part in found}
    keys = sum(counts.values()) * (_KEYS_PER_RULE if with_sides else 1)
    words = np.zeros(1 + min(int(keys * _BITS_PER_KEY) // 64, job.budget.filter_bytes // 8, 2**31), np.uint64)
    for url in counts:
        fingerprints.add_rules(words, load_arrays(url)["rules"].to_numpy().view(np.uint8), with_sides)
    false_alarms = (1 - math.exp(-4 * keys / (64 * len(words)))) ** 4
    return RuleFilter(store_arrays(job.scratch, {"words": words}), sum(counts.values()), false_alarms)
