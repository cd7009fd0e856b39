cimport cython
from libc.stdint cimport int32_t, uint16_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.rules.hiero.extraction cimport Occurrence


cdef struct Name:  # of a side: its runs of words, its holes and their order
    uint64_t low, high


@cython.final
cdef class SideNumbers:
    cdef bint is_target
    cdef int max_span, max_holes
    cdef vector[uint16_t] runs  # by start << 5 | width; 0 is the empty run
    cdef vector[uint32_t] slots
    cdef vector[Name] names

    # Numbers count from 1, in the order in which the sides first occur.
    cdef size_t count
    cdef vector[uint32_t] numbers  # beside the occurrences that were chosen
    cdef vector[uint32_t] firsts  # by number: the index of its first occurrence

    cdef int compare_words(self, const int32_t* words, int length) except -1 nogil
    cdef int number(self, const Occurrence* occurrences, const uint32_t* chosen, size_t size,
                    const uint32_t* within) except -1 nogil
