"""For each run of words that stands in two or more training pairs, the set of those pairs. One side has one index.

A run belongs to the part numbered by its first word, modulo the number of parts, so each part is built by itself.
"""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from rulesel_core.kernels.hashing cimport prefetch, spread
from rulesel_core.rules.keys cimport MAX_SYMBOLS, extend_run

import numpy as np


cdef struct FoundRun:
    Slot slot  # whose `prefix` still counts runs
    uint64_t hashed


@cython.final
cdef class _Builder:
    cdef const uint32_t[:, ::1] rows
    cdef size_t pairs
    cdef vector[uint64_t] order  # word << 32 | row
    cdef vector[FoundRun] runs
    cdef vector[uint32_t] sets

    cdef int add_longer(self, size_t first, size_t end, Py_ssize_t length, uint32_t prefix) except -1 nogil:
        """Add the runs that continue `prefix`, which has `length` words and begins the rows from `first` to `end`."""
        cdef size_t at, stop
        cdef uint32_t row, word
        for at in range(first, end):
            row = <uint32_t>self.order[at]
            self.order[at] = <uint64_t>self.rows[row, 1 + length] << 32 | row
        sort(self.order.begin() + first, self.order.begin() + end)
        while first < end:
            word, stop = self.order[first] >> 32, first + 1
            while stop < end and self.order[stop] >> 32 == word:
                stop += 1
            if word and self.pair_at(first) != self.pair_at(stop - 1):
                self.add_run(first, stop, word, prefix)
                if length + 2 < self.rows.shape[1]:
                    self.add_longer(first, stop, length + 1, self.runs.size())
            first = stop
        return 0

    cdef inline uint32_t pair_at(self, size_t at) noexcept nogil:
        return self.rows[<uint32_t>self.order[at], 0]

    cdef int add_run(self, size_t first, size_t end, uint32_t word, uint32_t prefix) except -1 nogil:
        cdef size_t start = self.sets.size(), at
        for at in range(first, end):
            if at == first or self.pair_at(at) != self.sets.back():
                self.sets.push_back(self.pair_at(at))
        cdef size_t count = self.sets.size() - start
        if prefix and self.runs[prefix - 1].slot.count == count:  # the same pairs, as is usual for a long run
            self.sets.resize(start)
            start = self.runs[prefix - 1].slot.start
        elif count >= dense_from(self.pairs):
            self.sets.resize(start)
            self.sets.resize(start + bitmap_words(self.pairs))
            for at in range(first, end):
                self.sets[start + self.pair_at(at) // 32] |= 1U << self.pair_at(at) % 32
        cdef uint64_t hashed = extend_run(self.runs[prefix - 1].hashed if prefix else 0, word)
        self.runs.push_back(FoundRun(Slot(prefix, word, start, count), hashed))
        return 0


def index_part(const uint32_t[:, ::1] rows, size_t pairs):
    """A part's slots and sets. A row is a pair's number and the words from one place on, filled up with 0.

    The rows are in the order of their pairs.
    """
    cdef _Builder builder = _Builder()
    cdef size_t index, at
    if rows.shape[0] and np.max(rows[:, 0]) >= pairs:
        raise ValueError("there is no such pair")
    builder.rows, builder.pairs = rows, pairs
    with nogil:
        for index in range(<size_t>rows.shape[0]):
            builder.order.push_back(index)
        builder.add_longer(0, rows.shape[0], 0, 0)
    if builder.sets.size() >> 32:
        raise MemoryError()
    cdef size_t size = builder.runs.size() * 4 // 3 + 1
    table = np.zeros(4 * size, np.uint32)
    cdef uint32_t[::1] table_view = table
    cdef Slot* slots = <Slot*>&table_view[0]
    cdef vector[uint32_t] slot_of = vector[uint32_t](builder.runs.size() + 1)
    with nogil:
        for index in range(builder.runs.size()):
            at = spread(builder.runs[index].hashed, size)
            while slots[at].word:
                at = at + 1 if at + 1 < size else 0
            slots[at] = builder.runs[index].slot
            slots[at].prefix, slot_of[index + 1] = slot_of[slots[at].prefix], at + 1
    builder.sets.push_back(0)  # so that it is never empty
    return table, np.array(<uint32_t[:builder.sets.size()]>builder.sets.data())


@cython.final
cdef class RunIndex:
    """Threads may share it. `parts` holds what `index_part` gave, or None for a part without rows."""

    def __init__(self, parts, size_t pairs):
        cdef const uint32_t[::1] slots, sets
        self.arrays, self.pairs = [part or (np.zeros(4, np.uint32),) * 2 for part in parts], pairs
        for slots, sets in self.arrays:
            self.parts.push_back(PartView(<const Slot*>&slots[0], slots.shape[0] // 4, &sets[0]))

    cdef size_t follow(self, const uint32_t* words, size_t length, PairSet* found) noexcept nogil:
        """How many of the first `words` form a run of the index. `found` gets the pairs of that run."""
        cdef const PartView* part = &self.parts[words[0] % self.parts.size()]
        cdef size_t homes[MAX_SYMBOLS]
        cdef size_t index, at
        cdef uint64_t hashed = 0
        cdef uint32_t prefix = 0
        for index in range(length):
            hashed = extend_run(hashed, words[index])
            homes[index] = spread(hashed, part.size)
            prefetch(part.slots + homes[index])
        for index in range(length):
            at = homes[index]
            while part.slots[at].word != words[index] or part.slots[at].prefix != prefix:
                if not part.slots[at].word:
                    return index
                at = at + 1 if at + 1 < part.size else 0
            found[0], prefix = PairSet(part.sets + part.slots[at].start, part.slots[at].count), at + 1
        return length

    def longest_runs(self, const int32_t[::1] offsets, const int32_t[::1] words, size_t most):
        """For each token of some sentences, the length of the longest run of the index that begins there."""
        lengths = np.zeros(words.shape[0], np.uint8)
        cdef uint8_t[::1] out = lengths
        cdef Py_ssize_t sentence, at
        cdef PairSet found
        most = min(most, <size_t>MAX_SYMBOLS)
        with nogil:
            for sentence in range(offsets.shape[0] - 1):
                for at in range(offsets[sentence], offsets[sentence + 1]):
                    out[at] = self.follow(<const uint32_t*>&words[at], min(most, <size_t>(offsets[sentence + 1] - at)),
                                          &found)
        return lengths
