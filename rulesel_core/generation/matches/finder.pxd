cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.features.context_reader cimport Span
from rulesel_core.kernels.bloom cimport Bloom
from rulesel_core.kernels.hashing cimport mix
from rulesel_core.rules.hiero.extraction cimport Extractor
from rulesel_core.rules.keys cimport MAX_HOLES


cdef struct SideMatch:
    Span spans[MAX_HOLES + 1]  # the whole, then the holes from left to right
    int holes
    bint extracted


# The filter holds each beginning of a side, and under another hash the whole side. A hole is the symbol 0.

cdef inline uint64_t empty_side(bint is_target) noexcept nogil:
    return 0x2545F4914F6CDD1DULL * (1 + is_target)


cdef inline uint64_t extended(uint64_t beginning, uint32_t symbol) noexcept nogil:
    return mix(beginning + symbol + 1)


cdef inline uint64_t ended(uint64_t beginning) noexcept nogil:
    return ~beginning


@cython.final
cdef class MatchFinder:
    cdef bint is_target
    cdef int max_span, min_hole, max_holes, max_symbols
    cdef const int32_t[::1] offsets, ids
    cdef const uint64_t[::1] filter_words
    cdef Bloom bloom

    # The sentence in hand
    cdef const int32_t* words
    cdef int length, limit
    cdef vector[uint64_t] extracted  # a hash set of places
    cdef SideMatch trial
    cdef vector[SideMatch] matches

    cdef int load(self, Extractor extractor, Py_ssize_t sentence) except -1 nogil
    cdef int find(self, int start) except -1 nogil
    cdef uint8_t* put_side(self, uint8_t* out, const SideMatch* match) noexcept nogil

    cdef int go_on(self, uint64_t beginning, int symbols, int holes, int position) except -1 nogil
    cdef int keep(self, int holes, int end) except -1 nogil
    cdef uint64_t* slot(self, const SideMatch* match, uint64_t* key) noexcept nogil
