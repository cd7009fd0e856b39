cimport cython
from libc.stdint cimport uint32_t

cdef enum:
    KNOWN_FACTORIALS = 1 << 13


cdef struct Factorials:  # Most counts are small or near the total, so few values are ever needed.
    uint32_t numbers[KNOWN_FACTORIALS]
    double logs[KNOWN_FACTORIALS]


@cython.final
cdef class TableFilter:
    cdef double tested_against  # the number of training pairs, or 0 if every rule passes
    cdef object top
    cdef Factorials factorials

    cdef bint passes(self, double pairs, double source_pairs, double target_pairs) noexcept nogil
