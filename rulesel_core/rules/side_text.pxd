cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t

from rulesel_core.kernels.buffers cimport Buffer
from rulesel_core.rules.keys cimport MAX_SYMBOLS


cdef struct Unpacked:
    int source_length, target_length
    uint32_t source[MAX_SYMBOLS]
    uint32_t target[MAX_SYMBOLS]
    uint32_t links[MAX_SYMBOLS]  # by source symbol, holes included
    uint8_t order


cdef void unpack_rule(Unpacked* rule, const uint8_t* source, const uint8_t* target, const uint8_t* links) noexcept nogil


@cython.final
cdef class SideFormatter:
    cdef const int32_t[::1] offsets
    cdef const uint8_t[::1] text
    cdef const uint8_t[::1] hole_like
    cdef int word(self, Buffer* out, uint32_t word) except -1 nogil
    cdef int side(self, Buffer* out, const uint8_t* side, bint is_target) except -1 nogil


cdef int format_links(Buffer* out, const Unpacked* rule) except -1 nogil
