# A record of the examples' shuffle is one occurrence of what may be a table rule:
#
#   flags          which of the next three fields are as in the record before, and left out; the place's size
#   sentence
#   source, part
#   target, order
#   place          see `pack_place`
#   context        its size in bytes, then one id for each probe

from libc.stdint cimport uint64_t

from rulesel_core.features.context_reader cimport Span

cdef enum:
    SAME_SENTENCE = 1
    SAME_SOURCE = 2
    SAME_TARGET = 4
    PLACE_SHIFT = 3
    MAX_PROBES = 62  # so that a context's size fits one byte


cdef inline uint64_t pack_place(const Span* spans, int holes) noexcept nogil:
    """Ten bits of start and five of width, then five of offset and five of width for each hole."""
    cdef uint64_t place = spans[0].start << 5 | spans[0].width
    cdef int hole
    for hole in range(1, holes + 1):
        place = place << 10 | (spans[hole].start - spans[0].start) << 5 | spans[hole].width
    return place


cdef inline void unpack_place(uint64_t place, int holes, Span* spans) noexcept nogil:
    cdef int hole
    spans[0].start, spans[0].width = place >> (10 * holes + 5), place >> 10 * holes & 31
    for hole in range(holes, 0, -1):
        spans[hole].start, spans[hole].width = spans[0].start + (place >> 5 & 31), place & 31
        place >>= 10
