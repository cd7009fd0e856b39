cimport cython
from libc.stdint cimport int32_t, uint32_t, uint64_t
from libcpp.vector cimport vector


cdef struct Slot:  # one run of words in a part's hash table
    uint32_t prefix  # the slot, from 1, of the run without its last word; 0 for a single word
    uint32_t word  # 0 in a free slot
    uint32_t start, count  # where its pairs begin in the part's `sets`, and how many they are


cdef struct PartView:
    const Slot* slots
    size_t size
    const uint32_t* sets


cdef struct PairSet:
    const uint32_t* data  # ascending numbers of pairs or, from `dense_from` pairs on, a bit for every pair
    size_t count


cdef inline size_t dense_from(size_t pairs) noexcept nogil:
    return max(pairs // 128, <size_t>8)


cdef inline size_t bitmap_words(size_t pairs) noexcept nogil:
    """In words of 32 bits; an even number, so that they can be read in twos."""
    return (pairs + 63) // 64 * 2


@cython.final
cdef class RunIndex:
    cdef list arrays
    cdef vector[PartView] parts
    cdef readonly size_t pairs

    cdef size_t follow(self, const uint32_t* words, size_t length, PairSet* found) noexcept nogil
