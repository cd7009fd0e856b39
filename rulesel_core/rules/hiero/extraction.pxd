cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.rules.keys cimport MAX_HOLES, MAX_SYMBOLS


cdef struct Phrase:  # ends are exclusive
    int source_start, source_end, target_start, target_end


cdef struct HoleChoice:  # a set of holes: an earlier set and one more phrase to its right
    uint32_t parent, phrase


cdef struct HoleSet:
    HoleChoice last
    int source_words, target_words, linked_words  # what the holes leave
    int next_offset  # where in the source the next hole may start
    uint64_t taken  # target offsets


cdef struct Gap:  # a hole within one side of its initial phrase
    uint8_t offset, width


cdef struct Occurrence:
    uint64_t fingerprint
    uint64_t count  # its share of its initial phrase's `count_unit`
    uint16_t source_start, target_start
    uint8_t source_width, target_width, holes, order
    Gap source_gaps[MAX_HOLES]  # from left to right; for an absent hole, an empty one at the end
    Gap target_gaps[MAX_HOLES]


cdef struct Limits:
    int max_span, max_holes, min_hole_source, min_hole_target, min_words
    int max_source_symbols, max_target_symbols, max_scope
    bint adjacent_source_holes, adjacent_target_holes, hole_first_in_target, require_aligned_word
    bint tight_phrases, fractional_counts


cdef cppclass Side:  # one side of the pair in hand
    vector[uint64_t] runs  # the hash of each run of words, by start and width
    vector[uint8_t] ids  # its words as keys hold them
    vector[int] id_starts


cdef struct Reach:  # the positions that a word links to on the other side
    int lowest, highest
    uint32_t bits  # counted from `lowest`


@cython.final
cdef class Extractor:
    cdef Limits limits
    cdef uint64_t fingerprint_mask
    cdef size_t max_occurrences
    cdef readonly Py_ssize_t sentences
    cdef const int32_t[::1] numbers, source_offsets, source_ids, target_offsets, target_ids, link_offsets
    cdef const uint16_t[::1] link_sources, link_targets

    # The pair in hand
    cdef Side source, target
    cdef int source_length, target_length
    cdef vector[Reach] source_reach, target_reach
    cdef vector[int] linked_before
    cdef vector[Phrase] phrases
    cdef vector[int] first_phrase_from
    cdef vector[int] holes  # indexes of phrases
    cdef int first_hole_from[MAX_SYMBOLS]
    cdef vector[HoleSet] sets
    cdef vector[HoleChoice] rules
    cdef bint only_counting
    cdef size_t found, steps
    cdef vector[Occurrence] occurrences  # the first `found` of them

    cdef int extract(self, Py_ssize_t sentence) except -1 nogil
    cdef uint8_t* put_source(self, uint8_t* out, const Occurrence* occurrence) noexcept nogil
    cdef uint8_t* put_target(self, uint8_t* out, const Occurrence* occurrence) noexcept nogil
    cdef uint8_t* put_links(self, uint8_t* out, const Occurrence* occurrence) noexcept nogil

    cdef int load(self, Py_ssize_t sentence) except -1 nogil
    cdef int find_initial_phrases(self) except -1 nogil
    cdef int enumerate_rules(self) except -1 nogil
    cdef int find_holes(self, const Phrase* phrase) except -1 nogil
    cdef int choose_holes(self, const Phrase* phrase) except -1 nogil
    cdef bint surely_few(self) noexcept nogil
    cdef int emit(self, const Phrase* phrase, int holes, size_t count) except -1 nogil
    cdef bint overflowed(self) noexcept nogil
