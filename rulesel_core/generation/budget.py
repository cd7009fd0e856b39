"""How one memory budget becomes the sizes of buffers and buckets. None of them changes a row of the dataset."""

import math
from dataclasses import dataclass

from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size, usable_memory

MEGABYTE = 1 << 20
INTERPRETER_BYTES = 400 * MEGABYTE
"""Python, Beam and Arrow before any work."""

_SMALLEST = 32 * MEGABYTE
_FULL_SHARE = 1380 * MEGABYTE  # a worker gains nothing from more
_SMALLEST_SHARE = 64 * MEGABYTE


@dataclass(frozen=True)
class Budget:
    """The defaults suit a worker with a full share of memory."""

    buffer_bytes: int = 700 * MEGABYTE  # of a shard's output, before it is sent on
    filter_bytes: int = 1024 * MEGABYTE  # of a Bloom filter; a smaller one only lets more through
    fingerprints_per_bucket: int = 4_000_000
    rules_per_bucket: int = 250_000
    occurrences_per_bucket: int = 3_000_000
    partitions: int = 32  # in a local run, the buckets of a partition share scratch files, and are worked on in turn
    fingerprint_mask: int = 2**64 - 1  # tests clear bits to force collisions
    index_bytes: int = 2048 * MEGABYTE  # the most that the index of `--table-filter cooccurrence` may take

    def buckets(self, items: float, per_bucket: int) -> int:
        """Enough to fit memory and, unless the work is tiny, to keep the cores busy; a number that divides evenly."""
        needed = max(math.ceil(items / per_bucket), min(16, math.ceil(16 * items / per_bucket)), 1)
        return 1 << (needed - 1).bit_length() if needed <= 32 else -(-needed // 32) * 32


def default_memory(workers: int) -> int:
    return max(_SMALLEST, min(usable_memory() // 2, max(4, workers * 5 // 4 + 1) << 30))


def memory_for_index(size: int) -> int:
    """The least for which `divide_memory` leaves an index so many bytes."""
    return min(2 * size + INTERPRETER_BYTES, 8 * size)


def divide_memory(memory: int, workers: int, indexed: bool = False) -> tuple[Budget, int]:
    """The budget, and how many of `workers` it has room for. An index of the corpus gets half."""
    if memory < _SMALLEST:
        raise UsageError(f"--memory is only {format_size(memory)}. Give at least 32M, and 1G or more if you can.")
    usable = max(memory - INTERPRETER_BYTES, memory // 4)
    index_bytes = usable // 2
    usable -= indexed * index_bytes
    workers = max(1, min(workers, usable // _SMALLEST_SHARE))
    scale = min(1.0, 0.75 * usable / workers / _FULL_SHARE)
    full = Budget()
    return Budget(
        buffer_bytes=int(full.buffer_bytes * scale),
        filter_bytes=usable // 5,
        fingerprints_per_bucket=int(full.fingerprints_per_bucket * min(1.0, 6 * scale)),
        rules_per_bucket=int(full.rules_per_bucket * min(1.0, 3 * scale)),
        occurrences_per_bucket=int(full.occurrences_per_bucket * min(1.0, 2.3 * scale)),
        partitions=full.partitions // 2 if workers <= 2 else max(full.partitions, workers),  # each starts with a wait
        index_bytes=index_bytes,
    ), workers
