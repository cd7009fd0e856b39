cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t
from libcpp.vector cimport vector


cdef enum Reading:  # in the order of `context.READINGS`
    WORD, POS, LEMMA, MATCH, CONSTITUENT, PARENT, LOWEST_PARENT, CROSSING, FUNCTION_WORD, TARGET_WORD, TARGET_WIDTH


cdef struct ProbeCode:
    int reading, hole, from_last, offset
    int layer  # of a lemma: 0, or which of the user's own factors from 1; -1 if the sentences lack it


cdef struct Span:
    int start, width


cdef struct Labels:
    int32_t constituent, parent  # 0 is none; a constituent of -1 is not looked up yet


@cython.final
cdef class ContextReader:
    cdef vector[ProbeCode] probes
    cdef const int32_t[::1] offsets, words, pos, lemma, node_offsets, node_labels
    cdef const uint16_t[::1] node_starts, node_ends
    cdef int first_token, length, first_node, end_node
    cdef vector[Labels] known

    # For the probes that are stored on request
    cdef const uint8_t[::1] is_function_word  # beside `words`
    cdef const int32_t[::1] target_offsets, target_words, link_offsets
    cdef const uint16_t[::1] link_sources, link_targets
    cdef bint projects
    cdef int first_target_token
    cdef vector[int] lowest_link, highest_link  # by source position

    cdef int load(self, Py_ssize_t sentence) except -1 nogil
    cdef int read(self, const Span* spans, int holes, int32_t* values) noexcept nogil
    cdef Labels labels(self, Span span) noexcept nogil
    cdef int32_t read_extra(self, const ProbeCode* probe, Span span) noexcept nogil
    cdef int32_t crossing(self, Span span) noexcept nogil
    cdef int load_links(self, Py_ssize_t sentence) except -1 nogil
