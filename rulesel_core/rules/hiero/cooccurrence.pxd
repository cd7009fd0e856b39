cimport cython
from libc.stdint cimport uint8_t, uint32_t
from libcpp.vector cimport vector

from rulesel_core.rules.hiero.run_index cimport PairSet, RunIndex
from rulesel_core.rules.table_filter cimport TableFilter


@cython.final
cdef class CooccurrenceTest:
    cdef RunIndex sources, targets
    cdef TableFilter table_filter
    cdef size_t dense, words
    cdef PairSet source  # the pairs that hold the source side in hand
    cdef vector[uint32_t] source_pairs, spare

    cdef bint take_source(self, const uint8_t* side) noexcept nogil
    cdef bint passes(self, const uint8_t* target) noexcept nogil
    cdef PairSet intersect(self, PairSet* sets, int count, uint32_t* out) noexcept nogil
