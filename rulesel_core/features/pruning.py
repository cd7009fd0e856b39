"""Pruning of negatives (Cui et al. 2010, section 3.1; Braune et al. 2016, section 4.2), as a view at training time.

A target side's frequency is its count in the rule table. Candidates do not store it, so the table is read once for the
target sides that reach the threshold, which are kept as sorted 64-bit hashes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.dataset.reader import naming_damage
from rulesel_core.features import hashing
from rulesel_core.features.systems import System
from rulesel_core.features.vocabulary import string_buffers

NEGATIVES_PER_POSITIVE = 3.03 / 4.68
"""As Cui et al. report for their CBTM (section 4.1). Braune et al. chose their threshold, 5000, to match it."""


def _hashes(targets: pa.Array, *labels: pa.Array) -> np.ndarray:
    """The labels of a string-to-tree rule, those of its holes and its own, are part of its target side."""
    parts = (part.cast(pa.string()) for part in (targets, *labels))
    buffers = string_buffers(pc.binary_join_element_wise(*parts, "\t"))
    return hashing.murmur3(*buffers, 1).astype(np.uint64) << np.uint64(32) | hashing.murmur3(*buffers, 2)


def is_rare(frequent: np.ndarray, targets: pa.Array, *labels: pa.Array) -> np.ndarray:
    hashes = _hashes(targets, *labels)
    return frequent[np.searchsorted(frequent[:-1], hashes)] != hashes


def _batches(urls: Sequence[str], columns: list[str]) -> Iterator[pa.RecordBatch]:
    for url in urls:
        with naming_damage(url), storage.open_binary(url) as stream:
            yield from pq.ParquetFile(stream, page_checksum_verification=True).iter_batches(columns=columns)


def _whole_counts(rules: pa.RecordBatch) -> np.ndarray:
    """Fractions that add up to a whole number may fall just short of it."""
    return np.floor(rules["target_count"].to_numpy() + 1e-6).astype(np.int64)


def balancing_threshold(urls: Sequence[str]) -> int:
    """The threshold that comes nearest to Cui's ratio, if each pair that gave a source side gave one example of it."""
    positives, negatives = 0, defaultdict[int, float](float)
    for rules in _batches(urls, ["target_count", "pairs", "source_pairs"]):
        pairs, source_pairs = rules["pairs"].to_numpy(), rules["source_pairs"].to_numpy()
        counts, index = np.unique(_whole_counts(rules), return_inverse=True)
        positives += int(pairs.sum(dtype=np.int64))
        for count, number in zip(counts.tolist(), np.bincount(index, source_pairs - pairs).tolist(), strict=True):
            negatives[count] += number
    thresholds = sorted(negatives, reverse=True)
    kept = np.cumsum([negatives[threshold] for threshold in thresholds])
    misses = np.where(kept > 0, np.abs(kept - NEGATIVES_PER_POSITIVE * positives), np.inf)
    return thresholds[int(misses.argmin())] if thresholds else 0


def with_pruning(system: System, dataset: str, manifest: Manifest) -> System:
    """A system whose training features mark the candidates that are too rare to be negatives, if it prunes."""
    if not system.pruned:
        return system
    urls = shard_urls(dataset, manifest, "rules")
    threshold = balancing_threshold(urls) if system.threshold is None else system.threshold
    frequent, highest, prunes = np.zeros(0, np.uint64), 0, False
    sides = ["target", *(("hole_labels", "label") if system.labelled else ())]
    for url in urls:
        found = [frequent]
        for rules in _batches([url], [*sides, "target_count"]):
            counts = _whole_counts(rules)
            highest = max(highest, int(counts.max(initial=0)))
            prunes |= bool((counts < threshold).any())
            found.append(_hashes(*(rules[column].filter(counts >= threshold) for column in sides)))
        frequent = np.unique(np.concatenate(found))
    if not len(frequent):
        raise UsageError(
            f"{system.name} would prune every negative: the most frequent target side of {dataset} has a count of "
            f"{highest:,}. Give a lower threshold, or --system {system.base_name} to have one chosen."
        )
    if not prunes:
        say(f"Note: {system.name} prunes nothing here. For a higher threshold, write {system.base_name}:N.")
    return replace(system, threshold=threshold, frequent_targets=frequent)
