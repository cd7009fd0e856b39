cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.kernels.buffers cimport Strings
from rulesel_core.kernels.key_table cimport KeyTable
from rulesel_core.rules.side_text cimport SideFormatter


cdef struct Group:  # one part of one source side
    uint64_t hashed
    const uint8_t* source  # within its block, followed by the part
    uint32_t first_candidate, candidates
    int32_t source_pairs, holes


cdef struct CandidateIndex:
    uint32_t group, candidate


cdef struct Candidate:
    uint32_t first_text, terminals  # its target side in `HieroCandidates.text_ids`; its aligned terminals follow
    int32_t pairs
    float probability
    uint8_t most_frequent
    uint8_t ranks  # two bits for each hole of the source side: its rank in the target side


@cython.final
cdef class HieroCandidates:
    cdef list blocks
    cdef SideFormatter source_formatter, target_formatter
    cdef KeyTable choices  # by source, part, target and order
    cdef vector[Group] groups
    cdef vector[Candidate] candidates

    # Each candidate is spelled once, however many rows show it.
    cdef Strings spelled
    cdef const int32_t[::1] text_ids
    cdef object texts

    cdef int add(self, const uint8_t* at, const uint8_t* end) except -1 nogil
    cdef int add_candidate(self, const uint8_t** at, const uint8_t* source) except -1 nogil
