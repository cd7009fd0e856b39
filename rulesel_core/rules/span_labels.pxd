cimport cython
from libc.stdint cimport int32_t, uint16_t, uint32_t, uint64_t
from libcpp.vector cimport vector


cdef struct Label:  # `first`, a joint and `second`; a plain label has only `second`, and no label is all zeros
    uint32_t first, joint, second


cdef struct LabelledSpan:
    int start, end
    Label label


@cython.final
cdef class Trees:
    cdef const int32_t[::1] lengths, offsets, labels
    cdef const uint16_t[::1] starts, ends
    cdef bint relaxed

    # The tree in hand
    cdef int length
    cdef vector[LabelledSpan] nodes
    cdef vector[uint32_t] lowest  # by span: the lowest plain label
    cdef vector[uint32_t] last  # by span: its last node, from 1
    cdef vector[vector[int]] ends_from, starts_to  # of the plain nodes, nearest first
    cdef vector[int] cuts

    cdef int load(self, Py_ssize_t sentence) except -1 nogil
    cdef Label label(self, int start, int end) noexcept nogil

    cdef int add(self, int start, int end, uint32_t first, uint32_t joint, uint32_t second) except -1 nogil
    cdef uint32_t plain(self, int start, int end) noexcept nogil
    cdef int relax(self) except -1 nogil
    cdef int join_children(self, int start, int end) except -1 nogil
    cdef int join_neighbours(self, int start, int end) except -1 nogil
