cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.generation.hiero.candidates cimport HieroCandidates, Group
from rulesel_core.generation.hiero.occurrences cimport Cursor
from rulesel_core.kernels.buffers cimport Buffer

cdef enum:
    LOOK_AHEAD = 8  # so many empty records follow the last


cdef struct SentenceRecord:
    const uint8_t* rest
    int32_t sentence
    uint32_t group, examples
    uint32_t candidate  # with several targets: where their number and their candidates stand in `HieroRows.choices`


cdef struct RowExtent:
    uint64_t rank
    const Group* group
    uint32_t first, skipped, examples  # its first record, and those examples of it that the row before has


cdef struct RuleKey:
    uint64_t hashed
    size_t start, size


@cython.final
cdef class HieroRows:
    cdef HieroCandidates candidates
    cdef Buffer received, keys
    cdef vector[SentenceRecord] records
    cdef vector[int32_t] choices  # -1 for a rule that is not in the table
    cdef vector[RowExtent] rows
    cdef readonly uint64_t examples, ambiguous, cost0, cost1, most_frequent_correct  # counted by `row_groups`

    cdef int add(self, const uint8_t* at, const uint8_t* end) except -1 nogil
    cdef int keep(self, SentenceRecord record, const RuleKey* lookups, size_t targets) except -1 nogil
    cdef bint pass_place(self, Cursor* cursor, const SentenceRecord* record) noexcept nogil
    cdef int group_records(self, int64_t[::1] examples) except -1 nogil
    cdef int order_rows(self, const int64_t[::1] groups, const int64_t[::1] earlier,
                        const int64_t[::1] sizes) except -1 nogil
