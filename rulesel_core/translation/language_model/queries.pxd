from libc.stdint cimport uint32_t

from rulesel_core.translation.language_model.chart cimport ChartState, NgramModel

ctypedef uint32_t (*WordLookup)(const void* vocabulary, const char* word) noexcept nogil


cdef class Queries:
    cdef NgramModel model
    cdef object owner
    cdef const void* vocabulary
    cdef WordLookup lookup

    cdef double apply(self, list parts, ChartState* state, bint begin, bint end) except? 1
